"""Evaluation of a problem's fields on one rank's rows of a grid.

Some fields are spread over the ranks, or depend on the grid. *Binding* a field does all the
communication once, and gives a field that the rank can then evaluate alone.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..media.image import Image, blocks
from ..runtime import checks
from ..runtime.arrays import Array
from ..runtime.parallel import raise_collectively, sum_over_ranks
from .box import Axes, Box, Scattered
from .fields import Analytic, CellField, Field, Formula, Interpolant, Iterate, Product, formula
from .grid import Grid
from .interpolation import resampled
from .jumps import means_at_jumps
from .nodal import CellMeans, NodalField, Weighted
from .piecewise import Piecewise, gauss_points

Datum = Piecewise | Weighted
"""A sampled term, which can be integrated on a grid."""
Bound = Piecewise | CellField | NodalField | Analytic
"""A field that a rank can evaluate in its own cells without communication."""
_TEMPORARIES = 16
"""About how many arrays an expression creates. Blocks are sized to keep them all in the cache."""


class Sampler:
    """Samples fields on a grid. All public methods are collective.

    Args:
        A: The conductivity. Where it is zero, a field need not be finite.
        box: The box that A and the grid fill, which gives the user's coordinates.
        grid: A grid that refines the pixels of A.
        keeps_means: Whether a solution in a formula has its cell means, as it has on a scan.
    """

    def __init__(self, A: Image, box: Box, grid: Grid, keeps_means: bool = False) -> None:
        self._keeps_means = keeps_means or A.pixels != "blocks"
        self.grid = grid
        self._A = A
        self._box = box
        # The keys are ids. Each table also holds its fields, so that no id is reused.
        self._interpolants: dict[int, tuple[Field, NodalField]] = {}
        self._bound: dict[int, tuple[Field, Analytic]] = {}

    def datum(self, term: Product | Piecewise) -> Datum:
        """Do as `data` does, for one term."""
        return self.data([term])[0]

    def data(self, terms: Sequence[Product | Piecewise]) -> list[Datum]:
        """Sample terms in the cells, each in the cheapest form that loses nothing.

        The terms that have no such form are sampled at two Gauss points along each axis of a cell.
        That is done for all at once, so that a formula which they share is evaluated only once.
        """
        data = list(map(self._cheap_datum, terms))
        named = [(x, term[-1]) for x, term in zip(data, terms, strict=True) if type(x) is Analytic]
        samples = iter(self._gauss_values(named, 2))
        return [
            Piecewise.of_rows(self.grid, next(samples), 2) if isinstance(x, Analytic) else x
            for x in data
        ]

    def _cheap_datum(self, term: Product | Piecewise) -> Datum | Analytic:
        """Sample a term if it has a cheap form, and otherwise only bind it."""
        if isinstance(term, Piecewise):
            return term
        factor, fields, name = term
        if not fields:
            return Piecewise.constant(checks.real_array(factor, name).item(), self.grid.dim)
        first: Any = fields[0].whole if isinstance(fields[0], CellField) else fields[0]
        if len(fields) > 1 or not isinstance(first, Piecewise):
            fields = self._averaged(fields)
            first = fields[0]
        if len(fields) == 1 and isinstance(first, Piecewise):
            return first.scaled(factor)

        on_pixels, finer = self.by_scale(fields)
        nodal = [field for field in finer if isinstance(field, NodalField)]
        pixels = Grid.even(self.grid.comm, self._A.shape)
        if self._A.pixels != "blocks" and len(nodal) == 1 and len(finer) > 1:
            # The elements of a scan see only the pixels' means of a time step's capacity.
            others = [field for field in on_pixels + finer if field is not nodal[0]]
            values = self.gauss_values(_product(factor, others), 2, name)
            capacity = Piecewise.of_rows(self.grid, values, 2)
            return Weighted(nodal[0], capacity.projected(pixels.cells, 1, pixels.rows))
        if len(finer) > 1 or (finer and not nodal):
            finer = list(map(self._with_means, finer))
            return _product(factor, on_pixels + finer)
        pixel_sampler = Sampler(self._A, self._box, pixels)
        weight = pixel_sampler.gauss_values(_product(factor, on_pixels), 1, name)
        if nodal:
            return Weighted(nodal[0], weight)
        return Piecewise.of_rows(pixels, weight)

    def by_scale(self, fields: Sequence[Field]) -> tuple[list[Bound], list[Bound]]:
        """Bind fields, and sort them into those that are constant on each pixel and the others."""
        on_pixels = [self.bind(field) for field in fields if self._is_on_pixels(field)]
        finer = [self.bind(field) for field in fields if not self._is_on_pixels(field)]
        return on_pixels, finer

    def on_side(self, side: int, term: Product | Piecewise) -> Piecewise:
        """Sample a term on a side of the box. Every rank gets the whole side."""
        if isinstance(term, Piecewise):
            return term
        factor, fields, name = term
        if not fields:
            return Piecewise.constant(checks.real_array(factor, name).item(), self.grid.dim - 1)
        product = _product(factor, [self.bind(field) for field in fields])
        axes = [gauss_points(range(n), 2) / n for n in self.grid.cells]
        rows = slice(2 * self.grid.rows.start, 2 * self.grid.rows.stop)
        return Piecewise(self._on_whole_side(product, side, axes, rows, name), 2)

    def at_points(self, term: Product) -> Callable[[Axes], Array]:
        """Return a function that evaluates and checks a term at points in this rank's cells."""
        product = _product(term.factor, [self.bind(field) for field in term.fields])
        return lambda x: np.broadcast_to(checks.real_array(product.at(x), term.name), len(x[0]))

    def trace(self, side: int, field: Field, name: str) -> Array:
        """Sample a field at the nodes of a side. Every rank gets the whole side.

        Args:
            side: The number of the side.
            field: The field.
            name: What an error message calls the field.
        """
        axes = [np.arange(n + 1) / n for n in self.grid.cells]
        return self._on_whole_side(self.bind(field), side, axes, self.grid.strips.nodes, name)

    def gauss_values(self, field: Bound, k: int, name: str) -> Array:
        """Sample a field at the Gauss points of this rank's cells, as `Piecewise` stores it.

        Args:
            field: The field.
            k: The number of Gauss points along each axis of a cell.
            name: What an error message calls the field.
        """
        return self._gauss_values([(field, name)], k)[0]

    def _gauss_values(self, named_fields: Sequence[tuple[Bound, Any]], k: int) -> list[Array]:
        if not named_fields:
            return []
        grid = self.grid
        other_axes = [gauss_points(range(n), k) / n for n in grid.cells[1:]]
        shape = [k * n for n in grid.local_cells]
        samples = [np.empty(shape) for _ in named_fields]
        with raise_collectively(grid.comm):
            for rows in blocks(grid.rows, _TEMPORARIES * k * math.prod(shape[1:])):
                axes = [gauss_points(rows, k) / grid.cells[0], *other_axes]
                first = k * (rows.start - grid.rows.start)
                for values, (field, name) in zip(samples, named_fields, strict=True):
                    values[first : first + k * len(rows)] = self._finite_values(field, axes, name)
        return samples

    def nodal(self, field: Field, name: str = "") -> NodalField:
        """Interpolate a field at the grid's nodes. The result is cached."""
        if id(field) not in self._interpolants:
            self._interpolants[id(field)] = field, self._interpolated(field, name)
        return self._interpolants[id(field)][1]

    def bind(self, field: Field) -> Bound:
        """Return a form of the field that this rank can evaluate without communication."""
        if isinstance(field, NodalField):
            return self.nodal(field)
        if isinstance(field, Interpolant):
            nodal = self.nodal(field.field, field.name)
            axis = field.derivative
            if axis is None:
                return nodal
            length = self._box.size[axis]
            return Analytic(lambda axes: nodal.at(axes, axis) / length)
        if not isinstance(field, Iterate | Formula):
            return field  # It is bound already, or is a number among a formula's operands.
        if id(field) not in self._bound:
            self._bound[id(field)] = field, _remembering(self._evaluator(field))
        return self._bound[id(field)][1]

    def _evaluator(self, field: Iterate | Formula) -> Callable[[Axes], Array]:
        if isinstance(field, Iterate):
            return _shifted_to_means(self.nodal(field.field)).at
        operands = [self._with_means(self.bind(x)) for x in field.operands]
        return lambda axes: formula(field.operator, _evaluated(operands, axes))

    def _averaged(self, fields: Sequence[Field]) -> list[Field]:
        """Put exact cell means in the place of the factors that are constant on a mesh's cells.

        Gauss points would move the edges of a tagged region, and so change its integral.
        """
        grid = self.grid
        meshes = [self._unnested_cells(field) for field in fields]
        if (cells := next((mesh for mesh in meshes if mesh is not None), None)) is None:
            return list(fields)
        is_alike = [np.array_equal(mesh, cells) for mesh in meshes]
        product = _product(1.0, list(map(self.bind, itertools.compress(fields, is_alike))))
        others = [field for field, alike in zip(fields, is_alike, strict=True) if not alike]
        if isinstance(cells, tuple):
            values = product.at([(np.arange(n) + 0.5) / n for n in cells])
        else:
            values = product.at(Scattered(cells.mean(1)))
        if not np.isfinite(values).all():  # The samples decide whether that is an error.
            return list(fields)
        if isinstance(cells, tuple):
            means = Piecewise(values).projected(grid.cells, 1, grid.rows)
        else:
            means = self.gauss_values(product, 1, "")
            np.place(means, *means_at_jumps(cells, values, grid))
        return [Piecewise.of_rows(grid, means), *others]

    def _unnested_cells(self, field: object) -> Any:
        """Return the cells of a mesh on which a field is constant, unless the grid nests in them.

        They are simplices `[simplex, vertex, axis]`, or the numbers of bricks along each axis.
        """
        if isinstance(field, Formula):
            first, *others = (
                self._unnested_cells(x) for x in field.operands if isinstance(x, Field)
            )
            return first if all(np.array_equal(first, other) for other in others) else None
        if isinstance(field, CellField):
            part = field.parts[0]
            if part.k > 1 or not np.mod(self.grid.cells, part.cells).any():
                return None
            if field.whole is not None:
                return part.cells
        return getattr(field, "constant_on", None)

    def _with_means(self, field: Bound) -> Bound:
        """Give a solution on a scan its pixels' means, which a time step must not lose."""
        if self._keeps_means and isinstance(field, NodalField) and field.means:
            return _shifted_to_means(field)
        return field

    def _interpolated(self, field: Field, name: str) -> NodalField:
        grid = self.grid
        if isinstance(field, NodalField):
            values = field.values
            if field.grid.strips is not grid.strips or field.grid.cells != grid.cells:
                values = grid.field(resampled(values, field.grid, grid))
            grid.exchange(values)
            return NodalField(grid, values, field.means and _repartitioned(field.means, grid))
        bound = self.bind(field)
        if isinstance(bound, NodalField):
            return bound
        values = grid.field()
        heights, *other_axes = (np.arange(n + 1) / n for n in grid.cells)
        with raise_collectively(grid.comm):
            for block in blocks(range(len(grid.rows) + 1), values[0].size):
                rows = slice(block.start, block.stop)
                sampled = bound.at([heights[grid.rows.start :][rows], *other_axes])
                values[grid.covered][rows] = checks.real_array(sampled, name)
        return NodalField(grid, values)

    def _is_on_pixels(self, field: object) -> bool:
        """Tell whether a field or a number is known to be constant on each pixel."""
        if isinstance(field, Formula):
            return all(map(self._is_on_pixels, field.operands))
        if isinstance(field, CellField):
            return field.whole is not None and self._is_on_pixels(field.whole)
        if isinstance(field, Piecewise):
            return field.k == 1 and not np.mod(self._A.shape, field.cells).any()
        return not isinstance(field, Field)

    def _on_whole_side(self, field: Bound, side: int, axes: list, rows: slice, name: str) -> Array:
        """Evaluate on a side of the lattice `axes`, of which this rank has `rows`, and share it."""
        axis, end = divmod(side, 2)
        axes[axis] = np.array([float(end)])
        if axis == 0:  # One rank has all of this side.
            rows = slice(None)
        values = np.zeros([len(x) for x in axes])
        with raise_collectively(self.grid.comm):
            if self.grid.touches(side):
                values[rows] = self._finite_values(field, [axes[0][rows], *axes[1:]], name)
        return sum_over_ranks(self.grid.comm, values).squeeze(axis)

    def _finite_values(self, field: Bound, axes: Axes, name: str) -> Array:
        """Evaluate a field, and raise unless it is finite wherever A > 0."""
        values = field.at(axes)
        if np.isfinite(values).all():
            return values
        values = np.where(Piecewise(self._A).at(axes) > 0, values, 0)
        if np.isfinite(values).all():
            return values
        first = tuple(np.argwhere(~np.isfinite(values))[0])
        x = [float(np.broadcast_to(x, values.shape)[first]) for x in self._box.coordinates(axes)]
        raise ValueError(f"{name} must be finite, but is {values[first]} at x = {x}")


