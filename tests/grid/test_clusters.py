"""Connected clusters across ranks and threads, and the null space that they span."""

import numpy as np
import pytest
import scipy

from nhcsr_fenics.grid.box import edge
from nhcsr_fenics.grid.clusters import Clusters, joined
from nhcsr_fenics.grid.components import connected_components, label
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.grid.null_space import NullSpace
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.runtime import threads
from nhcsr_fenics.runtime.mpi import MPI

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def clusters_of(conducting, periodic=False):
    grid = Grid.even(COMM, conducting.shape, periodic)
    rows = slice(grid.rows.start, grid.rows.stop)
    return Clusters(grid, conducting[rows]), rows


@pytest.mark.parametrize("shape", [(1, 9), (13, 11), (7, 6, 5), (600, 400)])
def test_clusters_are_those_that_scipy_labels(shape):
    conducting = np.random.default_rng(0).random(shape) < 1.1 / len(shape)
    labels, count = scipy.ndimage.label(conducting)
    with threads.using(3):
        clusters, rows = clusters_of(conducting)
    assert clusters.count == count + 1
    sizes = np.bincount(labels.ravel())[labels]
    np.testing.assert_array_equal(clusters.spread(clusters.total(1.0)), sizes[rows])
    for side in range(2 * len(shape)):
        touching = np.isin(labels, labels[edge(side)]) & conducting
        np.testing.assert_array_equal(clusters.spread(clusters.touch(side)), touching[rows])


def windings_by_search(conducting, start):
    """Walk through the tiled image, and see along which axes a cell is met in another tile."""
    seen = {start: np.array(start)}
    waiting = [start]
    wraps = np.zeros(2, bool)
    while waiting:
        position = seen[waiting.pop()]
        for neighbour in position + np.array([[0, 1], [1, 0], [0, -1], [-1, 0]]):
            cell = tuple(neighbour % conducting.shape)
            if cell in seen:
                wraps |= seen[cell] != neighbour
            elif conducting[cell]:
                seen[cell] = neighbour
                waiting.append(cell)
    return wraps


@pytest.mark.parametrize("seed", range(8))
def test_periodic_clusters_wrap_where_a_walk_finds_no_end(seed):
    conducting = np.random.default_rng(seed).random((7, 6)) < 0.58
    expected = np.zeros((7, 6, 2), bool)
    for cell in map(tuple, np.argwhere(conducting)):
        expected[cell] = windings_by_search(conducting, cell)
    clusters, rows = clusters_of(conducting, periodic=True)
    for axis in range(2):
        np.testing.assert_array_equal(
            clusters.spread(clusters.wraps[:, axis]), expected[rows, :, axis]
        )


def test_samples_that_touch_at_a_corner_are_joined_and_blocks_are_not():
    values = np.zeros((4, 4))
    values[1, 1] = values[2, 2] = 1
    grid = Grid.even(COMM, (4, 4))
    rows = slice(grid.rows.start, grid.rows.stop)
    np.testing.assert_array_equal(joined(Image(values), grid), values[rows] > 0)
    square = np.pad(np.ones((2, 2), bool), 1)
    np.testing.assert_array_equal(joined(Image(values, pixels="samples"), grid), square[rows])


def test_only_a_floating_cluster_needs_a_balanced_load():
    conducting = np.tile([True, False, True, True], (4, 1))
    clusters, rows = clusters_of(conducting)
    null_space = NullSpace.of(clusters, clusters.touch(2))
    load = np.random.default_rng(0).random((4, 4)) * conducting
    means = np.tile([0, 0, 1, 1], (4, 1)) * load[:, 2:].mean()
    np.testing.assert_allclose(null_space.means(load[rows]), means[rows])
    null_space.check((load - means)[rows])
    with pytest.raises(ValueError, match="no steady state"):
        null_space.check(load[rows])


@pytest.mark.parametrize("edges", [0, 300, 600, 3000])
def test_components_are_those_of_scipy(edges):
    first, second = np.random.default_rng(edges).integers(1000, size=(2, edges))
    graph = scipy.sparse.csr_array((np.ones(edges), (first, second)), (1000, 1000))
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    ours = connected_components(1000, first, second)
    assert ours[0] == count and np.array_equal(ours[1], labels)


@pytest.mark.parametrize("shape", [(1, 9), (40, 50), (9, 1)])
@pytest.mark.parametrize("share", [0, 0.3, 0.6, 1])
def test_labels_are_those_of_scipy(shape, share):
    mask = np.random.default_rng(0).random(shape) < share
    labels, count = scipy.ndimage.label(mask)
    assert label(mask)[1] == count and np.array_equal(label(mask)[0], labels)
