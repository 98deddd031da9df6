"""Where the cells lie, and the numbers of a box's sides.

Inside the package every tuple is in array order, `(y, x)` or `(z, y, x)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..pixel import Array, along

__all__ = ["SLACK", "Axes", "Box", "edge", "named_sides", "on_side"]

SLACK = 2e-4
"""How far a node may be from its place in a box, in cells."""

Axes = Sequence[Array]
"""A lattice of points in the unit square or cube, as its positions along each axis."""


class Box(NamedTuple):
    """A rectangle or a box in the user's units, divided into equal cells."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    cells: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def size(self) -> Array:
        return np.subtract(self.high, self.low)

    @property
    def spacing(self) -> Array:
        return self.size / self.cells

    @property
    def length(self) -> float:
        """The side of a square or cube of the same volume."""
        return float(np.exp(np.log(self.size).mean()))

    @property
    def extent(self) -> str:
        """The lowest and the highest corner, as a message gives them."""
        return str((self.low[::-1], self.high[::-1]))

    def covers_same(self, other: "Box") -> bool:
        if self.dim != other.dim:
            return False
        gap = np.abs(np.subtract([self.low, self.high], [other.low, other.high]))
        return bool((gap <= SLACK * np.maximum(self.spacing, other.spacing)).all())

    def coordinates(self, axes: Axes) -> list[Array]:
        """Return the user's x, y and z on a lattice, shaped to broadcast."""
        by_axis = [self.low[k] + self.size[k] * along(x, k, self.dim) for k, x in enumerate(axes)]
        return by_axis[::-1]


def named_sides(dim: int) -> dict[str, int]:
    """Map the users' names to the sides' numbers: twice the axis, plus 1 at its high end."""
    names = ("left", "right", "bottom", "top", "front", "back")[: 2 * dim]
    return {name: 2 * (dim - 1 - k // 2) + k % 2 for k, name in enumerate(names)}


def edge(side: int) -> tuple[int | slice, ...]:
    """Index an array's first or last layer, whichever lies on that side."""
    axis, end = divmod(side, 2)
    return (*[slice(None)] * axis, -end)


def on_side(cells: tuple[int, ...], side: int) -> tuple[int, ...]:
    """Count the cells along a side."""
    axis = side // 2
    return cells[:axis] + cells[axis + 1 :]
