"""Fields sampled on a rank's rows of a grid."""

import math
from collections.abc import Sequence

import numpy as np

from .. import checks
from ..image import Image, blocks
from ..pixel import Array
from .box import Axes, Box
from .fields import Analytic, CellField, Field, Formula, Interpolant, Product, formula
from .grid import Grid
from .interpolation import resampled
from .nodal import NodalField, Weighted
from .parallel import summed, together
from .piecewise import Piecewise, gauss_points

__all__ = ["Datum", "Sampler"]

Datum = Piecewise | Weighted
"""A term that can be integrated on a grid."""
_Bound = Piecewise | CellField | NodalField | Analytic


class Sampler:
    """Samples on a grid that divides the pixels of A, which fill a box. Collective."""

    def __init__(self, A: Image, box: Box, grid: Grid) -> None:
        self.grid = grid
        self._A = A
        self._box = box
        self._interpolants: dict[int, tuple[Field, NodalField]] = {}

    def datum(self, term: Product | Piecewise) -> Datum:
        """Sample a term in the plainest form that holds it exactly."""
        if isinstance(term, Piecewise):
            return term
        factor, fields, name = term
        if not fields:
            return Piecewise.constant(checks.real_array(factor, name).item(), self.grid.dim)
        first = fields[0].whole if isinstance(fields[0], CellField) else fields[0]
        if len(fields) == 1 and isinstance(first, Piecewise):
            return first.scaled(factor)

        on_pixels = [self.bind(field) for field in fields if self._is_on_pixels(field)]
        finer = [self.bind(field) for field in fields if not self._is_on_pixels(field)]
        nodal = finer[0] if len(finer) == 1 and isinstance(finer[0], NodalField) else None
        if finer and nodal is None:
            values = self.gauss_values(_product(factor, on_pixels + finer), 2, name)
            return Piecewise.of_rows(self.grid, values, 2)
        pixels = Grid.even(self.grid.comm, self._A.shape)
        weight = Sampler(self._A, self._box, pixels).gauss_values(
            _product(factor, on_pixels), 1, name
        )
        return Piecewise.of_rows(pixels, weight) if nodal is None else Weighted(nodal, weight)

    def on_side(self, side: int, term: Product | Piecewise) -> Piecewise:
        """Sample a term on a side, whole on every rank."""
        if isinstance(term, Piecewise):
            return term
        factor, fields, name = term
        if not fields:
            return Piecewise.constant(checks.real_array(factor, name).item(), self.grid.dim - 1)
        product = _product(factor, [self.bind(field) for field in fields])
        axes = [gauss_points(range(n), 2) / n for n in self.grid.cells]
        own = slice(2 * self.grid.rows.start, 2 * self.grid.rows.stop)
        return Piecewise(self._gathered(product, side, axes, own, name), 2)

    def trace(self, side: int, field: Field, name: str) -> Array:
        """Sample a field at a side's nodes, whole on every rank."""
        axes = [np.arange(n + 1) / n for n in self.grid.cells]
        return self._gathered(self.bind(field), side, axes, self.grid.strips.nodes, name)

    def gauss_values(self, field: _Bound, k: int, name: str) -> Array:
        """Sample a field at k Gauss points along each axis of this rank's cells."""
        grid = self.grid
        total, *across = grid.cells
        others = [gauss_points(range(n), k) / n for n in across]
        values = np.empty([k * n for n in grid.own_cells])
        with together(grid.comm):
            for rows in blocks(grid.rows, k * math.prod(values.shape[1:])):
                axes = [gauss_points(rows, k) / total, *others]
                first = k * (rows.start - grid.rows.start)
                values[first : first + k * len(rows)] = self._finite(field, axes, name)
        return values

    def nodal(self, field: Field, name: str = "") -> NodalField:
        """Interpolate a field at the grid's nodes, once."""
        if id(field) not in self._interpolants:
            self._interpolants[id(field)] = field, self._interpolated(field, name)
        return self._interpolants[id(field)][1]

    def bind(self, field: Field) -> _Bound:
        """Make a field one that this rank can evaluate in its own cells, with no messages."""
        if isinstance(field, NodalField):
            return self.nodal(field)
        if isinstance(field, Interpolant):
            nodal = self.nodal(field.field, field.name)
            axis = field.derivative
            if axis is None:
                return nodal
            length = self._box.size[axis]
            return Analytic(lambda axes: nodal.at(axes, axis) / length)
        if isinstance(field, Formula):
            operands = [self.bind(x) if isinstance(x, Field) else x for x in field.operands]
            return Analytic(lambda axes: formula(field.operator, _evaluated(operands, axes)))
        return field

    def _interpolated(self, field: Field, name: str) -> NodalField:
        grid = self.grid
        if isinstance(field, NodalField):
            if field.grid.strips is grid.strips and field.grid.cells == grid.cells:
                values = field.values
            else:
                values = grid.field(resampled(field.values, field.grid, grid))
            grid.exchange(values)
            return NodalField(grid, values, field.means if grid.has_ground_of(field.grid) else None)
        bound = self.bind(field)
        if isinstance(bound, NodalField):
            return bound
        values = grid.field()
        first, *others = (np.arange(n + 1) / n for n in grid.cells)
        with together(grid.comm):
            for rows in blocks(range(len(grid.rows) + 1), values[0].size):
                own = slice(rows.start, rows.stop)
                sampled = bound.at([first[grid.rows.start :][own], *others])
                values[grid.covered][own] = checks.real_array(sampled, name)
        return NodalField(grid, values)

    def _is_on_pixels(self, field: object) -> bool:
        """Tell whether a field is constant on each pixel."""
        if isinstance(field, Formula):
            return all(map(self._is_on_pixels, field.operands))
        if isinstance(field, Piecewise):
            return field.k == 1 and not np.mod(self._A.shape, field.cells).any()
        return not isinstance(field, Field)

    def _gathered(self, field: _Bound, side: int, axes: list, own: slice, name: str) -> Array:
        """Evaluate on the side of a lattice, of whose rows this rank has its `own`."""
        axis, end = divmod(side, 2)
        axes[axis] = np.array([float(end)])
        values = np.zeros([len(x) for x in axes])
        with together(self.grid.comm):
            if self.grid.touches(side):
                rows = own if axis else slice(None)
                values[rows] = self._finite(field, [axes[0][rows], *axes[1:]], name)
        return summed(self.grid.comm, values).squeeze(axis)

    def _finite(self, field: _Bound, axes: Axes, name: str) -> Array:
        """Evaluate and check. In a zero pixel the values count for nothing, so may be anything."""
        values = field.at(axes)
        if np.isfinite(values).all():
            return values
        values = np.where(Piecewise(self._A).at(axes) > 0, values, 0)
        if np.isfinite(values).all():
            return values
        first = tuple(np.argwhere(~np.isfinite(values))[0])
        x = [float(np.broadcast_to(x, values.shape)[first]) for x in self._box.coordinates(axes)]
        raise ValueError(f"{name} must be finite, but is {values[first]} at x = {x}")


def _evaluated(operands: Sequence, axes: Axes) -> list:
    return [each.at(axes) if isinstance(each, _Bound) else each for each in operands]


def _product(factor: float, fields: Sequence[_Bound]) -> Analytic:
    def at(axes: Axes) -> Array:
        smallest_first = sorted(_evaluated(fields, axes), key=np.size)
        with np.errstate(all="ignore"):
            return np.asarray(math.prod(smallest_first, start=factor), np.float64)

    return Analytic(at)
