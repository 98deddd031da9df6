"""The clusters of an image with zeros: pixels that are connected through faces, across ranks."""

import functools

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import csgraph

from ..image import Image
from ..pixel import Array, Mask, corners
from .box import edge
from .grid import Grid
from .parallel import summed

__all__ = ["Clusters", "joined"]


class Clusters:
    """Each rank labels its own cells, and only the contacts between ranks are gathered. Collective.

    Arrays over the clusters have one more entry in front, for the cells that are in none.

    Attributes:
        wraps: `[cluster, axis]`: on a periodic grid, whether it goes on without end.
    """

    def __init__(self, grid: Grid, conducting: Mask) -> None:
        self.grid = grid
        self._labels = np.zeros(conducting.shape, np.int32)
        count = ndimage.label(conducting, output=self._labels) if conducting.size else 0
        offsets = np.cumsum([1, *grid.comm.allgather(count)])
        numbers = np.append(0, offsets[grid.comm.rank] + np.arange(count))
        total = offsets[-1]

        own_contacts = self._contacts(numbers, total)
        first, second, crosses = np.concatenate(grid.comm.allgather(own_contacts)).T
        joined = scipy.sparse.csr_array((np.ones(len(first)), (first, second)), (total, total))
        self.count, merged = csgraph.connected_components(joined, directed=False)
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
        np.add.at(own, labels.ravel(), np.asarray(values, float).ravel())
        return summed(self.grid.comm, np.bincount(self._merged, own, self.count))

    def touch(self, side: int) -> Mask:
        """Tell which clusters have a cell on a side."""
        where = edge(side) if self.grid.touches(side) else (slice(0),)
        touching = self.total(1.0, where) > 0
        touching[0] = False
        return touching

    def spread(self, values: NDArray) -> NDArray:
        """Give each of this rank's cells the value of its cluster."""
        return values[self._merged][self._labels]

    def _contacts(self, numbers: NDArray[np.int64], total: int) -> NDArray[np.int64]:
        """List `[contact, 3]`: two labels that meet, and the axis whose end lies between, or -1."""
        grid = self.grid
        contacts = [np.zeros((0, 3), np.int64)]
        if not grid.rows:
            return contacts[0]
        for axis in range(grid.dim if grid.periodic else 1):
            before = numbers[self._labels.take(-1, axis)]
            after = numbers[self._labels.take(0, axis)]
            if axis == 0:
                last = before
                before = np.zeros_like(last)
                grid.pass_up(last, before)
            found = np.unique((before * total + after)[(before > 0) & (after > 0)])
            between_ranks = axis == 0 and grid.rows.start > 0
            crosses = np.full(len(found), -1 if between_ranks else axis)
            contacts.append(np.stack([*np.divmod(found, total), crosses], 1))
        return np.concatenate(contacts)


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
    return np.array([ndimage.label(each.reshape((2,) * dim))[1] > 1 for each in bits])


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
