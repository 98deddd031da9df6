"""Simplices that a grid cuts, points that are located in them, and the outlines they make."""

import numpy as np
import pytest
import scipy

from nhcsr_fenics.grid.outline import Outline
from nhcsr_fenics.grid.simplices import Locator, area_vectors, pieces


def outline_of(facets, is_held=None):
    nowhere = np.zeros(len(facets), bool)
    is_held = nowhere if is_held is None else np.array(is_held, bool)
    return Outline(facets, is_held, nowhere, np.zeros((0, facets.shape[2])))


def convex_facets(points):
    """The facets of the points' convex hull, with their vertices in the outward order."""
    hull = scipy.spatial.ConvexHull(points)
    facets = points[hull.simplices]
    is_inward = (area_vectors(facets) * hull.equations[:, :-1]).sum(1) < 0
    facets[is_inward] = facets[is_inward, ::-1]
    return facets


def rectangle(low, high):
    return convex_facets(np.array([low, (low[0], high[1]), high, (high[0], low[1])]))


@pytest.mark.parametrize(("vertices", "dim"), [(2, 2), (3, 2), (3, 3)])
def test_pieces_make_up_their_simplex_and_match_random_points(vertices, dim):
    rng = np.random.default_rng(vertices + dim)
    simplices = rng.random((3, vertices, dim))
    lines = [np.sort([0, *rng.random(3), 1]) for _ in range(dim)]
    shares = np.zeros((3, *(4,) * dim))
    centroids = np.zeros((3, dim))
    for batch in pieces(simplices, lines):
        owner, share, centre = batch
        np.add.at(shares, (owner, *batch.cells(lines)), share)
        np.add.at(centroids, owner, share[:, None] * centre)
    np.testing.assert_allclose(shares.reshape(3, -1).sum(1), 1)
    np.testing.assert_allclose(centroids, simplices.mean(1))
    for simplex, share in zip(simplices, shares, strict=True):
        points = rng.dirichlet(np.ones(vertices), 40_000) @ simplex
        np.testing.assert_allclose(share, np.histogramdd(points, lines)[0] / 40_000, atol=0.01)


@pytest.mark.parametrize("dim", [2, 3])
def test_points_are_located_where_scipy_finds_them(dim):
    rng = np.random.default_rng(dim)
    mesh = scipy.spatial.Delaunay(rng.random((40, dim)))
    simplices = mesh.points[mesh.simplices]
    points = rng.random((300, dim))
    expected = mesh.find_simplex(points)
    is_inside = expected >= 0
    owners, weights, distances = Locator(simplices, 0.01).find(points)
    np.testing.assert_array_equal(owners[is_inside], expected[is_inside])
    np.testing.assert_array_equal(distances < 1e-9, is_inside)
    rebuilt = np.einsum("pv,pva->pa", weights, simplices[owners])
    np.testing.assert_allclose(rebuilt[is_inside], points[is_inside])


@pytest.mark.parametrize("seed", range(6))
def test_the_coverage_of_a_convex_body_adds_up_to_its_volume(seed):
    rng = np.random.default_rng(seed)
    dim = 2 + seed % 2
    points = rng.random((12, dim))
    coverage = outline_of(convex_facets(points)).coverage(tuple(rng.integers(2, 9, dim)))
    assert coverage.mean() == pytest.approx(scipy.spatial.ConvexHull(points).volume, rel=1e-5)
    assert 0 <= coverage.min() <= coverage.max() <= 1


def test_the_coverage_of_a_rectangle_in_each_cell():
    coverage = outline_of(rectangle((0.1, 0.25), (0.6, 1.0))).coverage((4, 4))
    np.testing.assert_allclose(coverage, np.outer([0.6, 1, 0.4, 0], [0, 1, 1, 1]), atol=1e-6)


def test_pixels_outside_take_the_values_of_those_inside():
    image = np.arange(16.0).reshape(4, 4)
    filled = outline_of(rectangle((0.25, 0.25), (0.75, 0.75))).filled({"A": image})
    np.testing.assert_array_equal(filled["A"], np.pad(image[1:3, 1:3], 1, "edge"))


def test_a_wall_is_thin_until_the_grid_resolves_it():
    wall = outline_of(rectangle((0.0, 0.51), (1.0, 0.55)))
    assert wall.thin((8, 8)) == pytest.approx(2.08)
    assert wall.thin((100, 100)) == 0


def test_a_dirichlet_facet_has_its_size_and_its_points():
    facets = rectangle((0.2, 0.1), (0.7, 0.9))
    is_left = facets[..., 1].max(1) < 0.5
    outline = outline_of(facets, is_left)
    assert outline.narrowest((10, 40), np.zeros(4, bool)) == pytest.approx(5)
    assert not outline.has_singular_ends
    is_near, points = outline.on_held(np.array([[0.5, 0.1], [0.5, 0.9]]), 1e-6)
    assert is_near.tolist() == [True, False]
    np.testing.assert_allclose(points.normals, [[0, -1]])
