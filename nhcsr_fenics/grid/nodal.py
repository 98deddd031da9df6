"""Q1 functions, which are given by their values at the nodes of a grid."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime import threads
from ..runtime.arrays import Array, strides
from ..runtime.compilation import jit
from .box import Axes, Scattered
from .cell import corners
from .grid import Grid
from .interpolation import between, spread
from .piecewise import Piecewise, gauss_points


@dataclass(eq=False)
class CellMeans:
    """The means of a function and of its gradient over this rank's cells of a grid.

    Attributes:
        grid: The grid.
        values: `[1 + dim, *cells]`: the means of u, and then those of its derivative along each
            axis of the unit box.
    """

    grid: Grid
    values: Array


@dataclass
class NodalField:
    """A Q1 function on a grid, optionally with more accurate cell means.

    Attributes:
        grid: The grid.
        values: A field of the grid, which is up to date on all nodes of this rank's cells.
        means: The cell means of the exact solution that the field stands for, or None. They are
            kept apart because, at a singular corner, no nodal value gives the right mean gradient
            to all cells around it.
    """

    grid: Grid
    values: Array
    means: CellMeans | None = None

    def at(self, axes: Axes, derivative: int | None = None) -> Array:
        """Evaluate the function, or its derivative along an axis, within this rank's cells."""
        grid = self.grid
        values = self.values[grid.covered]
        if isinstance(axes, Scattered):
            x = np.empty((len(axes[0]), grid.dim))
            for column, coordinates, count in zip(x.T, axes, grid.cells, strict=True):
                np.multiply(coordinates, count, out=column)
            x[:, 0] -= grid.rows.start
            out = np.empty(len(x))
            steps = strides(grid.padded)
            slope = -1 if derivative is None else derivative
            frame = self.values.ravel()[steps.sum() :], values.shape, tuple(steps), slope
            threads.map_rows(functools.partial(_interpolate, *frame), x, out)
            return out if derivative is None else out * grid.cells[derivative]
        at = self._positions(axes, derivative)
        if derivative is not None:
            values = np.diff(values, axis=derivative) * grid.cells[derivative]
        return between(values, at)

    def add_at(self, axes: Axes, weights: Array, derivative: int | None = None) -> None:
        """Do the transpose of `at`, and add the result to the values, which then need a `fold`.

        Args:
            axes: Points within this rank's cells.
            weights: One for each point.
            derivative: The axis along which the function is differentiated, if any.
        """
        if not weights.size:
            return
        at = self._positions(axes, derivative)
        first = max(int(at[0].min()) - 1, 0)
        at[0] = at[0] - first
        rows = self.values[self.grid.covered][first : first + int(at[0].max()) + 2]
        shape = [n - (axis == derivative) for axis, n in enumerate(rows.shape)]
        load = spread(weights, at, shape, isinstance(axes, Scattered))
        if derivative is not None:
            load = -self.grid.cells[derivative] * np.diff(load, 1, derivative, 0, 0)
        rows += load

    def means_on(self, grid: Grid) -> Array:
        """Average u and its gradient over the cells of a grid that the field's grid refines.

        Returns:
            `[1 + dim, *cells]`, as in `CellMeans`.
        """
        means = self.means
        if means is None:
            return np.array([self._q1_means(grid, axis) for axis in (None, *range(grid.dim))])
        if means.grid.cells == grid.cells:
            return means.values
        parts = [Piecewise.of_rows(means.grid, part) for part in means.values[1:]]
        slopes = [part.projected(grid.cells, 1, grid.rows) for part in parts]
        return np.array([self.mean_on(grid), *slopes])

    def mean_on(self, grid: Grid) -> Array:
        """Average u over the cells of a grid that the field's grid refines, true to `means`."""
        means = self.means
        if means is not None and _refines(means.grid, grid):
            stored = Piecewise.of_rows(means.grid, means.values[0])
            return stored.projected(grid.cells, 1, grid.rows)
        mean = self._q1_means(grid)
        if (defect := self.cell_mean_defect()) is not None:
            mean += defect.projected(grid.cells, 1, grid.rows)
        return mean

    def cell_mean_defect(self) -> Piecewise | None:
        """Return the stored means of u minus the means of the Q1 function.

        The result is None if there are no `means`, or if their grid and the field's do not nest.
        """
        means = self.means
        if means is not None and _refines(self.grid, means.grid):
            return Piecewise.of_rows(means.grid, means.values[0] - self._q1_means(means.grid))
        if means is not None and _refines(means.grid, self.grid):
            return Piecewise.of_rows(self.grid, self.mean_on(self.grid) - self._q1_means(self.grid))
        return None

    def scaled(self, factor: float, shift: float = 0.0) -> "NodalField":
        """Return factor * u + shift."""
        if factor == 1 and not shift:
            return self
        field = NodalField(self.grid, factor * self.values + shift)
        if self.means is not None:
            field.means = CellMeans(self.means.grid, factor * self.means.values)
            field.means.values[0] += shift
        return field

    def plus(self, factor: float, other: "NodalField") -> "NodalField":
        """Return u + factor * other, for another field of the same grid."""
        total = NodalField(self.grid, self.values + factor * other.values)
        means = self.means or other.means
        if means and _refines(self.grid, means.grid):
            grid = means.grid
            total.means = CellMeans(grid, self.means_on(grid) + factor * other.means_on(grid))
        return total

    def _positions(self, axes: Axes, derivative: int | None) -> list[Array]:
        """Turn points into fractional indices of this rank's nodes, or of its cells for a slope."""
        grid = self.grid
        at = [x * n for x, n in zip(axes, grid.cells, strict=True)]
        at[0] = at[0] - grid.rows.start
        at = [np.where(np.abs(x - np.rint(x)) < 1e-7, np.rint(x), x) for x in at]
        if derivative is not None:
            at[derivative] = np.floor(at[derivative])
        return at

    def _q1_means(self, grid: Grid, derivative: int | None = None) -> Array:
        """Average the Q1 function, or its derivative along an axis, over a coarser grid's cells."""
        values = self.values[self.grid.covered]
        for axis, count in enumerate(grid.local_cells):
            r = self.grid.cells[axis] // grid.cells[axis]
            layers = np.moveaxis(values, axis, 0)
            rise = layers[r::r] - layers[:-1:r]
            if axis == derivative:
                layers = rise * grid.cells[axis]
            else:  # The trapezoidal rule is exact.
                layers = (layers[:-1].reshape(count, r, *layers.shape[1:]).sum(1) + rise / 2) / r
            values = np.moveaxis(layers, 0, axis)
        return values


