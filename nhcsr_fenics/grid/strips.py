"""Rows of cells dealt out to the ranks."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..runtime.mpi import MPI

__all__ = ["Strips"]


class Strips:
    """Rows of cells in the order of the ranks. Ranks with no rows come last.

    A rank owns the row of nodes below each of its rows of cells, and the top rank also the last.

    Attributes:
        offsets: The first row of cells of each rank, and then the number of rows.
        node_offsets: The same for rows of nodes.
        rows, nodes: This rank's rows of cells, and of nodes.
        neighbours: Each one's rank, a field's last row towards it, and the row beyond. Their order
            pairs the ranks off.
    """

    def __init__(self, comm: MPI.Intracomm, counts: NDArray[np.int64]) -> None:
        rank = comm.rank
        self.comm = comm
        self.counts = counts
        self.offsets = np.concatenate([[0], np.cumsum(counts)])
        self.total = int(self.offsets[-1])
        self.node_offsets = self.offsets + (self.offsets == self.total)
        self.start, self.stop = self.offsets[rank : rank + 2].tolist()
        self.owned = int(self.node_offsets[rank + 1] - self.node_offsets[rank])
        self.rows = range(self.start, self.stop)
        self.nodes = slice(self.start, self.start + self.owned)
        busy = np.count_nonzero(counts)
        self.below = rank - 1 if 0 < rank < busy else MPI.PROC_NULL
        self.above = rank + 1 if rank + 1 < busy else MPI.PROC_NULL
        both = [(self.above, -2, -1), (self.below, 1, 0)]
        if rank % 2:
            both.reverse()
        self.neighbours = [entry for entry in both if entry[0] != MPI.PROC_NULL]

    @staticmethod
    def of(comm: MPI.Intracomm, counts: Iterable[int]) -> "Strips":
        """Return the one object for these counts, so that it can be the key of index tables."""
        return _strips(comm.py2f(), tuple(counts))

    @staticmethod
    def even(comm: MPI.Intracomm, rows: int) -> "Strips":
        each, rest = divmod(rows, comm.size)
        return Strips.of(comm, (each + (rank < rest) for rank in range(comm.size)))

    def fetch(self, owned: NDArray, wanted: NDArray[np.int64], of_nodes: bool = True) -> NDArray:
        """Get any range of rows from their owners. Collective.

        Args:
            owned: This rank's rows of nodes, or of cells.
            wanted: The start and stop that each rank asks for, `[rank, 2]`.
            of_nodes: Which of the two the rows are.
        """
        rank = self.comm.rank
        start, stop = wanted[rank]
        if self.comm.size == 1:
            return owned[start:stop]
        width = math.prod(owned.shape[1:])
        offsets = self.node_offsets if of_nodes else self.offsets
        send = wanted.clip(offsets[rank], offsets[rank + 1]) - offsets[rank]
        receive = np.diff(offsets.clip(start, stop)) * width
        rows = np.empty((stop - start, *owned.shape[1:]), owned.dtype)
        # Sends must not overlap, and two ranks may want one row, so each gets a copy.
        outgoing = np.concatenate([owned[first:last] for first, last in send])
        self.comm.Alltoallv((outgoing, (send[:, 1] - send[:, 0]) * width), (rows, receive))
        return rows

    def around(self, owned: NDArray, before: int, after: int, of_nodes: bool) -> NDArray:
        """Fetch from `before` rows below this rank's cells to `after` above, where they exist."""
        wanted = np.stack([self.offsets[:-1] - before, self.offsets[1:] + after + of_nodes], 1)
        return self.fetch(owned, wanted.clip(0, self.total + of_nodes), of_nodes)


@functools.lru_cache(maxsize=256)
def _strips(handle: int, counts: tuple[int, ...]) -> Strips:
    return Strips(MPI.Intracomm(MPI.Comm.f2py(handle)), np.array(counts))
