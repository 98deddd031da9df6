"""A symmetric operator as weighted links between unknowns, in any dimension and on any ranks.

    (K u)[i] = sink[i] u[i] + the sum over i's links (i, j) of weight * (u[i] - u[j])

Products are taken in these differences, and no diagonal is formed by subtraction. So rounding
cannot lose the weak links from a conducting island to its surroundings, at any contrast.

A rank's unknowns are cut into *parts*, one for each thread. The links that leave a part, for
another part or another rank, make up the *rim*.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...runtime import threads
from ...runtime.arrays import Array, Index, Single
from ...runtime.compilation import jit
from ...runtime.exchange import RowExchange, owners
from ...runtime.mpi import MPI


class Links(NamedTuple):
    """The links within a part, as the strict lower triangle of a matrix in compressed rows.

    Unknown i has the links `starts[i]:starts[i + 1]`, whose `columns` are earlier unknowns.
    """

    starts: Index
    columns: Index
    weights: Single

    def rows(self) -> NDArray[np.int64]:
        """Return `[link]`: the later unknown of each link."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Rim(NamedTuple):
    """The links that leave a rank's parts. Each link is listed from both of its ends.

    Attributes:
        rows: `[link]`: the unknown at the near end, in the rank's numbering.
        others: `[link]`: the unknown at the far end, in the global numbering.
        weights: `[link]`.
    """

    rows: NDArray[np.int64]
    others: NDArray[np.int64]
    weights: Array


