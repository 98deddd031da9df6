"""How a grid is dealt out to the ranks, and how values travel between them."""

import numpy as np
import pytest

from nhcsr_fenics.grid.box import edge, named_sides
from nhcsr_fenics.grid.grid import DirichletNodes, Grid
from nhcsr_fenics.runtime import threads
from nhcsr_fenics.runtime.mpi import MPI

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
# A single row leaves all ranks but the first without cells.
SHAPES = [(1, 4), (7, 3), (5, 2, 3)]


def node_numbers(cells):
    shape = np.add(cells, 1)
    return 1.0 + np.arange(shape.prod()).reshape(shape)


@pytest.mark.parametrize("cells", SHAPES)
def test_every_cell_and_every_node_has_one_owner(cells):
    grid = Grid.even(COMM, cells)
    rows = COMM.allgather(list(grid.rows))
    nodes = COMM.allgather(np.arange(cells[0] + 1)[grid.strips.nodes])
    assert np.concatenate(rows).tolist() == list(range(cells[0]))
    assert np.concatenate(nodes).tolist() == list(range(cells[0] + 1))
    assert np.ptp([len(part) for part in rows]) <= 1


@pytest.mark.parametrize("cells", SHAPES)
def test_refining_and_coarsening_keep_the_partition(cells):
    grid = Grid.even(COMM, cells)
    fine = grid.divided([3] + [2] * (len(cells) - 1))
    assert fine.cells == (3 * cells[0], *(2 * n for n in cells[1:]))
    assert fine.rows == range(3 * grid.rows.start, 3 * grid.rows.stop)
    assert fine.has_same_partition(grid)
    assert fine.merged_to(cells).strips is grid.strips


@pytest.mark.parametrize("cells", SHAPES)
def test_an_exchange_fills_the_ghost_rows_and_nothing_else(cells):
    grid = Grid.even(COMM, cells)
    whole = node_numbers(cells)
    u = grid.field(whole[grid.strips.nodes])
    grid.exchange(u)
    expected = np.pad(whole, 1)[grid.rows.start :][: len(u)]
    np.testing.assert_array_equal(u, expected if grid.rows else 0)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("cells", SHAPES)
def test_assembly_adds_up_the_cells_around_each_node(cells, periodic):
    dim = len(cells)
    parts = np.random.default_rng(0).random((2**dim, *cells))
    expected = np.zeros(np.add(cells, 1))
    period = np.add(cells, not periodic)
    for part, corner in zip(parts, np.ndindex((2,) * dim), strict=True):
        for cell in np.ndindex(cells):
            expected[tuple(np.add(cell, corner) % period)] += part[cell]
    if periodic:
        expected = np.pad(expected[(slice(-1),) * dim], (0, 1), "wrap")
    grid = Grid.even(COMM, cells, periodic)
    u = grid.assemble(parts[:, grid.rows.start : grid.rows.stop])
    grid.exchange(u)
    if grid.rows:
        np.testing.assert_allclose(u[grid.covered], expected[grid.rows.start : grid.rows.stop + 1])


@pytest.mark.parametrize("seed", range(4))
def test_any_rows_can_be_fetched(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(1, 9))
    strips = Grid.even(COMM, (rows, 2)).strips
    whole = node_numbers((rows, 2))
    wanted = np.sort(rng.integers(rows + 2, size=(COMM.size, 2)))
    fetched = strips.fetch(whole[strips.nodes], wanted)
    np.testing.assert_array_equal(fetched, whole[slice(*wanted[COMM.rank])])
    halo = strips.around(whole[strips.start : strips.stop], 2, 1, of_nodes=False)
    np.testing.assert_array_equal(halo, whole[:-1][max(strips.start - 2, 0) : strips.stop + 1])


@pytest.mark.parametrize("cells", SHAPES)
def test_the_nodes_of_each_side(cells):
    grid = Grid.even(COMM, cells)
    whole = node_numbers(cells)
    u = grid.field(whole[grid.strips.nodes])
    for side in range(2 * grid.dim):
        nodes, rows = grid.side(side)
        np.testing.assert_array_equal(u.ravel()[nodes], whole[edge(side)][rows])
        assert COMM.allreduce(nodes.size) == whole[edge(side)].size


def test_dirichlet_nodes_are_marked_on_the_named_sides():
    grid = Grid.even(COMM, (4, 3))
    sides = named_sides(2)
    masks = [np.zeros(n, bool) for n in (4, 4, 5, 5)]
    masks[sides["top"]][:] = True
    masks[sides["left"]][1:3] = True
    expected = np.zeros((5, 4), bool)
    expected[-1] = expected[1:3, 0] = True
    fixed = DirichletNodes(tuple(masks)).field(grid)
    np.testing.assert_array_equal(fixed[grid.inner], expected[grid.strips.nodes])


def test_threads_visit_each_row_once():
    grid = Grid.even(MPI.COMM_SELF, (11, 50_000))
    with threads.using(3):
        runs = grid.each_run(list)
    assert len(runs) > 3
    assert sorted(row for run in runs for row in run) == list(range(11))
