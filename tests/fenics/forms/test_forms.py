"""Problems stated by the user's forms, against plain fine solves. Any warning fails a test."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import random_medium, rock, smooth_field
from tests.support.stated import SUPPORTED, Script, box, errors, gathered, heat_step, solved

BAR = [0.005, 0.03]
ROCK = rock(32)


@pytest.fixture(params=[pytest.param("ragged", marks=pytest.mark.parallel), "smooth", "Berea"])
def A(request):
    if request.param == "Berea":
        scan = request.getfixturevalue("media") / "berea.png"
        return nh.read_coefficient(scan, phases={0: 100, 255: 1})[100:132, 130:162]
    return random_medium(32) if request.param == "ragged" else 100 ** smooth_field(32)


def found(problem, A, size=None, tol=None, **options):
    script, u_h = solved(problem, A, (8, 8), size=size, **options)
    u = nh.correct(u_h, A, 16, tol=tol, **script.forms)
    return errors(gathered(u), gathered(solved(problem, A, (128, 128), size=size)[1]), A, size)


@pytest.mark.parametrize("problem", SUPPORTED)
def test_each_kind(problem, A):
    np.testing.assert_array_less(found(problem, A), BAR)


@pytest.mark.parametrize("problem", [stated.robin, stated.divergence_form, stated.reaction_image])
@pytest.mark.parametrize(
    "options", [{"simplex": True}, {"degree": 2}, {"size": (3e-3, 2e-3)}], ids=str
)
def test_other_meshes(problem, options):
    np.testing.assert_array_less(found(problem, ROCK, **options), BAR)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "problem",
    [
        stated.reaction_image,
        stated.robin,
        stated.cell_problem,
        stated.fixed_inside,
        partial(heat_step, dt=1e-7, theta=0.5),
    ],
)
def test_tol_holds_for_the_whole_equation(problem):
    assert found(problem, ROCK, tol=1e-7)[1] < 1e-7


@pytest.mark.parametrize("problem", [stated.reaction, stated.robin_all_round, stated.gravity])
def test_the_estimate_is_in_the_equations_own_norm(problem):
    (script, u_h), (fine, exact) = (solved(problem, ROCK, (n, n)) for n in (8, 128))
    corrector = nh.Corrector(script.V, ROCK, 16, V=fine.V, **script.forms)
    error = corrector(u_h) - exact
    energies = [
        fem.assemble_scalar(fem.form(ufl.replace(fine.a, {fine.u: w, fine.v: w})))
        for w in (error, exact)
    ]
    assert corrector.estimate_error(u_h) == pytest.approx(np.sqrt(np.divide(*energies)), rel=0.05)


@pytest.mark.parametrize(("dt", "theta"), [(2e-3, 1.0), (1e-4, 0.5), (1e-2, 0.5), (1e-6, 1.0)])
def test_ten_heat_steps_carry_the_fine_state(A, dt, theta):
    coarse, fine = (Script(A, box((n, n))) for n in (8, 128))
    for script in (coarse, fine):
        heat_step(script, dt, theta)
    corrector, u = (
        nh.Corrector(coarse.V, A, 16, a=coarse.a, bcs=coarse.bcs),
        coarse.replace[coarse.old],
    )
    for step in range(10):
        for script in (coarse, fine):
            script.dt.value = dt * (1 + (step >= 6))
        u_h, exact = coarse.solve(), fine.solve()
        u = corrector(u_h, L=coarse.L, replace={coarse.old: u})
        np.testing.assert_array_less(errors(gathered(u), gathered(exact), A), BAR)
        coarse.old.x.array[:], fine.old.x.array[:] = u_h.x.array, exact.x.array


@pytest.mark.parallel
def test_an_old_solution_in_the_users_own_space():
    coarse, fine = (Script(ROCK, box((n, n))) for n in (8, 128))
    for script in (coarse, fine):
        heat_step(script, theta=0.5)
    fine.old.x.array[:] = fine.solve().x.array
    u = nh.correct(coarse.solve(), ROCK, 16, **coarse.forms | {"replace": {coarse.old: fine.old}})
    np.testing.assert_array_less(errors(gathered(u), gathered(fine.solve()), ROCK), BAR)


@pytest.mark.parallel
def test_tagged_cells_normals_and_a_vector_function():
    def problem(s):
        half = mesh.locate_entities(s.mesh, 2, lambda x: x[0] < 0.501)
        G = s.function(fem.functionspace(s.mesh, ("Lagrange", 1, (2,))))
        s.replace[G] = lambda x: np.array([np.sin(7 * x[1]), x[0] ** 2])
        G.interpolate(s.replace[G])
        s.L = (
            9 * s.v * dx(subdomain_data=mesh.meshtags(s.mesh, 2, half, 4))(4)
            + inner(G, grad(s.v)) * dx
        )
        s.L += inner(ufl.as_vector([2, s.x[0]]), ufl.FacetNormal(s.mesh)) * s.v * ufl.ds
        s.fix(0.0, "left")

    assert found(problem, ROCK, tol=1e-6)[1] < 1e-6


def test_a_function_with_no_replacement_is_taken_as_it_is():
    script = Script(ROCK, box((8, 8), simplex=True))
    f = script.function(fem.functionspace(script.mesh, ("DG", 0)))
    f.interpolate(lambda x: 1.0 * (x[0] > x[1]))
    script.L = f * script.v * dx
    script.fix(0.0)
    u = nh.correct(script.solve(), ROCK, 16, tol=1e-5, **script.forms)

    def problem(s):
        s.L = (1 + ufl.tanh(1e9 * (s.x[0] - s.x[1]))) / 2 * s.v * dx(degree=3)
        s.fix(0.0)

    assert errors(gathered(u), gathered(solved(problem, ROCK, (128, 128))[1]), ROCK)[1] < 1e-4


def test_a_constant_inside_the_function_that_stands_for_A():
    script, u_h = solved(stated.reaction, ROCK / 7, (8, 8))
    exact = gathered(solved(stated.reaction, ROCK / 7, (128, 128))[1])
    np.testing.assert_array_less(
        errors(gathered(nh.correct(u_h, ROCK, 16, **script.forms)), exact, ROCK), BAR
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_f_as_an_expression_is_read_on_the_fine_grid(dtype):
    _, u_h = solved(stated.conditional_well, ROCK, (8, 8))
    twin = Script(ROCK, box((8, 8), dtype=dtype))
    stated.conditional_well(twin)
    (copy := twin.function()).x.array[:] = u_h.x.array
    f = ufl.replace(twin.L.integrals()[0].integrand(), {twin.v: ufl.as_ufl(1.0)})
    exact = gathered(solved(stated.conditional_well, ROCK, (128, 128))[1])
    for arguments in ({"f": f, "bcs": twin.bcs}, twin.forms):
        np.testing.assert_array_less(
            errors(gathered(nh.correct(copy, ROCK, 16, **arguments)), exact, ROCK), BAR
        )


def of_edge_elements(s):
    w = fem.Function(fem.functionspace(s.mesh, ("RTCF", 1)))
    w.interpolate(lambda x: [x[0], 2 * x[1]])
    return w


def upwind(s):
    return ufl.CellDiameter(s.mesh) * s.v.dx(0)


BEYOND_THE_GRID = {
    "advection": ("a", lambda s: inner(s.constant([30.0, 0.0]), grad(s.u)) * s.v * dx),
    "stabilisation": ("a", lambda s: 300 * s.u.dx(0) * upwind(s) * dx),
    "a negative reaction": ("a", lambda s: s.constant(-25.0) * s.u * s.v * dx),
    "a gradient on the boundary": ("L", lambda s: s.v.dx(0) * s.x[1] * ufl.ds),
    "edge elements": ("L", lambda s: inner(of_edge_elements(s), grad(s.v)) * dx),
}


@pytest.mark.parallel
@pytest.mark.parametrize("words", BEYOND_THE_GRID)
def test_other_terms_give_the_plain_fine_solve(words):
    name, term = BEYOND_THE_GRID[words]

    def problem(s):
        s.L = s.constant(1.0) * s.v * dx
        s.fix(0.0)
        setattr(s, name, getattr(s, name) + term(s))

    script, u_h = solved(problem, ROCK, (8, 8))
    u = nh.correct(u_h, ROCK, 8, **script.forms)
    fine = solved(problem, ROCK, (64, 64))[1]
    assert max(errors(gathered(u), gathered(fine), ROCK)) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda s, u_h: {"a": ufl.action(s.a, u_h) - s.L}, ValueError, "nonlinear"),
        (lambda s, u_h: {"L": u_h**2 * s.v * dx}, ValueError, "nonlinear"),
        (lambda s, u_h: {"a": fem.form(s.a)}, TypeError, "UFL form"),
        (lambda s, u_h: {"a": None}, TypeError, "need a="),
        (lambda s, u_h: {"L": None}, TypeError, "L="),
        (lambda s, u_h: {"f": 1.0}, TypeError, "no f="),
        (lambda s, u_h: {"L": s.constant(1.05) * s.v * dx}, ValueError, r"misfit is \d.*%.*x = \("),
        (lambda s, u_h: {"bcs": None}, ValueError, "boundary.*bcs="),
        (lambda s, u_h: {"replace": {s.k: 1 + ROCK}}, ValueError, "stands for A"),
        (lambda s, u_h: {"replace": {s.function(): 1.0}}, ValueError, "neither"),
        (lambda s, u_h: {"replace": {"c": 1.0}}, TypeError, "Functions"),
        (lambda s, u_h: {"A": ROCK.T}, ValueError, r"transposed.*A\.T"),
        (lambda s, u_h: {"A": ROCK[::-1]}, ValueError, r"flipped.*A\[::-1, :\]"),
        (lambda s, u_h: {"A": rock(32, seed=1) ** 0.5}, ValueError, "neither a mean"),
    ],
)
def test_forms_that_do_not_fit(change, error, words):
    script, u_h = solved(stated.reaction, ROCK, (8, 8))
    with pytest.raises(error, match=words) as caught:
        nh.correct(u_h, alpha=16, **{"A": ROCK} | script.forms | change(script, u_h))
    assert caught.type is error


@pytest.mark.parallel
def test_a_point_source_in_the_vector_is_found():
    def problem(s):
        stated.reaction(s)
        s.point_load = 1.0

    script, u_h = solved(problem, ROCK, (8, 8))
    with pytest.raises(ValueError, match=r"x = \(0.5, 0.5\).*one pixel"):
        nh.correct(u_h, ROCK, 16, **script.forms)


@pytest.mark.parallel
def test_problems_with_no_solution_or_no_limit():
    def unbalanced(s):
        s.L = s.constant(1.0) * s.v * dx
        return "floating"

    def with_nan(s):
        stated.pixel_wells(s)
        s.replace = dict.fromkeys(s.replace, lambda x: np.where(x[1] > 0.9, np.nan, 1))

    for problem, words in (
        (unbalanced, "no steady state"),
        (with_nan, "finite"),
    ):
        script, u_h = solved(problem, ROCK, (8, 8))
        if problem is unbalanced:
            u_h.x.array[:] = 0
            script.L = script.image(np.zeros((32, 32))) * script.v * dx
            script.replace = dict.fromkeys(script.replace, 1.0)
        with pytest.raises(ValueError, match=words):
            nh.correct(u_h, ROCK, 16, **script.forms)