NO_RIM = Rim(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


@dataclass(eq=False)
class Graph:
    """A rank's share of an operator. Unknowns are numbered globally, one rank after another.

    Making one is collective, and so is every method that reads values across the rim.

    Attributes:
        comm: The ranks.
        parts: The links within each of this rank's parts. Each part counts its unknowns from 0.
        rim: The links that leave those parts.
        sink: `[unknown]`.
        places: `[unknown]`: the position on a grid, in 21 bits for each axis, which guides the
            coarsening. With None, the links alone do.
        size: The number of this rank's unknowns.
        runs: The slice of those that each part holds.
        offsets: `[rank + 1]`: the global number of each rank's first unknown, and then the total.
    """

    comm: MPI.Intracomm
    parts: Sequence[Links]
    rim: Rim
    sink: Array
    places: NDArray | None

    def __post_init__(self) -> None:
        comm = self.comm
        ends = itertools.accumulate((len(links.starts) - 1 for links in self.parts), initial=0)
        self.runs = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.has_rim = comm.size > 1 or len(self.parts) > 1
        self.size = len(self.sink)
        self.offsets = np.cumsum([0, *comm.allgather(self.size)])
        if comm.size > 1:
            # Ghosts are the other ranks' unknowns that the rim reaches. Each rank learns which of
            # its unknowns the others need.
            ghosts, self._ghost_of_link = np.unique(self.rim.others, return_inverse=True)
            self._exchange = RowExchange(comm, owners(self.offsets, ghosts))
            self._requested = self._exchange.send(ghosts) - self.offsets[comm.rank]

    def map_parts(self, kernel: Callable[..., Any], *vectors: NDArray) -> list:
        """Call `kernel(links, *slices)` on each part's links and its slices of some vectors."""
        if len(self.parts) == 1:
            return [kernel(self.parts[0], *vectors)]
        slices = ([vector[run] for run in self.runs] for vector in vectors)
        return threads.map_tasks(kernel, self.parts, *slices)

    def across_rim(self, u: Array) -> Array:
        """Return `[link]`: u at the far end of each link of the rim."""
        if self.comm.size == 1:
            return u[self.rim.others]
        return self._exchange.reply(u[self._requested])[self._ghost_of_link]

    def apply(self, u: Array, out: Array) -> None:
        """Write K u into `out`."""
        self.map_parts(_apply, self.sink, u, out)
        if self.has_rim:
            rows, _, weights = self.rim
            np.add.at(out, rows, weights * (u[rows] - self.across_rim(u)))

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal of K."""
        diagonal = np.empty(self.size)
        self.map_parts(_diagonal, self.sink, diagonal)
        np.add.at(diagonal, self.rim.rows, self.rim.weights)
        return diagonal

    def gathered(self) -> "Graph":
        """Return a copy of the whole graph on this rank alone. Collective."""
        rows, columns, weights = self._triples()
        once = columns < rows
        local = rows[once], columns[once], weights[once], self.sink
        *triples, sink = map(np.concatenate, zip(*self.comm.allgather(local), strict=True))
        places = None if self.places is None else np.concatenate(self.comm.allgather(self.places))
        return Graph(MPI.COMM_SELF, [compress(len(sink), *triples)], NO_RIM, sink, places)

    def assemble(self) -> "scipy.sparse.csr_array":
        """Return this rank's rows of K, with global column numbers."""
        rows, columns, weights = self._triples()
        inner = np.s_[: len(rows) - len(self.rim.rows)]  # Only these links need their transposes.
        first = self.offsets[self.comm.rank]
        diagonal = first + np.arange(self.size)
        values = np.concatenate([-weights, -weights[inner], self.diagonal()])
        i = np.concatenate([rows, columns[inner], diagonal]) - first
        j = np.concatenate([columns, rows[inner], diagonal])
        return scipy.sparse.csr_array((values, (i, j)), (self.size, self.offsets[-1]))

    def _triples(self) -> tuple[NDArray, ...]:
        """Return the global rows, the global columns and the weights of all links, the rim last."""
        first = self.offsets[self.comm.rank]
        triples: list[tuple[Any, ...]] = []
        for links, run in zip(self.parts, self.runs, strict=True):
            start = first + run.start
            triples.append((links.rows() + start, links.columns + start, links.weights))
        triples.append((self.rim.rows + first, self.rim.others, self.rim.weights))
        return tuple(map(np.concatenate, zip(*triples, strict=True)))


def compress(size: int, *triples: NDArray) -> Links:
    """Make the links of `size` unknowns from rows, smaller columns and weights, in any order.

    The weights of one pair of unknowns add up. SciPy's conversion is not used, since it also sorts
    each row, and takes nearly twice as long.
    """
    rows, columns, weights = triples
    pairs = (part.astype(np.uint32, copy=False) for part in (rows, columns))
    starts, columns, weights = _compress(*pairs, weights.astype(np.float32, copy=False), size)
    return Links(starts, columns.copy(), weights.copy())  # The copies free the unused room.


@jit
def _compress(rows: Index, columns: Index, weights: Single, size: int) -> tuple[NDArray, ...]:
    """Sort the links by rows with a counting sort, and then merge the duplicates in each row."""
    starts = np.zeros(size + 2, np.uint32)
    for row in rows:
        starts[row + 2] += 1
    for row in range(size):
        starts[row + 2] += starts[row + 1]
    new_columns = np.empty(len(columns), np.uint32)
    new_weights = np.empty(len(columns), np.float32)
    for k, row in enumerate(rows):
        new_columns[starts[row + 1]] = columns[k]
        new_weights[starts[row + 1]] = weights[k]
        starts[row + 1] += 1
    slot = np.empty(size, np.int64)
    slot[:] = -1  # Where the latest link to each column was stored.
    kept = 0
    begin = 0
    for row in range(size):
        first = kept
        end = starts[row + 1]
        for k in range(begin, end):
            column = new_columns[k]
            if slot[column] >= first:
                new_weights[slot[column]] += new_weights[k]
            else:
                slot[column] = kept
                new_columns[kept] = column
                new_weights[kept] = new_weights[k]
                kept += 1
        begin = end
        starts[row + 1] = kept
    return starts[:-1], new_columns[:kept], new_weights[:kept]


@jit
def _diagonal(links: Links, sink: Array, out: Array) -> None:
    starts, columns, weights = links
    for i in range(len(out)):
        total = sink[i]
        for k in range(starts[i], starts[i + 1]):
            total += weights[k]
            out[columns[k]] += weights[k]
        out[i] = total


@jit
def _apply(links: Links, sink: Array, u: Array, out: Array) -> None:
    starts, columns, weights = links
    for i in range(np.uint64(len(u))):
        here = u[i]
        total = sink[i] * here
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + np.uint64(1)])):
            flow = weights[k] * (here - u[columns[k]])
            total += flow
            out[columns[k]] -= flow
        out[i] = total
