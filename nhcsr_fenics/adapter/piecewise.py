"""Piecewise polynomials on regular grids, integrated exactly against those of any other grid.

A function on n equal cells of [0, 1] is held by its values at k Gauss points in each cell.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..jit import jit
from ..pixel import Array

__all__ = ["Piecewise", "gauss", "hat_integrals", "interpolation", "lagrange", "projection"]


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
def projection(n: int, k: int, from_n: int, from_k: int) -> csr_array:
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
    return csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (n * k, from_n * from_k))


def interpolation(n: int, positions: Array, degree: int = 1) -> csr_array:
    """From the `degree * n + 1` nodal values on n cells to `positions`, which count in cells."""
    cell = np.minimum(positions.astype(int), n - 1)
    weights = lagrange(np.linspace(0, 1, degree + 1), positions - cell)
    columns = degree * cell[:, None] + np.arange(degree + 1)
    starts = np.arange(len(cell) + 1) * (degree + 1)
    return csr_array((weights.ravel(), columns.ravel(), starts), (len(cell), degree * n + 1))


@functools.lru_cache(maxsize=128)
def hat_integrals(n: int, from_n: int, from_k: int) -> csr_array:
    """From a function's values to its integrals against the n + 1 hat functions on n cells."""
    at_points = interpolation(n, (np.arange(n)[:, None] + gauss(2)[0]).ravel())
    return csr_array(at_points.T @ projection(n, 2, from_n, from_k) / (2 * n))


class Piecewise(NamedTuple):
    """A function on the unit square: `values[y, x]` at k x k Gauss points in each cell."""

    values: Array
    k: int = 1

    def projected(self, cells: tuple[int, int], k: int = 1, rows: range | None = None) -> Array:
        """The L2 projection onto another grid, or some rows of it. For k = 1, the cell means."""
        rows = range(cells[1]) if rows is None else rows
        shape, (ny, nx) = (k * len(rows), k * cells[0]), self._cells
        if self.values.size == 1:
            return np.full(shape, self.values.item())
        along_y, along_x = projection(cells[1], k, ny, self.k), projection(cells[0], k, nx, self.k)
        self._add(along_y, along_x, k * rows.start, out := np.zeros(shape))
        return out

    def load(self, cells: tuple[int, int]) -> Array:
        """The integrals against the Q1 functions of a grid, `[y + 1, x + 1]`."""
        out = np.zeros((cells[1] + 1, cells[0] + 1))
        self.add_load(cells, 0, out)
        return out

    def add_load(self, cells: tuple[int, int], first_row: int, out: Array) -> None:
        """Add the load on some rows of nodes to `out`, with no other array of that size."""
        ny, nx = self._cells
        self._add(
            hat_integrals(cells[1], ny, self.k), hat_integrals(cells[0], nx, self.k), first_row, out
        )

    @property
    def _cells(self) -> tuple[int, int]:
        return len(self.values) // self.k, self.values.shape[1] // self.k

    def _add(self, along_y: csr_array, along_x: csr_array, first_row: int, out: Array) -> None:
        """out += some rows of along_y @ values @ along_x.T"""
        if len(out):
            starts = along_y.indptr[first_row : first_row + len(out) + 1]
            used = along_y.indices[starts[0] : starts[-1]]
            low, high = used.min(), used.max() + 1
            values = np.ascontiguousarray(self.values[low:high], np.float64)
            rows = _along_rows(along_x.indptr, along_x.indices, along_x.data, values)
            _combine(starts, along_y.indices - low, along_y.data, rows, out)


@jit
def _along_rows(starts: NDArray, indices: NDArray, weights: Array, values: Array) -> Array:
    """values @ (a CSR matrix).T"""
    out = np.empty((len(values), len(starts) - 1))
    for j, row in enumerate(values):
        for i in range(out.shape[1]):
            total = 0.0
            for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                total += weights[entry] * row[np.uint64(indices[entry])]
            out[j, i] = total
    return out


@jit
def _combine(starts: NDArray, indices: NDArray, weights: Array, rows: Array, out: Array) -> None:
    """out += (a CSR matrix) @ rows."""
    for j in range(len(out)):
        for entry in range(starts[j], starts[j + 1]):
            weight, source, target = weights[entry], rows[indices[entry]], out[j]
            for i in range(len(target)):
                target[i] += weight * source[i]
