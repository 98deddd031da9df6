"""Functions as something that can be read on any lattice of points.

A lattice is given by its positions along each array axis, in the unit square or cube.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from ..adapter.cells import Cells
from ..adapter.output import between
from ..adapter.pixel_means import PixelMeans
from ..jit import jit
from ..pixel import Array, corners, strides
from .grid import Grid
from .parallel import summed
from .piecewise import Piecewise, Rows, gauss, gauss_points

__all__ = ["Axes", "CellField", "NodalField", "Weighted"]

Axes = Sequence[Array]


class CellField:
    """A polynomial on each cell of a regular mesh, whole on every rank. Collective.

    Args:
        cells: The mesh.
        element: A scalar Lagrange element.
        values: `[owned cell, dof]`.
        chosen: Which owned cells count. By default all.
    """

    def __init__(
        self,
        cells: Cells,
        element: basix.finite_element.FiniteElement,
        values: Array,
        chosen: NDArray[np.bool_] | None = None,
    ) -> None:
        dim, k, counts = cells.box.dim, element.degree + 1, cells.box.cells[::-1]
        # Simplices that fill the same part of their boxes make one polynomial on each box.
        own = [
            tuple(sorted(map(tuple, shape))) if cells.per_brick > 1 else ()
            for shape in cells.shapes
        ]
        self._regions = sorted({region for part in cells.comm.allgather(own) for region in part})
        points = gauss(k)[0][np.array(list(np.ndindex((k,) * dim)))[:, ::-1]]
        found = np.zeros((len(self._regions), *counts, k**dim + 1))
        for shape, which in cells.by_shape():
            which = np.arange(cells.owned)[which]
            which, (first, *ends) = (
                which if chosen is None else which[chosen[which]],
                cells.shapes[shape],
            )
            reference = (points - first) @ np.linalg.inv(ends - first)
            basis = element.tabulate(0, reference.astype(element.dtype))[0, :, :, 0]
            at = self._regions.index(own[shape]), *cells.bricks[which].T[::-1]
            found[at] = np.column_stack([values[which] @ basis.T, np.ones(len(which))])
        found = summed(cells.comm, found)
        interleaved = [1 + axis + dim * within for axis in range(dim) for within in (0, 1)]
        parts = found[..., :-1].reshape(len(found), *counts, *[k] * dim).transpose(0, *interleaved)
        self._parts = [Piecewise(part.reshape([k * n for n in counts]), k) for part in parts]
        self._present = [Piecewise(part) for part in found[..., -1]]

    @property
    def whole(self) -> Piecewise | None:
        """The field as one `Piecewise`, on a mesh of boxes."""
        return self._parts[0] if self._regions == [()] else None

    def at(self, axes: Axes) -> Array:
        """A point on the border between simplices gets their mean."""
        if self.whole is not None:
            return self.whole.at(axes)
        counts = self._parts[0].cells[::-1]
        within = [
            x * n - (x * n + 1e-9).astype(int).clip(0, n - 1)
            for x, n in zip(axes, counts, strict=True)
        ]
        total, count = np.zeros((2, *map(len, axes)))
        for region, part, present in zip(self._regions, self._parts, self._present, strict=True):
            inside = present.at(axes) > 0
            for *slopes, base in np.linalg.inv(np.column_stack([region, np.ones(len(region))])).T:
                terms = [slope * x for slope, x in zip(slopes[::-1], within, strict=True)]
                inside &= functools.reduce(np.add.outer, terms) > -1e-7 - base
            total += inside * part.at(axes)
            count += inside
        return total / count.clip(min=1)


@dataclass
class NodalField:
    """A Q1 function as a field of a slab, current on all nodes of this rank's cells."""

    grid: Grid
    values: Array
    means: PixelMeans | None = None

    def at(self, axes: Axes, derivative: int | None = None) -> Array:
        """The values within this rank's cells, or their slope along an array axis."""
        grid, values = self.grid, self.values[self.grid.covered]
        at = [x * n for x, n in zip(axes, grid.cells[::-1], strict=True)]
        at[0] = at[0] - grid.strips.start
        at = [np.where(np.abs(x - np.rint(x)) < 1e-7, np.rint(x), x) for x in at]
        if derivative is not None:
            values = np.diff(values, axis=derivative) * grid.cells[-1 - derivative]
            at[derivative] = np.floor(at[derivative])
        return between(values, at)

    def means_on(self, grid: Grid) -> Array:
        """As the values of `PixelMeans`, on a slab whose cells are made of ours."""
        if self.means is not None and self.means.grid.cells == grid.cells:
            return self.means.values
        found, ratios = [], np.divide(self.grid.cells, grid.cells).astype(int)[::-1]
        for slope in (None, *range(grid.dim)):
            values = self.values[self.grid.covered]
            for axis, (r, n) in enumerate(zip(ratios, grid.own_cells, strict=True)):
                lines = np.moveaxis(values, axis, 0)
                rise = lines[r::r] - lines[:-1:r]
                if axis == slope:
                    lines = rise * grid.cells[-1 - axis]
                else:
                    lines = (lines[:-1].reshape(n, r, *lines.shape[1:]).sum(1) + rise / 2) / r
                values = np.moveaxis(lines, 0, axis)
            found.append(values)
        if self.means is not None:
            strips = self.means.grid.strips
            slopes = (Rows(part, strips.start, strips.total) for part in self.means.values[1:])
            found[1:] = [
                Piecewise(part).projected(grid.cells, 1, grid.strips.rows) for part in slopes
            ]
        return np.array(found)


