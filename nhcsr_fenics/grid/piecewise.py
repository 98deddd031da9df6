"""Piecewise polynomials on regular grids, integrated exactly against those of any other grid.

Along one axis, a polynomial of degree k - 1 on each of n equal cells of [0, 1] is held by its
values at the k Gauss points of each cell. In 2D and 3D the space is the tensor product of those.
So every operation is one sparse matrix for each axis, which `transformed` applies.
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


@functools.cache
def gauss(k: int) -> tuple[Array, Array]:
    """Return the k points and weights of the Gauss-Legendre rule on [0, 1]."""
    points, weights = legendre.leggauss(k)
    return (points + 1) / 2, weights / 2


def gauss_points(cells: range, k: int) -> Array:
    """List the positions of the k Gauss points of each of some cells, in cell widths."""
    return (np.array(cells)[:, None] + gauss(k)[0]).ravel()


def _lagrange(nodes: Array, x: Array) -> Array:
    """Evaluate the Lagrange polynomials of `nodes` at `x`, as `[..., node]`."""
    columns = []
    for i, node in enumerate(nodes):
        others = np.delete(nodes, i)
        columns.append(np.prod((x[..., None] - others) / (node - others), axis=-1))
    return np.stack(columns, -1)


def _evaluation(n: int, nodes: Array, stride: int, positions: Array) -> csr_array:
    """Return the matrix that evaluates a piecewise polynomial from its values at nodes.

    Args:
        n: The number of cells.
        nodes: The nodes within one cell, in [0, 1].
        stride: How many values each further cell adds. Continuous elements share their ends.
        positions: Where to evaluate, in cell widths.
    """
    cell = (positions + 1e-9).astype(int).clip(0, n - 1)
    weights = _lagrange(nodes, positions - cell)
    columns = stride * cell[:, None] + np.arange(len(nodes))
    starts = np.arange(len(cell) + 1) * len(nodes)
    shape = len(cell), stride * (n - 1) + len(nodes)
    return csr_array((weights.ravel(), columns.ravel(), starts), shape)


def interpolation(n: int, positions: Array, degree: int = 1) -> csr_array:
    """Return the matrix that evaluates continuous Lagrange elements from their nodal values.

    Args:
        n: The number of cells.
        positions: Where to evaluate, in cell widths.
        degree: The degree of the elements, which have `degree * n + 1` equally spaced nodes.
    """
    return _evaluation(n, np.linspace(0, 1, degree + 1), degree, positions)


@functools.lru_cache(maxsize=128)
def projection(n: int, k: int, from_n: int, from_k: int) -> csr_array:
    """Return the matrix of the L2 projection between two piecewise polynomial spaces on [0, 1].

    The integrals are exact, since they are taken over the intervals that both grids cut [0, 1]
    into. The Gauss points make the mass matrix diagonal, so no system has to be solved.

    Args:
        n: The number of cells of the target space.
        k: Its Gauss points in each cell.
        from_n: The number of cells of the source space.
        from_k: Its Gauss points in each cell.
    """
    # In units of 1 / (n * from_n) all breakpoints are integers, so rounding creates no slivers.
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
    """Return the matrix from a function's values to its integrals against n + 1 hat functions."""
    at_points = interpolation(n, gauss_points(range(n), 2))
    return csr_array(at_points.T @ projection(n, 2, from_n, from_k) / (2 * n))


class Rows:
    """One rank's rows of a larger array. Slicing it gives zeros for all the other rows.

    Args:
        values: The rows that are stored.
        first: The index of the first of them in the larger array.
        total: The number of rows of the larger array.
    """

    def __init__(self, values: Array, first: int, total: int) -> None:
        self.values = values
        self.first = first
        self.shape = (total, *values.shape[1:])

    def __getitem__(self, rows: slice) -> Array:
        index = np.arange(rows.start, rows.stop) - self.first
        is_stored = (index >= 0) & (index < len(self.values))
        if is_stored.all():
            return self.values[rows.start - self.first : rows.stop - self.first]
        out = np.zeros((len(index), *self.shape[1:]))
        out[is_stored] = self.values[index[is_stored]]
        return out


Readable = Array | Image | Rows
"""Anything that has a shape, and from which a slice of rows can be taken."""


