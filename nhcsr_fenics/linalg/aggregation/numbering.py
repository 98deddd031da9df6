"""Number the nodes of a grid that are unknowns, and find those whose links need special care."""

import itertools

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import Grid
from ...runtime import threads
from ...runtime.arrays import Index, Mask, lines, strides
from ...runtime.compilation import jit

ABSENT, FIXED, GHOSTS = -1, -2, -3
"""The marks of nodes that are not this rank's unknowns: nodes that touch no cell, Dirichlet nodes,
and other ranks' unknowns. The k-th of those ghosts has the mark GHOSTS - k."""


def numbered(grid: Grid, classes: Index, fixed: NDArray) -> tuple[NDArray, Index, list[slice]]:
    """Number this rank's unknowns, and cut them between layers of nodes into one part a thread.

    Args:
        grid: The nodes.
        classes: A flat field with each cell's class at the cell's first node.
        fixed: The owned Dirichlet nodes, as flat indices into a field.

    Returns:
        A field of each node's number or mark, the unknowns as flat indices into a field, and each
        part's slice of the unknowns.
    """
    number = np.empty(grid.padded, np.int32)
    threads.map_rows(lambda part: part.fill(ABSENT), number)
    number.ravel()[fixed] = FIXED
    layer_size = number[0].size
    starts = grid.line_starts if grid.periodic else strides(grid.padded) @ (lines(grid.shape) + 1)
    length = grid.shape[-1] - grid.periodic

    def unknowns(run: range) -> Index:
        room = np.empty(len(run) * length, np.uint32)
        of_run = starts[run.start : run.stop]
        return _unknowns(classes, of_run, length, grid.corner_offsets, number.ravel(), room)

    runs_of_lines = threads.split_rows(range(len(starts)), length)
    nodes = np.concatenate(threads.map_tasks(unknowns, runs_of_lines))
    write_numbers(nodes, number.ravel())
    layers = [nodes[run.start] // layer_size for run in threads.split_rows(range(len(nodes)))[1:]]
    cuts = np.searchsorted(nodes, np.array(layers, np.uint32) * layer_size).tolist()
    ends = [0, *sorted(set(cuts) - {0}), len(nodes)]
    return number, nodes, [slice(*pair) for pair in itertools.pairwise(ends)]


def write_numbers(nodes: Index, number: NDArray) -> None:
    """Write 0, 1, 2, ... at some nodes of the flat field `number`."""
    runs = threads.split_rows(range(len(nodes)))
    threads.map_tasks(lambda run: _count_off(nodes, run.start, run.stop, number), runs)


def mark_ghosts(grid: Grid, number: NDArray[np.int32], first: int) -> NDArray[np.int64]:
    """Mark the neighbours' unknowns in the ghost rows, and return their global numbers. Collective.

    Args:
        grid: The nodes.
        number: The field from `numbered`, whose margins are filled in.
        first: The global number of this rank's first unknown.
    """
    grid.exchange(number)
    if not grid.strips.neighbours:
        return np.zeros(0, np.int64)
    firsts = np.zeros((2, 1), np.int64)
    grid.pass_up(np.array([first]), firsts[0])
    grid.pass_down(np.array([first]), firsts[1])
    margins = number[:: len(number) - 1]
    ghosts = (margins.reshape(2, -1) + firsts).ravel()
    marks = GHOSTS - np.arange(margins.size, dtype=np.int32).reshape(margins.shape)
    np.copyto(margins, marks, where=margins >= 0)
    return ghosts


def irregular_nodes(grid: Grid, fixed: NDArray, steps: NDArray, firsts: list[int]) -> Mask:
    """Mark, in a flat field, the nodes beside a Dirichlet node, another part or a periodic copy.

    Args:
        grid: The nodes.
        fixed: The owned Dirichlet nodes, as flat indices into a field.
        steps: The offsets from a node to its neighbours.
        firsts: The first node of every part but the first.
    """
    near = np.zeros(grid.padded, bool)
    for step in steps:
        near.ravel()[fixed + step] = True
    for row in np.array(firsts, int) // near[0].size:
        near[row - 1 : row + 1] = True
    if grid.periodic or grid.strips.neighbours:
        near[1] = near[-2] = True
    for axis in range(1, grid.dim * grid.periodic):
        np.moveaxis(near, axis, 0)[[1, -3]] = True
    return near.ravel()


@jit
def _unknowns(
    classes: Index, starts: NDArray, count: int, offsets: NDArray, number: NDArray, out: Index
) -> Index:
    """List the nodes that touch a cell and are not fixed, on lines of `count` nodes along x."""
    touched = np.empty(count, np.uint32)
    size = np.uint64(0)
    for start in starts:
        touched[:] = 0
        for offset in offsets:
            cells = classes[start - offset :]
            for i in range(count):
                touched[i] |= cells[i]
        marks = number[start:]
        for i in range(count):
            out[size] = start + i
            size += np.uint64((touched[i] != 0) & (marks[i] == ABSENT))
    return out[:size]


@jit
def _count_off(nodes: Index, start: int, stop: int, number: NDArray) -> None:
    for i in range(start, stop):
        number[nodes[i]] = i


@jit
def write_places(nodes: Index, apart: NDArray, stretch: NDArray, out: NDArray) -> None:
    """Pack the coordinates of some nodes into the `places` of a `Graph`.

    Args:
        nodes: Rising flat indices into a field.
        apart: `[axis]`: the strides of that field.
        stretch: `[axis]`: the factor on each coordinate.
        out: `[node]`: receives the places.
    """
    start = end = line = 0
    for i in range(len(nodes)):
        node = np.int64(nodes[i])
        if node >= end:  # Another line begins.
            start = rest = node - node % apart[-2]
            end = start + apart[-2]
            line = 0
            for axis in range(len(apart) - 1):
                coordinate, rest = divmod(rest, apart[axis])
                line = (line + (coordinate - 1) * stretch[axis]) << 21
        out[i] = line + (node - start - 1) * stretch[-1]
