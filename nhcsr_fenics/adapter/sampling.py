"""The user's data, in any form, sampled on this rank's rows of the reference grid."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import checks
from ..grid.fields import Axes, CellField, NodalField, Weighted
from ..grid.grid import Grid
from ..grid.parallel import Strips, agree, together
from ..grid.piecewise import Piecewise, Rows, gauss_points
from ..image import Image, blocks
from ..pixel import Array
from .cells import Box, check_mesh, locate, owned_values
from .expressions import Expr, Leaf, evaluate, leaf_of, leaves, lowered
from .output import resampled
from .pixel_means import recall
from .spaces import box_of, by_rows, up_to_date

__all__ = ["Datum", "Field", "Frame", "Sampler", "Source", "Truth", "call"]

Truth: TypeAlias = ArrayLike | Callable[[Array], ArrayLike] | fem.Function | fem.Constant | Expr
Source: TypeAlias = Truth
Datum = Piecewise | Weighted


class Frame(NamedTuple):
    """Where a problem is solved: the medium, its rows, and the reference grid with its rows."""

    A: Image
    pixels: Strips
    box: Box
    grid: Grid


class _Callable(NamedTuple):
    at: Callable[[Axes], Array]


Field = Piecewise | CellField | NodalField | _Callable


def call(
    function: Callable[[Array], ArrayLike], x: Sequence[Array], name: str, size: int = 1
) -> Array:
    """A user's function of `x[3, point]` at coordinates that broadcast, as `[component, ...]`."""
    points = np.zeros((3, *np.broadcast_shapes(*(along.shape for along in x))))
    for row, along in zip(points, x, strict=False):
        row[...] = along
    values, count = checks.real_array(function(points.reshape(3, -1)), name), points[0].size
    if values.size not in (size, size * count):
        raise ValueError(
            f"{name} must return {'one value' if size == 1 else f'{size} values'} a point, "
            f"for {count} points, not an array of shape {values.shape}"
        )
    return np.broadcast_to(values.reshape(size, values.size // size), (size, count)).reshape(
        size, *points.shape[1:]
    )


class Sampler:
    """Reads the Functions in UFL expressions as they are now. Its methods are collective.

    Args:
        frame: Where to sample.
        truths: What to read in place of some Functions.
    """

    def __init__(self, frame: Frame, truths: Mapping[Any, Truth | Piecewise] | None = None) -> None:
        self.frame, self._comm, self._truths = frame, frame.pixels.comm, truths or {}
        self._fields: dict[tuple[Any, tuple[int, ...], bool | None], Field] = {}

    def source(self, f: Source) -> Datum:
        """What `f=` stands for."""
        agree(self._comm, f=isinstance(f, Expr))
        if isinstance(f, Expr):
            if f.ufl_shape:
                raise ValueError(f"f must be scalar, but is vector-valued with shape {f.ufl_shape}")
            return self.datum(1.0, [lowered(f)], "f")
        A, pixels = self.frame.A, self.frame.pixels
        with together(self._comm):
            if not callable(f) and np.shape(f) not in ((), A.shape):
                raise ValueError(f"an array f must have A's shape {A.shape}, not {np.shape(f)}")
        field = self._truth(f, (), (), "f")
        if isinstance(field, Piecewise):
            return field
        # Polynomials on the pixels, which are split where there are few.
        split = [-(-(128 if A.ndim == 2 else 32) // n) for n in A.shape]
        counts = tuple(k * n for k, n in zip(split, A.shape, strict=True))
        return self._sampled(field.at, pixels.split(split[0]), counts[1:], 5 - A.ndim, "f")

    def datum(self, factor: float, factors: Sequence[Expr | CellField], name: str) -> Datum:
        """A product of lowered expressions, in the plainest form that holds it exactly."""
        A, pixels, _, grid = self.frame
        fields = [self._read_by(each, name) for each in factors]
        product = functools.partial(self._product, factor, factors)
        if not any(fields):
            return Piecewise.constant(checks.real_array(product([]), name).item(), A.ndim)
        bare = [
            f[0] if f and _is_bare(each) else None for each, f in zip(factors, fields, strict=True)
        ]
        finer = [k for k, read in enumerate(fields) if not all(map(self._is_on_pixels, read))]
        only = bare[finer[0] if finer else 0] if len(finer or factors) == 1 else None
        only = only.whole if isinstance(only, CellField) else only
        if isinstance(only, Piecewise) and len(factors) == 1:
            return only.scaled(factor)
        if finer and not isinstance(only, NodalField):
            return self._sampled(product, grid.strips, grid.own_cells[1:], 2, name)
        rest = functools.partial(
            self._product, factor, [f for k, f in enumerate(factors) if k not in finer]
        )
        weight = self._sampled(rest, pixels, A.shape[1:], 1, name)
        assert isinstance(weight.values, Rows)
        return Weighted(only, weight.values.values) if isinstance(only, NodalField) else weight

    def on_side(
        self, side: int, factor: float, factors: Sequence[Expr | CellField], name: str
    ) -> Piecewise:
        """The same on a side, whole on every rank."""
        if not any([self._read_by(each, name) for each in factors]):  # noqa: C419  All must be read.
            value = checks.real_array(self._product(factor, factors, [], side), name).item()
            return Piecewise.constant(value, self.frame.grid.dim - 1)
        return Piecewise(
            self._gathered(lambda axes: self._product(factor, factors, axes, side), side, 2, name),
            2,
        )

    def trace(self, side: int, field: Field, name: str) -> Array:
        """A field at a side's reference nodes, whole on every rank."""
        return self._gathered(field.at, side, 0, name)

    def nodal(self, field: Field, name: str) -> NodalField:
        """A field's interpolant on the reference grid."""
        if isinstance(field, NodalField):
            return field
        grid, values = self.frame.grid, self.frame.grid.field()
        first, *others = (np.arange(n + 1) / n for n in grid.cells[::-1])
        with together(self._comm):
            for rows in blocks(range(grid.own_cells[0] + 1), values[0].size):
                at = first[grid.strips.start :][rows.start : rows.stop]
                values[grid.covered][rows.start : rows.stop] = checks.real_array(
                    field.at([at, *others]), name
                )
        return NodalField(grid, values)

    def coordinates(self, axes: Axes) -> list[Array]:
        """x, y and z on a lattice, shaped to broadcast."""
        box = self.frame.box
        along = zip(box.low, box.size, axes[::-1], strict=True)
        return [(low + size * x).reshape(-1, *[1] * k) for k, (low, size, x) in enumerate(along)]

    def interpolant(self, expression: Expr, name: str) -> NodalField:
        """A lowered expression's on the reference grid."""
        if isinstance(expression, fem.Function):
            return self.nodal(self.field(expression, name=name), name)
        self._read_by(expression, name)
        return self.nodal(_Callable(functools.partial(self._product, 1.0, [expression])), name)

    def field(
        self,
        function: fem.Function,
        component: tuple[int, ...] = (),
        interpolated: bool | None = None,
        name: str = "",
    ) -> Field:
        """A Function's component or what replaces it, as a `NodalField` if `interpolated`.

        By default that is so where a script on the fine mesh would interpolate a function of x.
        """
        key = function, component, interpolated
        if key not in self._fields:
            truth = self._truths.get(function, function)
            name = name if truth is function else f"replace[{function.name}]"
            if interpolated is False:
                field = self._truth(truth, component, function.ufl_shape, name)
            else:
                field, element = (
                    self.field(function, component, False, name),
                    function.ufl_element(),
                )
                linear = element.degree == 1 and not (
                    element.discontinuous or element.is_quadrature
                )
                if interpolated or (linear and isinstance(field, _Callable)):
                    field = self.nodal(field, name)
            self._fields[key] = field
        return self._fields[key]

    def _truth(
        self, truth: Any, component: tuple[int, ...], shape: tuple[int, ...], name: str
    ) -> Field:
        dim, index = self.frame.A.ndim, int(np.ravel_multi_index(component, shape)) if shape else 0
        if isinstance(truth, Piecewise):
            return truth
        if isinstance(truth, Expr) and truth.ufl_shape != shape:
            raise ValueError(f"{name} must have the value shape {shape}, not {truth.ufl_shape}")
        if isinstance(truth, fem.Function):
            return self._function(truth, index, name)
        if isinstance(truth, Expr):
            # Its own Functions stand for themselves, or one could be replaced without end.
            other, expression = Sampler(self.frame), lowered(truth[component] if shape else truth)
            other._read_by(expression, name)
            return _Callable(functools.partial(other._product, 1.0, [expression]))
        if callable(truth):
            return _Callable(
                lambda axes: call(truth, self.coordinates(axes), name, math.prod(shape))[index]
            )
        with together(self._comm):
            values = checks.real_array(truth, name)
            if (
                values.shape[: len(shape)] != shape
                or values.ndim - len(shape) not in (0, dim)
                or not values.size
            ):
                raise ValueError(
                    f"{name} must be a number or a {dim}D image for each component, not an array "
                    f"of shape {values.shape}"
                )
        agree(self._comm, **{name: values})
        return Piecewise(np.array(values[component], ndmin=dim, copy=None))

    def _function(self, u: fem.Function, index: int, name: str) -> Field:
        V, (_, _, box, grid) = u.function_space, self.frame
        check_mesh(V.mesh)
        if MPI.Comm.Compare(V.mesh.comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(f"{name} must live on the same ranks as u_h")
        element = V.ufl_element()
        if element.is_mixed or element.is_quadrature or element.family_name != "P" or V.component():
            raise ValueError(
                f"{name} has the Function '{u.name}' with elements {element}, but only Lagrange "
                "ones can be read on the fine grid: interpolate it, or give it in replace="
            )
        with together(self._comm):
            owned = owned_values(u, name)
            if not np.isfinite(owned.sum()):
                checks.real_array(owned, name)
        ours = box_of(V)
        cells = None if ours else locate(V.mesh)
        if not (theirs := ours or cells.box).covers_same(box):  # type: ignore[union-attr]
            raise ValueError(f"{name} lives on the rectangle {theirs[:2]}, but u_h on {box[:2]}")
        if cells is not None:
            values = up_to_date(u)[index :: V.dofmap.bs][V.dofmap.list[: cells.owned]]
            return CellField(cells, V.element.basix_element, values)
        strips = Strips.even(self._comm, theirs.cells[-1])
        grid.exchange(values := grid.field(resampled(strips, by_rows(u), grid.strips, grid.cells)))
        return NodalField(grid, values, recall(u))

    def _read_by(self, factor: Expr | CellField, name: str) -> list[Field | None]:
        """The fields that a factor reads, with None for the position."""
        if isinstance(factor, CellField):
            return [factor]
        found: list[Field | None] = []
        for terminal, component, derivatives in leaves(factor):
            if isinstance(terminal, fem.Function) and len(derivatives) < 2:
                if derivatives and isinstance(self._truths.get(terminal), Piecewise):
                    raise ValueError(
                        f"{name} holds the gradient of A, which is not supported: integrate it by "
                        "parts"
                    )
                found.append(self.field(terminal, component, bool(derivatives) or None, name))
            elif isinstance(terminal, ufl.SpatialCoordinate):
                found.append(None)
            elif derivatives or not isinstance(terminal, ufl.Constant | ufl.FacetNormal):
                what = "a second derivative" if derivatives else type(terminal).__name__
                raise ValueError(f"{name} holds {what}, which has no meaning on the fine grid")
        return found

    def _is_on_pixels(self, field: Field | None) -> bool:
        if not isinstance(field, Piecewise) or field.k > 1:
            return False
        return not np.mod(self.frame.A.shape, field.values.shape).any()

    def _product(
        self, factor: float, factors: Sequence[Expr | CellField], axes: Axes, side: int = -1
    ) -> Array:
        @functools.cache
        def read(leaf: Leaf) -> Array | float:
            terminal, component, derivatives = leaf
            if isinstance(terminal, ufl.SpatialCoordinate):
                return self.coordinates(axes)[component[0]]
            if isinstance(terminal, ufl.FacetNormal):
                return (component[0] == side // 2) * (2.0 * (side % 2) - 1)
            field = self._fields[terminal, component, bool(derivatives) or None]
            if derivatives and isinstance(field, NodalField):
                return (
                    field.at(axes, len(axes) - 1 - derivatives[0])
                    / self.frame.box.size[derivatives[0]]
                )
            return field.at(axes)

        values = [f.at(axes) if isinstance(f, CellField) else evaluate(f, read) for f in factors]
        with np.errstate(all="ignore"):
            return np.asarray(math.prod(sorted(values, key=np.size), start=factor), np.float64)

    def _sampled(
        self,
        at: Callable[[Axes], Array],
        strips: Strips,
        across: tuple[int, ...],
        k: int,
        name: str,
    ) -> Piecewise:
        others = [gauss_points(n, k) for n in across]
        values = np.empty((k * len(strips.rows), *map(len, others)))
        with together(self._comm):
            for rows in blocks(strips.rows, k * math.prod(values.shape[1:])):
                axes = [gauss_points(strips.total, k, rows), *others]
                values[k * (rows.start - strips.start) :][: k * len(rows)] = self._finite(
                    at(axes), axes, name
                )
        return Piecewise(Rows(values, k * strips.start, k * strips.total), k)

    def _gathered(self, at: Callable[[Axes], Array], side: int, k: int, name: str) -> Array:
        """Values at k Gauss points a cell of a side or, for k = 0, at its nodes."""
        grid, strips = self.frame.grid, self.frame.grid.strips
        axes = [gauss_points(n, k) if k else np.arange(n + 1) / n for n in grid.cells[::-1]]
        across, mine = (
            grid.dim - 1 - side // 2,
            slice(k * strips.start, k * strips.stop) if k else strips.nodes,
        )
        axes[across] = np.array([float(side % 2)])
        values = np.zeros([len(x) for x in axes])
        if not across:
            mine = slice(len(grid.on_sides()[side][0]) > 0)
        with together(self._comm):
            axes[0] = axes[0][mine]
            if len(axes[0]):
                values[mine] = self._finite(at(axes), axes, name)
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values.squeeze(across)

    def _finite(self, values: Array, axes: Axes, name: str) -> Array:
        """The values, checked. In a zero pixel they count for nothing, so may be anything."""
        if np.isfinite(values).all():
            return values
        values = np.where(Piecewise(self.frame.A).at(axes) > 0, values, 0)
        for first in np.argwhere(~np.isfinite(values))[:1]:
            x = [
                float(along.ravel()[i])
                for along, i in zip(self.coordinates(axes), first[::-1], strict=True)
            ]
            raise ValueError(f"{name} must be finite, but is {values[tuple(first)]} at x = {x}")
        return values


def _is_bare(factor: Expr | CellField) -> bool:
    if isinstance(factor, CellField):
        return True
    leaf = leaf_of(factor)
    return leaf is not None and not leaf[2]
