"""Take out of the faces' flows what a solver's tolerance has left in the cells."""

import numpy as np
from numpy.typing import NDArray

from ...elements.corner_flows import Inflows, shifted, with_margins
from ...grid.clusters import Clusters
from ...grid.grid import Grid
from ...grid.null_space import NullSpace
from ...linalg.aggregation.graph import Graph, Rim, compress
from ...linalg.aggregation.graph_solver import GraphSolver
from ...runtime.arrays import Array, Mask, strides
from ...runtime.compilation import jit
from ...runtime.mpi import MPI
from .faces import Faces, face_flows

__all__ = ["balanced_flows"]

_SMALL = 2e-5
"""An imbalance below this part of the flows, both in the 2-norm, may take any way out."""
_LEVELS = 64
"""Cells are ranked by the binary logarithm of A, down to this."""


def balanced_flows(inflows: Inflows) -> Array:
    """Return an array of faces under which each cell gives out its source. Collective."""
    grid = inflows.grid
    faces = face_flows(inflows)
    source = inflows.source
    excess = _excess(grid, faces, source)
    conducting = inflows.A > 0
    if grid.comm.allreduce(not conducting.all()) or not grid.comm.allreduce(faces.ground.any()):
        unplaced = _hold_floating_clusters(grid, faces, conducting, excess)
        source = source - unplaced
        excess -= unplaced
        excess[faces.ground[grid.inner]] = 0
    free = with_margins(grid, conducting) & ~faces.ground
    own = np.array([np.vdot(excess, excess), np.vdot(faces.flow, faces.flow)])
    left, flowing = grid.comm.allreduce(own)
    if left > _SMALL**2 * flowing:
        _solve_for(grid, faces, free, excess)
        excess = _excess(grid, faces, source)
    _drain(grid, faces, free, np.pad(inflows.A, 1), np.pad(excess, 1))
    return faces.flow


def _excess(grid: Grid, faces: Faces, source: Array) -> Array:
    """Compute what each cell has yet to give out."""
    excess = source.copy()
    for axis, flow in enumerate(faces.flow):
        excess += flow[grid.inner]
        excess -= flow[shifted(grid, axis, 1)]
    excess[faces.ground[grid.inner]] = 0
    return excess


def _hold_floating_clusters(grid: Grid, faces: Faces, conducting: Mask, excess: Array) -> Array:
    """Ground one cell of each cluster that has no way out. Return its mean excess on its cells."""
    beside_ground = faces.ground[grid.inner].copy()
    for axis, conductance in enumerate(faces.conductance):
        for face, step in ((grid.inner, -1), (shifted(grid, axis, 1), 1)):
            beside_ground |= faces.ground[shifted(grid, axis, step)] & (conductance[face] > 0)
    clusters = Clusters(grid, conducting)
    null_space = NullSpace.of(clusters, clusters.total(beside_ground) > 0)
    if not null_space.floating.any():
        return np.zeros(grid.local_cells)
    labels = clusters.spread(np.arange(clusters.count) * null_space.floating)
    found, first = np.unique(labels, return_index=True)
    lowest_rank = np.full(clusters.count, grid.comm.size)
    lowest_rank[found] = grid.comm.rank
    grid.comm.Allreduce(MPI.IN_PLACE, lowest_rank, MPI.MIN)
    roots = first[(found > 0) & (lowest_rank[found] == grid.comm.rank)]
    faces.ground[grid.inner][np.unravel_index(roots, grid.local_cells)] = True
    grid.exchange_cells(faces.ground)
    return null_space.means(excess)


def _solve_for(grid: Grid, faces: Faces, free: Mask, excess: Array) -> None:
    """Add the finite volumes' flow that the excess drives, for a solve that stopped early."""
    own = free[grid.inner]
    count = int(own.sum())
    first = sum(grid.comm.allgather(count)[: grid.comm.rank])
    number = np.full(grid.local_cells, -1)
    number[own] = first + np.arange(count)
    number = with_margins(grid, number + 1) - 1
    sink = np.zeros(count)
    links = []
    for axis, conductance in enumerate(faces.conductance):
        for face, step in ((grid.inner, -1), (shifted(grid, axis, 1), 1)):
            weight = conductance[face][own]
            beside = shifted(grid, axis, step)
            sink += weight * faces.ground[beside][own]
            linked = free[beside][own]
            links.append([np.flatnonzero(linked), number[beside][own][linked], weight[linked]])
    rows, others, weights = map(np.concatenate, zip(*links, strict=True))
    beyond = (others < first) | (others >= first + count)
    earlier = ~beyond & (others < first + rows)
    within = compress(count, rows[earlier], others[earlier] - first, weights[earlier])
    places = 2 ** (21 * np.arange(grid.dim))[::-1] @ np.nonzero(own)
    rim = Rim(rows[beyond], others[beyond], weights[beyond])
    solver = GraphSolver(Graph(grid.comm, [within], rim, sink, places), "nhcsr_flux_")
    level = np.zeros(free.shape)
    try:
        level[grid.inner][own] = solver(excess[own], 1e-7)
    finally:
        solver.close()
    grid.exchange_cells(level)
    for axis, conductance in enumerate(faces.conductance):
        faces.flow[axis] -= conductance * np.diff(level, axis=axis, prepend=0)