def transformed(
    matrices: Sequence[csr_array], values: Readable, first_row: int = 0, out: Array | None = None
) -> Array:
    """Apply the tensor product of some matrices, in blocks of rows so that memory stays bounded.

    Args:
        matrices: One matrix for each axis of `values`.
        values: The array to transform. Only the rows that the result needs are read.
        first_row: The row of the whole product that `out` starts at.
        out: An array that those rows of the product are added to. With None, the whole product is
            returned in a new array.
    """
    first, *others = matrices
    total = np.zeros([matrix.shape[0] for matrix in matrices]) if out is None else out
    rows_read = max(1, first.shape[1] // max(first.shape[0], 1))
    row_size = max(rows_read * math.prod(values.shape[1:]), math.prod(total.shape[1:]))

    def add(rows: range) -> None:
        starts = first.indptr[first_row + rows.start : first_row + rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        used = first.indices[entries]
        part = np.asarray(values[used.min() : used.max() + 1], np.float64)
        for axis, matrix in enumerate(others[:-1], 1):
            part = _along_first_axis(matrix, part.swapaxes(0, axis)).swapaxes(0, axis)
        if others:
            part = _along_last_axis(others[-1], part)
        block = csr_array((first.data[entries], used - used.min(), starts - starts[0]))
        total[rows.start : rows.stop] += _along_first_axis(block, part)

    runs = threads.split_rows(range(len(total)), row_size / 4)
    threads.map_tasks(add, [rows for run in runs for rows in blocks(run, row_size)])
    return total


def _along_first_axis(matrix: csr_array, values: Array) -> Array:
    """Apply a matrix along an array's first axis."""
    product = matrix @ values.reshape(len(values), -1)
    return product.reshape(len(product), *values.shape[1:])


def _along_last_axis(matrix: csr_array, values: Array) -> Array:
    """Apply a matrix along an array's last axis, for which SciPy would transpose it twice."""
    lines = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
    out = np.empty((len(lines), matrix.shape[0]))
    starts = matrix.indptr.astype(np.uint32)
    _multiply_lines(starts, matrix.indices.astype(np.uint32), matrix.data.astype(float), lines, out)
    return out.reshape(*values.shape[:-1], -1)


@jit
def _multiply_lines(starts: Index, columns: Index, data: Array, lines: Array, out: Array) -> None:
    """Multiply each row of `lines` by the CSR matrix that the first three arguments make up."""
    for line in range(len(lines)):
        source = lines[line]
        for i in range(out.shape[1]):
            total = 0.0
            for k in range(starts[i], starts[i + 1]):
                total += data[k] * source[columns[k]]
            out[line, i] = total


class Piecewise(NamedTuple):
    """A function on the unit box that is a polynomial on each cell of a regular grid.

    Attributes:
        values: The values at the Gauss points, `[k * cells along each axis]`. If they are `Rows`,
            this is one rank's part, and the function is the sum of all ranks' parts.
        k: The number of Gauss points along each axis of a cell. With 1, each cell has one value.
    """

    values: Readable
    k: int = 1

    @classmethod
    def constant(cls, value: float, dim: int) -> "Piecewise":
        return cls(np.full((1,) * dim, value))

    @classmethod
    def of_rows(cls, grid: Grid, values: Array, k: int = 1) -> "Piecewise":
        """Make this rank's part of a function.

        Args:
            grid: The grid that the function is piecewise on.
            values: The values at the Gauss points of this rank's cells.
            k: The number of Gauss points along each axis of a cell.
        """
        return cls(Rows(values, k * grid.rows.start, k * grid.cells[0]), k)

    @property
    def level(self) -> float | None:
        """The value if the function is stored as a single constant, and otherwise None."""
        if isinstance(self.values, np.ndarray) and self.values.size == 1:
            return float(self.values.item())
        return None

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(n // self.k for n in self.values.shape)

    @property
    def contents(self) -> tuple:
        """What defines this rank's part of the function, by which two terms can be compared."""
        if isinstance(self.values, Rows):
            return self.k, self.values.values
        return self.k, self.values[...]

    def scaled(self, factor: float) -> "Piecewise":
        values = self.values
        if isinstance(values, Image):
            return Piecewise(values.mapped(lambda part: factor * part), self.k)
        if isinstance(values, Rows):
            return Piecewise(Rows(factor * values.values, values.first, values.shape[0]), self.k)
        return Piecewise(factor * values, self.k)

    def at(self, axes: Axes) -> Array:
        """Evaluate on a lattice, or at `Scattered` points."""
        nodes = gauss(self.k)[0]
        by_axis = zip(self.cells, axes, strict=True)
        matrices = [_evaluation(n, nodes, self.k, x * n) for n, x in by_axis]
        if not isinstance(axes, Scattered):
            return transformed(matrices, self.values)
        values = self.values
        if isinstance(values, Rows):
            values = values[0 : values.shape[0]]
        # Each row of a matrix has k entries. Every choice of one for each axis is one term.
        total = np.zeros(len(axes[0]))
        for entry in np.ndindex((self.k,) * len(axes)):
            parts = list(zip(matrices, entry, strict=True))
            index = tuple(matrix.indices[k :: self.k] for matrix, k in parts)
            total += math.prod(matrix.data[k :: self.k] for matrix, k in parts) * values[index]
        return total

    def derivative(self, axis: int) -> "Piecewise":
        """Differentiate within each cell, along an axis of the unit box."""
        powers = np.vander(gauss(self.k)[0], increasing=True)
        slopes = np.pad(powers[:, :-1] * np.arange(1, self.k), [(0, 0), (1, 0)])
        lines = np.moveaxis(np.asarray(self.values), axis, -1)
        rates = lines.reshape(-1, self.k) @ (slopes @ np.linalg.inv(powers)).T * self.cells[axis]
        return Piecewise(np.moveaxis(rates.reshape(lines.shape), -1, axis), self.k)

    def projected(self, cells: tuple[int, ...], k: int = 1, rows: range | None = None) -> Array:
        """Project in L2 onto another grid, and return the values at its Gauss points.

        Args:
            cells: The numbers of cells of the other grid.
            k: The Gauss points along each axis of its cells. With 1, the result is the cell means.
            rows: The rows of cells to compute, or None for all.
        """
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
        """Integrate the function against every Q1 hat function of a grid.

        Args:
            cells: The numbers of cells of that grid.
            first_row: The row of nodes that `out` starts at.
            out: Some rows of nodes, which the integrals are added to. With None, a new array over
                all nodes is returned.
        """
        matrices = [_hat_integrals(n, m, self.k) for n, m in zip(cells, self.cells, strict=True)]
        return transformed(matrices, self.values, first_row, out)

    def add_load(self, grid: Grid, b: Array) -> None:
        """Add this rank's part of the `load` to the field b, which then needs `Grid.fold`."""
        if grid.rows:
            nodes = grid.covered if isinstance(self.values, Rows) else grid.inner
            self.load(grid.cells, grid.rows.start, b[nodes])
