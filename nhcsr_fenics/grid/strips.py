"""The partition of a grid between the ranks, as strips of consecutive rows of cells."""

import functools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..runtime.mpi import MPI


class Strips:
    """Which rows of cells and of nodes each rank owns. Make one with `of` or `even`.

    The strips are in the order of the ranks, and ranks without rows come last. A rank owns the row
    of nodes below each of its rows of cells. The top rank also owns the last row of nodes.

    Attributes:
        counts: The number of rows of cells of each rank.
        total: The number of rows of cells on all ranks.
        offsets: The first row of cells of each rank, followed by `total`.
        node_offsets: The first row of nodes of each rank, followed by the number of those rows.
        rows: This rank's rows of cells, which run from `start` to `stop`.
        nodes: This rank's rows of nodes, of which there are `owned`.
        below: The rank that has the strip before this one, or `MPI.PROC_NULL`.
        above: The rank that has the strip after this one, or `MPI.PROC_NULL`.
        neighbours: For each neighbour: its rank, the row of a field that is sent to it, and the
            ghost row that it fills. Odd ranks list them in reverse, so that the ranks pair off.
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
        ranks_with_rows = np.count_nonzero(counts)
        self.below = self.above = MPI.PROC_NULL
        if 0 < rank < ranks_with_rows:
            self.below = rank - 1
        if rank + 1 < ranks_with_rows:
            self.above = rank + 1
        both = [(self.above, -2, -1), (self.below, 1, 0)]
        if rank % 2:
            both.reverse()
        self.neighbours = [entry for entry in both if entry[0] != MPI.PROC_NULL]

    @staticmethod
    def of(comm: MPI.Intracomm, counts: Iterable[int]) -> "Strips":
        """Return the partition with these counts. It is shared, so it can be a cache's key."""
        return _shared_strips(comm.py2f(), tuple(counts))

    @staticmethod
    def even(comm: MPI.Intracomm, rows: int) -> "Strips":
        """Share that many rows between the ranks as evenly as possible."""
        share, rest = divmod(rows, comm.size)
        return Strips.of(comm, (share + (rank < rest) for rank in range(comm.size)))

    def fetch(self, owned: NDArray, wanted: NDArray[np.int64], of_nodes: bool = True) -> NDArray:
        """Get any range of rows of a distributed array from their owners. Collective.

        Args:
            owned: This rank's rows of the array, without ghost rows.
            wanted: The start and the stop that each rank asks for, `[rank, 2]`. It must be the
                same on all ranks.
            of_nodes: Whether the rows are rows of nodes, and not of cells.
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
        # Two ranks may want the same row, but MPI's send buffers must not overlap. So each rank
        # gets a copy.
        outgoing = np.concatenate([owned[first:last] for first, last in send])
        self.comm.Alltoallv((outgoing, (send[:, 1] - send[:, 0]) * width), (rows, receive))
        return rows

    def around(self, owned: NDArray, before: int, after: int, of_nodes: bool) -> NDArray:
        """Fetch the rows of this rank's cells with a halo, which ends at the box. Collective.

        Args:
            owned: This rank's rows of the array, without ghost rows.
            before: The number of extra rows below this rank's cells.
            after: The number of extra rows above them.
            of_nodes: Whether the rows are rows of nodes, and not of cells.
        """
        wanted = np.stack([self.offsets[:-1] - before, self.offsets[1:] + after + of_nodes], 1)
        return self.fetch(owned, wanted.clip(0, self.total + of_nodes), of_nodes)


@functools.lru_cache(maxsize=256)
def _shared_strips(handle: int, counts: tuple[int, ...]) -> Strips:
    """Cache partitions by the communicator's integer handle, since a communicator has no hash."""
    return Strips(MPI.Intracomm(MPI.Comm.f2py(handle)), np.array(counts))
