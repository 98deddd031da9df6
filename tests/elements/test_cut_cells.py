"""Cells that a polygon cuts, against areas and fields that are known in closed form."""

import numpy as np
import pytest

from nhcsr_fenics.grid.boundary import OutlineConditions
from nhcsr_fenics.grid.fields import Analytic, Product
from nhcsr_fenics.grid.outline import Outline
from nhcsr_fenics.grid.piecewise import Piecewise
from nhcsr_fenics.grid.simplices import area_vectors
from tests.support.small_elements import discretised, falling_sides


def on_polygon(family, vertices, is_held, g, q=0.0, **terms):
    """State u = g(y, x) on some edges of a convex polygon `[vertex, axis]`, and q on the others."""
    facets = np.stack([vertices, np.roll(vertices, -1, 0)], 1)
    if area_vectors(facets)[0] @ (facets[0, 0] - vertices.mean(0)) < 0:
        facets = facets[:, ::-1]
    is_held = np.array(is_held)
    outline = Outline(facets, is_held, np.zeros(len(facets), bool), np.zeros((0, 2)))
    inflow = [Product(q, [Analytic(lambda axes: np.ones(len(axes[0])))], "L")]
    values = Analytic(lambda axes: g(*axes))
    conditions = OutlineConditions(outline, inflow, [], values, np.zeros(0), ~is_held)
    sides = falling_sides(2, 0, fixed=())
    return discretised(family, np.ones((10, 10)), sides, outline=conditions, **terms)


def random_polygon(seed):
    angles = (np.arange(7) + np.random.default_rng(seed).uniform(0, 0.6, 7)) * 2 * np.pi / 7
    return 0.5 + 0.47 * np.column_stack([np.sin(angles), np.cos(angles)])


def shoelace_area(vertices):
    y, x = vertices.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize("family", ["gated", "graded"])
@pytest.mark.parametrize("seed", range(3))
def test_sources_and_inflows_leave_through_the_dirichlet_edges(family, seed):
    vertices = random_polygon(seed)
    is_held = np.arange(7) < 3
    source = [Piecewise.constant(2.0, 2)]
    case = on_polygon(family, vertices, is_held, lambda y, x: x * y, q=0.5, source=source)
    inflows = case.inflows(case.solve())
    lengths = np.linalg.norm(np.roll(vertices, -1, 0) - vertices, axis=1)
    expected = 2.0 * shoelace_area(vertices) + 0.5 * lengths[~is_held].sum()
    at_nodes = case.grid.assemble(np.moveaxis(inflows.at_corners, -1, 0))
    np.testing.assert_allclose(at_nodes[~inflows.fixed], 0, atol=1e-5)
    assert -at_nodes[inflows.fixed].sum() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("family", ["gated", "graded"])
def test_dirichlet_edges_between_the_grid_lines_pass_the_patch_test(family):
    # Where a Dirichlet edge meets a closed one, only a cell that is mostly inside is exact.
    vertices = np.array([[0.0, 0.02], [0.0, 0.88], [1.0, 0.88], [1.0, 0.02]])
    case = on_polygon(family, vertices, [False, True, False, True], lambda y, x: 3 * x)
    _, x = case.coordinates()
    is_inside = (x > 0.02) & (x < 0.88)
    u = case.solve()[case.grid.inner]
    np.testing.assert_allclose(u[is_inside], 3 * x[is_inside], atol=1e-4)


@pytest.mark.parametrize("family", ["gated", "graded"])
def test_no_flow_crosses_a_polygon_in_which_G_is_the_gradient_of_u(family):
    vertices = np.array([[0.0, 0.07], [0.0, 0.84], [1.0, 0.84], [1.0, 0.07]])
    drive = [[], [Piecewise.constant(3.0, 2)]]
    case = on_polygon(family, vertices, [False, True, False, True], lambda y, x: 3 * x, drive=drive)
    np.testing.assert_allclose(case.inflows(case.solve()).at_corners, 0, atol=1e-6)
