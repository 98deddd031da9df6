"""Elements with links along their edges only, for multigrid to work on in place of the true ones.

A node at an interface has 13 links in 3D, and then has 3. That takes a quarter more steps, at under
half the cost and memory. An element with a weakly held corner keeps all its links.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import pairs
from ...runtime import threads
from ...runtime.arrays import Single
from ...runtime.compilation import jit
from ...runtime.parallel import sum_over_ranks
from ..cell_matrices import CellMatrices

__all__ = ["thinned"]

_WEAK = 0.2
"""A corner is weakly held if its diagonal is below this part of the largest."""
_LEAST = 0.02
"""An edge keeps this part of the smaller diagonal at its ends."""
_RAGGED = 0.15
"""If more of the cells have a weak corner, the steps that thinning adds outweigh its gain."""
_SAMPLES = 20_000


def thinned(matrices: CellMatrices) -> CellMatrices | None:
    """Return the stand-ins, unless the medium is too ragged for them. Collective."""
    grid = matrices.grid
    ends = pairs(grid.dim)
    table = matrices.conductance.astype(np.float32, copy=False)
    step = 2 * (matrices.classes.size // _SAMPLES // 2) + 1
    classes = matrices.classes.ravel()[::step]
    sample = table[classes[classes > 0]]
    routes = _routes(grid.dim)
    kept = _thin(ends, routes, sample, np.empty_like(sample))
    weak, total = sum_over_ranks(grid.comm, [kept, len(sample)])
    if weak > _RAGGED * total:
        return None
    thin = np.empty_like(table)
    threads.map_rows(lambda rows, out: _thin(ends, routes, rows, out), table, thin)
    return matrices._replace(conductance=thin)


@functools.cache
def _routes(dim: int) -> Single:
    """Return `[pair, pair]`: each link's part on each edge of the face or cell that it crosses."""
    first, second = pairs(dim).T
    apart = first ^ second
    is_edge = np.bitwise_count(apart) == 1
    is_within = ((first[:, None] ^ first) | apart) & ~apart[:, None] == 0
    shares = 0.5 ** (np.bitwise_count(apart).astype(int) - 1)
    return (shares[:, None] * (is_within & is_edge)).astype(np.float32)


@jit
def _thin(ends: NDArray, routes: Single, table: Single, out: Single) -> int:
    """Thin some rows, in batches that lie side by side. Return the number of those that stay."""
    links = np.zeros((len(ends), 64), np.float32)
    thin = np.empty_like(links)
    diagonal = np.empty((ends.max() + 1, 64), np.float32)
    kept = 0
    for first in range(0, len(table), 64):
        count = min(64, len(table) - first)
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
            for i in range(64 if routes[edge, edge] else 0):
                target[i] = max(target[i], np.float32(_LEAST) * min(a[i], b[i]))
        for i in range(count):
            least = largest = diagonal[0, i]
            for corner in range(1, len(diagonal)):
                least = min(least, diagonal[corner, i])
                largest = max(largest, diagonal[corner, i])
            is_weak = least < _WEAK * largest
            kept += is_weak
            for pair in range(len(ends)):
                out[first + i, pair] = links[pair, i] if is_weak else thin[pair, i]
    return kept


@jit
def _add(target: Single, factor: np.float32, source: Single) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]