def _drain(grid: Grid, faces: Faces, free: Mask, A: Array, excess: Array) -> None:
    """Send each cell's excess to the ground, along a tree through the best conductors.

    The tree grows within each rank, and then from the cells that its neighbours have reached.
    """
    steps = strides(A.shape)
    conductance = faces.conductance.reshape(grid.dim, -1)
    rank = (1 - np.frexp(A.ravel())[1]).clip(0, _LEVELS - 1).astype(np.uint8)
    waiting = np.pad(free[grid.inner], 1)
    reached = faces.ground.copy()
    rounds = []
    while True:
        tree = _grow(steps, conductance, rank, np.flatnonzero(reached), waiting.ravel())
        rounds.append(tree)
        grown, still_waiting = grid.comm.allreduce(np.array([len(tree[0]), waiting.any()]))
        if not (grown and still_waiting):
            break
        reached = free & ~waiting
        reached[[0, -1]] = False
        grid.exchange_cells(reached)
        reached[1:-1] = False
    for tree in reversed(rounds):
        _send(steps, tree, excess.ravel(), faces.flow.reshape(grid.dim, -1))
        # What went into a neighbour's cell is that rank's to send on. Both hold the face.
        from_below, from_above = np.zeros((2, *A.shape[1:]))
        grid.pass_up(excess[-1], from_below)
        grid.pass_down(excess[0], from_above)
        excess[[0, -1]] = 0
        excess[1] += from_below
        excess[-2] += from_above
        faces.flow[0, 1] += from_below
        faces.flow[0, -1] -= from_above


@jit
def _grow(
    steps: NDArray, conductance: Array, rank: NDArray, roots: NDArray, waiting: Mask
) -> tuple[NDArray, NDArray]:
    """Visit the waiting cells from the roots, lowest rank first.

    Returns:
        The cells in the order found, and for each 2 x axis, plus 1 if its parent lies above it.
    """
    size = len(waiting)
    order = np.empty(size, np.int64)
    way = np.empty(size, np.uint8)
    following = np.empty(size, np.int32)
    head = np.full(_LEVELS, -1, np.int32)
    tail = np.empty(_LEVELS, np.int32)
    found = used = 0
    lowest = _LEVELS
    while True:
        while lowest < _LEVELS and head[lowest] < 0:
            lowest += 1
        if used < len(roots):
            cell = roots[used]
            used += 1
        elif lowest < _LEVELS:
            cell = np.int64(head[lowest])
            head[lowest] = following[cell]
        else:
            return order[:found], way[:found]
        for k in range(2 * len(steps)):
            other = cell - steps[k // 2] if k % 2 else cell + steps[k // 2]
            if 0 <= other < size and waiting[other] and conductance[k // 2, max(cell, other)] > 0:
                waiting[other] = False
                order[found] = other
                way[found] = k
                found += 1
                queue = rank[other]
                following[other] = -1
                if head[queue] < 0:
                    head[queue] = other
                else:
                    following[tail[queue]] = other
                tail[queue] = other
                lowest = min(lowest, int(queue))


@jit
def _send(steps: NDArray, tree: tuple, excess: Array, flow: Array) -> None:
    order, way = tree
    for i in range(len(order) - 1, -1, -1):
        cell = order[i]
        axis = way[i] // 2
        if way[i] % 2:
            flow[axis, cell + steps[axis]] += excess[cell]
            excess[cell + steps[axis]] += excess[cell]
        else:
            flow[axis, cell] -= excess[cell]
            excess[cell - steps[axis]] += excess[cell]
        excess[cell] = 0
