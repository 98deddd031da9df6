"""The removal of the imbalance that a solver's tolerance leaves in the flows through the faces.

A cell's *excess* is its source minus its net outflow. A large excess is removed by a finite volume
solve. What remains is sent to the ground along a spanning tree, which is exact up to rounding.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...elements.corner_flows import Inflows, layer, shifted, with_margins
from ...grid.box import edge
from ...grid.clusters import Clusters
from ...grid.grid import Grid
from ...grid.null_space import NullSpace
from ...linalg.aggregation.graph import Graph, Rim, compress
from ...linalg.aggregation.graph_solver import GraphSolver
from ...runtime.arrays import Array, Mask, strides
from ...runtime.compilation import jit
from ...runtime.mpi import MPI
from .faces import Faces, face_flows
from .ground import outlets_of_lines

_NEGLIGIBLE_EXCESS = 2e-5
"""An excess below this fraction of the flows, both in the 2-norm, may leave by any path."""
_BUCKETS = 64
"""The spanning tree's priority queue sorts cells by -log2(A), into this many buckets."""


def balanced_flows(inflows: Inflows) -> Array:
    """Return an array of faces under which each cell's net outflow is its source. Collective."""
    grid = inflows.grid
    faces = face_flows(inflows)
    source = inflows.source
    excess = _excess(grid, faces, source)
    conducting = inflows.A > 0
    if grid.comm.allreduce(not conducting.all()) or not grid.comm.allreduce(faces.ground.any()):
        trapped = _ground_floating_clusters(grid, faces, conducting, excess)
        source = source - trapped
        excess -= trapped
        excess[faces.ground[grid.inner]] = 0
    free = with_margins(grid, conducting) & ~faces.ground
    squares = np.array([np.vdot(excess, excess), np.vdot(faces.flow, faces.flow)])
    squared_excess, squared_flow = grid.comm.allreduce(squares)
    if squared_excess > _NEGLIGIBLE_EXCESS**2 * squared_flow:
        _add_finite_volume_flows(grid, faces, free, excess)
        excess = _excess(grid, faces, source)
    _drain(grid, faces, free, np.pad(inflows.A, 1), np.pad(excess, 1))
    for side, is_outlet in outlets_of_lines(inflows, faces.thin):
        axis, end = divmod(side, 2)
        net = _net_source(grid, faces, source)[edge(side)]
        faces.flow[axis][layer(grid, axis, 1 - 2 * end)] += (2 * end - 1) * net * is_outlet
    return faces.flow


def _excess(grid: Grid, faces: Faces, source: Array) -> Array:
    """Compute each cell's excess, `[*cells]`. The ground has none."""
    excess = _net_source(grid, faces, source)
    excess[faces.ground[grid.inner]] = 0
    return excess


def _net_source(grid: Grid, faces: Faces, source: Array) -> Array:
    """Compute each cell's source minus its net outflow, `[*cells]`."""
    excess = source.copy()
    for axis, flow in enumerate(faces.flow):
        excess += flow[grid.inner]
        excess -= flow[shifted(grid, axis, 1)]
    return excess


def _neighbours(grid: Grid, faces: Faces) -> Iterator[tuple[tuple, Array]]:
    """Yield for each direction the index of the cells' neighbours, and the conductances to them."""
    for axis, conductance in enumerate(faces.conductance):
        yield shifted(grid, axis, -1), conductance[grid.inner]
        yield shifted(grid, axis, 1), conductance[shifted(grid, axis, 1)]


def _ground_floating_clusters(grid: Grid, faces: Faces, conducting: Mask, excess: Array) -> Array:
    """Add one cell of each cluster that has no outlet to the ground. Collective.

    Returns:
        `[*cells]`: the mean excess of each such cluster, which no flow can remove, and 0 elsewhere.
    """
    has_outlet = faces.ground[grid.inner].copy()
    for beside, conductance in _neighbours(grid, faces):
        has_outlet |= faces.ground[beside] & (conductance > 0)
    clusters = Clusters(grid, conducting)
    null_space = NullSpace.of(clusters, clusters.total(has_outlet) > 0)
    if not null_space.floating.any():
        return np.zeros(grid.local_cells)
    # The cell is the cluster's first one, on the lowest rank that has any of the cluster.
    labels = clusters.spread(np.arange(clusters.count) * null_space.floating)
    present, first_cells = np.unique(labels, return_index=True)
    lowest_rank = np.full(clusters.count, grid.comm.size)
    lowest_rank[present] = grid.comm.rank
    grid.comm.Allreduce(MPI.IN_PLACE, lowest_rank, MPI.MIN)
    roots = first_cells[(present > 0) & (lowest_rank[present] == grid.comm.rank)]
    faces.ground[grid.inner][np.unravel_index(roots, grid.local_cells)] = True
    grid.exchange_cells(faces.ground)
    return null_space.means(excess)


