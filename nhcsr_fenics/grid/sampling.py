"""Fields sampled on a rank's rows of a grid."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..media.image import Image, blocks
from ..runtime import checks
from ..runtime.arrays import Array
from ..runtime.parallel import raise_collectively, sum_over_ranks
from .box import Axes, Box
from .fields import Analytic, CellField, Field, Formula, Interpolant, Iterate, Product, formula
from .grid import Grid
from .interpolation import resampled
from .nodal import CellMeans, NodalField, Weighted
from .piecewise import Piecewise, gauss_points

__all__ = ["Bound", "Datum", "Sampler"]

Datum = Piecewise | Weighted
"""A term that can be integrated on a grid."""
Bound = Piecewise | CellField | NodalField | Analytic
"""A field that a rank can evaluate in its own cells, with no messages."""
_TEMPORARIES = 16
"""About so many arrays arise in an expression. They are to stay in the cache together."""


class Sampler:
    """Samples on a grid that divides the pixels of A, which fill a box. Collective."""

    def __init__(self, A: Image, box: Box, grid: Grid) -> None:
        self.grid = grid
        self._A = A
        self._box = box
        self._interpolants: dict[int, tuple[Field, NodalField]] = {}
        self._iterates: dict[int, Analytic] = {}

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

        on_pixels, finer = self.by_scale(fields)
        nodal = finer[0] if len(finer) == 1 and isinstance(finer[0], NodalField) else None
        if finer and nodal is None:
            values = self.gauss_values(_product(factor, on_pixels + finer), 2, name)
            return Piecewise.of_rows(self.grid, values, 2)
        pixels = Grid.even(self.grid.comm, self._A.shape)
        weight = Sampler(self._A, self._box, pixels).gauss_values(
            _product(factor, on_pixels), 1, name
        )
        return Piecewise.of_rows(pixels, weight) if nodal is None else Weighted(nodal, weight)

    def by_scale(self, fields: Sequence[Field]) -> tuple[list[Bound], list[Bound]]:
        """Bind some fields: those that are constant on each pixel, and the others."""
        on_pixels = [self.bind(field) for field in fields if self._is_on_pixels(field)]
        finer = [self.bind(field) for field in fields if not self._is_on_pixels(field)]
        return on_pixels, finer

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

    def at_points(self, term: Product) -> Callable[[Axes], Array]:
        """Prepare to evaluate and check a term at points in this rank's cells."""
        factor, fields, name = term
        product = _product(factor, [self.bind(field) for field in fields])
        return lambda points: np.broadcast_to(
            checks.real_array(product.at(points), name), len(points[0])
        )

    def trace(self, side: int, field: Field, name: str) -> Array:
        """Sample a field at a side's nodes, whole on every rank."""
        axes = [np.arange(n + 1) / n for n in self.grid.cells]
        return self._gathered(self.bind(field), side, axes, self.grid.strips.nodes, name)

    def gauss_values(self, field: Bound, k: int, name: str) -> Array:
        """Sample a field at k Gauss points along each axis of this rank's cells."""
        grid = self.grid
        total, *across = grid.cells
        others = [gauss_points(range(n), k) / n for n in across]
        values = np.empty([k * n for n in grid.local_cells])
        with raise_collectively(grid.comm):
            for rows in blocks(grid.rows, _TEMPORARIES * k * math.prod(values.shape[1:])):
                axes = [gauss_points(rows, k) / total, *others]
                first = k * (rows.start - grid.rows.start)
                values[first : first + k * len(rows)] = self._finite(field, axes, name)
        return values

    def nodal(self, field: Field, name: str = "") -> NodalField:
        """Interpolate a field at the grid's nodes, once."""
        if id(field) not in self._interpolants:
            self._interpolants[id(field)] = field, self._interpolated(field, name)
        return self._interpolants[id(field)][1]

    def bind(self, field: Field) -> Bound:
        """Make a field a `Bound` one."""
        if isinstance(field, NodalField):
            return self.nodal(field)
        if isinstance(field, Interpolant):
            nodal = self.nodal(field.field, field.name)
            axis = field.derivative
            if axis is None:
                return nodal
            length = self._box.size[axis]
            return Analytic(lambda axes: nodal.at(axes, axis) / length)
        if isinstance(field, Iterate):
            if id(field) not in self._iterates:
                self._iterates[id(field)] = _with_means(self.nodal(field.field))
            return self._iterates[id(field)]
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
            return NodalField(grid, values, field.means and _dealt(field.means, grid))
        bound = self.bind(field)
        if isinstance(bound, NodalField):
            return bound
        values = grid.field()
        first, *others = (np.arange(n + 1) / n for n in grid.cells)
        with raise_collectively(grid.comm):
            for rows in blocks(range(len(grid.rows) + 1), values[0].size):
                own = slice(rows.start, rows.stop)
                sampled = bound.at([first[grid.rows.start :][own], *others])
                values[grid.covered][own] = checks.real_array(sampled, name)
        return NodalField(grid, values)

    def _is_on_pixels(self, field: object) -> bool:
        """Tell whether a field is constant on each pixel."""
        if isinstance(field, Formula):
            return all(map(self._is_on_pixels, field.operands))
        if isinstance(field, CellField):
            return field.whole is not None and self._is_on_pixels(field.whole)
        if isinstance(field, Piecewise):
            return field.k == 1 and not np.mod(self._A.shape, field.cells).any()
        return not isinstance(field, Field)

    def _gathered(self, field: Bound, side: int, axes: list, own: slice, name: str) -> Array:
        """Evaluate on the side of a lattice, of whose rows this rank has its `own`."""
        axis, end = divmod(side, 2)
        axes[axis] = np.array([float(end)])
        values = np.zeros([len(x) for x in axes])
        with raise_collectively(self.grid.comm):
            if self.grid.touches(side):
                rows = own if axis else slice(None)
                values[rows] = self._finite(field, [axes[0][rows], *axes[1:]], name)
        return sum_over_ranks(self.grid.comm, values).squeeze(axis)

    def _finite(self, field: Bound, axes: Axes, name: str) -> Array:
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


def _dealt(means: CellMeans, grid: Grid) -> CellMeans | None:
    """Give each rank the means on its ground of a grid, if their rows allow that. Collective."""
    if grid.has_same_partition(means.grid):
        return means
    offsets, rest = np.divmod(grid.strips.offsets * means.grid.cells[0], grid.cells[0])
    if rest.any():
        return None
    wanted = np.column_stack([offsets[:-1], offsets[1:]])
    parts = [means.grid.strips.fetch(part, wanted, of_nodes=False) for part in means.values]
    return CellMeans(grid.merged_to(means.grid.cells), np.array(parts))


def _with_means(nodal: NodalField) -> Analytic:
    """Evaluate a solution as an `Iterate`. A term may ask for one lattice many times."""
    lack = nodal.lack()
    last: list = [None, None]

    def at(axes: Axes) -> Array:
        if last[0] is not axes:
            values = nodal.at(axes)
            last[:] = axes, values if lack is None else values + lack.at(axes)
        return last[1]

    return Analytic(at)


def _evaluated(operands: Sequence, axes: Axes) -> list:
    return [each.at(axes) if isinstance(each, Bound) else each for each in operands]


def _product(factor: float, fields: Sequence[Bound]) -> Analytic:
    def at(axes: Axes) -> Array:
        smallest_first = sorted(_evaluated(fields, axes), key=np.size)
        with np.errstate(all="ignore"):
            return np.asarray(math.prod(smallest_first, start=factor), np.float64)

    return Analytic(at)
