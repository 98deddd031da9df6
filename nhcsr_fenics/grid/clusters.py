"""The clusters of an image with zeros: pixels that are connected through faces, across ranks."""

import functools
import math

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..media.image import Image
from ..runtime import threads
from ..runtime.arrays import Array, Mask
from ..runtime.compilation import jit
from ..runtime.parallel import sum_over_ranks
from .box import edge
from .cell import corners
from .grid import Grid

__all__ = ["Clusters", "joined"]


class Clusters:
    """Each thread labels its own cells, and only their contacts are gathered. Collective.

    Arrays over the clusters have one more entry in front, for the cells that are in none.

    Attributes:
        wraps: `[cluster, axis]`: on a periodic grid, whether it goes on without end.
    """

    def __init__(self, grid: Grid, conducting: Mask) -> None:
        self.grid = grid
        runs = threads.split_rows(range(len(conducting)), math.prod(conducting.shape[1:]))
        self._labels, count = _labelled(conducting, runs)
        offsets = np.cumsum([1, *grid.comm.allgather(count)])
        numbers = np.append(0, offsets[grid.comm.rank] + np.arange(count))
        total = offsets[-1]

        own_contacts = self._contacts(numbers, total, [run.start for run in runs[1:]])
        first, second, crosses = np.concatenate(grid.comm.allgather(own_contacts)).T
        joined = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), (total, total))
        self.count, merged = scipy.sparse.csgraph.connected_components(joined, directed=False)
        self._merged = merged[numbers]
        self.wraps = np.zeros((self.count, grid.dim), bool)
        if grid.periodic:
            steps = (crosses[:, None] == np.arange(grid.dim)).astype(np.int64)
            windings = _windings(first, second, steps, total)
            np.logical_or.at(self.wraps, merged[first], windings != 0)

    def total(self, values: NDArray | float, where: tuple = ()) -> Array:
        """Sum values on this rank's cells, or on a part of them, over each cluster."""
        labels = self._labels[where]
        own = np.zeros(len(self._merged))
        _add_at(own, labels.ravel(), np.broadcast_to(values, labels.shape).ravel())
        return sum_over_ranks(self.grid.comm, np.bincount(self._merged, own, self.count))

    def touch(self, side: int) -> Mask:
        """Tell which clusters have a cell on a side."""
        where = edge(side) if self.grid.touches(side) else (slice(0),)
        touching = self.total(1.0, where) > 0
        touching[0] = False
        return touching

    def spread(self, values: NDArray) -> NDArray:
        """Give each of this rank's cells the value of its cluster."""
        by_label = values[self._merged]
        out = np.empty(self._labels.shape, values.dtype)
        threads.map_rows(lambda a, b: _take(by_label, a.ravel(), b.ravel()), self._labels, out)
        return out

    def _contacts(self, numbers: NDArray[np.int64], total: int, cuts: list[int]) -> NDArray:
        """List `[contact, 3]`: two labels that meet, and the axis whose end lies between, or -1."""
        grid = self.grid
        contacts = [np.zeros((0, 3), np.int64)]
        if not grid.rows:
            return contacts[0]

        def meet(before: NDArray, after: NDArray, crosses: int) -> None:
            found = np.unique((before * total + after)[(before > 0) & (after > 0)])
            contacts.append(np.stack([*np.divmod(found, total), np.full(len(found), crosses)], 1))

        for row in cuts:
            meet(numbers[self._labels[row - 1]], numbers[self._labels[row]], -1)
        for axis in range(grid.dim if grid.periodic else 1):
            before = numbers[self._labels.take(-1, axis)]
            after = numbers[self._labels.take(0, axis)]
            if axis == 0:
                last = before
                before = np.zeros_like(last)
                grid.pass_up(last, before)
            between_ranks = axis == 0 and grid.rows.start > 0
            meet(before, after, -1 if between_ranks else axis)
        return np.concatenate(contacts)


def _labelled(conducting: Mask, runs: list[range]) -> tuple[NDArray, int]:
    """Label the clusters within each run of rows, in the narrowest type. Also count them."""
    if not conducting.size:
        return np.zeros(conducting.shape, np.uint16), 0
    found = threads.map_tasks(
        lambda run: scipy.ndimage.label(conducting[run.start : run.stop]), runs
    )
    *firsts, count = np.cumsum([0, *(own for _, own in found)]).tolist()
    labels = np.empty(conducting.shape, np.uint16 if count < 2**16 else np.uint32)

    def renumber(run: range, part: tuple[NDArray, int], first: int) -> None:
        numbers = np.append(0, first + 1 + np.arange(part[1])).astype(labels.dtype)
        _take(numbers, part[0].ravel(), labels[run.start : run.stop].ravel())

    threads.map_tasks(renumber, runs, found, firsts)
    return labels, count


@jit
def _take(values: NDArray, indices: NDArray, out: NDArray) -> None:
    """Do as NumPy's, which would first widen the indices."""
    for i in range(len(out)):
        out[i] = values[np.uint32(indices[i])]


@jit
def _add_at(totals: Array, indices: NDArray, values: NDArray) -> None:
    for i in range(len(values)):
        if values[i]:
            totals[np.uint32(indices[i])] += values[i]


def joined(A: Image, grid: Grid) -> Mask:
    """Mark this rank's pixels that conduct, and those that join them.

    Samples or means of a smooth medium that only touch may well be connected. The solid pixels
    around that node then count too, so that a way through faces leads from one to the other.
    """
    ones = (1,) * A.ndim
    if A.pixels == "blocks" or not grid.rows:
        return A.values[grid.rows.start : grid.rows.stop] > 0
    conducts = Image(A.values > 0).around(ones, grid.rows, 1, grid.periodic, np.uint8)
    for axis in range(A.ndim):  # Gather the pixels around each node into bits.
        low, high = (np.delete(conducts, end, axis) for end in (-1, 0))
        conducts = low | high << (1 << axis)
    pinched = _is_pinched(A.ndim)[conducts]
    for axis in range(A.ndim):
        pinched = np.delete(pinched, -1, axis) | np.delete(pinched, 0, axis)
    return pinched | (A.values[grid.rows.start : grid.rows.stop] > 0)


@functools.cache
def _is_pinched(dim: int) -> Mask:
    """Tell for each set of pixels around a node, given by bits, whether it has several clusters."""
    bits = np.arange(2 ** len(corners(dim)))[:, None] >> np.arange(2**dim) & 1
    return np.array([scipy.ndimage.label(each.reshape((2,) * dim))[1] > 1 for each in bits])


def _windings(first: NDArray, second: NDArray, steps: NDArray, count: int) -> NDArray[np.int64]:
    """Count, for each contact, the periods by which it misses closing its loop."""
    parent = list(range(count))
    shift = np.zeros((count, steps.shape[1]), np.int64)
    found = np.zeros_like(steps)

    def root(label: int) -> int:
        path = []
        while parent[label] != label:
            path.append(label)
            label = parent[label]
        for each in reversed(path[:-1]):
            shift[each] += shift[parent[each]]
            parent[each] = label
        return label

    for k, (a, b) in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
        of_a, of_b = root(a), root(b)
        gap = shift[a] + steps[k] - shift[b]
        if of_a == of_b:
            found[k] = gap
        else:
            parent[of_b] = of_a
            shift[of_b] = gap
    return found
