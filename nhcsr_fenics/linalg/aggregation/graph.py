"""A symmetric operator as links between unknowns, in any dimension and over any ranks.

(K u)[i] = sink[i] u[i] + the sum over i's links of weight x (u[i] - u[j]). No diagonal is formed
by subtraction, so a conducting island keeps its weak hold on its surroundings at any contrast.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...runtime import threads
from ...runtime.arrays import Array, Index, Single
from ...runtime.compilation import jit
from ...runtime.mpi import MPI

__all__ = ["Graph", "Links", "Rim", "compress"]


class Links(NamedTuple):
    """The links within a part, each once, in the compressed row of its later unknown."""

    starts: Index
    columns: Index
    weights: Single


class Rim(NamedTuple):
    """The links to other parts: our unknown, the other's global number, and the weight."""

    rows: NDArray[np.int64]
    others: NDArray[np.int64]
    weights: Array


NO_RIM = Rim(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


class Graph:
    """Unknowns are numbered rank after rank. All methods but `each` are collective.

    Args:
        comm: The ranks.
        parts: This rank's unknowns in runs, one for each thread. Each counts its own from 0.
        rim, sink: This rank's.
        places: Each unknown's position on a grid, 21 bits an axis, which guides the coarsening.
            With None, the links alone do.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        parts: Sequence[Links],
        rim: Rim,
        sink: Array,
        places: NDArray | None,
    ) -> None:
        self.comm = comm
        self.parts = parts
        self.firsts = np.cumsum([0, *(len(links.starts) - 1 for links in parts)])
        self.runs = [slice(*pair) for pair in itertools.pairwise(self.firsts.tolist())]
        self.has_rim = comm.size > 1 or len(parts) > 1
        self.rim = rim
        self.sink = sink
        self.places = places
        self.size = len(sink)
        self.offsets = np.cumsum([0, *comm.allgather(self.size)])
        if comm.size > 1:
            # Ghosts are the other ranks' unknowns that the rim reaches. Each rank learns which of
            # its unknowns the others need.
            ghosts, self._ghost_of_link = np.unique(rim.others, return_inverse=True)
            by_owner = np.split(ghosts, np.searchsorted(ghosts, self.offsets[1:-1]))
            requests = comm.alltoall(by_owner)
            self._requested = np.concatenate(requests) - self.offsets[comm.rank]
            self._send_counts = [len(request) for request in requests]
            self._receive_counts = [len(request) for request in by_owner]
            self._ghosts = np.zeros(len(ghosts))

    def each(self, kernel: Callable[..., Any], *vectors: NDArray) -> list:
        """Run a kernel on each part's links, and on its run of some vectors."""
        if len(self.parts) == 1:
            return [kernel(self.parts[0], *vectors)]
        return threads.map_tasks(
            kernel, self.parts, *([x[run] for run in self.runs] for x in vectors)
        )

    def beyond(self, u: Array) -> Array:
        """Fetch u at the far end of each link of the rim."""
        if self.comm.size == 1:
            return u[self.rim.others]
        outgoing = u[self._requested], self._send_counts
        self.comm.Alltoallv(outgoing, (self._ghosts, self._receive_counts))
        return self._ghosts[self._ghost_of_link]

    def apply(self, u: Array, out: Array) -> None:
        """Write K u."""
        self.each(_apply, self.sink, u, out)
        if self.has_rim:
            rows, _, weights = self.rim
            np.add.at(out, rows, weights * (u[rows] - self.beyond(u)))

    def diagonal(self) -> Array:
        diagonal = np.empty(self.size)
        self.each(_diagonal, self.sink, diagonal)
        np.add.at(diagonal, self.rim.rows, self.rim.weights)
        return diagonal

    def gathered(self) -> "Graph":
        """Copy the whole graph to each rank alone."""
        rows, columns, weights = self._triples()
        once = columns < rows
        mine = rows[once], columns[once], weights[once], self.sink
        *triples, sink = map(np.concatenate, zip(*self.comm.allgather(mine), strict=True))
        places = None if self.places is None else np.concatenate(self.comm.allgather(self.places))
        return Graph(MPI.COMM_SELF, [compress(len(sink), *triples)], NO_RIM, sink, places)

    def assemble(self) -> scipy.sparse.csr_array:
        rows, columns, weights = self._triples()
        own = np.s_[: len(rows) - len(self.rim.rows)]
        first = self.offsets[self.comm.rank]
        diagonal = first + np.arange(self.size)
        values = np.concatenate([-weights, -weights[own], self.diagonal()])
        at = np.concatenate([rows, columns[own], diagonal]) - first
        at = at, np.concatenate([columns, rows[own], diagonal])
        return scipy.sparse.csr_array((values, at), (self.size, self.offsets[-1]))

    def _triples(self) -> tuple[NDArray, ...]:
        """List the links and then the rim, by global numbers."""
        first = self.offsets[self.comm.rank]
        found: list[tuple[Any, ...]] = []
        for (starts, columns, weights), start in zip(self.parts, first + self.firsts, strict=False):
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            found.append((rows + start, columns + start, weights))
        found.append((self.rim.rows + first, self.rim.others, self.rim.weights))
        return tuple(map(np.concatenate, zip(*found, strict=True)))


def compress(size: int, *triples: NDArray) -> Links:
    """Make links of rows, lower columns and weights, in any order. Those of one pair add up.

    SciPy's conversion sorts each row too, and takes nearly twice as long.
    """
    rows, columns, weights = triples
    pairs = (part.astype(np.uint32, copy=False) for part in (rows, columns))
    return Links(*_compress(*pairs, weights.astype(np.float32, copy=False), size))


@jit
def _compress(rows: Index, columns: Index, weights: Single, size: int) -> tuple[NDArray, ...]:
    starts = np.zeros(size + 2, np.uint32)
    for row in rows:
        starts[row + 2] += 1
    for row in range(size):
        starts[row + 2] += starts[row + 1]
    to_columns, to_weights = np.empty_like(columns), np.empty_like(weights)
    for k, row in enumerate(rows):
        to_columns[starts[row + 1]] = columns[k]
        to_weights[starts[row + 1]] = weights[k]
        starts[row + 1] += 1
    seen = np.full(size, -1)
    kept = 0
    begin = 0
    for row in range(size):
        first = kept
        end = starts[row + 1]
        for k in range(begin, end):
            column = to_columns[k]
            if seen[column] >= first:
                to_weights[seen[column]] += to_weights[k]
            else:
                seen[column] = kept
                to_columns[kept] = column
                to_weights[kept] = to_weights[k]
                kept += 1
        begin = end
        starts[row + 1] = kept
    return starts[:-1], to_columns[:kept].copy(), to_weights[:kept].copy()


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
