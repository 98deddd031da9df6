"""Functions that are given by their values at the nodes of a grid."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..runtime.arrays import Array, strides
from ..runtime.compilation import jit
from .box import Axes, Scattered
from .cell import corners
from .grid import Grid
from .interpolation import between
from .piecewise import Piecewise, gauss_points

__all__ = ["CellMeans", "NodalField", "Weighted"]


@dataclass(eq=False)
class CellMeans:
    """`values[1 + dim, *cells]` on a grid: u, then its slopes in the unit square or cube."""

    grid: Grid
    values: Array


@dataclass
class NodalField:
    """A Q1 function as a field of a grid, current on all nodes of this rank's cells.

    Attributes:
        means: Of an exact solution. At a singular corner no nodal value gives the right gradient to
            all cells around it.
    """

    grid: Grid
    values: Array
    means: CellMeans | None = None

    def at(self, axes: Axes, derivative: int | None = None) -> Array:
        """Evaluate the function, or its slope along an axis, within this rank's cells."""
        grid = self.grid
        values = self.values[grid.covered]
        at = [x * n for x, n in zip(axes, grid.cells, strict=True)]
        at[0] = at[0] - grid.rows.start
        at = [np.where(np.abs(x - np.rint(x)) < 1e-7, np.rint(x), x) for x in at]
        if derivative is not None:
            values = np.diff(values, axis=derivative) * grid.cells[derivative]
            at[derivative] = np.floor(at[derivative])
        if isinstance(axes, Scattered):
            return scipy.ndimage.map_coordinates(values, at, order=1, mode="nearest")
        return between(values, at)

    def means_on(self, grid: Grid) -> Array:
        """Return the values of `CellMeans` on a grid whose cells are made of ours."""
        means = self.means
        if means is None:
            return np.array([self._mean(grid, slope) for slope in (None, *range(grid.dim))])
        if means.grid.cells == grid.cells:
            return means.values
        parts = [Piecewise.of_rows(means.grid, part) for part in means.values]
        slopes = [part.projected(grid.cells, 1, grid.rows) for part in parts[1:]]
        return np.array([self.mean_on(grid), *slopes])

    def mean_on(self, grid: Grid) -> Array:
        """Average u over the cells of such a grid, so that the `means` stay what they are."""
        means = self.means
        if means is None:
            return self._mean(grid, None)
        if not np.mod(means.grid.cells, grid.cells).any():
            return Piecewise.of_rows(means.grid, means.values[0]).projected(
                grid.cells, 1, grid.rows
            )
        own = self._mean(grid, None)
        lack = self.lack()
        return own if lack is None else own + lack.projected(grid.cells, 1, grid.rows)

    def lack(self) -> Piecewise | None:
        """Return what the nodal values lack of the `means`, if those are on cells made of ours."""
        means = self.means
        if means is None or np.mod(self.grid.cells, means.grid.cells).any():
            return None
        return Piecewise.of_rows(means.grid, means.values[0] - self._mean(means.grid, None))

    def scaled(self, factor: float, shift: float = 0.0) -> "NodalField":
        if factor == 1 and not shift:
            return self
        field = NodalField(self.grid, factor * self.values + shift)
        if self.means is not None:
            field.means = CellMeans(self.means.grid, factor * self.means.values)
            field.means.values[0] += shift
        return field

    def plus(self, factor: float, other: "NodalField") -> "NodalField":
        """Add a multiple of another field of this grid."""
        total = NodalField(self.grid, self.values + factor * other.values)
        means = self.means or other.means
        if means and not np.mod(self.grid.cells, means.grid.cells).any():
            grid = means.grid
            total.means = CellMeans(grid, self.means_on(grid) + factor * other.means_on(grid))
        return total

    def _mean(self, grid: Grid, slope: int | None) -> Array:
        values = self.values[self.grid.covered]
        for axis, count in enumerate(grid.local_cells):
            r = self.grid.cells[axis] // grid.cells[axis]
            layers = np.moveaxis(values, axis, 0)
            rise = layers[r::r] - layers[:-1:r]
            if axis == slope:
                layers = rise * grid.cells[axis]
            else:
                layers = (layers[:-1].reshape(count, r, *layers.shape[1:]).sum(1) + rise / 2) / r
            values = np.moveaxis(layers, 0, axis)
        return values