class Weighted(NamedTuple):
    """A nodal field times a weight that is constant on each pixel, as in a time step's load.

    `weight` has this rank's rows of pixels. This serves where a `Piecewise` source does.
    """

    field: NodalField
    weight: Array
    level: None = None

    def add_load(self, grid: Grid, b: Array) -> None:
        if grid.cells != self.field.grid.cells:
            return self.sampled().add_load(grid, b)
        apart = corners(grid.dim)[:, None] != corners(grid.dim)
        mass = np.where(apart, 1 / 6, 1 / 3).prod(-1) / math.prod(grid.cells)
        _add_mass(*self._lines(), mass, b.ravel())

    def projected(self, cells: tuple[int, ...], k: int, rows: range) -> Array:
        """As `Piecewise.projected`, on this rank's rows of a grid that the field's refines."""
        if k > 1:
            return self.sampled().projected(cells, k, rows)
        own, shape = self.field.grid, (len(rows), *cells[-2::-1])
        means = self.field.means
        if means is not None and means.grid.cells == cells:
            return means.values[0] * self.weight.ravel()[_parents(shape, self.weight.shape)]
        out = np.zeros(shape)
        targets = _parents((*own.own_cells[:-1], 1), (*shape[:-1], 1)).ravel()
        _add_means(*self._lines(), targets, out.reshape(-1, cells[0]))
        return out * (math.prod(cells) / math.prod(own.cells) / 2**own.dim)

    def sampled(self) -> Piecewise:
        grid, (first, *others) = self.field.grid, self.field.grid.cells[::-1]
        axes = [gauss_points(first, 2, grid.strips.rows), *(gauss_points(n, 2) for n in others)]
        values = self.field.at(axes)
        values *= self.weight.ravel()[_parents(values.shape, self.weight.shape)]
        return Piecewise(Rows(values, 2 * grid.strips.start, 2 * first), 2)

    def scaled(self, factor: float) -> "Weighted":
        return Weighted(self.field, factor * self.weight)

    def _lines(self) -> tuple[NDArray, ...]:
        grid, shape = self.field.grid, self.weight.shape
        weights = np.repeat(self.weight, grid.cells[0] // shape[-1], -1).reshape(-1, grid.cells[0])
        lines = _parents((*grid.own_cells[:-1], 1), (*shape[:-1], 1)).ravel()
        return self.field.values.ravel(), grid.line_starts, grid.corner_offsets, weights, lines


@functools.lru_cache(maxsize=16)
def _parents(fine: tuple[int, ...], coarse: tuple[int, ...]) -> NDArray[np.int64]:
    """For each cell of an array, the flat index of the coarser cell that it lies in."""
    along = [np.arange(n) * m // max(n, 1) for n, m in zip(fine, coarse, strict=True)]
    return functools.reduce(
        np.add.outer, [s * x for s, x in zip(strides(coarse), along, strict=True)]
    )


@jit
def _add_mass(
    u: Array,
    starts: NDArray,
    offsets: NDArray,
    weights: Array,
    lines: NDArray,
    mass: Array,
    b: Array,
) -> None:
    across = np.empty(weights.shape[1] + 1)
    for line, start in enumerate(starts):
        own = weights[lines[line]]
        # Corners come in pairs along x, where the mass matrix is applied last.
        for a in range(0, len(offsets), 2):
            across[:] = 0
            for c in range(0, len(offsets), 2):
                source, factor = u[start + offsets[c] :], mass[a, c + 1]
                for i in range(len(across)):
                    across[i] += factor * source[i]
            target, before, after = b[start + offsets[a] :], across, across[1:]
            for i in range(len(own)):
                target[i] += own[i] * (2 * before[i] + after[i])
            target = target[1:]
            for i in range(len(own)):
                target[i] += own[i] * (before[i] + 2 * after[i])


@jit
def _add_means(
    u: Array,
    starts: NDArray,
    offsets: NDArray,
    weights: Array,
    lines: NDArray,
    targets: NDArray,
    out: Array,
) -> None:
    sums = np.zeros((len(out), weights.shape[1]))
    for line, start in enumerate(starts):
        own, target = weights[lines[line]], sums[targets[line]]
        for a in range(0, len(offsets), 2):
            before, after = u[start + offsets[a] :], u[start + offsets[a] + 1 :]
            for i in range(len(own)):
                target[i] += own[i] * (before[i] + after[i])
    count = weights.shape[1] // out.shape[1]
    for line in range(len(out)):
        for i in range(out.shape[1]):
            for k in range(count):
                out[line, i] += sums[line, i * count + k]
