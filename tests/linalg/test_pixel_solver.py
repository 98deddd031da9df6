"""The solvers of the pixel grid against SciPy's, on a matrix assembled here."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy import ndimage

from nhcsr_fenics.grid.cell import conductances, pairs, relative_lengths
from nhcsr_fenics.grid.grid import DirichletNodes, Grid
from nhcsr_fenics.linalg.aggregation.linking import link
from nhcsr_fenics.linalg.cell_matrices import CellMatrices
from nhcsr_fenics.linalg.pixel_solver import Goal, PixelSolver, System
from nhcsr_fenics.runtime.mpi import MPI
from nhcsr_fenics.runtime.parallel import package_comm

pytestmark = pytest.mark.parallel


def laplacian(conductance):
    """Turn `[..., pair]` conductances into `[..., corner, corner]` element matrices."""
    differences = np.eye(4)[pairs(2)[:, 0]] - np.eye(4)[pairs(2)[:, 1]]
    return np.einsum("...p,pa,pb->...ab", conductance, differences, differences)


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
        convergence = solver.solve(u := grid.field(), -flows, Goal(1e-6))
        solver.close()
        assert elements.form(u - exact, u - exact) < 1e-10 * elements.form(exact, exact)
        counts.append(convergence.iterations)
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
    assert grid.comm.allreduce(np.abs(found + flows.ravel()[nodes]).max(initial=0)) < 1e-13


def islands(shape, contrast):
    """Conducting islands between two walls, and a linear guess, which has slopes in the islands."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
    grid, sides = Grid.even(package_comm(MPI.COMM_WORLD), shape), (1.0,) * len(shape)
    kind = (1 + (field > np.quantile(field, 0.88))).astype(np.uint32)
    table = np.outer([0, 1 / contrast, 1], conductances(sides))
    elements = CellMatrices(grid, kind[grid.rows.start : grid.rows.stop], table)
    faces = [np.delete(np.add(shape, 1), side // 2) for side in range(2 * len(shape))]
    walls = [np.full(face, side >= len(faces) - 2) for side, face in enumerate(faces)]
    guess = grid.field(np.linspace(0, 1, shape[-1] + 1) * np.ones(grid.shape))
    grid.exchange(guess)
    return System(elements, DirichletNodes(tuple(walls)), sides, contrast), guess


def refined_direct_solve(system, guess, source=0.0):
    """SciPy's LU of the gathered matrix, refined with residuals that are taken in differences."""
    grid, _, table = system.matrices
    kind = np.concatenate(grid.comm.allgather(system.matrices.classes))
    u = np.concatenate(grid.comm.allgather(guess[grid.inner]))
    numbers = np.arange(u.size).reshape(u.shape)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * u.ndim)
    ends = windows.reshape(kind.size, -1)[:, pairs(u.ndim)].reshape(-1, 2)
    identity = scipy.sparse.eye_array(u.size, format="csr")
    differences, weights = identity[ends[:, 0]] - identity[ends[:, 1]], table[kind].ravel()
    free = numbers[..., 1:-1].ravel()
    K = differences.T @ scipy.sparse.diags_array(weights) @ differences
    lu = scipy.sparse.linalg.splu(K.tocsr()[free][:, free].tocsc())
    for _ in range(20):
        flows = differences.T @ (weights * (differences @ u.ravel()))
        u.ravel()[free] += lu.solve((source - flows)[free])
    grid.exchange(exact := grid.field(u[grid.strips.nodes]))
    return exact


@pytest.mark.parametrize("contrast", [1e2, 1e4, 1e7, 3.6e8, 1e10, 1e12])
@pytest.mark.parametrize(("shape", "reused"), [((60, 70), False), ((60, 70), True), ((14,) * 3, 0)])
def test_the_reported_error_is_near_the_true_one(shape, reused, contrast):
    if reused:
        pytest.importorskip("petsc4py")
    system, guess = islands(shape, contrast)
    exact, form = refined_direct_solve(system, guess), system.matrices.form
    solver = PixelSolver(system, reused=reused, prefix="test_")
    for goal, bar in [
        (Goal(1e-3, is_energy_only=True), 1e-2),
        (Goal(1e-6), 1e-4),
        (Goal(1e-3, bound=1e-7), 1e-7),
    ]:
        reported = solver.solve(u := guess.copy(), None, goal).error
        true = np.sqrt(form(u - exact, u - exact) / form(exact, exact))
        assert true <= bar and reported <= bar
        assert true <= 2 * reported + 1e-14 * np.sqrt(contrast)
        assert reported <= 100 * true + 1e-7
    solver.close()


@pytest.mark.parametrize("contrast", [1e6, 1e8, 1e10])
def test_the_flux_in_conducting_islands_does_not_feel_the_guess(contrast):
    system, u = islands((60, 70), contrast)
    expected = system.matrices.inflows(refined_direct_solve(system, u))
    PixelSolver(system, reused=False, prefix="test_").solve(u, None, Goal(1e-6))
    assert np.abs(system.matrices.inflows(u) - expected).max() < 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize("contrast", [1e2, 3.6e8, 1e12])
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("reused", [False, True])
def test_the_reported_error_with_a_source(reused, slope, contrast):
    system, u = islands((60, 70), contrast)
    grid, form, source = system.matrices.grid, system.matrices.form, 1e-3 / contrast
    u *= slope
    exact = refined_direct_solve(system, u, source)
    solver = PixelSolver(system, reused=reused, prefix="test_")
    reported = solver.solve(u, grid.field(np.full(grid.shape, source)), Goal(1e-6)).error
    solver.close()
    true = np.sqrt(form(u - exact, u - exact) / form(exact, exact))
    assert true <= 2 * reported + 1e-14 * np.sqrt(contrast) < 3e-5


def test_a_constant_solution_has_a_small_error():
    system, u = islands((30, 30), 1e6)
    grid = system.matrices.grid
    u[1:-1, 1] = 1
    grid.exchange(u)
    assert PixelSolver(system, reused=False, prefix="test_").solve(u, None, Goal(1e-6)).error < 1e-5
    np.testing.assert_allclose(u[grid.inner], 1, rtol=1e-12)


@pytest.mark.parametrize("contrast", [1e2, 1e8])
def test_a_bound_below_rounding_raises(contrast):
    system, u = islands((30, 30), contrast)
    with pytest.raises(RuntimeError, match="tol=1e-17 was not reached"):
        PixelSolver(system, reused=False, prefix="test_").solve(u, None, Goal(1e-6, 1e-17))


@pytest.mark.parametrize("contrast", [1e2, 1e8])
@pytest.mark.parametrize(
    "options",
    [{"ksp_max_it": 200}, {"pc_type": "jacobi"}, {"pc_type": "redundant", "ksp_type": "preonly"}],
)
def test_petscs_solvers_give_the_same(options, contrast):
    petsc = pytest.importorskip("nhcsr_fenics.linalg.petsc")
    system, u = islands((20, 24), contrast)
    exact = refined_direct_solve(system, u)
    with petsc.defaults("test_", options):
        solver = PixelSolver(system, reused=False, prefix="test_")
        assert solver.solve(u, None, Goal(1e-6, 1e-8)).error < 1e-8
        solver.close()
    np.testing.assert_allclose(u, exact, atol=1e-7)


@pytest.mark.parametrize("packages", [["mumps"], []])
def test_a_factorisation_needs_no_particular_package(packages):
    petsc = pytest.importorskip("nhcsr_fenics.linalg.petsc")
    grid = Grid.even(package_comm(MPI.COMM_WORLD), (12, 9))
    elements = CellMatrices.of(grid, np.ones((6, *grid.local_cells)))
    graph, _ = link(elements, np.zeros(0, int), grid.field(np.full(grid.shape, 2.0)), (1.0, 1.0))
    ksp = petsc.PETSc.KSP().create(grid.comm)
    ksp.setOperators(petsc.assembled(grid.comm, graph.assemble()))
    petsc.factorise(ksp, "test_", packages)
    np.testing.assert_allclose(petsc.solve(ksp, np.ones(graph.size), "the test"), 0.5)
