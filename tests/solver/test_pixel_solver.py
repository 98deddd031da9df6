"""The solvers of the pixel grid against SciPy's, on a matrix assembled here."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from nhcsr_fenics.pixel import conductances
from nhcsr_fenics.solver.grid_operator import INNER
from nhcsr_fenics.solver.parallel import Strips, own_comm
from nhcsr_fenics.solver.pixel_solver import PixelSolver
from training.lifted.condensed import laplacian

pytestmark = pytest.mark.parallel


def check(rng, nx, ny, aspect, contrast, reused=False):
    A = contrast ** -rng.random((ny, nx))
    # Unequal additions, so that no two of a cell's six conductances can be mixed up unseen.
    conductance = (conductances(aspect)[:, None, None] + 0.1 * rng.random((6, ny, nx))) * A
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

    strips = Strips.even(own_comm(MPI.COMM_WORLD), ny)
    own = conductance[:, strips.start : strips.stop].copy()
    options = {"aspect": aspect, "contrast": contrast, "reused": reused}
    solver = PixelSolver(strips, own, walls, prefix="test_", rtol=1e-8, **options)
    u = strips.gather(solver(solver.level.field(load[strips.nodes]))[INNER])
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


def test_the_distributed_factorisation():
    check(np.random.default_rng(0), 203, 201, 1.0, 1e6)
