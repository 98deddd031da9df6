"""The derivative of the residual, against differences of a functional of the cells' means."""

import contextlib
import dataclasses
import math

import numpy as np
import pytest

from nhcsr_fenics.core.discretisation import Cache
from nhcsr_fenics.core.gradients import check_differentiable, residual_gradient
from nhcsr_fenics.core.options import Options
from nhcsr_fenics.core.plan import plan_for_medium
from nhcsr_fenics.core.problem import Problem
from nhcsr_fenics.core.solve import solve_with
from nhcsr_fenics.grid.boundary import OutlineConditions, Side, Trace
from nhcsr_fenics.grid.box import Box
from nhcsr_fenics.grid.fields import Analytic, Product
from nhcsr_fenics.grid.outline import Outline
from nhcsr_fenics.grid.piecewise import Piecewise
from nhcsr_fenics.grid.points import Points
from nhcsr_fenics.grid.simplices import area_vectors
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.runtime.mpi import MPI
from nhcsr_fenics.runtime.parallel import package_comm
from tests.support.small_elements import falling_sides

pytestmark = pytest.mark.parallel
FAMILIES = {
    "gated": (math.inf, (2.0, 3.0), {}),
    "graded": (
        math.inf,
        (2.0, 3.0),
        {(0, 0): np.array(0.8), (0, 1): np.array(0.3), (1, 1): np.array(1.25)},
    ),
    "lifted": (4, (2.0, 2.0), {}),
    "Q1": (2, (1.0, 9.0), {}),
}
"""The r, the size of the box and the anisotropy that choose each family."""
SHAPE = 12, 10


def constant(value):
    return Analytic(lambda axes: np.full(len(axes[0]), value))


def heptagon(value, inflow):
    """Make an outline with a Dirichlet value on three edges, and a Robin condition on the rest."""
    angles = (np.arange(7) + 0.3) * 2 * np.pi / 7
    vertices = 0.5 + 0.47 * np.column_stack([np.sin(angles), np.cos(angles)])
    facets = np.stack([vertices, np.roll(vertices, -1, 0)], 1)
    if area_vectors(facets)[0] @ (facets[0, 0] - 0.5) < 0:
        facets = facets[:, ::-1]
    is_held = np.arange(7) < 3
    outline = Outline(facets, is_held, np.zeros(7, bool), np.zeros((0, 2)))
    terms = [[Product(factor, [constant(1.0)], "a")] for factor in (inflow, 5.0)]
    values = Analytic(lambda axes: value * axes[1])
    return OutlineConditions(outline, *terms, values, np.zeros(0), ~is_held)


def problems(case, A, box):
    """State a problem, and the adjoint of the integral of weights times u."""
    rng = np.random.default_rng(1)
    sides = falling_sides(2, 1)
    terms = {"source": [Piecewise.constant(0.5, 2)]}
    if case == "reaction":
        terms |= {"reaction": [Piecewise(rng.uniform(0, 30, SHAPE))]}
    if case == "drive":
        terms |= {"drive": [[Piecewise(rng.normal(0, 0.1, SHAPE))], []]}
    if case == "well":
        terms = {"points": Points(np.array([[0.43, 0.57]]), np.ones(1))}
        terms |= {"reaction": [Piecewise.constant(1e-3, 2)]}
    if case == "outline":
        sides = falling_sides(2, 1, fixed=())
        terms |= {"outline": heptagon(1.0, 2.0)}
    problem = Problem(A, box, sides, conductivity=7.0, magnitude=3.0, **terms)
    weights = rng.uniform(0, 1, SHAPE)
    adjoint = dataclasses.replace(
        problem,
        sides=[Side(Trace(0 * side.trace.values, side.trace.fixed)) for side in sides],
        source=[Piecewise(weights)],
        drive=(),
        points=None,
        outline=problem.outline and heptagon(0.0, 0.0),
        magnitude=box.length**2 / problem.conductivity,
    )
    return problem, adjoint, weights


@pytest.mark.parametrize(
    ("family", "case"),
    [(family, case) for family in FAMILIES for case in ("source", "reaction", "drive", "well")]
    + [("gated", "outline"), ("graded", "outline"), ("gated", "zeros"), ("Q1", "zeros")],
)
def test_the_adjoint_gives_the_derivative_of_an_integral(family, case):
    r, size, anisotropy = FAMILIES[family]
    if r == math.inf:
        pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    values = 0.02 * rng.lognormal(0, 1.3, SHAPE).clip(max=40)
    if case == "zeros":
        values[1::3, 2:7] = 0
    box = Box((0.0, 0.0), size, SHAPE)
    options = Options(package_comm(MPI.COMM_WORLD), box, r).with_bound(1e-9)

    def solved(values, number):
        A = Image(values, anisotropy=anisotropy)
        *both, weights = problems(case, A, box)
        with contextlib.closing(Cache(expects_reuse=False)) as cache:
            plan = cache.begin(plan_for_medium(A, options), False)
            assert plan.family.name == family.upper()
            solution, _ = solve_with(plan, both[number], cache)
        grid = solution.grid
        on_cells = Piecewise(weights * (values > 0)).projected(grid.cells, 1, grid.rows)
        total = np.vdot(on_cells * solution.inside(), solution.field.mean_on(grid))
        return solution, grid.comm.allreduce(total) * np.prod(size) / math.prod(grid.cells)

    pair = solved(values, 0)[0], solved(values, 1)[0]
    gradient = -7 * residual_gradient([pair])
    assert not gradient[values == 0].any()
    for direction in (values, values * rng.normal(size=SHAPE)):
        ends = [solved(values + step * direction, 0)[1] for step in (1e-4, -1e-4)]
        parts = gradient * direction
        size_of_change = max(abs(parts.sum()), np.linalg.norm(parts))
        # Beside a Dirichlet outline, the cells' means come from an extrapolated field.
        error = (2e-3 if case == "outline" else 1e-5) * size_of_change
        assert parts.sum() == pytest.approx((ends[0] - ends[1]) / 2e-4, abs=error)

    entries = -7 * residual_gradient([pair], by_entries=True)
    tensor = [[0.8, 0.3], [0.3, 1.25]] if anisotropy else np.eye(2)
    np.testing.assert_allclose((entries * tensor).sum((-2, -1)), gradient, atol=1e-10)


def test_what_has_no_gradient_is_refused_by_name():
    options = Options(MPI.COMM_SELF, Box((0.0, 0.0), (1.0, 1.0), SHAPE), None)
    with pytest.raises(ValueError, match="pixels='samples' has no gradient"):
        check_differentiable(plan_for_medium(Image(np.ones(SHAPE), pixels="samples"), options))
    plan = plan_for_medium(Image(np.ones(SHAPE)), options.with_model("paper", "cpu"))
    with pytest.raises(ValueError, match="model='paper' has no gradient"):
        check_differentiable(plan)
