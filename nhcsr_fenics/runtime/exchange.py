"""Send the rows of arrays to the ranks that need them, and get an answer for each row."""

import math

import numpy as np
from numpy.typing import NDArray

from .mpi import MPI


class RowExchange:
    """A fixed destination for each of a rank's rows. Making it and using it are both collective.

    On one rank nothing is copied, so the methods return the very arrays that they are given.

    Args:
        comm: The ranks.
        destinations: `[row]`: the rank that each of this rank's rows goes to.
    """

    def __init__(self, comm: MPI.Comm, destinations: NDArray) -> None:
        self._comm = comm
        if comm.size > 1:
            self._order = np.argsort(destinations, kind="stable")
            self._sent_counts = np.bincount(destinations, minlength=comm.size)
            self._arriving_counts = np.array(comm.alltoall(self._sent_counts))

    def send(self, rows: NDArray) -> NDArray:
        """Send `rows[row, ...]`, and return the rows that arrive, in the order of their senders."""
        if self._comm.size == 1:
            return rows
        return self._moved(rows[self._order], self._sent_counts, self._arriving_counts)

    def reply(self, answers: NDArray) -> NDArray:
        """Send an answer back for each row that arrived, and return those for this rank's rows."""
        if self._comm.size == 1:
            return answers
        by_destination = self._moved(answers, self._arriving_counts, self._sent_counts)
        by_row = np.empty_like(by_destination)
        by_row[self._order] = by_destination
        return by_row

    def _moved(self, rows: NDArray, to_each: NDArray, from_each: NDArray) -> NDArray:
        """Send so many rows to each rank in turn, and receive so many from each."""
        width = math.prod(rows.shape[1:])
        arrived = np.empty((from_each.sum(), *rows.shape[1:]), rows.dtype)
        outgoing = np.ascontiguousarray(rows)
        self._comm.Alltoallv((outgoing, width * to_each), (arrived, width * from_each))
        return arrived


def owners(offsets: NDArray, numbers: NDArray) -> NDArray:
    """Find the rank that has each of some numbers, from the first number of every rank."""
    return np.searchsorted(offsets, numbers, "right") - 1
