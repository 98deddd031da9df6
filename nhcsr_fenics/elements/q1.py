"""Q1's own elements, with every term integrated exactly. Their grid is the reference grid."""

import functools
import math

import numpy as np

from ..grid.nodal import NodalField
from ..grid.piecewise import gauss
from ..pixel import Array, Mask, conductances, corners, pairs, strides
from ..problem.samples import Samples
from ..solver.cell_matrices import CellMatrices
from ..solver.reference import Mass
from .base import Elements, Load
from .integrals import add_on_sides, means, on_conductors
from .operator import Operator

__all__ = ["Q1Elements"]


class Q1Elements(Elements):
    @functools.cached_property
    def diffusion(self) -> CellMatrices:
        A, split, _, lengths, _ = self.layout
        rows = self.grid.rows
        pixels = A[rows.start // split[0] : rows.stop // split[0]]
        values = np.union1d(pixels, [0])
        classes = np.searchsorted(values, pixels).astype(np.uint32)
        for axis, count in enumerate(split):
            classes = np.repeat(classes, count, axis)
        return CellMatrices(self.grid, classes, np.outer(values, conductances(lengths)))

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
        absent = np.zeros(grid.own_cells, np.uint32)
        links = CellMatrices(grid, absent, np.zeros((1, len(pairs(dim)))))
        if (c := means(operator.reaction, grid, 2)) is not None:
            c = _by_cell(c * grid.unit, operator.active)
            sink = self._assembled(c @ _hats(dim))
            links = links.plus(np.arange(absent.size), _links(c, dim) / math.prod(grid.cells))
        for side, terms in enumerate(operator.transfer):
            if terms and grid.touches(side):
                axis, end = divmod(side, 2)
                datum = on_conductors(terms, side, grid, A)
                h = _by_cell(np.asarray(datum.values))
                if axis:
                    h = h[grid.rows.start : grid.rows.stop]
                on_side = (corners(dim)[pairs(dim), axis] == end).all(1)
                added = np.zeros((h[..., 0].size, len(on_side)))
                added[:, on_side] = _links(h, dim - 1) * grid.unit / math.prod(datum.cells)
                at = np.indices(h.shape[:-1]).reshape(dim - 1, -1)
                at = np.insert(at, axis, end * (grid.own_cells[axis] - 1), 0)
                links = links.plus(strides(grid.own_cells) @ at, added)
        return Mass(add_on_sides(operator.transfer, grid, A, sink), links)

    def load(self, samples: Samples, operator: Operator, excess: Array | None) -> Load:
        grid = self.grid
        hats = _hats(grid.dim)
        b = grid.field()
        if operator.active is None:
            for term in samples.source:
                if term.level != 0:
                    term.add_load(grid, b)
            grid.fold(b)
        elif (f := means(samples.source, grid, 2)) is not None:
            b = self._assembled(_by_cell(f, operator.active) @ hats)
        for axis, terms in enumerate(samples.drive):
            if (G := means(terms, grid, 2)) is not None:
                # Along its own axis, a hat's slope is its mean over both points, times 2 or -2.
                flipped = hats[np.arange(len(hats)) ^ 2 ** (grid.dim - 1 - axis)]
                slopes = (hats + flipped) * (2 * corners(grid.dim)[:, axis] - 1) * grid.cells[axis]
                b += self._assembled(_by_cell(G, operator.active) @ slopes)
        if grid.unit != 1:
            b *= grid.unit
        if excess is not None:
            b -= grid.assemble(excess / len(hats))
        return Load(add_on_sides(samples.inflow, grid, samples.A, b))

    def decode(
        self, samples: Samples, operator: Operator, load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        defined = None if operator.active is None else self.grid.assemble(operator.active) > 0
        samples.prescribe(u, self.grid, defined)
        return NodalField(self.grid, u), defined

    def _assembled(self, at_corners: Array) -> Array:
        return self.grid.assemble(np.moveaxis(at_corners, -1, 0) / math.prod(self.grid.cells))


@functools.cache
def _hats(dim: int) -> Array:
    """Tabulate `[Gauss point, corner]`: each corner's function, times the point's weight."""
    t = gauss(2)[0][corners(dim)][:, None]
    return np.where(corners(dim), t, 1 - t).prod(-1) / 2**dim


def _by_cell(values: Array, active: Mask | None = None) -> Array:
    """Sort two values a cell along each axis into `[*cells, Gauss point]`, on the active cells."""
    dim = values.ndim
    cells = [n // 2 for n in values.shape]
    split = values.reshape([k for n in cells for k in (n, 2)])
    values = split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(*cells, 2**dim)
    return values if active is None else values * active[..., None]


def _links(values: Array, dim: int) -> Array:
    """Integrate `[cell, pair]`: minus the mass matrix's entries, for cells of volume 1."""
    first, second = _hats(dim).T[pairs(dim).T]
    return values.reshape(-1, 2**dim) @ (-(2**dim) * first * second).T
