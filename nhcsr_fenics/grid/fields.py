"""A problem's data as functions on the unit square or cube, which belong to no grid."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..pixel import Array, along
from .box import Axes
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
    """A function of position."""

    at: Callable[[Axes], Any]

    def derivative(self, axis: int, length: float) -> "Analytic":
        """Take differences within the domain, which has that length along the axis."""

        def at(axes: Axes) -> Array:
            low, high = ((axes[axis] + step).clip(0, 1) for step in (-1e-6, 1e-6))
            before, after = (self.at([*axes[:axis], x, *axes[axis + 1 :]]) for x in (low, high))
            return (after - before) / along((high - low) * length, axis, len(axes))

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
        in_brick = []
        for x, n in zip(axes, self.parts[0].cells, strict=True):
            in_brick.append(x * n - (x * n + 1e-9).astype(int).clip(0, n - 1))
        total, count = np.zeros((2, *map(len, axes)))
        for vertices, part, present in zip(*self, strict=True):
            inside = present.at(axes) > 0
            barycentric = np.linalg.inv(np.column_stack([vertices, np.ones(len(vertices))])).T
            for *slopes, base in barycentric:
                terms = [slope * x for slope, x in zip(slopes, in_brick, strict=True)]
                inside &= functools.reduce(np.add.outer, terms) > -1e-7 - base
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
