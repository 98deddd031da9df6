"""A problem's data as functions on the unit box, independent of the grid that it is solved on.

Each kind of `Field` says how a function is given. A `Sampler` evaluates any of them on a grid.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .box import Axes, on_axis
from .nodal import NodalField
from .piecewise import Piecewise


class Analytic(NamedTuple):
    """A function of position that is given by a Python callable.

    Attributes:
        at: Evaluates the function on a lattice or at scattered points.
        slope: Evaluates its derivative along an axis of the unit box. A function with kinks
            supplies this. For any other it is None, and finite differences are used.
        constant_on: The simplices `[simplex, vertex, axis]` of a mesh, if the function is constant
            on each of them.
    """

    at: Callable[[Axes], Any]
    slope: Callable[[Axes, int], Array] | None = None
    constant_on: Array | None = None

    def derivative(self, axis: int, length: float) -> "Analytic":
        """Differentiate along an axis, on which the domain has that length in the user's units.

        The differences are central, and become one-sided at the boundary.
        """

        def at(axes: Any) -> Array:
            if self.slope is not None:
                return self.slope(axes, axis) / length
            low = copy.copy(axes)
            high = copy.copy(axes)
            low[axis] = (axes[axis] - 1e-6).clip(0, 1)
            high[axis] = (axes[axis] + 1e-6).clip(0, 1)
            step = on_axis(axes, axis, (high[axis] - low[axis]) * length)
            return (self.at(high) - self.at(low)) / step

        return Analytic(at)


class CellField(NamedTuple):
    """A polynomial on each cell of the user's regular mesh. Every rank holds all of it.

    A *brick* is a cell of a `Box`. The user's mesh may cut each brick into simplices.

    Attributes:
        simplices: The vertices of each simplex that a brick can hold, in the brick's own unit
            coordinates. An entry without vertices stands for the whole brick.
        parts: For each such simplex, its polynomials in all bricks.
        present: For each such simplex, a function that is 1 in the bricks that have it.
    """

    simplices: list[tuple]
    parts: list[Piecewise]
    present: list[Piecewise]

    @property
    def whole(self) -> Piecewise | None:
        """The field as one `Piecewise` if the cells are whole bricks, and otherwise None."""
        if self.simplices == [()]:
            return self.parts[0]
        return None

    @property
    def constant_on(self) -> Array | None:
        """The simplices `[simplex, vertex, axis]` in the unit box, if the field has degree 0."""
        if self.whole is not None or self.parts[0].k > 1:
            return None
        layers = zip(self.simplices, self.present, strict=True)
        in_bricks = [
            np.argwhere(np.asarray(present.values))[:, None] + vertices
            for vertices, present in layers
        ]
        return np.concatenate(in_bricks) / self.parts[0].cells

    def derivative(self, axis: int, length: float) -> "CellField":
        """Differentiate within each cell, along an axis on which the domain has that length."""
        parts = [part.derivative(axis).scaled(1 / length) for part in self.parts]
        return self._replace(parts=parts)

    def at(self, axes: Axes) -> Array:
        """Evaluate on a lattice. A point on the border between simplices gets their mean."""
        if self.whole is not None:
            return self.whole.at(axes)
        in_brick = []
        for axis, (x, n) in enumerate(zip(axes, self.parts[0].cells, strict=True)):
            brick = (x * n + 1e-9).astype(int).clip(0, n - 1)
            in_brick.append(on_axis(axes, axis, x * n - brick))
        total, count = np.zeros((2, *np.broadcast_shapes(*(t.shape for t in in_brick))))
        for vertices, part, present in zip(self.simplices, self.parts, self.present, strict=True):
            # A point lies in the simplex if none of its barycentric coordinates is negative.
            inside = present.at(axes) > 0
            barycentric = np.linalg.inv(np.column_stack([vertices, np.ones(len(vertices))])).T
            for *slopes, base in barycentric:
                terms = [slope * x for slope, x in zip(slopes, in_brick, strict=True)]
                inside &= sum(terms) > -1e-7 - base
            total += inside * part.at(axes)
            count += inside
        return total / count.clip(min=1)


class Interpolant(NamedTuple):
    """The Q1 interpolant of a field, on whichever grid it is sampled.

    Attributes:
        field: The field to interpolate.
        name: What error messages call the field.
        derivative: An array axis, to take the interpolant's derivative along it, or None.
    """

    field: "Field"
    name: str
    derivative: int | None = None


class Iterate(NamedTuple):
    """A solution as a nonlinear term sees it.

    That is the Q1 function of its nodal values, shifted in each cell to the solution's cell mean.
    """

    field: NodalField


class Formula(NamedTuple):
    """A NumPy function of fields and numbers, which is evaluated when the fields are sampled."""

    operator: Callable[..., Any]
    operands: Sequence[Any]


Field = Piecewise | CellField | NodalField | Analytic | Interpolant | Iterate | Formula
"""Any function on the unit box."""


def formula(operator: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply an operator to numbers and arrays now, or return a `Formula` if there is a field."""
    if any(isinstance(operand, Field) for operand in operands):
        return Formula(operator, operands)
    # A conditional computes both of its branches, and the unused one may divide by zero.
    with np.errstate(all="ignore"):
        return operator(*operands)


def evaluated(value: Any, axes: Axes) -> Any:
    """Evaluate a number, or a formula of fields that need no grid."""
    if isinstance(value, Formula):
        return formula(value.operator, [evaluated(operand, axes) for operand in value.operands])
    if isinstance(value, Analytic):
        return value.at(axes)
    return value


class Product(NamedTuple):
    """One term of a problem's data: a number times some fields.

    Attributes:
        factor: The number.
        fields: The fields. Without any, the term is a constant.
        name: What error messages call the term.
    """

    factor: float
    fields: Sequence[Field]
    name: str

    def scaled(self, factor: float) -> "Product":
        return self._replace(factor=factor * self.factor)
