"""Identify the nodes and edges of a refined mesh by 64-bit keys, on which all ranks agree.

Two cells that share a node compute the same key for it, without knowing of each other. The keys
are as good as random, so among 10^7 nodes two collide once in 400,000 meshes.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...runtime.exchange import RowExchange, owners

Keys = NDArray[np.uint64]


def scrambled(keys: Keys) -> Keys:
    """Mix the bits of some keys, so that sums of the results are unrelated to sums of the keys."""
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
        keys = (keys ^ (keys >> np.uint64(31))) * np.uint64(factor)
    return keys ^ (keys >> np.uint64(29))


def of_rows(table: Keys) -> Keys:
    """Return one key for each row of a table, which depends on the order within the row too."""
    factors = 2 ** np.arange(1, table.shape[-1] + 1, dtype=np.uint64) - 1
    return scrambled(scrambled(table) @ factors)


def numbered(keys: Keys) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Number one rank's distinct keys, about in the order in which they come.

    Returns:
        The number of each of the keys, and for each number the place of one key that has it.
    """
    order = np.argsort(keys)
    is_new = np.diff(keys[order], prepend=keys[order[:1]] + np.uint64(1)) != 0
    is_chosen = np.zeros(len(keys), bool)
    is_chosen[order[is_new]] = True
    numbers = np.empty(len(keys), np.int32)
    numbers[order] = (np.cumsum(is_chosen) - 1)[order[is_new]][np.cumsum(is_new) - 1]
    return numbers, np.flatnonzero(is_chosen)


class Directory:
    """Brings together the copies that the ranks have of each key. Collective.

    The keys are spread evenly over all 64-bit values, and each rank looks after one range of them.

    Args:
        comm: The ranks.
        keys: This rank's keys, in which any may come more than once.

    Attributes:
        numbers: For each of `keys`, its place among the sorted, distinct keys of all ranks.
    """

    def __init__(self, comm: MPI.Comm, keys: Keys) -> None:
        self._comm = comm
        distinct, self._inverse = np.unique(keys, return_inverse=True)
        self._first = np.empty(len(distinct), np.int64)
        self._first[self._inverse[::-1]] = np.arange(len(keys))[::-1]
        first_keys = np.array([rank * 2**64 // comm.size for rank in range(comm.size)], np.uint64)
        self._exchange = RowExchange(comm, owners(first_keys, distinct))
        _, self._chosen, self._places = np.unique(self._exchange.send(distinct), True, True)
        self.numbers = self._answered(self._places + (comm.exscan(len(self._chosen)) or 0))

    def by_number(self, values: NDArray) -> NDArray:
        """Take a value for each key, and return those of the numbers that this rank looks after."""
        return self._exchange.send(values[self._first])[self._chosen]

    def maximum(self, values: NDArray) -> NDArray:
        """Replace each key's value, which must not be negative, by its largest copy."""
        local = np.zeros(len(self._first), values.dtype)
        np.maximum.at(local, self._inverse, values)
        if self._comm.size == 1:
            return local[self._inverse]
        largest = np.zeros(len(self._chosen), values.dtype)
        np.maximum.at(largest, self._places, self._exchange.send(local))
        return self._answered(largest[self._places])

    def _answered(self, by_arrival: NDArray) -> NDArray:
        return self._exchange.reply(by_arrival)[self._inverse]
