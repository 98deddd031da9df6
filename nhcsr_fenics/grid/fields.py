"""A problem's data as functions on the unit square or cube, which belong to no grid."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .box import Axes, on_axis
from .nodal import NodalField
from .piecewise import Piecewise

__all__ = [
    "Analytic",
    "CellField",
    "Field",
    "Formula",
    "Interpolant",
    "Iterate",
    "Product",
    "formula",
]


class Analytic(NamedTuple):
    """A function of position.

    Attributes:
        slope: Its derivative along an axis of the unit box, if it is one with kinks of its own.
    """

    at: Callable[[Axes], Any]
    slope: Callable[[Axes, int], Array] | None = None

    def derivative(self, axis: int, length: float) -> "Analytic":
        """Take differences within the domain, which has that length along the axis."""

        def at(axes: Any) -> Array:
            if self.slope is not None:
                return self.slope(axes, axis) / length
            low, high = (copy.copy(axes) for _ in range(2))
            low[axis] = (axes[axis] - 1e-6).clip(0, 1)
            high[axis] = (axes[axis] + 1e-6).clip(0, 1)
            step = on_axis(axes, axis, (high[axis] - low[axis]) * length)
            return (self.at(high) - self.at(low)) / step

        return Analytic(at)


class CellField(NamedTuple):
    """A polynomial on each cell of a regular mesh, whole on every rank.

    Attributes:
        simplices: The vertices of each simplex in a brick. One that has none is the whole brick.
        parts: For each simplex, its polynomials in all bricks.
        present: For each simplex, 1 in the bricks where it counts.
    """

    simplices: list[tuple]
    parts: list[Piecewise]
    present: list[Piecewise]

    @property
    def whole(self) -> Piecewise | None:
        """The field as one `Piecewise`, if the cells are bricks."""
        return self.parts[0] if self.simplices == [()] else None

    def derivative(self, axis: int, length: float) -> "CellField":
        """Differentiate within each cell, in a domain of that length along the axis."""
        return self._replace(
            parts=[part.derivative(axis).scaled(1 / length) for part in self.parts]
        )

    def at(self, axes: Axes) -> Array:
        """Evaluate on a lattice. A point on the border between simplices gets their mean."""
        if self.whole is not None:
            return self.whole.at(axes)
        in_brick: list[Array] = []
        for x, n in zip(axes, self.parts[0].cells, strict=True):
            t = x * n - (x * n + 1e-9).astype(int).clip(0, n - 1)
            in_brick.append(on_axis(axes, len(in_brick), t))
        total, count = np.zeros((2, *np.broadcast_shapes(*(t.shape for t in in_brick))))
        for vertices, part, present in zip(*self, strict=True):
            inside = present.at(axes) > 0
            barycentric = np.linalg.inv(np.column_stack([vertices, np.ones(len(vertices))])).T
            for *slopes, base in barycentric:
                terms = [slope * x for slope, x in zip(slopes, in_brick, strict=True)]
                inside &= sum(terms) > -1e-7 - base
            total += inside * part.at(axes)
            count += inside
        return total / count.clip(min=1)


class Interpolant(NamedTuple):
    """A field's Q1 interpolant on whichever grid it is sampled, or that one's slope on an axis."""

    field: "Field"
    name: str
    derivative: int | None = None


class Iterate(NamedTuple):
    """A solution in a nonlinear term: its nodal values, shifted in each cell to its own mean."""

    field: NodalField


class Formula(NamedTuple):
    """A NumPy operator on fields and numbers."""

    operator: Callable[..., Any]
    operands: Sequence[Any]


Field = Piecewise | CellField | NodalField | Analytic | Interpolant | Iterate | Formula


def formula(operator: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply an operator to numbers and arrays now, or to fields once they are sampled."""
    if any(isinstance(operand, Field) for operand in operands):
        return Formula(operator, operands)
    # A conditional computes both branches, of which one may be meaningless.
    with np.errstate(all="ignore"):
        return operator(*operands)


class Product(NamedTuple):
    """A term of a problem's data, with the name that errors give it."""

    factor: float
    fields: Sequence[Field]
    name: str

    def scaled(self, factor: float) -> "Product":
        return self._replace(factor=factor * self.factor)
