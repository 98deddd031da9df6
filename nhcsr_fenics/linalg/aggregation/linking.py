"""From the cells' conductances to the graph of the nodes that are unknown."""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...grid.cell_flows import prefetch
from ...runtime import threads
from ...runtime.arrays import Array, Index, Mask, Single, strides
from ...runtime.compilation import jit
from ..cell_matrices import CellMatrices
from .graph import Graph, Links, Rim
from .numbering import ABSENT, FIXED, GHOSTS, beside_others, mark_ghosts, numbered, place

__all__ = ["link"]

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
    number, nodes, runs = numbered(grid, cells[0], fixed)
    first = sum(grid.comm.allgather(len(nodes))[: grid.comm.rank])
    ghosts = mark_ghosts(grid, number, first)
    apart = strides(grid.padded)
    steps, terms, along_edges = _stencil(grid.dim)
    stencil = (grid.corner_offsets, steps @ apart, terms, along_edges)
    beside = beside_others(grid, fixed, stencil[1], [nodes[run.start] for run in runs[1:]])
    own_sink = np.zeros(len(nodes)) if sink is None else sink.ravel()[nodes]
    places = None if lengths is None else np.empty(len(nodes), np.int64)

    def of_part(run: slice) -> tuple[Links, Rim]:
        own = nodes[run]
        # Room for every link costs nothing where it is never touched.
        room = len(own) * len(steps) // 2 + 1
        starts = np.zeros(len(own) + 1, np.uint32)
        columns = np.empty(room, np.uint32)
        values = np.empty(room, np.float32)
        unknowns = own, run.start, number.ravel(), beside, own_sink[run]
        rows, others, weights = _links(cells, stencil, unknowns, Links(starts, columns, values))
        is_ghost = others < 0
        others[is_ghost] = ghosts[GHOSTS - others[is_ghost]] - first
        if places is not None and lengths is not None:
            # Long cells are joined along their short sides first.
            stretch = 2 ** np.rint(np.log2(np.divide(lengths, min(lengths))))
            place(own, apart, stretch.astype(np.int64), places[run])
        links = Links(starts, columns[: starts[-1]], values[: starts[-1]])
        return links, Rim(rows + run.start, others + first, weights)

    parts, rims = zip(*threads.map_tasks(of_part, runs), strict=True)
    rim = Rim(*map(np.concatenate, zip(*rims, strict=True)))
    return Graph(grid.comm, parts, rim, own_sink, places), nodes


def _with_margins(matrices: CellMatrices) -> tuple[Index, Single, Single, Mask]:
    """Lay the classes out as a flat field, at each cell's first node, with those below and behind.

    Also return the conductances; those of the cells below, whose classes count on from ours; and
    which of our classes have links that are no edges.
    """
    grid = matrices.grid
    conductance = np.ascontiguousarray(matrices.conductance, np.float32)
    is_full = np.empty(len(conductance), bool)
    diagonals = np.flatnonzero(np.bitwise_count(np.bitwise_xor(*pairs(grid.dim).T)) > 1)
    threads.map_rows(functools.partial(_has_any, diagonals), conductance, is_full)
    classes = np.zeros(grid.padded, np.uint32)
    threads.map_rows(np.copyto, classes[grid.at(corners(grid.dim)[0])], matrices.classes)
    for axis in range(1, grid.dim * grid.periodic):
        layers = np.moveaxis(classes, axis, 0)
        layers[0] = layers[-3]
    if not (grid.periodic or grid.strips.neighbours):
        return classes.ravel(), conductance, conductance[:0], is_full
    last = classes[len(matrices.classes)]
    grid.pass_up(last, classes[0])
    below = np.zeros((*last.shape, conductance.shape[1]), np.float32)
    grid.pass_up(conductance[last], below)
    present = classes[0] > 0
    classes[0][present] = len(conductance) + np.arange(np.count_nonzero(present))
    return classes.ravel(), conductance, below[present], is_full


