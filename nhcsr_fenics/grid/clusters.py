"""The clusters of an image with zeros: pixels that are connected through faces, across ranks."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy import ndimage
from scipy.sparse import csgraph

from ..jit import jit
from ..pixel import Array
from .grid import Grid
from .parallel import summed

__all__ = ["Clusters"]

_IMBALANCE = 0.02
"""Sources may miss the sinks by this part of both, which quadrature can cause."""


class Clusters:
    """Each rank labels its own cells, and only the contacts between ranks are gathered. Collective.

    Arrays over the clusters have one more entry in front, for the cells that are in none.

    Attributes:
        wraps: `[cluster, array axis]`: on a periodic grid, whether it goes on without end.
    """

    def __init__(self, grid: Grid, active: NDArray[np.bool_]) -> None:
        self._comm = comm = grid.strips.comm
        self._labels = labels = np.zeros(active.shape, np.int32)
        count = ndimage.label(active, output=labels) if active.size else 0
        offsets = np.cumsum([0, *comm.allgather(count)])
        numbers = np.append(0, offsets[comm.rank] + 1 + np.arange(count))

        contacts = [np.zeros((0, 3), np.int64)]
        for axis in range(grid.dim if active.size else 0):
            before, after = numbers[labels.take(-1, axis)], numbers[labels.take(0, axis)]
            if not axis:
                grid.pass_up(before.copy(), before := np.zeros_like(before))
            if not axis or grid.periodic:
                found = np.unique((before * (offsets[-1] + 1) + after)[(before > 0) & (after > 0)])
                crosses = np.full(len(found), axis if axis or not grid.strips.start else -1)
                contacts.append(np.stack([*np.divmod(found, offsets[-1] + 1), crosses], 1))
        first, second, crosses = np.concatenate(comm.allgather(np.concatenate(contacts))).T
        joined = scipy.sparse.csr_array(
            (np.ones(len(first)), (first, second)), (offsets[-1] + 1,) * 2
        )
        self.count, merged = csgraph.connected_components(joined, directed=False)
        self._merged, self.wraps = merged[numbers], np.zeros((self.count, grid.dim), bool)
        if grid.periodic:
            steps = (crosses[:, None] == np.arange(grid.dim)).astype(np.int64)
            np.logical_or.at(
                self.wraps, merged[first], _windings(first, second, steps, len(merged)) != 0
            )

    def total(self, values: NDArray, where: tuple = ()) -> Array:
        """Each cluster's sum of values on this rank's cells, or on a part of them."""
        labels = self._labels[where]
        own = np.zeros(len(self._merged))
        _add(labels.ravel(), np.broadcast_to(values, labels.shape).ravel(), own)
        return summed(self._comm, np.bincount(self._merged, own, self.count))

    def spread(self, values: NDArray) -> NDArray:
        """On this rank's cells, the value of each one's cluster."""
        return values[self._merged][self._labels]

    def balanced(self, load: Array, floating: NDArray[np.bool_]) -> Array:
        """What to take from each cell's load so that floating clusters are in balance, or raise."""
        net, gross = self.total(load), self.total(np.abs(load))
        floating = floating & (np.arange(self.count) > 0)
        sizes = self.total(np.ones(1))
        if (wrong := floating & (np.abs(net) > _IMBALANCE * gross)).any():
            if self.count == 2 and not sizes[0]:
                raise ValueError(
                    "there is no steady state: u is prescribed nowhere, and the sources and "
                    f"inflows miss the sinks by {abs(net[1]) / gross[1]:.0%} of their total"
                )
            raise ValueError(
                f"a source in a sealed cluster has no steady state, and {wrong.sum()} clusters of "
                "A > 0 that reach no side with a condition have one: pass a source that is zero "
                "in them"
            )
        return self.spread(floating * net / sizes.clip(min=1))


@jit
def _add(labels: NDArray, values: NDArray, out: Array) -> None:
    for i, label in enumerate(labels):
        out[label] += values[i]


def _windings(first: NDArray, second: NDArray, steps: NDArray, count: int) -> NDArray[np.int64]:
    """For each contact, the periods by which it misses closing the loop that it is part of."""
    parent, shift = list(range(count)), np.zeros((count, steps.shape[1]), np.int64)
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
            parent[of_b], shift[of_b] = of_a, gap
    return found
