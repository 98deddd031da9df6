"""Gradients of results, against differences of plain DOLFINx solves and of our own answer."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.differences import (
    Model,
    advected,
    crank_nicolson,
    directions,
    errors,
    every_term,
    flow,
    graded_box,
    gradients_of,
    misfit,
    nonlinear,
    plain_value,
    steps,
)
from tests.support.extrapolated import pores
from tests.support.plain import random_medium, smooth_field
from tests.support.stated import Script, box, total

RANDOM = random_medium(16) / 10
MILD = random_medium(8, contrast=10) / 3


def assert_within(by_case, of_images, of_constants=0.02):
    bars = {case: of_images if " " in case else of_constants for case in by_case}
    assert {case: error for case, error in by_case.items() if not error < bars[case]} == {}


def wells(s):
    """The plain solve has the well's load at a node."""
    flow(s)
    s.wells = {(0.5, 0.5): s.parameter("rate", 2.0)}
    s.point_load = s.values["rate"]


def finer_data(s):
    """Expressions in replace=, for a Dirichlet value and a source, and an image of other pixels."""
    flow(s)
    g, f = s.function(), s.function()
    s.replace[g] = ufl.sin(s.parameter("c", 0.7) * s.x[0]) * s.parameter("d", 1.2) * (1 - s.x[0])
    s.replace[f] = ufl.exp(s.parameter("d", 1.2) * s.x[1])
    for w in (g, f):
        w.interpolate(fem.Expression(s.replace[w], s.V.element.interpolation_points))
    s.bcs.insert(0, fem.dirichletbc(g, fem.locate_dofs_topological(s.V, 1, s.on("bottom"))))
    s.L += (f + s.parameter("m", 1 + smooth_field((32, 8), 3))) * s.v * dx


def zero_constants(s):
    """The terms of these Constants are absent from the solve, but not from its gradient."""
    flow(s)
    s.L += (s.parameter("q", 1.0) - 1) * s.v * s.ds("bottom")
    s.a += (s.parameter("b", 1.0) - 1) * s.u.dx(0) * s.v * dx
    s.a += (s.parameter("kx", 1.0) - 1) * s.k * s.u.dx(0) * s.v.dx(0) * dx


def floating(s):
    s.L = s.parameter("f", 3.0) * (s.x[0] - 0.5) * s.v * dx
    s.solve = lambda: Script.solve(s, floating=True)


def sealed(s):
    s.k.x.array[:] += 1e-9
    s.hold("g", 1.0, "left")
    s.fix(0.0, "right")


@pytest.mark.parametrize(
    "problem",
    [
        flow,
        every_term,
        steps,
        crank_nicolson,
        nonlinear,
        wells,
        finer_data,
        zero_constants,
        floating,
    ],
)
def test_a_finite_r_agrees_with_a_plain_solve(problem):
    values = {"A": RANDOM}
    gradients = gradients_of(problem, values, box((4, 4)), 8)
    assert_within(errors(gradients, plain_value(problem, box((32, 32))), values), 0.03)


@pytest.mark.parametrize("problem", [every_term, crank_nicolson, nonlinear, wells, finer_data])
def test_a_fine_solve_on_the_users_mesh_agrees_with_a_plain_solve(problem):
    values = {"A": RANDOM[:8, :8]}
    problem = advected(problem)
    gradients = gradients_of(problem, values, box((4, 4), simplex=True), 8)
    by_case = errors(gradients, plain_value(problem, box((32, 32), simplex=True)), values)
    assert_within(by_case, 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("problem", "is_box", "names"),
    [
        (flow, True, ["A", "f", "g"]),
        (crank_nicolson, True, ["k", "dt", "g"]),
        (every_term, False, ["A", "h", "x0", "G"]),
        (advected(flow), False, ["A", "b"]),
    ],
)
def test_the_exact_solution_agrees_with_a_graded_solve(problem, is_box, names):
    values = {"A": MILD}
    domain = box((4, 4)) if is_box else shapes.graded(4)
    gradients = gradients_of(problem, values, domain, 16, r=np.inf)
    reference = plain_value(problem, graded_box(MILD.shape, 3), degree=2)
    assert_within(errors({name: gradients[name] for name in names}, reference, values), 0.08)


