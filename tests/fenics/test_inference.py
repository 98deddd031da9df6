"""Users' own scripts: each problem is read from u_h alone and compared with a plain fine solve."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import nhcsr_fenics as nh
from tests.support.plain import (
    DIRECT,
    FLOW,
    QUADS,
    TRIANGLES,
    Case,
    nodal,
    random_medium,
    rock,
    smooth_field,
)

BAR = [0.005, 0.03]
MEDIA = {"random": random_medium(96), "rock": rock(96)}
OFFSET = {"low": (-0.7, 2.1), "high": (0.6, 3.4)}
WAYS = ["exact", "midpoint", "arithmetic", "harmonic", "geometric"]


@pytest.fixture(params=MEDIA)
def case(request):
    return Case(MEDIA[request.param])


def check(case, u_h, alpha=16, bar=BAR, **arguments):
    """What varies, and is not passed, is recovered with one warning."""
    inflows = (case.inflow or {}).values()
    varies = (not np.isscalar(case.f) and "f" not in arguments) or any(map(callable, inflows))
    with (
        pytest.warns(UserWarning, match="varies.*a= and L=")
        if varies
        else nullcontext([0]) as caught
    ):
        u = nh.correct(u_h, case.A, alpha, **arguments)
    errors = case.errors(u)
    assert len(caught) == 1
    assert (errors < bar).all(), errors


def wave(s, t):
    return 1 + np.sin(3 * np.pi * s) * np.cos(2 * t)


def box(s, t):
    return 1.0 * ((s > 0.25) & (s < 0.5) & (t > 0.5) & (t < 0.875))


@pytest.mark.parametrize("kind", [QUADS, TRIANGLES])
@pytest.mark.parametrize("how", WAYS)
def test_each_way_of_assembling(case, how, kind):
    check(case, case.solve(24, how, kind=kind))


@pytest.mark.parallel
@pytest.mark.parametrize("how", WAYS)
def test_flow_on_an_offset_rectangle(how):
    case = Case(rock(64), f=0.0, dirichlet=FLOW, **OFFSET)
    check(case, case.solve(16, how))


@pytest.mark.parametrize("problem", [{}, {"f": wave}, {"f": 0.0, "dirichlet": FLOW}])
@pytest.mark.parametrize(("cells", "kind"), [(24, QUADS), (32, TRIANGLES)])
def test_midpoints_that_rounding_puts_on_either_side_of_a_pixel_edge(case, problem, cells, kind):
    case = case.but(**OFFSET, **problem)
    check(case, case.solve(cells, "midpoint", kind=kind), 384 / cells)


@pytest.mark.parametrize(
    ("kind", "degree", "diagonal"),
    [
        (QUADS, 2, "right"),
        (TRIANGLES, 2, "right"),
        (TRIANGLES, 1, "left_right"),
        (TRIANGLES, 1, "crossed"),
        (TRIANGLES, 2, "crossed"),
    ],
)
@pytest.mark.parametrize("problem", [{"f": wave}, {"dirichlet": FLOW}])
def test_other_elements(kind, degree, diagonal, problem):
    case = Case(MEDIA["rock"], **problem)
    domain = case.mesh(24, kind, diagonal=mesh.DiagonalType[diagonal])
    V = fem.functionspace(domain, ("Lagrange", degree))
    check(case, case.solve_in(V, nh.coefficient(domain, case.A, degree=degree)))


@pytest.mark.parametrize("how", ["exact", "harmonic"])
@pytest.mark.parametrize("dirichlet", [0.0, {"left": 0.0, "right": 0.0}])
def test_smooth_source(case, how, dirichlet):
    case = case.but(f=wave, dirichlet=dirichlet)
    check(case, case.solve(24, how))


@pytest.mark.parametrize(("kind", "bar"), [(QUADS, BAR), (TRIANGLES, [0.01, 0.05])])
def test_piecewise_constant_source(case, kind, bar):
    # Triangles leave a jump smeared over a cell.
    s, t = np.meshgrid(*[(np.arange(96) + 0.5) / 96] * 2)
    case = case.but(f=box(s, t) - 2 * box(s + 0.25, t + 0.5))
    check(case, case.solve(24, "arithmetic", kind=kind), bar=bar)


def test_wells_of_one_cell(case):
    f = np.zeros((96, 96))
    f[20:24, 20:24], f[60:64, 72:76] = 1, -1
    case = case.but(f=f)
    check(case, case.solve(24, "exact"))


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["callable", "Function", "expression"])
def test_each_form_of_f(form):
    case = Case(rock(64), f=wave)
    u_h = case.solve(16, "arithmetic")
    x = ufl.SpatialCoordinate(u_h.function_space.mesh)
    f = {
        "callable": lambda x: wave(x[0], x[1]),
        "Function": case.function(
            fem.functionspace(u_h.function_space.mesh, ("Lagrange", 2)), wave
        ),
        "expression": 1 + ufl.sin(3 * np.pi * x[0]) * ufl.cos(2 * x[1]),
    }[form]
    check(case, u_h, f=f)


def test_a_source_in_one_phase_must_be_given(case):
    case = case.but(f=1.0 * (case.A == 1))
    u_h = nh.solve_coarse(case.A, 24, f=case.f)
    with pytest.raises(ValueError, match="f="):
        nh.correct(u_h, case.A, 16)
    check(case, u_h, f=case.f)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    "problem",
    [
        {"f": 0.0, "dirichlet": lambda s, t: 300 + s - 2 * t},
        {"dirichlet": lambda s, t: 0.01 * s * (1 + np.sin(t))},
        {"dirichlet": {"bottom": 0.0}},
        {"f": 0.0, "dirichlet": {"right": 0.0}, "inflow": {"left": 2.0}},
        {
            "dirichlet": {"top": 0.0, "left": 0.0},
            "inflow": {"bottom": lambda s, t: np.sin(np.pi * s)},
        },
    ],
)
def test_boundary_conditions(case, problem, given):
    case = case.but(**problem, **OFFSET)
    u_h = case.solve(24, "exact")
    check(case, u_h, bcs=case.conditions(u_h.function_space) if given else None)


@pytest.mark.parametrize("given", [False, True])
def test_an_inlet_on_part_of_a_side(case, given):
    case = case.but(f=0.0, dirichlet={("left", 0.25, 0.5): 1.0, "right": 0.0})
    u_h = case.solve(24, "exact")
    check(case, u_h, bcs=case.conditions(u_h.function_space) if given else None)


@pytest.mark.parametrize(
    "problem", [{"dirichlet": FLOW}, {"dirichlet": {"right": 0.0}, "inflow": {"left": 1.0}}]
)
def test_layers_leave_both_value_and_flux_constant(problem):
    case = Case(np.tile(random_medium((1, 64), contrast=70), (64, 1)), f=0.0, **problem)
    check(case, case.solve(16, "exact"))


def test_a_closed_side_that_a_conductor_levels():
    A = rock(64)
    A[-4:] = 1e8
    case = Case(A, dirichlet={"bottom": 0.0})
    check(case, case.solve(16, "exact"))


def test_units_of_a_rock_sample():
    case = Case(
        1e-13 * MEDIA["rock"], f=0.0, dirichlet={"left": 2e5, "right": 1e5}, high=(1e-3, 1e-3)
    )
    check(case, case.solve(24, "exact"))
    case = case.but(f=1e-3, dirichlet=0.0)
    check(case, case.solve(24, "harmonic"))


@pytest.mark.parametrize("problem", [{}, {"f": 0.0, "dirichlet": FLOW}])
def test_a_coarse_solve_that_stopped_at_its_tolerance(case, problem):
    case = case.but(**problem)
    check(
        case,
        case.solve(
            24, "arithmetic", options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6}
        ),
    )


@pytest.mark.parametrize("problem", [{}, {"f": 0.0, "dirichlet": FLOW}])
@pytest.mark.parametrize(
    "A",
    [rock(96, contrast=1e8), 1e6 ** smooth_field(96), np.round(1 + 5 * smooth_field(96)) ** 3],
    ids=["contrast 1e8", "continuous", "six phases"],
)
def test_other_coefficients(A, problem):
    case = Case(A, **problem)
    check(case, case.solve(24, "exact"))


@pytest.mark.parametrize(
    ("cells", "high"), [((32, 12), (8, 3)), ((32, 12), (1, 1)), ((32, 6), (8, 3))]
)
def test_images_and_pixels_that_are_not_square(cells, high):
    case = Case(rock((48, 128)), dirichlet=FLOW, high=high)
    check(case, case.solve(cells, "arithmetic"))


@pytest.mark.parametrize("high", [(10, 1), (1, 10)])
def test_long_pixels(high):
    case = Case(rock(64), high=high)
    check(case, case.solve(16, "exact"))


def test_an_image_coarser_than_the_coarse_mesh():
    case = Case(random_medium(4), f=wave)
    check(case, case.solve(16), 6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (np.transpose, r"A is transposed.*with A\.T"),
        (np.flipud, r"A is transposed or flipped.*A\[::-1, :\]"),
        (lambda A: A[::-1, ::-1] ** 0.5, "no ordinary"),
        (lambda A: np.roll(A, 1, 0), "no ordinary"),
    ],
)
@pytest.mark.parametrize("problem", [{}, {"f": 0.0, "dirichlet": FLOW}])
def test_another_medium_is_refused(wrong, words, problem):
    case = Case(rock(32), **problem)
    with pytest.raises(ValueError, match=f"^{words}.*a= and L=.*f="):
        nh.correct(case.solve(8, "arithmetic"), wrong(case.A), 16)


def test_one_wrong_cell_is_refused():
    case = Case(MEDIA["random"])
    other = case.A.copy()
    other[20:24, 40:44] = 1
    with pytest.raises(ValueError, match="f="):
        nh.correct(case.solve(24, "exact"), other, 16)


def test_with_f_given_any_assembly_will_do():
    case = Case(MEDIA["rock"])
    with pytest.warns(UserWarning, match="no ordinary assembly.*a= and L="):
        check(case, case.but(A=np.full((96, 96), 5.0)).solve(24), f=1.0)


def test_closed_sides_under_an_unknown_assembly_need_bcs():
    case = Case(MEDIA["rock"], f=0.0, dirichlet=FLOW)
    u_h = case.but(A=case.A.T).solve(24)
    with pytest.raises(ValueError, match="bcs="):
        nh.correct(u_h, case.A, 16, f=0.0)
    with pytest.warns(UserWarning, match="no flux"):
        check(case, u_h, f=0.0, bcs=case.conditions(u_h.function_space))


def test_an_f_that_contradicts_u_h_is_pointed_out():
    case = Case(MEDIA["rock"])
    with pytest.warns(UserWarning, match="not the source"):
        check(case.but(f=3.0), case.solve(24, "exact"), f=3.0)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("measure", "words"), [(ufl.ds, "Robin"), (ufl.dx, "reaction")])
def test_other_operators_are_not_passed_over_in_silence(case, measure, words, given):
    case = case.but(dirichlet={"right": 0.0})
    V = fem.functionspace(case.mesh(24), ("Lagrange", 1))
    u, v, a = ufl.TrialFunction(V), ufl.TestFunction(V), nh.coefficient(V.mesh, case.A)
    form, bcs = (
        a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 30 * u * v * measure,
        case.conditions(V),
    )
    u_h = LinearProblem(
        form, v * ufl.dx, bcs=bcs, petsc_options_prefix="other_", petsc_options=DIRECT
    ).solve()
    with pytest.warns(UserWarning, match=words):
        nh.correct(u_h, case.A, 4, bcs=bcs if given else None)


@pytest.mark.parametrize("value", [0.0, np.pi])
def test_a_constant_solution_stays_constant(value):
    case = Case(rock(64), f=0.0, dirichlet=value)
    np.testing.assert_allclose(
        nodal(nh.correct(case.solve(16, "exact"), case.A, 8)), value, atol=1e-9
    )


def test_a_fine_tol_needs_a_varying_source_to_be_given():
    case = Case(rock(32), f=wave)
    with pytest.warns(UserWarning, match="pass f="):
        nh.correct(case.solve(8, "exact"), case.A, 8, tol=1e-6)


@pytest.mark.parametrize("cells", [(9, 12), (12, 7), (11, 6)])
def test_tied_midpoints_on_a_small_checkerboard(cells):
    A = np.where(np.add(*np.indices(4 * np.array(cells[::-1])) // 2) % 2, 70.0, 1.0)
    case = Case(A, high=(cells[0] / cells[1], 1.0))
    check(case, case.solve(cells, "midpoint"))


def test_tied_midpoints_that_no_usual_formula_gives():
    case, rng = Case(MEDIA["random"]), np.random.default_rng(0)
    rows, columns = 4 * np.arange(24) + rng.integers(1, 3, (2, 24))
    check(case, case.but(A=case.A[rows][:, columns]).solve(24))
