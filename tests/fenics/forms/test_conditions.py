"""Dirichlet conditions that lie close together, and terms that are easy to misread."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import distance, rock
from tests.support.stated import Script, box, errors, gathered, solved, total

pytestmark = pytest.mark.parallel

ROCK = rock(32)


def at(value, position):
    return abs(position - value) < 1e-6


def two_lines(s):
    s.fix(1.0, where=lambda x, y: at(0.5, x))
    s.fix(0.0, where=lambda x, y: at(0.625, x))


def two_electrodes(s):
    s.fix(1.0, "bottom", part=lambda x, y: x < 0.376)
    s.fix(0.0, "bottom", part=lambda x, y: x > 0.499)


def well_beside_a_side(s):
    s.fix(0.0, "left")
    s.fix(1.0, where=lambda x, y: at(0.125, x) & at(0.5, y))


def tagged_sides(s):
    """Each form has its own tags, and some ranks have no facet of either."""

    def ds(number, *side, **part):
        facets = np.sort(s.on(*side, **part))
        return ufl.ds(subdomain_data=mesh.meshtags(s.mesh, 1, facets, number))(number)

    s.a += 30 * s.u * s.v * ds(1, "left", part=lambda x, y: y < 0.251)
    s.L = 5 * s.v * ds(2, "left", part=lambda x, y: y > 0.749)


def tags_on_one_integral(s):
    facets = [s.on("left"), s.on("top")]
    order = np.argsort(np.concatenate(facets))
    values = np.repeat([1, 2], [len(each) for each in facets]).astype(np.int32)
    tags = mesh.meshtags(s.mesh, 1, np.concatenate(facets)[order], values[order])
    s.L = s.v * ufl.ds(1, subdomain_data=tags) + 3 * s.v * ufl.ds(2)
    s.fix(0.0, "right")


def diffusion_by_parts(s, joined=True):
    count = len(s.mesh.geometry.dofmaps[0])
    x = mesh.compute_midpoints(s.mesh, 2, np.arange(count, dtype=np.int32))
    tags = mesh.meshtags(s.mesh, 2, np.arange(count), (1 + (x[:, 1] > 0.75)).astype(np.int32))
    parts, flow = ufl.dx(subdomain_data=tags), s.k * inner(grad(s.u), grad(s.v))
    s.a = flow * parts((1, 2)) if joined else flow * parts(1) + flow * parts(2)
    s.L = s.constant(1.0) * s.v * dx
    s.fix(0.0)


def in_space(s, element, function):
    w = fem.Function(fem.functionspace(s.mesh, element))
    w.interpolate(function)
    return w


def symmetric_tensor(s):
    S = fem.Function(fem.functionspace(s.mesh, ("DG", 0, (2, 2), True)))
    S.x.array.reshape(-1, 3)[:] = 1, 20, 300
    s.L = (S[0, 0] + s.x[0] * S[0, 1] - s.x[1] * S[1, 1] + S[1, 0]) * s.v * dx
    s.fix(0.0)


def gradient_of_a_jump(s):
    g = in_space(s, ("DG", 1), lambda x: x[0] * x[1])
    g.x.array[:] += 5 * in_space(s, ("DG", 0), lambda x: x[0] > 0.5).x.array.repeat(4)
    s.L = s.k * inner(grad(g), grad(s.v)) * dx + g.dx(0) * s.v * dx
    s.fix(0.0, "left")


def normal_derivative(s):
    g = in_space(s, ("Lagrange", 2), lambda x: 9 * x[0] ** 2 * x[1] - 18 * x[0] * x[1] + x[0])
    s.L = inner(grad(g), ufl.FacetNormal(s.mesh)) * s.v * s.ds("right")
    s.fix(0.0, "left")


@pytest.mark.parametrize(
    "problem",
    [
        two_lines,
        two_electrodes,
        well_beside_a_side,
        tagged_sides,
        tags_on_one_integral,
        diffusion_by_parts,
        lambda s: diffusion_by_parts(s, joined=False),
        symmetric_tensor,
        gradient_of_a_jump,
        normal_derivative,
    ],
)
def test_as_plain(problem):
    script, u_h = solved(problem, ROCK, (8, 8))
    fine = gathered(solved(problem, ROCK, (64, 64))[1])
    with nh.Corrector(script.V, ROCK, 8, **script.forms) as corrector:
        for _ in range(2):
            assert errors(gathered(corrector(u_h, tol=1e-7)), fine, ROCK)[1] < 1e-6


def test_two_electrodes_without_forms():
    script, u_h = solved(two_electrodes, ROCK, (8, 8))
    u = nh.correct(u_h, ROCK, 8, tol=1e-7, bcs=script.bcs, f=0.0)
    assert distance(gathered(u), gathered(solved(two_electrodes, ROCK, (64, 64))[1])) < 1e-6


@pytest.mark.parametrize("r", [None, math.inf])
def test_the_rate_between_two_lines(r):
    A = np.ones((64, 64))
    A[:, 32:36] = 100
    script, u_h = solved(two_lines, A, (8, 8))
    q = nh.flux(nh.correct(u_h, A, 8, r=r, **script.forms))
    assert 8 * total(q[0] * dx) == pytest.approx(15.84, rel=1e-3)


@pytest.mark.parallel
def test_lines_that_lie_within_pixels():
    A = np.ones((68, 68))
    script, u_h = solved(two_lines, A, (8, 8))
    with nh.Corrector(u_h.function_space, A, 8.5, r=math.inf, **script.forms) as corrector:
        for u in (corrector(u_h), corrector(u_h)):
            assert total(nh.flux(u)[0] ** 2 * dx) == pytest.approx(8, rel=0.06)
            assert total(u * dx) == pytest.approx(0.5625, abs=1e-3)
        assert corrector.estimate_error(u_h) < 1e-3
    with pytest.warns(UserWarning, match="ends between two nodes.*6%"):
        nh.correct(u_h, A, 8.5, r=1, **script.forms)
    by_default = nh.correct(u_h, A, 8.5, **script.forms)
    assert 8 * total(nh.flux(by_default)[0] * dx) == pytest.approx(8, rel=1e-3)
    assert total(by_default * dx) == pytest.approx(0.5625, abs=1e-3)


def test_a_gap_within_one_condition_is_in_doubt():
    script = Script(ROCK, box((8, 8)))
    script.fix(lambda x, y: 1.0 * (x < 0.55), where=lambda x, y: at(0.5, x) | at(0.625, x))
    with pytest.warns(UserWarning, match="a condition for each part"):
        nh.correct(script.solve(), ROCK, 8, **script.forms | {"replace": None})


@pytest.mark.parametrize("simplex", [False, True])
def test_wells_through_a_mesh_that_is_one_cell_thick(simplex):
    def wells(s):
        s.fix(1.0, where=lambda x, y, z: at(0.25, x) & at(0.25, y))
        s.fix(0.0, where=lambda x, y, z: at(0.75, x) & at(0.75, y))

    A = np.ones((4, 16, 16))
    script, u_h = solved(wells, A, (4, 4, 1), simplex=simplex)
    u = nh.correct(u_h, A, 4, r=1, **script.forms)
    assert distance(gathered(u), gathered(solved(wells, A, (16, 16, 4))[1])) < 1e-5
    with pytest.warns(UserWarning, match="a point or a line carries a flow"):
        nh.correct(u_h, A, 4, **script.forms)
    with pytest.raises(ValueError, match="needs the forms"):
        nh.correct(u_h, A, 4, bcs=script.bcs)


@pytest.mark.parametrize("r", [None, math.inf])
@pytest.mark.parametrize("factor", [1.0, 9.81])
def test_a_second_coefficient_knows_its_image(factor, r):
    script = Script(ROCK, box((8, 8)))
    script.a = nh.coefficient(script.mesh, ROCK) * inner(grad(script.u), grad(script.v)) * dx
    script.L = -nh.coefficient(script.mesh, factor * ROCK) * script.v.dx(1) * dx
    script.fix(0.0, "top")
    u = gathered(nh.correct(script.solve(), ROCK, 8, r=r, **script.forms))
    np.testing.assert_allclose(u, factor * np.linspace([1] * 65, 0, 65), atol=1e-5)


def test_a_storage_from_a_porosity_image():
    def problem(s):
        storage = nh.coefficient(s.mesh, ROCK > 1).copy()
        storage.x.array[:] *= 50
        s.a += storage * s.u * s.v * dx
        s.fix(1.0, "left")

    script, u_h = solved(problem, ROCK, (8, 8))
    u = nh.correct(u_h, ROCK, 8, tol=1e-7, **script.forms)
    assert distance(gathered(u), gathered(solved(problem, ROCK, (64, 64))[1])) < 1e-6


def walled(A):
    A = A.copy()
    A[:, 13] = 1e-4
    return A


def half_scaled(A):
    return A * np.where(np.arange(32) < 16, 1.3, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("changed", [walled, half_scaled, lambda A: np.maximum(A, 10)])
@pytest.mark.parametrize("way", ["coefficient", "means"])
def test_another_medium_in_the_form_is_noticed(changed, way):
    A = 100 ** np.random.default_rng(0).random((32, 32))
    script = Script(changed(A), box((8, 8)))
    if way == "coefficient":
        k = nh.coefficient(script.mesh, changed(A))
        script.a = k * inner(grad(script.u), grad(script.v)) * dx
    script.fix(1.0, "left")
    script.fix(0.0, "right")
    with pytest.raises((UserWarning, ValueError), match=r"change A too|neither a mean"):
        nh.correct(script.solve(), A, 8, **script.forms)


def test_an_upscaling_of_the_users_own_is_taken():
    blocks = np.sqrt(ROCK).reshape(8, 4, 8, 4).mean((1, 3)) ** 2
    script, u_h = solved(stated.scaled, np.kron(blocks, np.ones((4, 4))), (8, 8))
    u = nh.correct(u_h, ROCK, 8, tol=1e-7, **script.forms)
    assert distance(gathered(u), gathered(solved(stated.scaled, ROCK, (64, 64))[1])) < 1e-6


@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_a_time_step_with_no_fine_state_is_in_doubt(theta):
    script, u_h = solved(lambda s: stated.heat_step(s, theta=theta), ROCK, (8, 8))
    with pytest.warns(UserWarning, match="old time level"):
        nh.correct(u_h, ROCK, 8, **script.forms | {"replace": None})
    nh.correct(u_h, ROCK, 8, **script.forms | {"replace": {script.old: script.old}})
    script.old.x.array[:] = 0.3
    nh.correct(script.solve(), ROCK, 8, **script.forms | {"replace": None})


def test_wells_with_no_fine_state_are_in_doubt_though_the_coarse_one_is_uniform():
    def problem(s):
        s.a += s.u * s.v * dx
        s.L = s.function() * s.v * dx

    script, u_h = solved(problem, rock(32), (8, 8))
    rate = script.constant(1.0)
    with pytest.warns(UserWarning, match="old time level"):
        nh.correct(u_h, rock(32), 4, point_sources={(0.3, 0.4): rate}, **script.forms)


@pytest.mark.parallel
def test_a_coefficient_that_was_overwritten_is_in_doubt():
    def problem(s):
        recharge = nh.coefficient(s.mesh, np.eye(32))
        recharge.x.array[:] **= 2
        s.L = recharge * s.v * dx
        s.fix(0.0)

    script, u_h = solved(problem, rock(32), (8, 8))
    with pytest.warns(UserWarning, match="pass its new image"):
        nh.correct(u_h, rock(32), 4, **script.forms)


@pytest.mark.parallel
@pytest.mark.parametrize("level", [1.0, 293.15, 1e7])
@pytest.mark.parametrize("measure", [dx, ufl.ds])
def test_a_system_at_rest_stays_there(level, measure):
    def problem(s):
        s.a += 100 * s.u * s.v * measure
        s.L = 100 * s.constant(level) * s.v * measure
        s.fix(level, "left")

    script, u_h = solved(problem, rock(32), (8, 8))
    u = nh.correct(u_h, rock(32), 16, **script.forms)
    assert np.abs(u.x.array / level - 1).max() < 1e-6


def test_a_vector_function_on_our_own_mesh():
    def problem(s):
        G = in_space(s, ("Lagrange", 1, (2,)), lambda x: [9 * x[1], x[0] * x[1]])
        s.L = inner(G, grad(s.v)) * dx
        s.fix(0.0, "left")

    script = Script(ROCK, nh.solve_coarse(ROCK, 8).function_space.mesh)
    problem(script)
    u = nh.correct(script.solve(), ROCK, 8, tol=1e-7, **script.forms)
    assert distance(gathered(u), gathered(solved(problem, ROCK, (64, 64))[1])) < 1e-6


@pytest.mark.parametrize(
    ("stiffness", "mass", "words"),
    [
        (dx, dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1}), "vertex"),
        (dx(degree=1), dx, "degree of 1"),
        (dx(degree=2), dx(degree=4), None),
    ],
)
def test_rules_that_change_the_fine_solve_are_named(stiffness, mass, words):
    script = Script(ROCK, box((8, 8)))
    script.a = script.k * inner(grad(script.u), grad(script.v)) * stiffness
    script.a += 50 * script.u * script.v * mass
    script.fix(1.0, "left")
    if words is not None:
        with pytest.warns(UserWarning, match=words):
            nh.correct(script.solve(), ROCK, 8, **script.forms)
    nh.correct(script.solve(), ROCK, 8, r=math.inf if words else None, **script.forms)


def test_compiled_forms_are_told_from_ufls():
    script, u_h = solved(stated.scaled, ROCK, (8, 8))
    problem = LinearProblem(script.a, script.L, bcs=script.bcs, petsc_options_prefix="test_")
    for change in ({"a": problem.a}, {"L": problem.L}):
        with pytest.raises(TypeError, match=r"Pass the UFL forms.*problem\.a and problem\.L"):
            nh.correct(u_h, ROCK, 8, **script.forms | change)
