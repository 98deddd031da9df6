"""Piecewise polynomials on regular grids, integrated exactly against those of any other grid.

A function on n equal cells of [0, 1] is held by its values at k Gauss points in each cell.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ..image import Image, blocks
from ..jit import jit
from ..pixel import Array
from .grid import Grid

__all__ = [
    "Piecewise",
    "Readable",
    "Rows",
    "gauss",
    "gauss_points",
    "interpolation",
    "lagrange",
    "transformed",
]


@functools.cache
def gauss(k: int) -> tuple[Array, Array]:
    """Gauss points and weights on [0, 1]."""
    points, weights = legendre.leggauss(k)
    return (points + 1) / 2, weights / 2


def gauss_points(n: int, k: int, cells: range | None = None) -> Array:
    """The k Gauss points of each of n cells of [0, 1], or of some of them."""
    return (np.array(range(n) if cells is None else cells)[:, None] + gauss(k)[0]).ravel() / n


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


def sampling(n: int, k: int, positions: Array) -> csr_array:
    """From k Gauss values on each of n cells to `positions` in [0, 1]."""
    cell = (positions * n + 1e-9).astype(int).clip(0, n - 1)
    weights = lagrange(gauss(k)[0], positions * n - cell)
    columns = k * cell[:, None] + np.arange(k)
    starts = np.arange(len(cell) + 1) * k
    return csr_array((weights.ravel(), columns.ravel(), starts), (len(cell), k * n))


class Rows:
    """Some rows of an array, from `first` on. All others of its `total` read as zero."""

    def __init__(self, values: Array, first: int, total: int) -> None:
        self.values, self.first, self.shape = values, first, (total, *values.shape[1:])

    def __getitem__(self, rows: slice) -> Array:
        start, stop, count = rows.start - self.first, rows.stop - self.first, len(self.values)
        if start >= 0 and stop <= count:
            return self.values[start:stop]
        index = np.arange(start, stop)
        out, held = np.zeros((len(index), *self.shape[1:])), (index >= 0) & (index < count)
        out[held] = self.values[index[held]]
        return out


Readable = Array | Image | Rows


def transform(matrices: Sequence[csr_array], values: Readable, first_row: int, out: Array) -> Array:
    """Add to `out` some rows of `values` with one matrix applied along each axis."""
    first, *others = matrices
    gain = max(1, first.shape[1] // first.shape[0])
    size = max(gain * math.prod(values.shape[1:]), math.prod(out.shape[1:]))
    for rows in blocks(range(len(out)), size):
        starts = first.indptr[first_row + rows.start : first_row + rows.stop + 1]
        used = first.indices[starts[0] : starts[-1]]
        low, target = used.min(), out[rows.start : rows.stop]
        part = np.ascontiguousarray(values[low : used.max() + 1], np.float64)
        if others:
            last = others[-1]
            lines = _along_rows(
                last.indptr, last.indices, last.data, part.reshape(-1, last.shape[1])
            )
            part = lines.reshape(*part.shape[:-1], -1)
        if len(others) == 2:
            middle, planes = others[0], np.zeros((len(part), *out.shape[1:]))
            for plane, result in zip(part, planes, strict=True):
                _combine(middle.indptr, middle.indices, middle.data, plane, result)
            part = planes
        flat = target if target.ndim == 2 else np.zeros((len(rows), target[0].size))
        _combine(starts, first.indices - low, first.data, part.reshape(len(part), -1), flat)
        if flat is not target:
            target += flat.reshape(target.shape)
    return out


def transformed(matrices: Sequence[csr_array], values: Readable) -> Array:
    return transform(matrices, values, 0, np.zeros([matrix.shape[0] for matrix in matrices]))


class Piecewise(NamedTuple):
    """A function on the unit square or cube: `values` at k Gauss points a cell along each axis.

    Where the values are a rank's `Rows`, the function is the sum of the ranks' parts.
    Grids are given by their cells as (x, y, z).
    """

    values: Readable
    k: int = 1

    @classmethod
    def constant(cls, value: float, dim: int) -> "Piecewise":
        return cls(np.full((1,) * dim, value))

    @property
    def level(self) -> float | None:
        """The value, if this is a constant."""
        whole = isinstance(self.values, np.ndarray) and self.values.size == 1
        return float(self.values[0:1].item()) if whole else None

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(n // self.k for n in self.values.shape[::-1])

    def scaled(self, factor: float) -> "Piecewise":
        values = self.values
        if isinstance(values, Image):
            return Piecewise(values.mapped(lambda part: factor * part), self.k)
        if isinstance(values, Rows):
            return Piecewise(Rows(factor * values.values, values.first, values.shape[0]), self.k)
        return Piecewise(factor * values, self.k)

    def at(self, axes: Sequence[Array]) -> Array:
        """The values on a lattice of positions, given along each array axis."""
        along = zip(self.cells[::-1], axes, strict=True)
        return transformed([sampling(n, self.k, x) for n, x in along], self.values)

    def projected(self, cells: tuple[int, ...], k: int = 1, rows: range | None = None) -> Array:
        """The L2 projection onto another grid, or some rows of it. For k = 1, the cell means."""
        rows = range(cells[-1]) if rows is None else rows
        shape = k * len(rows), *(k * n for n in cells[-2::-1])
        if self.level is not None:
            return np.full(shape, self.level)
        along = [projection(n, k, m, self.k) for n, m in zip(cells, self.cells, strict=True)]
        return transform(along[::-1], self.values, k * rows.start, np.zeros(shape))

    def load(self, cells: tuple[int, ...]) -> Array:
        """The integrals against the Q1 functions of a grid, on all its nodes."""
        return self.load_rows(cells, 0, np.zeros([n + 1 for n in cells[::-1]]))

    def load_rows(self, cells: tuple[int, ...], first_row: int, out: Array) -> Array:
        """Add the load on some rows of nodes to `out`, with no other array of that size."""
        along = [hat_integrals(n, m, self.k) for n, m in zip(cells, self.cells, strict=True)]
        return transform(along[::-1], self.values, first_row, out)

    def add_load(self, grid: Grid, b: Array) -> None:
        """Add this rank's part of the load to a field, which must then be folded."""
        part = grid.covered if isinstance(self.values, Rows) else grid.inner
        self.load_rows(grid.cells, grid.strips.start, b[part][: len(b[part]) * bool(grid.shape[0])])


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