def test_the_exact_solution_of_a_volume_agrees_with_a_graded_solve():
    values = {"A": random_medium((3, 3, 3), contrast=5)}
    gradients = gradients_of(flow, values, box((3, 3, 3)), 8)
    reference = plain_value(flow, graded_box((3, 3, 3), 2), degree=2)
    assert_within(errors({"A": gradients["A"]}, reference, values), 0.1)


@pytest.mark.parametrize(
    ("problem", "A", "r"),
    [
        (every_term, RANDOM, None),
        (nonlinear, RANDOM, None),
        (flow, random_medium(64) / 10, np.inf),
        (crank_nicolson, random_medium(64) / 10, np.inf),
        (sealed, RANDOM * pores((16, 16), 0.85), np.inf),
    ],
)
def test_the_taylor_remainder_has_second_order(problem, A, r):
    values = {"A": A}
    domain = box((4, 4))
    alpha = len(A) // 2
    gradients = gradients_of(problem, values, domain, alpha, r=r, tol=1e-8)

    def value(changes, step):
        moved = {name: values[name] + step * change for name, change in changes.items()}
        return total(misfit(Model(problem, values | moved, domain).states(alpha, r=r, tol=1e-8)))

    start = value({}, 0.0)
    # A and the others change apart, since their terms of second order can cancel.
    others = {name: 0.5 * np.array(values[name]) for name in values if name != "A"}
    for changes in ({"A": sum(directions(A).values())}, others):
        slope = sum(np.sum(gradients[name] * change) for name, change in changes.items())
        remainders = [abs(value(changes, h) - start - h * slope) for h in (4e-3, 2e-3, 1e-3)]
        np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.15)


def test_the_explicit_dependence_of_the_functional_counts():
    """With u held at 1 and 0, the dissipation is stationary, so its gradient is all explicit."""
    domain = box((4, 4))
    model = Model(sealed, {"A": RANDOM}, domain)
    scale = model.constant(3.0)
    model.a = scale * model.a
    (u,) = model.states(8, tol=1e-8)
    fine = nh.coefficient(u.function_space.mesh, RANDOM)
    J = scale * fine * inner(grad(u), grad(u)) * dx(u.function_space.mesh)
    by_A, by_k, by_fine, by_scale = nh.gradient(J, [RANDOM, model.k, fine, scale])
    # J is homogeneous of degree 1 in A and in the scale.
    assert np.sum(by_A * RANDOM) == pytest.approx(total(J), rel=1e-6)
    assert 3 * by_scale == pytest.approx(total(J), rel=1e-6)
    assert by_A.min() > 0
    np.testing.assert_array_equal([by_k, by_fine], [by_A, by_A])


@pytest.mark.parametrize("simplex", [False, True])
def test_an_image_in_the_functional_may_straddle_the_cells(simplex):
    V = fem.functionspace(box((40, 40), simplex), ("Lagrange", 1))
    (u,) = Model(flow, {"A": RANDOM}, box((4, 4))).states(8, V=V)
    weight = 1 + smooth_field((7, 9))
    direction = directions(weight)["noise"]
    gradient = nh.gradient(nh.coefficient(V.mesh, weight) * u * dx, weight)
    moved, start = (
        total(nh.coefficient(V.mesh, w) * u * dx) for w in (weight + direction / 9, weight)
    )
    assert np.sum(gradient * direction) / 9 == pytest.approx(moved - start, rel=0.01)


@pytest.mark.parallel
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize(
    ("problem", "is_box", "r"),
    [
        (every_term, True, None),
        (crank_nicolson, True, np.inf),
        (nonlinear, True, np.inf),
        (wells, False, None),
        (every_term, False, None),
        (advected(crank_nicolson), True, None),
        (advected(wells), False, None),
    ],
)
def test_the_ranks_agree(problem, is_box, r):
    def gradients(comm):
        domain = box((4, 4), comm=comm) if is_box else shapes.graded(4, comm)
        return gradients_of(problem, {"A": MILD}, domain, 6, r=r, tol=1e-8)

    shared = gradients(MPI.COMM_WORLD)
    for name, alone in gradients(MPI.COMM_SELF).items():
        np.testing.assert_allclose(shared[name], alone, atol=1e-4 * np.abs(alone).max())
