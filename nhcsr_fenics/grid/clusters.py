"""The connected components of the conducting cells, across threads and ranks.

Two cells are connected if they share a face. A connected component is called a *cluster*.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..media.image import Image
from ..runtime import threads
from ..runtime.arrays import Array, Mask
from ..runtime.compilation import jit
from ..runtime.libraries import constant, is_tensor, library, to_device, to_numpy
from ..runtime.parallel import sum_over_ranks
from .box import edge
from .components import connected_components, label, labelled
from .grid import Grid


class Clusters:
    """The clusters of a grid's conducting cells. Construction is collective.

    Each thread labels its own rows. Only the pairs of labels that touch across the borders between
    threads and ranks are gathered, and every rank merges those in the same way.

    Cluster 0 stands for the cells that do not conduct, so arrays over the clusters have one extra
    entry in front.

    Args:
        grid: The grid, which may be periodic.
        conducting: Marks the conducting cells among this rank's, `[*cells]`. If this is a tensor,
            the cells' labels stay on its device, and `total` cannot be used.

    Attributes:
        count: The number of clusters on all ranks, with cluster 0.
        wraps: `[cluster, axis]`: whether a cluster of a periodic grid percolates along an axis,
            so that it goes on without end when the grid is tiled.
    """

    def __init__(self, grid: Grid, conducting: Mask) -> None:
        self.grid = grid
        if is_tensor(conducting):
            runs = []
            self._labels, count = labelled(conducting)
        else:
            runs = threads.split_rows(range(len(conducting)), math.prod(conducting.shape[1:]))
            self._labels, count = _label_runs(conducting, runs)
        offsets = np.cumsum([1, *grid.comm.allgather(count)])
        global_labels = np.append(0, offsets[grid.comm.rank] + np.arange(count))
        total = offsets[-1]

        contacts = self._contacts(global_labels, total, [run.start for run in runs[1:]])
        first, second, crossed_axis = np.concatenate(grid.comm.allgather(contacts)).T
        self.count, merged = connected_components(total, first, second)
        self._cluster_of_label = merged[global_labels]
        self.wraps = np.zeros((self.count, grid.dim), bool)
        if grid.periodic:
            steps = (crossed_axis[:, None] == np.arange(grid.dim)).astype(np.int64)
            np.logical_or.at(self.wraps, merged[first], _windings(first, second, steps, total) != 0)

    def total(self, values: NDArray | float) -> Array:
        """Sum `values[*cells]` or a number over each cluster, as `[cluster]`. Collective."""
        labels = self._labels
        sums = np.zeros(len(self._cluster_of_label))
        _add_at(sums, labels.ravel(), np.broadcast_to(values, labels.shape).ravel())
        return sum_over_ranks(self.grid.comm, np.bincount(self._cluster_of_label, sums, self.count))

    def touch(self, side: int) -> Mask:
        """Mark the clusters that have a cell on a side of the box. Collective."""
        labels = self._labels[edge(side) if self.grid.touches(side) else slice(0)].ravel()
        if is_tensor(labels):
            labels = to_numpy(labels.unique())
        counts = np.bincount(self._cluster_of_label[labels], minlength=self.count)
        counts[0] = 0
        return sum_over_ranks(self.grid.comm, counts) > 0

    def spread(self, values: NDArray) -> NDArray:
        """Give each of this rank's cells its cluster's entry of `values[cluster]`."""
        by_label = values[self._cluster_of_label]
        labels = self._labels
        if is_tensor(labels):
            return to_device(labels, by_label).index_select(0, labels.ravel()).view(labels.shape)
        out = np.empty(labels.shape, values.dtype)
        threads.map_rows(lambda a, b: _take(by_label, a.ravel(), b.ravel()), labels, out)
        return out

    def _contacts(self, global_labels: NDArray[np.int64], total: int, cuts: list[int]) -> NDArray:
        """List the labels that touch across threads, ranks and periodic sides. Collective.

        Args:
            global_labels: Maps this rank's labels to labels that are unique among all ranks.
            total: The number of global labels.
            cuts: The rows at which one thread's run ends and the next begins.

        Returns:
            `[contact, 3]`: the label before the border, the label after it, and the axis whose
            periodic side lies between them, or -1 if none does.
        """
        grid = self.grid
        contacts = [np.zeros((0, 3), np.int64)]
        if not grid.rows:
            return contacts[0]

        def meet(before: NDArray, after: NDArray, crossed: int) -> None:
            codes = np.unique((before * total + after)[(before > 0) & (after > 0)])
            contacts.append(np.stack([*np.divmod(codes, total), np.full(len(codes), crossed)], 1))

        def layer(axis: int, index: int) -> NDArray:
            return global_labels[to_numpy(self._labels[(slice(None),) * axis + (index,)])]

        for row in cuts:
            meet(layer(0, row - 1), layer(0, row), -1)
        if grid.periodic or grid.comm.size > 1:
            below = np.zeros(self._labels.shape[1:], np.int64)
            grid.pass_up(layer(0, -1), below)
            meet(below, layer(0, 0), -1 if grid.rows.start else 0)
        if grid.periodic:
            for axis in range(1, grid.dim):
                meet(layer(axis, -1), layer(axis, 0), axis)
        return np.concatenate(contacts)


def _label_runs(conducting: Mask, runs: list[range]) -> tuple[NDArray, int]:
    """Label the clusters within each run of rows, with numbers that differ between the runs.

    Returns:
        The labels `[*cells]`, in 16 bits where that is enough, and how many there are.
    """
    if not conducting.size:
        return np.zeros(conducting.shape, np.uint16), 0
    parts = threads.map_tasks(label, [conducting[r.start : r.stop] for r in runs])
    *offsets, count = np.cumsum([0, *(in_run for _, in_run in parts)]).tolist()
    labels = np.empty(conducting.shape, np.uint16 if count < 2**16 else np.uint32)

    def renumber(run: range, part: tuple[NDArray, int], offset: int) -> None:
        numbers = np.append(0, offset + 1 + np.arange(part[1])).astype(labels.dtype)
        _take(numbers, part[0].ravel(), labels[run.start : run.stop].ravel())

    threads.map_tasks(renumber, runs, parts, offsets)
    return labels, count


@jit
def _take(values: NDArray, indices: NDArray, out: NDArray) -> None:
    """Compute `out[:] = values[indices]`. NumPy would first copy the indices into 64 bits."""
    for i in range(len(out)):
        out[i] = values[np.uint32(indices[i])]


@jit
def _add_at(totals: Array, indices: NDArray, values: NDArray) -> None:
    """Add each value to the total at its index."""
    for i in range(len(values)):
        if values[i]:
            totals[np.uint32(indices[i])] += values[i]


def joined(A: Image, grid: Grid) -> Mask:
    """Mark this rank's pixels that conduct, and the solid pixels that must bridge them.

    If the pixels are samples or means of a smooth medium, two of them that touch only at a node may
    well be connected. The solid pixels around that node are then marked too, so that a path through
    faces leads from one to the other. Pixels that are blocks get no bridges.
    """
    conducting = A.values[grid.rows.start : grid.rows.stop] > 0
    if A.pixels == "blocks" or not grid.rows:
        return conducting
    around = Image(A.values > 0).around((1,) * A.ndim, grid.rows, 1, grid.periodic, np.bool_)
    return bridged(around) | conducting


def bridged(conducting: Any) -> Any:
    """Mark the pixels around each node at which conductors only touch.

    The mask is an array or a tensor with a margin of one pixel, and the result has no margin.
    """
    xp = library(conducting)
    dim = conducting.ndim
    halves = [[(slice(None),) * k + (run,) for run in (np.s_[:-1], np.s_[1:])] for k in range(dim)]
    pattern = xp.asarray(conducting, dtype=xp.uint8)
    # The pixels around each node are packed into the bits of one number.
    for axis, (low, high) in enumerate(halves):
        pattern = pattern[low] | pattern[high] << (1 << axis)
    pinched = constant(pattern, _is_pinched(dim))[xp.asarray(pattern, dtype=xp.int32)]
    for low, high in halves:  # This goes back from the nodes to the pixels around them.
        pinched = pinched[low] | pinched[high]
    return pinched


@functools.cache
def _is_pinched(dim: int) -> Mask:
    """Tell for each bit pattern of the pixels around a node whether it has several clusters."""
    patterns = np.arange(2 ** (2**dim))[:, None] >> np.arange(2**dim) & 1
    return np.array([scipy.ndimage.label(bits.reshape((2,) * dim))[1] > 1 for bits in patterns])


def _windings(first: NDArray, second: NDArray, steps: NDArray, count: int) -> NDArray[np.int64]:
    """Find the winding numbers of the loops that the contacts close on a periodic grid.

    This is union-find, in which each label also keeps its displacement from its parent, in periods.

    Args:
        first: One label of each contact, `[contact]`.
        second: The other label, `[contact]`.
        steps: The periods that lie between the two, `[contact, axis]`.
        count: The number of labels.

    Returns:
        `[contact, axis]`: the periods that the contact's loop spans, or 0 if it closes no loop.
    """
    parent = list(range(count))
    shift = np.zeros((count, steps.shape[1]), np.int64)
    windings = np.zeros_like(steps)

    def root(label: int) -> int:
        path = []
        while parent[label] != label:
            path.append(label)
            label = parent[label]
        for child in reversed(path[:-1]):
            shift[child] += shift[parent[child]]
            parent[child] = label
        return label

    for k, (a, b) in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
        root_a = root(a)
        root_b = root(b)
        gap = shift[a] + steps[k] - shift[b]
        if root_a == root_b:
            windings[k] = gap
        else:
            parent[root_b] = root_a
            shift[root_b] = gap
    return windings
