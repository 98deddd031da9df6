"""From the cells' conductances to the graph of the nodes that are unknown."""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import Grid
from ...jit import jit
from ...pixel import Array, Index, Single, corners, lines, pairs, strides
from ..cell_matrices import CellMatrices
from .graph import Graph, Links, Rim

__all__ = ["link"]

_ABSENT, _FIXED, _GHOSTS = -1, -2, -3
"""Marks of nodes that are not this rank's unknowns. Other ranks' count down from the last."""
_BATCH = 72
"""Nodes whose links are summed side by side, which hides the wait for their cells' rows."""


def link(
    matrices: CellMatrices,
    fixed: NDArray[np.int64],
    sink: Array | None,
    lengths: tuple[float, ...] | None,
) -> tuple[Graph, Index]:
    """Return the graph of the nodes that touch a cell and are not fixed, and those. Collective.

    Args:
        matrices: The cells'.
        fixed: The owned Dirichlet nodes, as flat indices into a field.
        sink: A field to add to the diagonal.
        lengths: A cell's, along each axis. None where they do not tell the strong links.
    """
    grid = matrices.grid
    cells = _with_margins(matrices)
    number = np.full(grid.padded, _ABSENT, np.int32)
    apart = strides(grid.padded)
    number.ravel()[fixed] = _FIXED
    starts = grid.line_starts if grid.periodic else apart @ (lines(grid.shape) + 1)
    count = grid.shape[-1] - grid.periodic
    nodes = _number(cells[0], starts, count, grid.corner_offsets, number.ravel())
    ghosts = _mark_ghosts(grid, number, len(nodes))

    own_sink = np.zeros(len(nodes)) if sink is None else sink.ravel()[nodes]
    steps, terms = _stencil(grid.dim)
    stencil = (grid.corner_offsets, steps @ apart, terms)
    beside = _beside_others(number, nodes)
    *links, rows, others, weights = _links(
        cells, stencil, number.ravel(), nodes, beside, len(ghosts), own_sink
    )
    places = None
    if lengths is not None:  # Long cells are joined along their short sides first.
        places = _places(nodes, apart, 2 ** np.rint(np.log2(np.divide(lengths, min(lengths)))))
    rim = Rim(rows, ghosts[others], weights)
    return Graph(grid.comm, Links(*links), rim, own_sink, places), nodes


def _with_margins(matrices: CellMatrices) -> tuple[Index, Single, Single]:
    """Lay the classes out as a flat field, at each cell's first node, with those below and behind.

    Also return the conductances, and those of the cells below, whose classes count on from ours.
    """
    grid = matrices.grid
    conductance = matrices.conductance.astype(np.float32, copy=False)
    classes = np.zeros(grid.padded, np.uint32)
    classes[grid.at(corners(grid.dim)[0])] = matrices.classes
    for axis in range(1, grid.dim * grid.periodic):
        layers = np.moveaxis(classes, axis, 0)
        layers[0] = layers[-3]
    if not (grid.periodic or grid.strips.neighbours):
        return classes.ravel(), conductance, conductance[:0]
    last = classes[len(matrices.classes)]
    grid.pass_up(last, classes[0])
    below = np.zeros((*last.shape, conductance.shape[1]), np.float32)
    grid.pass_up(conductance[last], below)
    present = classes[0] > 0
    classes[0][present] = len(conductance) + np.arange(np.count_nonzero(present))
    return classes.ravel(), conductance, below[present]


def _mark_ghosts(grid: Grid, number: NDArray[np.int32], count: int) -> NDArray[np.int64]:
    """Fill the margins of `number`, and return the global number of each ghost's mark."""
    comm = grid.comm
    first = sum(comm.allgather(count)[: comm.rank])
    grid.exchange(number)
    if not grid.strips.neighbours:
        return np.zeros(0, np.int64)
    firsts = np.zeros((2, 1), np.int64)
    grid.pass_up(np.array([first]), firsts[0])
    grid.pass_down(np.array([first]), firsts[1])
    margins = number[:: len(number) - 1]
    ghosts = (margins.reshape(2, -1) + firsts).ravel()
    marks = _GHOSTS - np.arange(margins.size, dtype=np.int32).reshape(margins.shape)
    np.copyto(margins, marks, where=margins >= 0)
    return ghosts


