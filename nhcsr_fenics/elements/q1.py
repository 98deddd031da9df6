"""Q1's own elements, with every term integrated exactly. Their grid is the reference grid."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..grid.cell import conductances, corners, pairs
from ..grid.nodal import NodalField
from ..linalg.cell_matrices import CellMatrices
from ..linalg.reference import Mass
from ..media.image import Components
from ..runtime.arrays import Array, Mask, strides
from ..runtime.parallel import raise_collectively
from .base import Elements, Load
from .integrals import add_on_sides, by_cell, hats, means, on_faces
from .operator import Operator
from .q1_tensors import on_pixels, within_cells
from .samples import SampledProblem

__all__ = ["Q1Elements"]

_LONG = 2.0
"""Beyond this aspect, multigrid does not cope with Q1's negative links."""


class Q1Elements(Elements):
    """Where A is a scalar on each pixel, cells with the same value have one class."""

    @functools.cached_property
    def conductivity(self) -> Array:
        if self._is_plain:
            return np.union1d(self._pixels(), [0])
        return np.append(0, self.layout.A.around(self._distinct, self._distinct_rows, 0))

    @functools.cached_property
    def diffusion(self) -> CellMatrices:
        if not self._is_plain:
            return self._matrices(self._tensors[0])
        classes = np.searchsorted(self.conductivity, self._pixels()).astype(np.uint32)
        for axis, count in enumerate(self.layout.split):
            classes = np.repeat(classes, count, axis)
        table = np.outer(self.conductivity, conductances(self.layout.lengths))
        return CellMatrices(self.grid, classes, table)

    def proxy(self, operator: Operator) -> CellMatrices | None:
        """Lump the diagonal onto the edges. In long cells, Q1's links nearly cancel each other."""
        lengths = self.layout.lengths
        if self._is_plain and max(lengths) <= _LONG * min(lengths):
            return None
        dim = self.grid.dim
        first, second = pairs(dim).T
        table = np.zeros((len(self.conductivity), len(first)), np.float32)
        for axis, size in enumerate(self.layout.sizes):
            entry = self.layout.A.stretch[axis]
            if not self._is_plain:
                entry = np.append(0, self._tensors[1][axis, axis])
            links = self.conductivity * entry / size**2 / 2 ** (dim - 1)
            table[:, first ^ second == 2 ** (dim - 1 - axis)] = links[:, None]
        return operator.diffusion._replace(conductance=table)

    def anisotropy(self, axis: int, other: int) -> Array:
        if self.layout.within is None:
            return super().anisotropy(axis, other)
        return self._tensors[1].get((min(axis, other), max(axis, other)), np.zeros(()))

    def matrices(self, operator: Operator) -> tuple[CellMatrices, Array | None]:
        mass = self.mass(operator)
        if mass is None:
            return operator.diffusion, None
        cells = np.flatnonzero(mass.links.classes * (operator.diffusion.classes > 0))
        links = mass.links.conductance[mass.links.classes.ravel()[cells]]
        return operator.diffusion.plus(cells, links), mass.sink

    def mass(self, operator: Operator) -> Mass | None:
        """Assemble c and h, if there are any."""
        if not operator.reaction and not any(operator.transfer):
            return None
        grid = self.grid
        dim = grid.dim
        A = self.layout.A
        sink = grid.field()
        if (c := means(operator.reaction, grid, 2)) is None:
            absent = np.zeros(grid.local_cells, np.uint32)
            links = CellMatrices(grid, absent, np.zeros((1, len(pairs(dim)))))
        else:
            c = self._scaled(c, operator)
            sink = self._assembled(c @ hats(dim))
            links = CellMatrices.of(grid, _links(c, dim).T)
        for side, terms in enumerate(operator.transfer):
            if terms and grid.touches(side):
                axis, end = divmod(side, 2)
                h = on_faces(terms, side, grid, A)
                on_side = (corners(dim)[pairs(dim), axis] == end).all(1)
                added = np.zeros((h[..., 0].size, len(on_side)))
                added[:, on_side] = _links(h, dim - 1)
                at = np.indices(h.shape[:-1]).reshape(dim - 1, -1)
                at = np.insert(at, axis, end * (grid.local_cells[axis] - 1), 0)
                links = links.plus(strides(grid.local_cells) @ at, added)
        return Mass(add_on_sides(operator.transfer, grid, A, sink), links)

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        grid = self.grid
        b = grid.field()
        if operator.active is None:  # This way takes no array of Gauss values.
            for term in samples.source:
                if term.level != 0:
                    term.add_load(grid, b)
            grid.fold(b)
            if grid.unit != 1:
                b *= grid.unit
        for part in self._loads(samples, operator, excess, operator.active is not None):
            b += self._assembled(part)
        return Load(add_on_sides(samples.inflow, grid, samples.A, b), excess=excess)

    def inflows(
        self, samples: SampledProblem, operator: Operator, load: Load, u: Array
    ) -> tuple[Array, Array]:
        grid = self.grid
        b = np.zeros((*grid.local_cells, 2**grid.dim))
        for part in self._loads(samples, operator, load.excess, with_source=True):
            b += part
        if (c := means(operator.reaction, grid, 2)) is not None:
            at_corners = np.stack([u[grid.at(corner)] for corner in corners(grid.dim)], -1)
            b -= _mass_times(self._scaled(c, operator), at_corners, grid.dim)
        return operator.diffusion.inflows(u) - b, b.sum(-1)

    def robin_loss(self, h: Array, u: Array) -> Array:
        return _mass_times(h, u, self.grid.dim - 1)

    def decode(
        self, samples: SampledProblem, operator: Operator, load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        defined = None if operator.active is None else self.grid.assemble(operator.active) > 0
        samples.prescribe(u, self.grid, defined)
        return NodalField(self.grid, u), defined

    def _loads(
        self, samples: SampledProblem, operator: Operator, excess: Array | None, with_source: bool
    ) -> Iterator[Array]:
        """Yield the parts of the cells' loads, each as `[*cells, corner]`."""
        grid = self.grid
        bits = corners(grid.dim)
        table = hats(grid.dim)
        if with_source and (f := means(samples.source, grid, 2)) is not None:
            yield self._scaled(f, operator) @ table
        for axis, terms in enumerate(samples.drive):
            if (G := means(terms, grid, 2)) is not None:
                # Along its own axis, a hat's slope is its mean over both points, times 2 or -2.
                flipped = table[np.arange(len(bits)) ^ 2 ** (grid.dim - 1 - axis)]
                slopes = (table + flipped) * (2 * bits[:, axis] - 1) * grid.cells[axis]
                yield self._scaled(G, operator) @ slopes
        if samples.points is not None:
            cells, t, rates = samples.points.in_cells(grid, samples.A)
            at_points = np.where(bits, t[:, None], 1 - t[:, None]).prod(-1)
            part = np.zeros((*grid.local_cells, len(bits)))
            np.add.at(part, cells, at_points * rates[:, None] * grid.unit)
            yield part
        if excess is not None:
            yield -excess[..., None] / len(bits)

    @property
    def _is_plain(self) -> bool:
        return self.layout.within is None and not self.layout.A.has_tensors

    @property
    def _distinct(self) -> tuple[int, ...]:
        """The classes in a pixel, along each axis, where each pixel has its own."""
        return (1,) * self.grid.dim if self.layout.within is None else self.layout.split

    @property
    def _distinct_rows(self) -> range:
        rows = self.grid.rows
        step = self.layout.split[0] // self._distinct[0]
        return range(rows.start // step, rows.stop // step)

    @functools.cached_property
    def _tensors(self) -> tuple[Array, Components]:
        """The classes' conductances, and their mean tensors over A."""
        layout = self.layout
        A = layout.A.around(self._distinct, self._distinct_rows, 0)
        with raise_collectively(self.grid.comm):
            if layout.within is None:
                return on_pixels(layout, A, self._distinct_rows)
            return within_cells(layout, A, self.grid.rows)

    def _matrices(self, table: Array) -> CellMatrices:
        shape = np.floor_divide(
            np.multiply(self.grid.local_cells, self._distinct), self.layout.split
        )
        classes = np.arange(1, len(table), dtype=np.uint32) * (self.conductivity[1:] > 0)
        classes = classes.reshape(shape)
        for axis, count in enumerate(np.floor_divide(self.layout.split, self._distinct)):
            classes = np.repeat(classes, count, axis)
        return CellMatrices(self.grid, classes, table)

    def _pixels(self) -> Array:
        count = self.layout.split[0]
        return self.layout.A[self.grid.rows.start // count : self.grid.rows.stop // count]

    def _scaled(self, values: Array, operator: Operator) -> Array:
        """Sort Gauss values by cell, times the cell's volume."""
        return by_cell(values * (self.grid.unit / math.prod(self.grid.cells)), operator.active)

    def _assembled(self, at_corners: Array) -> Array:
        return self.grid.assemble(np.moveaxis(at_corners, -1, 0))


def _mass_times(weight: Array, u: Array, dim: int) -> Array:
    """Integrate `weight[..., Gauss point]` times `u[..., corner]` against each corner's hat."""
    return weight * (u @ (2**dim * hats(dim)).T) @ hats(dim)


def _links(values: Array, dim: int) -> Array:
    """Integrate `[cell, pair]`: minus the mass matrix's entries, for cells of volume 1."""
    first, second = hats(dim).T[pairs(dim).T]
    return values.reshape(-1, 2**dim) @ (-(2**dim) * first * second).T