class Weighted(NamedTuple):
    """A nodal field times a weight that is constant on each pixel, as in a time step's load.

    `weight` has this rank's rows of pixels. This serves where a `Piecewise` source does.
    """

    field: NodalField
    weight: Array
    level: None = None

    @property
    def contents(self) -> tuple:
        return self.field.values, self.weight

    def add_load(self, grid: Grid, b: Array) -> None:
        if grid.cells != self.field.grid.cells:
            return self.sampled().add_load(grid, b)
        apart = corners(grid.dim)[:, None] != corners(grid.dim)
        mass = np.where(apart, 1 / 6, 1 / 3).prod(-1) / math.prod(grid.cells)
        _add_mass(self._lines(), mass, b.ravel())

    def projected(self, cells: tuple[int, ...], k: int, rows: range) -> Array:
        """Project as `Piecewise` does, onto this rank's rows of a grid that the field's refines."""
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
        _add_corners(self._lines(), targets, sums.reshape(-1, cells[-1]))
        return sums * (math.prod(cells) / math.prod(grid.cells) / 2**grid.dim)

    def sampled(self) -> Piecewise:
        grid = self.field.grid
        axes = [gauss_points(range(n), 2) / n for n in grid.cells]
        axes[0] = gauss_points(grid.rows, 2) / grid.cells[0]
        values = self.field.at(axes)
        values *= self._weights(values.shape)
        return Piecewise.of_rows(grid, values, 2)

    def _weights(self, shape: tuple[int, ...]) -> Array:
        return self.weight.ravel()[_parents(shape, self.weight.shape)]

    def _lines(self) -> tuple[NDArray, ...]:
        """List u, the lines' starts, the corners' offsets, weights along x, and each line's row."""
        grid = self.field.grid
        *shape, width = self.weight.shape
        weights = np.repeat(self.weight, grid.cells[-1] // width, -1).reshape(-1, grid.cells[-1])
        rows = _parents(grid.local_cells[:-1], tuple(shape)).ravel()
        return self.field.values.ravel(), grid.line_starts, grid.corner_offsets, weights, rows


@functools.lru_cache(maxsize=16)
def _parents(fine: tuple[int, ...], coarse: tuple[int, ...]) -> NDArray[np.int64]:
    """Find, for each cell of an array, the flat index of the coarser cell that it lies in."""
    each = zip(fine, coarse, strides(coarse), strict=True)
    offsets = [np.arange(n) * m // max(n, 1) * step for n, m, step in each]
    return functools.reduce(np.add.outer, offsets)


@jit
def _add_mass(lines: tuple, mass: Array, b: Array) -> None:
    u, starts, offsets, weights, rows = lines
    across = np.empty(weights.shape[1] + 1)
    after = across[1:]
    for line, start in enumerate(starts):
        weight = weights[rows[line]]
        # Corners come in pairs along x, where the mass matrix is applied last.
        for a in range(0, len(offsets), 2):
            across[:] = 0
            for c in range(0, len(offsets), 2):
                source = u[start + offsets[c] :]
                factor = mass[a, c + 1]
                for i in range(len(across)):
                    across[i] += factor * source[i]
            target = b[start + offsets[a] :]
            for i in range(len(weight)):
                target[i] += weight[i] * (2 * across[i] + after[i])
            target = target[1:]
            for i in range(len(weight)):
                target[i] += weight[i] * (across[i] + 2 * after[i])


@jit
def _add_corners(lines: tuple, targets: NDArray, out: Array) -> None:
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