@functools.cache
def _stencil(dim: int) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """List the steps to a node's neighbours, and each term of its links: corner, pair and step.

    In both, the first half leads to earlier nodes.
    """
    steps = np.delete(np.array(list(np.ndindex((3,) * dim))) - 1, 3**dim // 2, 0)
    terms = [
        (a, pair, steps.tolist().index((corners(dim)[b] - corners(dim)[a]).tolist()))
        for ends in (pairs(dim)[:, ::-1], pairs(dim))
        for pair, (a, b) in enumerate(ends)
    ]
    return steps, np.array(terms, np.uint8)


def _beside_others(number: NDArray[np.int32], nodes: Index) -> NDArray[np.bool_]:
    """Tell which nodes have a neighbour that is fixed, another rank's or a periodic copy."""
    near = number.ravel() != _ABSENT
    near[nodes] = False
    for stride in strides(number.shape):
        near[stride:] |= near[:-stride].copy()
        near[:-stride] |= near[stride:].copy()
    return near[nodes]


@jit
def _number(
    classes: Index, starts: NDArray, count: int, offsets: NDArray, number: NDArray
) -> Index:
    nodes = np.empty(len(starts) * count, np.uint32)
    touched = np.empty(count, np.uint32)
    size = 0
    for start in starts:
        touched[:] = 0
        for offset in offsets:
            cells = classes[start - offset :]
            for i in range(count):
                touched[i] |= cells[i]
        for i in range(count):
            if touched[i] and number[start + i] == _ABSENT:
                number[start + i] = size
                nodes[size] = start + i
                size += 1
    return nodes[:size]


@jit
def _links(
    cells: tuple,
    stencil: tuple,
    number: NDArray,
    nodes: Index,
    beside_others: NDArray[np.bool_],
    ghosts: int,
    sink: Array,
) -> tuple[NDArray, ...]:
    steps = stencil[1]
    count = np.uint64(0)
    beyond = 0
    # Room for every link costs nothing where it is never touched.
    room = len(nodes) * len(steps) // 2 + 1
    starts = np.zeros(len(nodes) + 1, np.uint32)
    columns = np.empty(room, np.uint32)
    weights = np.empty(room, np.float32)
    rim = np.empty((2, 9 * ghosts), np.int64)
    rim_weights = np.empty(9 * ghosts)
    earlier = np.empty((len(steps) // 2, _BATCH), np.float32)
    summed = np.empty(len(steps), np.float32)
    for i, node in enumerate(nodes):
        place = i % _BATCH
        if not place:
            _sum_earlier(cells, stencil, nodes[i : i + _BATCH], earlier)
        if beside_others[i]:
            _sum_all(cells, stencil, node, summed)
            for k, weight in enumerate(summed):
                j = number[node + steps[k]] if weight else _ABSENT
                if j >= 0:
                    columns[count] = j
                    weights[count] = weight
                    count += np.uint64(j < i)
                elif j == _FIXED:
                    sink[i] += weight
                elif j != _ABSENT:
                    rim[0, beyond] = i
                    rim[1, beyond] = _GHOSTS - j
                    rim_weights[beyond] = weight
                    beyond += 1
        else:
            # The later neighbours will make their own links to this node.
            for k in range(len(earlier)):
                weight = earlier[k, np.uint64(place)]
                columns[count] = number[np.uint64(node + steps[k])]
                weights[count] = weight
                count += np.uint64(weight != 0)
        starts[i + 1] = count
    rows = rim[0, :beyond].copy()
    others = rim[1, :beyond].copy()
    return starts, columns[:count], weights[:count], rows, others, rim_weights[:beyond].copy()


@jit
def _sum_earlier(cells: tuple, stencil: tuple, nodes: Index, out: Single) -> None:
    """Write `[step, node]`: the weights towards earlier nodes, from this rank's cells."""
    classes, conductance, _ = cells
    offsets, _, terms = stencil
    around = np.empty((len(offsets), len(nodes)), np.uint32)
    for corner, offset in enumerate(offsets):
        for i in range(len(nodes)):
            row = classes[np.uint64(nodes[i] - offset)]
            around[corner, i] = row if row < len(conductance) else 0
    out[:] = 0
    for k in range(len(terms) // 2):
        corner, pair, step = terms[k, 0], terms[k, 1], terms[k, 2]
        for i in range(len(nodes)):
            out[step, i] += conductance[around[corner, i], pair]


@jit
def _sum_all(cells: tuple, stencil: tuple, node: int, out: Single) -> None:
    """Write one node's weights along all steps."""
    classes, conductance, below = cells
    offsets, _, terms = stencil
    out[:] = 0
    known = len(conductance)
    for k in range(len(terms)):
        row = classes[node - offsets[terms[k, 0]]]
        pair = terms[k, 1]
        out[terms[k, 2]] += conductance[row, pair] if row < known else below[row - known, pair]


@jit
def _places(nodes: Index, apart: NDArray, stretch: Array) -> NDArray:
    places = np.empty(len(nodes), np.int64)
    for i in range(len(nodes)):
        place = 0
        rest = np.int64(nodes[i])
        for axis, stride in enumerate(apart):
            at = int(np.uint32(rest) // np.uint32(stride))
            place = (place << 21) + (at - 1) * int(stretch[axis])
            rest -= at * stride
        places[i] = place
    return places
