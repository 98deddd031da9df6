"""Piecewise polynomials on regular grids, integrated exactly against those of any other grid.

A function on n equal cells of [0, 1] is held by its values at k Gauss points in each cell.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre

from ..pixel import Array

__all__ = ["Piecewise", "gauss", "hat_integrals", "interpolation", "lagrange", "projection"]

Matrix = scipy.sparse.csr_array


@functools.cache
def gauss(k: int) -> tuple[Array, Array]:
    """Gauss points and weights on [0, 1]."""
    points, weights = legendre.leggauss(k)
    return (points + 1) / 2, weights / 2


def lagrange(nodes: Array, x: Array) -> Array:
    """The Lagrange polynomials of `nodes` at `x`, as `[..., node]`."""
    columns = [
        np.prod((x[..., None] - np.delete(nodes, i)) / (node - np.delete(nodes, i)), axis=-1)
        for i, node in enumerate(nodes)
    ]
    return np.stack(columns, -1)


@functools.lru_cache(maxsize=128)
def projection(n: int, k: int, from_n: int, from_k: int) -> Matrix:
    """The L2 projection onto n cells with k points each, from another such space."""
    # Breakpoints in units of 1 / (n * from_n) are whole, so no sliver comes from rounding.
    breaks = np.union1d(np.arange(n + 1) * from_n, np.arange(from_n + 1) * n)
    start, length = breaks[:-1, None], np.diff(breaks)[:, None]
    points, weights = gauss((k + from_k + 1) // 2)
    to = lagrange(gauss(k)[0], (start % from_n + length * points) / from_n) / gauss(k)[1]
    source = lagrange(gauss(from_k)[0], (start % n + length * points) / n)
    blocks = np.einsum("sq,sqi,sqj->sij", length * weights / from_n, to, source)
    rows, columns = np.broadcast_arrays(
        (start // from_n * k + np.arange(k))[:, :, None],
        (start // n * from_k + np.arange(from_k))[:, None],
    )
    return Matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), (n * k, from_n * from_k))


def interpolation(n: int, positions: Array, degree: int = 1) -> Matrix:
    """From the `degree * n + 1` nodal values on n cells to `positions`, which count in cells."""
    cell = np.minimum(positions.astype(int), n - 1)
    weights = lagrange(np.linspace(0, 1, degree + 1), positions - cell)
    columns = degree * cell[:, None] + np.arange(degree + 1)
    starts = np.arange(len(cell) + 1) * (degree + 1)
    return Matrix((weights.ravel(), columns.ravel(), starts), (len(cell), degree * n + 1))


@functools.lru_cache(maxsize=128)
def hat_integrals(n: int, from_n: int, from_k: int) -> Matrix:
    """From a function's values to its integrals against the n + 1 hat functions on n cells."""
    at_points = interpolation(n, (np.arange(n)[:, None] + gauss(2)[0]).ravel())
    return Matrix(at_points.T @ projection(n, 2, from_n, from_k) / (2 * n))


class Piecewise(NamedTuple):
    """A function on the unit square: `values[y, x]` at k x k Gauss points in each cell."""

    values: Array
    k: int = 1

    def projected(self, cells: tuple[int, int], k: int = 1) -> Array:
        """The L2 projection onto another grid. For k = 1 that is the cell means."""
        ny, nx = (size // self.k for size in self.values.shape)
        return self._apply(projection(cells[1], k, ny, self.k), projection(cells[0], k, nx, self.k))

    def load(self, cells: tuple[int, int], rows: slice = slice(None)) -> Array:
        """The integrals against the Q1 functions of some rows of nodes of a grid."""
        ny, nx = (size // self.k for size in self.values.shape)
        along_y = hat_integrals(cells[1], ny, self.k)
        if rows.indices(cells[1] + 1)[:2] != (0, cells[1] + 1):
            along_y = along_y[rows]
        return self._apply(along_y, hat_integrals(cells[0], nx, self.k))

    def _apply(self, along_y: Matrix, along_x: Matrix) -> Array:
        return along_y @ (along_x @ self.values.T).T