@functools.cache
def _stencil(dim: int) -> tuple[NDArray[np.int64], NDArray[np.uint8], NDArray[np.uint8]]:
    """List the steps to a node's neighbours, and each term of its links: corner, pair and step.

    In both, the first half leads to earlier nodes. Last come the terms of that half that are edges.
    """
    steps = np.delete(np.array(list(np.ndindex((3,) * dim))) - 1, 3**dim // 2, 0)
    terms = [
        (a, pair, steps.tolist().index((corners(dim)[b] - corners(dim)[a]).tolist()))
        for ends in (pairs(dim)[:, ::-1], pairs(dim))
        for pair, (a, b) in enumerate(ends)
    ]
    edges = [term for term in terms[: len(terms) // 2] if np.abs(steps[term[2]]).sum() == 1]
    return steps, np.array(terms, np.uint8), np.array(edges, np.uint8)


@jit
def _has_any(columns: NDArray, table: Single, out: Mask) -> None:
    for row in range(len(table)):
        found = False
        for column in columns:
            found |= table[row, np.uint64(column)] != 0
        out[row] = found


@jit
def _links(cells: tuple, stencil: tuple, unknowns: tuple, links: Links) -> tuple[NDArray, ...]:
    """Fill in one part's links. Return its rim, whose far ends are this rank's numbers or marks."""
    nodes, first, number, is_beside, sink = unknowns
    starts, columns, weights = links
    steps = stencil[1]
    edges = np.unique(stencil[3][:, 2])
    every = np.arange(len(steps) // 2).astype(np.uint8)
    count = np.uint64(0)
    beyond = 0
    room = 0
    for node in nodes:
        room += len(steps) * is_beside[node]
    rim = np.empty((2, room), np.int64)
    rim_weights = np.empty(room)
    earlier = np.empty((len(steps) // 2, _BATCH), np.float32)
    around = np.empty((len(stencil[0]), _BATCH), np.uint32)
    is_full = np.empty(_BATCH, np.bool_)
    sum_over_ranks = np.empty(len(steps), np.float32)
    for start in range(0, len(nodes), _BATCH):
        batch = nodes[start : start + _BATCH]
        is_thin = _sum_earlier(cells, stencil, batch, around, is_full, earlier)
        taken = edges if is_thin else every
        for at, node in enumerate(batch):
            i = start + at
            if is_beside[node] or (is_thin and is_full[at]):
                _sum_all(cells, stencil, node, sum_over_ranks)
                for k, weight in enumerate(sum_over_ranks):
                    j = number[node + steps[k]] if weight else ABSENT
                    if 0 <= j - first < len(nodes):
                        columns[count] = j - first
                        weights[count] = weight
                        count += np.uint64(j - first < i)
                    elif j == FIXED:
                        sink[i] += weight
                    elif j != ABSENT:
                        rim[0, beyond] = i
                        rim[1, beyond] = j
                        rim_weights[beyond] = weight
                        beyond += 1
            else:
                # The later neighbours will make their own links to this node.
                for step in taken:
                    weight = earlier[step, np.uint64(at)]
                    columns[count] = number[np.uint64(node + steps[step])] - first
                    weights[count] = weight
                    count += np.uint64(weight != 0)
            starts[i + 1] = count
    return rim[0, :beyond].copy(), rim[1, :beyond].copy(), rim_weights[:beyond].copy()


@jit
def _sum_earlier(
    cells: tuple, stencil: tuple, nodes: Index, around: Index, is_full: Mask, out: Single
) -> bool:
    """Write `[step, node]`: the weights towards earlier nodes, from this rank's cells.

    Returns:
        Whether it took the edges alone, as only the few nodes that it marks have more links.
    """
    classes, conductance, _, has_more = cells
    offsets, _, terms, along_edges = stencil
    for node in nodes:
        row = classes[min(node + len(nodes), len(classes) - 1)]
        prefetch(conductance, row if row < len(conductance) else np.uint32(0))
    is_full[:] = False
    for corner, offset in enumerate(offsets):
        for i in range(len(nodes)):
            row = classes[np.uint64(nodes[i] - offset)]
            row = row if row < len(conductance) else np.uint32(0)
            around[corner, i] = row
            is_full[i] |= has_more[row]
    is_thin = 5 * int(np.count_nonzero(is_full)) < len(nodes)
    terms = along_edges if is_thin else terms[: len(terms) // 2]
    out[:] = 0
    for k in range(len(terms)):
        corner, pair, step = terms[k, 0], terms[k, 1], terms[k, 2]
        for i in range(len(nodes)):
            out[step, i] += conductance[around[corner, i], pair]
    return is_thin


@jit
def _sum_all(cells: tuple, stencil: tuple, node: int, out: Single) -> None:
    """Write one node's weights along all steps."""
    classes, conductance, below, _ = cells
    offsets, _, terms, _ = stencil
    out[:] = 0
    known = len(conductance)
    for k in range(len(terms)):
        row = classes[node - offsets[terms[k, 0]]]
        pair = terms[k, 1]
        out[terms[k, 2]] += conductance[row, pair] if row < known else below[row - known, pair]
