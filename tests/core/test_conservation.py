"""Flows through faces, made from a Q1 solution that SciPy computes on cells of size 1."""

import functools

import numpy as np
import pytest
import scipy

from nhcsr_fenics.core.conservation.balance import balanced_flows
from nhcsr_fenics.elements.corner_flows import Inflows
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.runtime.mpi import MPI

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def element_matrix(dim):
    mass = np.array([[2, 1], [1, 2]]) / 6
    stiffness = np.array([[1, -1], [-1, 1]])
    factors = [[stiffness if a == b else mass for b in range(dim)] for a in range(dim)]
    return sum(functools.reduce(np.kron, row) for row in factors)


def solved(A, source, noise):
    """Solve with u = 1 at x = 0 and u = 0 at the far end. Return u, and each cell's K u - b."""
    dim = A.ndim
    u = np.zeros(np.add(A.shape, 1))
    u[..., 0] = 1
    numbers = np.arange(u.size).reshape(u.shape)
    nodes = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * dim).reshape(A.size, -1)
    matrices = A.reshape(-1, 1, 1) * element_matrix(dim)
    loads = np.repeat(source.reshape(-1, 1), 2**dim, 1) / 2**dim
    K = np.zeros((u.size, u.size))
    np.add.at(K, (nodes[:, :, None], nodes[:, None]), matrices)
    b = np.bincount(nodes.ravel(), loads.ravel()) - K @ u.ravel()
    free = numbers[..., 1:-1].ravel()
    u.flat[free] = scipy.linalg.lstsq(K[np.ix_(free, free)], b[free], cond=1e-12)[0]
    u.flat[free] += noise * np.random.default_rng(0).normal(size=len(free))
    inflows = np.einsum("cab,cb->ca", matrices, u.ravel()[nodes]) - loads
    return u, inflows.reshape(*A.shape, -1)


def flows(A, source, noise=0.0):
    """Return the flows `[axis, *cells]` through all cells' lower faces, and the upper faces."""
    u, at_corners = solved(A, source, noise)
    grid = Grid.even(COMM, A.shape)
    rows = slice(grid.rows.start, grid.rows.stop)
    field = grid.field(u[grid.strips.nodes])
    grid.exchange(field)
    fixed = np.zeros(grid.padded, bool)
    fixed[..., [1, -2]] = True
    inflows = Inflows(
        grid=grid,
        stiffness=[1.0] * A.ndim,
        A=A[rows],
        source=source[rows],
        at_corners=at_corners[rows],
        on_sides={},
        fixed=fixed,
        stiff=np.zeros(grid.local_cells, bool),
        u=field,
        whole=field,
        drive={},
        on_outline=None,
    )
    flow = balanced_flows(inflows)
    lower = [part[grid.inner] for part in flow]
    upper = [np.roll(part, -1, axis)[grid.inner] for axis, part in enumerate(flow)]
    return [np.concatenate(COMM.allgather(np.array(faces)), 1) for faces in (lower, upper)]


@pytest.mark.parametrize("shape", [(5, 6), (4, 3, 5)])
def test_layers_in_series_and_in_parallel_carry_their_exact_flows(shape):
    rng = np.random.default_rng(0)
    across = rng.uniform(0.01, 1, shape[-1])
    along = rng.uniform(0.01, 1, (*shape[:-1], 1))
    lower, upper = flows(along * across, np.zeros(shape))
    expected = np.zeros(lower.shape)
    expected[-1] = along / (1 / across).sum()
    np.testing.assert_allclose(lower, expected, atol=1e-12)
    np.testing.assert_allclose(upper, expected, atol=1e-12)


# The three levels of noise stand for a direct solve, a tight tolerance and a loose one.
@pytest.mark.parametrize("noise", [0, 1e-8, 1e-2])
@pytest.mark.parametrize("seed", range(4))
def test_every_cell_balances_and_no_flow_enters_the_solid_or_a_closed_side(seed, noise):
    rng = np.random.default_rng(seed)
    shape = [(9, 8), (5, 4, 5)][seed % 2]
    A = 10 ** rng.uniform(-3, 0, shape) * (rng.random(shape) < 0.7)
    labels, _ = scipy.ndimage.label(A)
    has_outlet = np.isin(labels, labels[..., [0, -1]]) & (A > 0)
    A *= has_outlet
    source = rng.normal(size=shape) * has_outlet / 100
    lower, upper = flows(A, source, noise)
    np.testing.assert_allclose((upper - lower).sum(0), source, atol=1e-13)
    assert not lower[:, A == 0].any() and not upper[:, A == 0].any()
    for axis in range(A.ndim - 1):
        assert not lower[axis].take(0, axis).any() and not upper[axis].take(-1, axis).any()
    np.testing.assert_allclose(lower[0, 1:], upper[0, :-1], atol=1e-14)


def test_a_sealed_cluster_carries_its_source_to_its_sink():
    A = np.ones((7, 7))
    A[1:6, 2:5] = 0
    A[2:5, 3] = 1
    source = np.zeros((7, 7))
    source[2, 3] = 1
    source[4, 3] = -1
    lower, upper = flows(A, source)
    np.testing.assert_allclose((upper - lower).sum(0), source, atol=1e-12)
    np.testing.assert_allclose(lower[0, 2:6, 3], [0, 1, 1, 0], atol=1e-12)
