"""Assemble the cells' conductances into the graph of the unknowns.

The link between two nodes sums one *term* for each cell that holds both. Most nodes take a fast
path, which sums only their links to earlier nodes, a batch of nodes at a time. The irregular nodes,
beside a Dirichlet node or the rim, sum all their links and look at each neighbour.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...grid.cell_flows import prefetch
from ...runtime import threads
from ...runtime.arrays import Array, Index, Mask, Single, strides
from ...runtime.compilation import jit, jit_inner
from ..cell_matrices import CellMatrices
from . import numbering
from .graph import Graph, Links, Rim
from .numbering import ABSENT, FIXED, GHOSTS

_BATCH = 72
"""The links of so many nodes are summed side by side, which hides the wait for the table's rows."""


def link(
    matrices: CellMatrices, fixed: NDArray, sink: Array | None, lengths: tuple[float, ...] | None
) -> tuple[Graph, Index]:
    """Build the graph of the nodes that touch a cell and are not fixed. Collective.

    Args:
        matrices: The element matrices.
        fixed: The owned Dirichlet nodes, as flat indices into a field. Links to them become sinks.
        sink: A field that is added to the diagonal.
        lengths: The size of a cell along each axis, or None if that does not tell which links are
            strong. The graph then gets no places.

    Returns:
        The graph, and its unknowns as flat indices into a field.
    """
    grid = matrices.grid
    cells = _with_margins(matrices)
    number, nodes, runs = numbering.numbered(grid, cells[0], fixed)
    first = sum(grid.comm.allgather(len(nodes))[: grid.comm.rank])
    ghosts = numbering.mark_ghosts(grid, number, first)
    apart = strides(grid.padded)
    directions, terms, edge_terms = _stencil(grid.dim)
    steps = directions @ apart
    stencil = grid.corner_offsets, steps, terms, edge_terms
    earlier = np.unique(edge_terms[:, 2]), np.arange(len(steps) // 2, dtype=np.uint8)
    firsts = [nodes[run.start] for run in runs[1:]]
    is_irregular = numbering.irregular_nodes(grid, fixed, steps, firsts)
    sinks = np.zeros(len(nodes)) if sink is None else sink.ravel()[nodes]
    places = None if lengths is None else np.empty(len(nodes), np.int64)

    def of_part(run: slice) -> tuple[Links, Rim]:
        size = run.stop - run.start
        # Room for every link costs no memory where its pages are never touched.
        room = size * len(steps) // 2 + 1
        starts = np.zeros(size + 1, np.uint32)
        columns = np.empty(room, np.uint32)
        values = np.empty(room, np.float32)
        unknowns = nodes[run], run.start, number.ravel(), is_irregular, sinks[run]
        rim_room = len(steps) * np.count_nonzero(is_irregular[nodes[run]])
        rim: tuple = np.empty(rim_room, np.int64), np.empty(rim_room, np.int64), np.empty(rim_room)
        count = _links(cells, stencil, earlier, unknowns, Links(starts, columns, values), rim)
        rows, others, weights = (values_of_rim[:count] for values_of_rim in rim)
        is_ghost = others < 0
        others[is_ghost] = ghosts[GHOSTS - others[is_ghost]] - first
        if places is not None and lengths is not None:
            # Stretching the places makes long cells join along their short sides first.
            stretch = 2 ** np.rint(np.log2(np.divide(lengths, min(lengths))))
            numbering.write_places(nodes[run], apart, stretch.astype(np.int64), places[run])
        links = Links(starts, columns[: starts[-1]], values[: starts[-1]])
        return links, Rim(rows + run.start, others + first, weights)

    parts, rims = zip(*threads.map_tasks(of_part, runs), strict=True)
    rim = Rim(*map(np.concatenate, zip(*rims, strict=True)))
    return Graph(grid.comm, parts, rim, sinks, places), nodes


def _with_margins(matrices: CellMatrices) -> tuple[Index, Single, Single, Mask]:
    """Arrange the cells so that every owned node finds all the cells around it. Collective.

    Returns:
        A flat field with each cell's class at the cell's first node, whose margins hold the cells
        of the rank below and the periodic copies. The table `[class, pair]` in float32. The table
        of the cells below, whose classes count on from the end of the first table. And `[class]`:
        whether a class is *full*, which means that it has links that are not along edges.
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
    """List a node's neighbours, and the terms that make up its links to them.

    Returns:
        `[step, axis]`: the direction of each neighbour. `[term, 3]`: for each term, the corner that
        the node is in the cell, the pair of corners, and the step. In both arrays, the first half
        leads to earlier nodes. Last come those terms of the first half that lie along edges.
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
    """Tell for each row of a table whether it has a value other than zero in some columns."""
    for row in range(len(table)):
        has_value = False
        for column in columns:
            has_value |= table[row, np.uint64(column)] != 0
        out[row] = has_value


@jit
def _links(
    cells: tuple, stencil: tuple, choices: tuple, unknowns: tuple, links: Links, rim: tuple
) -> int:
    """Fill in one part's links, and add its links to Dirichlet nodes to its sinks.

    Args:
        cells: From `_with_margins`.
        stencil: The flat offsets of a cell's corners and of a node's neighbours, and the two lists
            of terms from `_stencil`.
        choices: The steps to earlier nodes along the edges, and all steps to earlier nodes.
        unknowns: The part's nodes, the number of its first, the flat fields of numbers and of
            irregular nodes, and the part's sinks.
        links: Has room for every link.
        rim: Has room for the part's rim. A far end is a number on this rank or a ghost's mark.

    Returns:
        The number of links in the rim.
    """
    nodes, first, number, is_irregular, sink = unknowns
    starts, columns, weights = links
    steps = stencil[1]
    edges, all_earlier = choices
    near_ends, far_ends, rim_weights = rim
    count = np.uint64(0)
    rim_size = 0
    earlier = np.empty((len(steps) // 2, _BATCH), np.float32)
    around = np.empty((len(stencil[0]), _BATCH), np.uint32)
    is_full = np.empty(_BATCH, np.bool_)
    all_weights = np.empty(len(steps), np.float32)
    for start in range(0, len(nodes), _BATCH):
        batch = nodes[start : start + _BATCH]
        is_thin = _sum_earlier(cells, stencil, batch, around, is_full, earlier)
        taken = edges if is_thin else all_earlier
        for lane, node in enumerate(batch):
            i = start + lane
            if is_irregular[node] or (is_thin and is_full[lane]):
                _sum_all(cells, stencil, node, all_weights)
                for k, weight in enumerate(all_weights):
                    j = number[node + steps[k]] if weight else ABSENT
                    if 0 <= j - first < len(nodes):
                        columns[count] = j - first
                        weights[count] = weight
                        count += np.uint64(j - first < i)  # Else the next link overwrites it.
                    elif j == FIXED:
                        sink[i] += weight
                    elif j != ABSENT:
                        near_ends[rim_size] = i
                        far_ends[rim_size] = j
                        rim_weights[rim_size] = weight
                        rim_size += 1
            else:
                # The later neighbours will make their own links to this node.
                for step in taken:
                    weight = earlier[step, np.uint64(lane)]
                    columns[count] = number[np.uint64(node + steps[step])] - first
                    weights[count] = weight
                    count += np.uint64(weight != 0)
            starts[i + 1] = count
    return rim_size


@jit_inner
def _sum_earlier(
    cells: tuple, stencil: tuple, nodes: Index, around: Index, is_full: Mask, out: Single
) -> bool:
    """Write `out[step, node]`: a batch's weights towards earlier nodes, from this rank's cells.

    It also fills in `around[corner, node]`, the classes of the cells around each node, and
    `is_full[node]`, whether any of those is full.

    Returns:
        Whether it has summed only the links along edges, because few nodes touch a full cell.
    """
    classes, conductance, _, is_full_class = cells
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
            is_full[i] |= is_full_class[row]
    full_nodes = 0
    for touches_full_cell in is_full:
        full_nodes += touches_full_cell
    is_thin = 5 * full_nodes < len(nodes)
    terms = along_edges if is_thin else terms[: len(terms) // 2]
    out[:] = 0
    for k in range(len(terms)):
        corner, pair, step = terms[k, 0], terms[k, 1], terms[k, 2]
        for i in range(len(nodes)):
            out[step, i] += conductance[around[corner, i], pair]
    return is_thin


@jit_inner
def _sum_all(cells: tuple, stencil: tuple, node: int, out: Single) -> None:
    """Write `out[step]`: one node's weights towards all its neighbours, from any rank's cells."""
    classes, conductance, below, _ = cells
    offsets, _, terms, _ = stencil
    out[:] = 0
    known = len(conductance)
    for k in range(len(terms)):
        row = classes[node - offsets[terms[k, 0]]]
        pair = terms[k, 1]
        out[terms[k, 2]] += conductance[row, pair] if row < known else below[row - known, pair]
