"""Element matrices with links only along their edges, as a cheaper basis for the multigrid.

A node at an interface stores 13 links in 3D, and only 3 after thinning. CG then takes a quarter
more steps, at under half the cost and memory. An element with a weakly held corner keeps all its
links.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import pairs
from ...runtime import threads
from ...runtime.arrays import Single
from ...runtime.compilation import jit, jit_inner
from ...runtime.parallel import sum_over_ranks
from ..cell_matrices import CellMatrices

_WEAK_CORNER = 0.2
"""A corner is weakly held if its diagonal entry is below this fraction of the cell's largest."""
_MIN_EDGE = 0.02
"""An edge gets at least this fraction of the smaller diagonal entry at its ends."""
_MAX_WEAK_CELLS = 0.15
"""If a larger fraction of the cells has a weak corner, the added steps outweigh the gain."""
_SAMPLES = 20_000
"""About this many cells are looked at to estimate that fraction."""
_BATCH = 64


def thinned(matrices: CellMatrices) -> CellMatrices | None:
    """Return the thinned matrices, or None if too many cells have a weak corner. Collective."""
    grid = matrices.grid
    ends = pairs(grid.dim)
    table = matrices.conductance.astype(np.float32, copy=False)
    step = 2 * (matrices.classes.size // _SAMPLES // 2) + 1  # Odd, so as to reach all columns.
    classes = matrices.classes.ravel()[::step]
    sample = table[classes[classes > 0]]
    routes = _routes(grid.dim)
    kept = _thin(ends, routes, sample, np.empty_like(sample))
    weak, total = sum_over_ranks(grid.comm, [kept, len(sample)])
    if weak > _MAX_WEAK_CELLS * total:
        return None
    thin = np.empty_like(table)
    threads.map_rows(lambda rows, out: _thin(ends, routes, rows, out), table, thin)
    return matrices._replace(conductance=thin)


@functools.cache
def _routes(dim: int) -> Single:
    """Return `[pair, edge]`: the share of each link that goes to each edge.

    A diagonal is spread over the edges of the face or the cell that it crosses, so that linear
    functions along the axes keep their energy. Pairs that are not edges get nothing.
    """
    first, second = pairs(dim).T
    apart = first ^ second
    is_edge = np.bitwise_count(apart) == 1
    is_within = ((first[:, None] ^ first) | apart) & ~apart[:, None] == 0
    shares = 0.5 ** (np.bitwise_count(apart).astype(int) - 1)
    return (shares[:, None] * (is_within & is_edge)).astype(np.float32)


@jit
def _thin(ends: NDArray, routes: Single, table: Single, out: Single) -> int:
    """Thin the rows of `table[class, pair]` into `out`. Return how many have kept all their links.

    The rows are transposed in batches, so that the inner loops are vectorised across rows.
    """
    links = np.zeros((len(ends), _BATCH), np.float32)
    thin = np.empty(links.shape, np.float32)
    corner_count = 4 if len(ends) == 6 else 8
    diagonal = np.empty((corner_count, _BATCH), np.float32)
    kept = 0
    for first in range(0, len(table), _BATCH):
        count = min(_BATCH, len(table) - first)
        for i in range(count):
            for pair in range(len(ends)):
                links[pair, i] = table[first + i, pair]
        diagonal[:] = 0
        thin[:] = 0
        for pair in range(len(ends)):
            for end in range(2):
                _add(diagonal[ends[pair, end]], np.float32(1), links[pair])
            for edge in range(len(ends)):
                if routes[pair, edge]:
                    _add(thin[edge], routes[pair, edge], links[pair])
        for edge in range(len(ends)):
            a, b, target = diagonal[ends[edge, 0]], diagonal[ends[edge, 1]], thin[edge]
            for i in range(_BATCH if routes[edge, edge] else 0):
                target[i] = max(target[i], np.float32(_MIN_EDGE) * min(a[i], b[i]))
        for i in range(count):
            least = largest = diagonal[0, i]
            for corner in range(1, len(diagonal)):
                least = min(least, diagonal[corner, i])
                largest = max(largest, diagonal[corner, i])
            is_weak = least < _WEAK_CORNER * largest
            kept += is_weak
            for pair in range(len(ends)):
                out[first + i, pair] = links[pair, i] if is_weak else thin[pair, i]
    return kept


@jit_inner
def _add(target: Single, factor: np.float32, source: Single) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]
