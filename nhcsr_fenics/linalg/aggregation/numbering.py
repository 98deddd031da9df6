"""Number the nodes of a grid that are unknown, and cut them into parts."""

import itertools

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import Grid
from ...runtime import threads
from ...runtime.arrays import Index, Mask, lines, strides
from ...runtime.compilation import jit

__all__ = [
    "ABSENT",
    "FIXED",
    "GHOSTS",
    "beside_others",
    "count_off",
    "mark_ghosts",
    "numbered",
    "place",
]

ABSENT, FIXED, GHOSTS = -1, -2, -3
"""Marks of nodes that are not this rank's unknowns. Other ranks' count down from the last."""


def numbered(grid: Grid, classes: Index, fixed: NDArray) -> tuple[NDArray, Index, list[slice]]:
    """Number the unknowns in a field, list them, and cut them into parts between rows of nodes."""
    number = np.empty(grid.padded, np.int32)
    threads.map_rows(lambda part: part.fill(ABSENT), number)
    number.ravel()[fixed] = FIXED
    apart = strides(grid.padded)
    starts = grid.line_starts if grid.periodic else apart @ (lines(grid.shape) + 1)
    count = grid.shape[-1] - grid.periodic

    def unknowns(run: range) -> Index:
        found = np.empty(len(run) * count, np.uint32)
        own = starts[run.start : run.stop]
        return _unknowns(classes, own, count, grid.corner_offsets, number.ravel(), found)

    nodes = np.concatenate(
        threads.map_tasks(unknowns, threads.split_rows(range(len(starts)), count))
    )
    even = threads.split_rows(range(len(nodes)))
    threads.map_tasks(lambda run: count_off(nodes, run.start, run.stop, number.ravel()), even)
    rows = [nodes[run.start] // apart[0] for run in even[1:]]
    cuts = np.searchsorted(nodes, (np.array(rows) * apart[0]).astype(np.uint32)).tolist()
    ends = [0, *sorted(set(cuts) - {0}), len(nodes)]
    return number, nodes, [slice(*pair) for pair in itertools.pairwise(ends)]


def mark_ghosts(grid: Grid, number: NDArray[np.int32], first: int) -> NDArray[np.int64]:
    """Fill the margins of `number`, and return the global number of each ghost's mark."""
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


def beside_others(grid: Grid, fixed: NDArray, steps: NDArray, firsts: list[int]) -> Mask:
    """Mark the nodes beside one that is fixed, another part's or a periodic copy, in a field."""
    near = np.zeros(grid.padded, bool)
    _mark_around(fixed, steps, near.ravel())
    for row in np.array(firsts, int) // near[0].size:
        near[row - 1 : row + 1] = True
    if grid.periodic or grid.strips.neighbours:
        near[1] = near[-2] = True
    for axis in range(1, grid.dim * grid.periodic):
        np.moveaxis(near, axis, 0)[[1, -3]] = True
    return near.ravel()


@jit
def _mark_around(nodes: NDArray, steps: NDArray, near: Mask) -> None:
    for node in nodes:
        for step in steps:
            near[node + step] = True


@jit
def _unknowns(
    classes: Index, starts: NDArray, count: int, offsets: NDArray, number: NDArray, out: Index
) -> Index:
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
def count_off(nodes: Index, start: int, stop: int, number: NDArray) -> None:
    """Write the numbers of some of the nodes into a flat field."""
    for i in range(start, stop):
        number[nodes[i]] = i


@jit
def place(nodes: Index, apart: NDArray, stretch: NDArray, out: NDArray) -> None:
    """Write the `places` of a `Graph`."""
    start = end = line = 0
    for i in range(len(nodes)):
        node = np.int64(nodes[i])
        if node >= end:  # Another line begins.
            start = rest = node - node % apart[-2]
            end = start + apart[-2]
            line = 0
            for axis in range(len(apart) - 1):
                at, rest = divmod(rest, apart[axis])
                line = (line + (at - 1) * stretch[axis]) << 21
        out[i] = line + (node - start - 1) * stretch[-1]
