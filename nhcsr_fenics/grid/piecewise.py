"""Piecewise polynomials on regular grids, integrated exactly against those of any other grid.

A function on n equal cells of [0, 1] is held by its values at k Gauss points in each cell.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from ..media.image import Image, blocks
from ..runtime import threads
from ..runtime.arrays import Array, Index
from ..runtime.compilation import jit
from .box import Axes, Scattered
from .grid import Grid

__all__ = [
    "Piecewise",
    "Readable",
    "Rows",
    "gauss",
    "gauss_points",
    "interpolation",
    "projection",
    "transformed",
]


@functools.cache
def gauss(k: int) -> tuple[Array, Array]:
    """Return k Gauss points and weights on [0, 1]."""
    points, weights = legendre.leggauss(k)
    return (points + 1) / 2, weights / 2


def gauss_points(cells: range, k: int) -> Array:
    """List the k Gauss points of each of some cells, counted in cells."""
    return (np.array(cells)[:, None] + gauss(k)[0]).ravel()


def _lagrange(nodes: Array, x: Array) -> Array:
    """Evaluate the Lagrange polynomials of `nodes` at `x`, as `[..., node]`."""
    columns = []
    for i, node in enumerate(nodes):
        others = np.delete(nodes, i)
        columns.append(np.prod((x[..., None] - others) / (node - others), axis=-1))
    return np.stack(columns, -1)


def _evaluation(n: int, nodes: Array, stride: int, positions: Array) -> csr_array:
    """Map values at `nodes` in each of n cells, `stride` new ones a cell, to `positions`."""
    cell = (positions + 1e-9).astype(int).clip(0, n - 1)
    weights = _lagrange(nodes, positions - cell)
    columns = stride * cell[:, None] + np.arange(len(nodes))
    starts = np.arange(len(cell) + 1) * len(nodes)
    shape = len(cell), stride * (n - 1) + len(nodes)
    return csr_array((weights.ravel(), columns.ravel(), starts), shape)


def interpolation(n: int, positions: Array, degree: int = 1) -> csr_array:
    """Map the `degree * n + 1` nodal values on n cells to `positions`, which count in cells."""
    return _evaluation(n, np.linspace(0, 1, degree + 1), degree, positions)


@functools.lru_cache(maxsize=128)
def projection(n: int, k: int, from_n: int, from_k: int) -> csr_array:
    """Project in L2 onto n cells with k points each, from another such space."""
    # Breakpoints in units of 1 / (n * from_n) are whole, so no sliver comes from rounding.
    breaks = np.union1d(np.arange(n + 1) * from_n, np.arange(from_n + 1) * n)
    start = breaks[:-1, None]
    length = np.diff(breaks)[:, None]
    points, weights = gauss((k + from_k + 1) // 2)
    target = _lagrange(gauss(k)[0], (start % from_n + length * points) / from_n) / gauss(k)[1]
    source = _lagrange(gauss(from_k)[0], (start % n + length * points) / n)
    entries = np.einsum("sq,sqi,sqj->sij", length * weights / from_n, target, source)
    rows = (start // from_n * k + np.arange(k))[:, :, None]
    columns = (start // n * from_k + np.arange(from_k))[:, None]
    rows, columns = np.broadcast_arrays(rows, columns)
    return csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (n * k, from_n * from_k))


@functools.lru_cache(maxsize=128)
def _hat_integrals(n: int, from_n: int, from_k: int) -> csr_array:
    """Map a function's values to its integrals against the n + 1 hat functions on n cells."""
    at_points = interpolation(n, gauss_points(range(n), 2))
    return csr_array(at_points.T @ projection(n, 2, from_n, from_k) / (2 * n))


class Rows:
    """Some rows of an array, from `first` on. All others of its `total` read as zero."""

    def __init__(self, values: Array, first: int, total: int) -> None:
        self.values = values
        self.first = first
        self.shape = (total, *values.shape[1:])

    def __getitem__(self, rows: slice) -> Array:
        index = np.arange(rows.start, rows.stop) - self.first
        held = (index >= 0) & (index < len(self.values))
        if held.all():
            return self.values[rows.start - self.first : rows.stop - self.first]
        out = np.zeros((len(index), *self.shape[1:]))
        out[held] = self.values[index[held]]
        return out


Readable = Array | Image | Rows