def _repartitioned(means: CellMeans, grid: Grid) -> CellMeans | None:
    """Move cell means to the partition of another grid. Collective.

    The result is None if a border between that grid's ranks would cut a row of the means' cells.
    """
    if grid.has_same_partition(means.grid):
        return means
    offsets, rest = np.divmod(grid.strips.offsets * means.grid.cells[0], grid.cells[0])
    if rest.any():
        return None
    wanted = np.column_stack([offsets[:-1], offsets[1:]])
    parts = [means.grid.strips.fetch(part, wanted, of_nodes=False) for part in means.values]
    return CellMeans(grid.merged_to(means.grid.cells), np.array(parts))


def _shifted_to_means(nodal: NodalField) -> Analytic:
    """Bind an `Iterate`."""
    if (defect := nodal.cell_mean_defect()) is None:
        return Analytic(nodal.at)
    return Analytic(lambda axes: nodal.at(axes) + defect.at(axes))


def _remembering(evaluate: Callable[[Axes], Array]) -> Analytic:
    """Keep a function's last values, since some terms may hold the function many times."""
    last: tuple = None, None

    def at(axes: Axes) -> Array:
        nonlocal last
        known = last
        if axes is not known[0]:
            known = last = axes, evaluate(axes)
        return known[1]

    return Analytic(at)


def _evaluated(operands: Sequence, axes: Axes) -> list:
    """Evaluate the fields among some operands, and leave the numbers as they are."""
    return [operand.at(axes) if isinstance(operand, Bound) else operand for operand in operands]


def _product(factor: float, fields: Sequence[Bound]) -> Analytic:
    """Return a number times some fields. The smallest arrays are multiplied first, for speed."""

    def at(axes: Axes) -> Array:
        smallest_first = sorted(_evaluated(fields, axes), key=np.size)
        with np.errstate(all="ignore"):
            return np.asarray(math.prod(smallest_first, start=factor), np.float64)

    return Analytic(at)