def _add_finite_volume_flows(grid: Grid, faces: Faces, free: Mask, excess: Array) -> None:
    """Add the two-point flows that the excess drives as a source. Collective.

    This is needed after a solve that stopped early. The unknowns are the potentials of the cells
    in the padded mask `free`, and the ground is at potential 0.
    """
    is_unknown = free[grid.inner]
    count = int(is_unknown.sum())
    first = sum(grid.comm.allgather(count)[: grid.comm.rank])
    number = np.full(grid.local_cells, -1)
    number[is_unknown] = first + np.arange(count)
    number = with_margins(grid, number + 1) - 1
    sink = np.zeros(count)
    links = []
    for beside, conductance in _neighbours(grid, faces):
        weight = conductance[is_unknown]
        sink += weight * faces.ground[beside][is_unknown]
        linked = free[beside][is_unknown]
        links.append([np.flatnonzero(linked), number[beside][is_unknown][linked], weight[linked]])
    rows, others, weights = map(np.concatenate, zip(*links, strict=True))
    remote = (others < first) | (others >= first + count)
    earlier = ~remote & (others < first + rows)
    within = compress(count, rows[earlier], others[earlier] - first, weights[earlier])
    places = 2 ** (21 * np.arange(grid.dim))[::-1] @ np.nonzero(is_unknown)  # 21 bits an axis.
    rim = Rim(rows[remote], others[remote], weights[remote])
    solver = GraphSolver(Graph(grid.comm, [within], rim, sink, places), "nhcsr_flux_")
    potential = np.zeros(free.shape)
    try:
        potential[grid.inner][is_unknown] = solver(excess[is_unknown], 1e-7)
    finally:
        solver.close()
    grid.exchange_cells(potential)
    for axis, conductance in enumerate(faces.conductance):
        faces.flow[axis] -= conductance * np.diff(potential, axis=axis, prepend=0)


def _drain(grid: Grid, faces: Faces, free: Mask, A: Array, excess: Array) -> None:
    """Send each cell's excess to the ground, along a tree through the best conductors. Collective.

    The tree grows in rounds: first within each rank, and then from the cells that the neighbouring
    ranks have reached. `free`, `A` and `excess` are padded, and `excess` is used up.
    """
    steps = strides(A.shape)
    conductance = faces.conductance.reshape(grid.dim, -1)
    bucket = (1 - np.frexp(A.ravel())[1]).clip(0, _BUCKETS - 1).astype(np.uint8)
    waiting = np.pad(free[grid.inner], 1)
    roots = faces.ground.copy()
    rounds = []
    while True:
        cells, ways = _grow_tree(steps, conductance, bucket, np.flatnonzero(roots), waiting.ravel())
        rounds.append((cells, ways))
        grown, still_waiting = grid.comm.allreduce(np.array([len(cells), waiting.any()]))
        if not (grown and still_waiting):
            break
        # The next roots are the cells of the ghost rows that their owners have reached.
        roots = free & ~waiting
        roots[[0, -1]] = False
        grid.exchange_cells(roots)
        roots[1:-1] = False
    for tree in reversed(rounds):
        _send_to_parents(steps, tree, excess.ravel(), faces.flow.reshape(grid.dim, -1))
        # What went into a ghost row is its owner's to send on. Both ranks hold the face between.
        from_below, from_above = np.zeros((2, *A.shape[1:]))
        grid.pass_up(excess[-1], from_below)
        grid.pass_down(excess[0], from_above)
        excess[[0, -1]] = 0
        excess[1] += from_below
        excess[-2] += from_above
        faces.flow[0, 1] += from_below
        faces.flow[0, -1] -= from_above


@jit
def _grow_tree(
    steps: NDArray, conductance: Array, bucket: NDArray, roots: NDArray, waiting: Mask
) -> tuple[NDArray, NDArray]:
    """Grow a forest from the roots by best-first search. Cells are flat indices of padded arrays.

    Args:
        steps: The step to the next cell along each axis.
        conductance: `[axis, cell]`. The search crosses only faces that conduct.
        bucket: Each cell's priority. The cells of the lowest bucket are expanded first.
        roots: The cells to start from.
        waiting: Marks the cells that have yet to be reached. It is updated.

    Returns:
        The cells in the order in which they were reached, and the way from each to its parent:
        twice the axis, plus 1 if the parent is the higher cell.
    """
    size = len(waiting)
    order = np.empty(size, np.int64)
    way = np.empty(size, np.uint8)
    # Each bucket is a linked list, from its `head` through `following` to its `tail`.
    following = np.empty(size, np.int32)
    head = np.full(_BUCKETS, -1, np.int32)
    tail = np.empty(_BUCKETS, np.int32)
    reached = used_roots = 0
    lowest = _BUCKETS
    while True:
        while lowest < _BUCKETS and head[lowest] < 0:
            lowest += 1
        if used_roots < len(roots):
            cell = roots[used_roots]
            used_roots += 1
        elif lowest < _BUCKETS:
            cell = np.int64(head[lowest])
            head[lowest] = following[cell]
        else:
            return order[:reached], way[:reached]
        for k in range(2 * len(steps)):
            other = cell - steps[k // 2] if k % 2 else cell + steps[k // 2]
            if 0 <= other < size and waiting[other] and conductance[k // 2, max(cell, other)] > 0:
                waiting[other] = False
                order[reached] = other
                way[reached] = k
                reached += 1
                queue = bucket[other]
                following[other] = -1
                if head[queue] < 0:
                    head[queue] = other
                else:
                    following[tail[queue]] = other
                tail[queue] = other
                lowest = min(lowest, int(queue))


@jit
def _send_to_parents(steps: NDArray, tree: tuple, excess: Array, flow: Array) -> None:
    """Move each cell's excess to its parent, from the leaves on, and add it to the face's flow."""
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