class Weighted(NamedTuple):
    """A Q1 function times a weight that is constant on each pixel, as in the load of a time step.

    It has the methods that a `Piecewise` source has, but is integrated without being sampled.

    Attributes:
        field: The Q1 function, on a grid that refines the pixels.
        weight: The weight on this rank's rows of pixels, `[*pixels]`.
        level: Always None, since the product is not taken for a constant.
    """

    field: NodalField
    weight: Array
    level: None = None

    @property
    def contents(self) -> tuple:
        """The arrays that define this rank's part, by which two terms can be compared."""
        return self.field.values, self.weight

    def add_load(self, grid: Grid, b: Array) -> None:
        """Add the integrals against a grid's hat functions to the field b, which needs a `fold`."""
        if grid.cells != self.field.grid.cells:
            return self.sampled().add_load(grid, b)
        apart = corners(grid.dim)[:, None] != corners(grid.dim)
        mass = np.where(apart, 1 / 6, 1 / 3).prod(-1) / math.prod(grid.cells)
        u, starts, offsets, weights, rows = self._lines()
        in_layer = math.prod(grid.local_cells[1:-1])

        def add_layers(layers: range) -> None:
            run = slice(layers.start * in_layer, layers.stop * in_layer)
            _add_mass_product((u, starts[run], offsets, weights, rows[run]), mass, b.ravel())

        grid.each_run(add_layers)

    def projected(self, cells: tuple[int, ...], k: int, rows: range) -> Array:
        """Project in L2 onto a grid that the field's grid refines, as `Piecewise.projected` does.

        Args:
            cells: The numbers of cells of that grid.
            k: The Gauss points along each axis of a cell. With 1, the result is the cell means.
            rows: This rank's rows of that grid.
        """
        if k > 1:
            return self.sampled().projected(cells, k, rows)
        grid = self.field.grid
        means = self.field.means
        shape = (len(rows), *cells[1:])
        if means is not None and means.grid.cells == cells:
            return means.values[0] * self._weights(shape)
        if means is not None:
            return self.field.mean_on(grid.merged_to(cells)) * self._weights(shape)
        sums = np.zeros(shape)
        targets = _parents(grid.local_cells[:-1], shape[:-1]).ravel()
        _add_corner_sums(self._lines(), targets, sums.reshape(-1, cells[-1]))
        return sums * (math.prod(cells) / math.prod(grid.cells) / 2**grid.dim)

    def sampled(self) -> Piecewise:
        """Convert to a `Piecewise` with two Gauss points along each axis, which is exact."""
        grid = self.field.grid
        axes = [gauss_points(range(n), 2) / n for n in grid.cells]
        axes[0] = gauss_points(grid.rows, 2) / grid.cells[0]
        values = self.field.at(axes)
        values *= self._weights(values.shape)
        return Piecewise.of_rows(grid, values, 2)

    def _weights(self, shape: tuple[int, ...]) -> Array:
        """Repeat the pixels' weights to fill a finer array."""
        return self.weight.ravel()[_parents(shape, self.weight.shape)]

    def _lines(self) -> tuple[NDArray, ...]:
        """Describe the lines of cells along x to the kernels.

        Returns:
            The flattened field; each line's first node; the offsets of a cell's corners; the
            weights `[line of pixels, cell along x]`; and each line's row in those weights.
        """
        grid = self.field.grid
        *shape, width = self.weight.shape
        weights = np.repeat(self.weight, grid.cells[-1] // width, -1).reshape(-1, grid.cells[-1])
        rows = _parents(grid.local_cells[:-1], tuple(shape)).ravel()
        return self.field.values.ravel(), grid.line_starts, grid.corner_offsets, weights, rows


def _refines(fine: Grid, coarse: Grid) -> bool:
    """Tell whether each coarse cell consists of whole fine cells."""
    return not np.mod(fine.cells, coarse.cells).any()


@functools.lru_cache(maxsize=16)
def _parents(fine: tuple[int, ...], coarse: tuple[int, ...]) -> NDArray[np.int64]:
    """Return, for each cell of the fine shape, the flat index of the coarse cell around it."""
    by_axis = zip(fine, coarse, strides(coarse), strict=True)
    offsets = [np.arange(n) * m // max(n, 1) * step for n, m, step in by_axis]
    return functools.reduce(np.add.outer, offsets)


@jit
def _interpolate(u: Array, shape: tuple, steps: tuple, slope: int, x: Array, out: Array) -> None:
    """Interpolate nodal values multilinearly. Beyond the nodes, the nearest place counts.

    Args:
        u: The flat values.
        shape, steps: Along each axis, the number of nodes and the step from one to the next in u.
        slope: The axis along which to take a cell's difference instead, or -1.
        x: `[point, axis]`, as fractional indices of nodes.
        out: Receives the values.
    """
    dim = len(shape)
    weights = np.empty((dim, 2))
    for point in range(len(out)):
        first = 0
        for axis in range(dim):
            cell = min(max(int(x[point, axis] + 1e-7), 0), shape[axis] - 2)
            t = x[point, axis] - cell
            t = 0.0 if t < 1e-7 else 1.0 if t > 1 - 1e-7 else t
            weights[axis, 0] = -1.0 if axis == slope else 1 - t
            weights[axis, 1] = 1.0 if axis == slope else t
            first += cell * steps[axis]
        total = 0.0
        for corner in range(1 << dim):
            weight = 1.0
            node = first
            for axis in range(dim):
                end = (corner >> axis) & 1
                weight *= weights[axis, end]
                node += end * steps[axis]
            total += weight * u[np.uint64(node)]
        out[point] = total


@jit
def _add_mass_product(lines: tuple, mass: Array, b: Array) -> None:
    """Add each cell's weight times `mass[corner, corner]` times u to the flattened field b."""
    u, starts, offsets, weights, rows = lines
    count = weights.shape[1]
    across = np.empty(count + 1)
    for line, start in enumerate(starts):
        weight = weights[rows[line]]
        # The matrix is a tensor product, and corners come in pairs along x. `across` gets the
        # product along the other axes, and the factor [[2, 1], [1, 2]] along x is applied last.
        for a in range(0, len(offsets), 2):
            for c in range(0, len(offsets), 4):
                near, far = u[start + offsets[c] :], u[start + offsets[c + 2] :]
                of_near, of_far = mass[a, c + 1], mass[a, c + 3]
                for i in range(count + 1):
                    across[i] = of_near * near[i] + of_far * far[i] + (across[i] if c else 0.0)
            target = b[start + offsets[a] :]
            target[0] += weight[0] * (2 * across[0] + across[1])
            for i in range(count - 1):
                twice = 2 * across[i + 1]
                from_left = weight[i] * (across[i] + twice)
                target[i + 1] += from_left + weight[i + 1] * (twice + across[i + 2])
            target[count] += weight[count - 1] * (across[count - 1] + 2 * across[count])


@jit
def _add_corner_sums(lines: tuple, targets: NDArray, out: Array) -> None:
    """Add each cell's weight times the sum of its corner values to the coarse cell around it.

    Args:
        lines: From `Weighted._lines`.
        targets: The coarse line that each line of cells lies in.
        out: The sums, `[coarse line, coarse cell along x]`.
    """
    u, starts, offsets, weights, rows = lines
    sums = np.zeros((len(out), weights.shape[1]))
    for line, start in enumerate(starts):
        weight = weights[rows[line]]
        target = sums[targets[line]]
        for a in range(0, len(offsets), 2):
            before = u[start + offsets[a] :]
            after = before[1:]
            for i in range(len(weight)):
                target[i] += weight[i] * (before[i] + after[i])
    count = weights.shape[1] // out.shape[1]
    for line in range(len(out)):
        for i in range(out.shape[1]):
            for k in range(count):
                out[line, i] += sums[line, i * count + k]
