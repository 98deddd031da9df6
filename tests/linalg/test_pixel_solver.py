"""The solvers of the pixel grid against SciPy's, on a matrix assembled here."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc
from scipy import ndimage

from nhcsr_fenics.grid.cell import conductances, pairs, relative_lengths
from nhcsr_fenics.grid.grid import DirichletNodes, Grid
from nhcsr_fenics.linalg import krylov
from nhcsr_fenics.linalg.aggregation.linking import link
from nhcsr_fenics.linalg.cell_matrices import CellMatrices
from nhcsr_fenics.linalg.pixel_solver import PixelSolver, System
from nhcsr_fenics.runtime.parallel import package_comm
from training.lifted.condensed import laplacian

pytestmark = pytest.mark.parallel


def check(rng, nx, ny, aspect, contrast, reused=False):
    sides = relative_lengths((1, aspect))
    A = contrast ** -rng.random((ny, nx))
    # Unequal additions, so that no two of a cell's six conductances can be mixed up unseen.
    conductance = (conductances(sides)[:, None, None] + 0.1 * rng.random((6, ny, nx))) * A
    walls = tuple(rng.random(n + 1) < rng.choice([0, 0.3, 1]) for n in (ny, ny, nx, nx))
    walls[0][ny // 2] = True
    free = np.ones((ny + 1, nx + 1), bool)
    for edge, wall in zip((free[:, 0], free[:, -1], free[0], free[-1]), walls, strict=True):
        edge &= ~wall
    load = rng.normal(size=free.shape) * free * 10.0 ** rng.integers(-80, 80)

    first = np.arange(free.size).reshape(free.shape)[:-1, :-1, None]
    corners = first + np.array([0, 1, nx + 1, nx + 2])
    rows, columns = np.broadcast_arrays(corners[..., None], corners[..., None, :])
    elements = laplacian(np.moveaxis(conductance, 0, -1))
    K = scipy.sparse.csc_array((elements.ravel(), (rows.ravel(), columns.ravel())))
    K = K[free.ravel()][:, free.ravel()]
    expected = scipy.sparse.linalg.spsolve(K, load[free])

    grid = Grid.even(package_comm(MPI.COMM_WORLD), (ny, nx))
    own = CellMatrices.of(grid, conductance[:, grid.rows.start : grid.rows.stop])
    system = System(own, DirichletNodes(walls[2:] + walls[:2]), sides, contrast)
    solver = PixelSolver(system, reused=reused, prefix="test_")
    u = solver(grid.field(load[grid.strips.nodes]), 1e-8)
    u = np.concatenate(grid.comm.allgather(u[grid.inner]))
    solver.close()
    error = u[free] - expected
    assert not u[~free].any()
    assert error @ K @ error <= 1e-12 * expected @ K @ expected


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_walls_and_units(seed):
    rng = np.random.default_rng(seed)
    check(rng, *rng.integers(2, 130, 2), 10 ** rng.uniform(-0.7, 0.7), 10 ** rng.uniform(0, 5))


@pytest.mark.parametrize(("nx", "ny"), [(1, 1), (1, 3000), (3000, 1), (2600, 2), (5, 2)])
@pytest.mark.parametrize("reused", [False, True])
def test_grids_with_fewer_rows_than_ranks_or_one_column(nx, ny, reused):
    check(np.random.default_rng(nx), nx, ny, 1.0, 10.0, reused)


def test_a_grid_too_long_for_float32():
    check(np.random.default_rng(0), 2000, 6, 8.0, 1e4)


def test_a_high_contrast_on_all_ranks():
    check(np.random.default_rng(0), 203, 201, 1.0, 1e6)


@pytest.mark.parametrize("shape", [(150, 150), (28, 28, 28)])
def test_iterations_stay_flat_from_a_contrast_of_ten_to_zeros(shape):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
    grid, sides = Grid.even(package_comm(MPI.COMM_WORLD), shape), (1.0,) * len(shape)
    pores = field > np.quantile(field, 0.6)
    walls, counts = (np.ones(np.add(shape[1:], 1), bool),) * 2 * len(shape), []
    for low in (0.1, 1e-4, 1e-8, 0):
        table = np.outer([0, low, 1], conductances(sides))
        kind = np.where(pores, 2, low > 0).astype(np.uint32)[grid.rows.start : grid.rows.stop]
        elements = CellMatrices(grid, kind, table)
        solver = PixelSolver(
            System(elements, DirichletNodes(walls), sides, np.inf), reused=False, prefix="test_"
        )
        exact = grid.field(np.random.default_rng(1).random(grid.shape))
        exact.ravel()[solver.fixed] = 0
        grid.exchange(exact)
        elements.subtract_flows(exact, flows := grid.field())
        grid.exchange(u := solver(-flows, 1e-6))
        solver.close()
        assert elements.form(u - exact, u - exact) < 1e-10 * elements.form(exact, exact)
        counts.append(solver.solver.iterations)
    assert max(counts) <= min(counts) + 5 <= 20


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(1, 5), (2, 2), (23, 17), (2, 1, 3), (9, 8, 7)])
def test_the_graph_is_the_operator_of_the_cells(shape, periodic):
    rng = np.random.default_rng(0)
    grid = Grid.even(package_comm(MPI.COMM_WORLD), shape, periodic)
    # Sixteenths add up without rounding. Some cells and some links are absent.
    table = rng.integers(-1, 5, (6, len(pairs(grid.dim)))) / 16
    table[0] = 0
    kind = rng.integers(6, size=shape, dtype=np.uint32)[grid.rows.start : grid.rows.stop]
    elements, u, flows = CellMatrices(grid, kind, table), grid.field(), grid.field()
    pins = np.flatnonzero(grid.field(rng.random(grid.shape) < 0.03 * (not periodic)))
    graph, nodes = link(elements, pins, None, (1.0,) * grid.dim)
    u.ravel()[nodes] = rng.random(len(nodes))
    grid.exchange(u)
    elements.subtract_flows(u, flows)
    graph.apply(u.ravel()[nodes], found := np.empty(len(nodes)))
    graph.close()
    assert grid.comm.allreduce(np.abs(found + flows.ravel()[nodes]).max(initial=0)) < 1e-13


@pytest.mark.parametrize("packages", [["mumps"], []])
def test_a_factorisation_needs_no_particular_package(packages):
    grid = Grid.even(package_comm(MPI.COMM_WORLD), (12, 9))
    elements = CellMatrices.of(grid, np.ones((6, *grid.local_cells)))
    graph, _ = link(elements, np.zeros(0, int), grid.field(np.full(grid.shape, 2.0)), (1.0, 1.0))
    ksp = PETSc.KSP().create(grid.comm)
    ksp.setOperators(graph.assemble())
    krylov.factorise(ksp, "test_", packages)
    np.testing.assert_allclose(krylov.solve(ksp, np.ones(graph.size), "the test"), 0.5)
    graph.close()