def transformed(
    matrices: Sequence[csr_array], values: Readable, first_row: int = 0, out: Array | None = None
) -> Array:
    """Apply one matrix along each axis. With `out`, add its rows from `first_row` on to that."""
    first, *others = matrices
    if out is None:
        out = np.zeros([matrix.shape[0] for matrix in matrices])
    rows_read = max(1, first.shape[1] // max(first.shape[0], 1))
    row_size = max(rows_read * math.prod(values.shape[1:]), math.prod(out.shape[1:]))
    total = out

    def add(rows: range) -> None:
        starts = first.indptr[first_row + rows.start : first_row + rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        used = first.indices[entries]
        part = np.asarray(values[used.min() : used.max() + 1], np.float64)
        for axis, matrix in enumerate(others[:-1], 1):
            part = _applied(matrix, part.swapaxes(0, axis)).swapaxes(0, axis)
        if others:
            part = _applied_along_x(others[-1], part)
        block = csr_array((first.data[entries], used - used.min(), starts - starts[0]))
        total[rows.start : rows.stop] += _applied(block, part)

    runs = threads.split_rows(range(len(out)), row_size / 4)
    threads.map_tasks(add, [rows for run in runs for rows in blocks(run, row_size)])
    return out


def _applied(matrix: csr_array, values: Array) -> Array:
    product = matrix @ values.reshape(len(values), -1)
    return product.reshape(len(product), *values.shape[1:])


def _applied_along_x(matrix: csr_array, values: Array) -> Array:
    """Apply a matrix along the last axis, for which SciPy would transpose the array twice."""
    lines = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
    out = np.empty((len(lines), matrix.shape[0]))
    indices = (each.astype(np.uint32) for each in (matrix.indptr, matrix.indices))
    _multiply_lines(*indices, matrix.data.astype(float), lines, out)
    return out.reshape(*values.shape[:-1], -1)


@jit
def _multiply_lines(
    starts: Index, columns: Index, entries: Array, lines: Array, out: Array
) -> None:
    for line in range(len(lines)):
        source = lines[line]
        for i in range(out.shape[1]):
            total = 0.0
            for k in range(starts[i], starts[i + 1]):
                total += entries[k] * source[columns[k]]
            out[line, i] = total


class Piecewise(NamedTuple):
    """A function on the unit square or cube: `values` at k Gauss points a cell along each axis.

    Where the values are a rank's `Rows`, the function is the sum of the ranks' parts.
    """

    values: Readable
    k: int = 1

    @classmethod
    def constant(cls, value: float, dim: int) -> "Piecewise":
        return cls(np.full((1,) * dim, value))

    @classmethod
    def of_rows(cls, grid: Grid, values: Array, k: int = 1) -> "Piecewise":
        """Take this rank's part from values on its own cells of a grid."""
        return cls(Rows(values, k * grid.rows.start, k * grid.cells[0]), k)

    @property
    def level(self) -> float | None:
        """The value, if this is a constant."""
        if isinstance(self.values, np.ndarray) and self.values.size == 1:
            return float(self.values.item())
        return None

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(n // self.k for n in self.values.shape)

    @property
    def contents(self) -> tuple:
        """What this rank holds of the function."""
        return self.k, self.values.values if isinstance(self.values, Rows) else self.values[...]

    def scaled(self, factor: float) -> "Piecewise":
        values = self.values
        if isinstance(values, Image):
            return Piecewise(values.mapped(lambda part: factor * part), self.k)
        if isinstance(values, Rows):
            return Piecewise(Rows(factor * values.values, values.first, values.shape[0]), self.k)
        return Piecewise(factor * values, self.k)

    def at(self, axes: Axes) -> Array:
        """Evaluate on a lattice, or at single points."""
        nodes = gauss(self.k)[0]
        each = zip(self.cells, axes, strict=True)
        matrices = [_evaluation(n, nodes, self.k, x * n) for n, x in each]
        if not isinstance(axes, Scattered):
            return transformed(matrices, self.values)
        values = self.values
        if isinstance(values, Rows):
            values = values[0 : values.shape[0]]
        total = np.zeros(len(axes[0]))
        for entry in np.ndindex((self.k,) * len(axes)):
            parts = list(zip(matrices, entry, strict=True))
            index = tuple(matrix.indices[k :: self.k] for matrix, k in parts)
            total += math.prod(matrix.data[k :: self.k] for matrix, k in parts) * values[index]
        return total

    def derivative(self, axis: int) -> "Piecewise":
        """Differentiate within each cell."""
        nodes = gauss(self.k)[0]
        powers = np.vander(nodes, increasing=True)
        slopes = np.pad(powers[:, :-1] * np.arange(1, self.k), [(0, 0), (1, 0)])
        lines = np.moveaxis(np.asarray(self.values), axis, -1)
        found = lines.reshape(-1, self.k) @ (slopes @ np.linalg.inv(powers)).T * self.cells[axis]
        return Piecewise(np.moveaxis(found.reshape(lines.shape), -1, axis), self.k)

    def projected(self, cells: tuple[int, ...], k: int = 1, rows: range | None = None) -> Array:
        """Project in L2 onto other cells, or onto some rows of them. k = 1 gives the cell means."""
        if rows is None:
            rows = range(cells[0])
        shape = k * len(rows), *(k * n for n in cells[1:])
        if self.level is not None:
            return np.full(shape, self.level)
        if k == self.k and tuple(cells) == self.cells:
            return np.array(self.values[k * rows.start : k * rows.stop], np.float64)
        matrices = [projection(n, k, m, self.k) for n, m in zip(cells, self.cells, strict=True)]
        return transformed(matrices, self.values, k * rows.start, np.zeros(shape))

    def load(self, cells: tuple[int, ...], first_row: int = 0, out: Array | None = None) -> Array:
        """Integrate against the Q1 functions on those cells. The rest is as for `transformed`."""
        matrices = [_hat_integrals(n, m, self.k) for n, m in zip(cells, self.cells, strict=True)]
        return transformed(matrices, self.values, first_row, out)

    def add_load(self, grid: Grid, b: Array) -> None:
        """Add this rank's part of the load to a field, which must then be folded."""
        if grid.rows:
            nodes = grid.covered if isinstance(self.values, Rows) else grid.inner
            self.load(grid.cells, grid.rows.start, b[nodes])
