"""Where the cells lie, and the numbers of a box's sides.

Inside the package every tuple is in array order, `(y, x)` or `(z, y, x)`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, along

__all__ = [
    "OUTLINE",
    "SLACK",
    "Axes",
    "Box",
    "Scattered",
    "as_points",
    "edge",
    "named_sides",
    "on_axis",
    "on_side",
]

SLACK = 2e-4
"""How far a node may be from its place in a box, in cells."""

Axes = Sequence[Array]
"""A lattice of points in the unit square or cube, as its positions along each axis."""
OUTLINE = -1
"""The number of the one side of a domain that does not fill its box."""


class Scattered(list):
    """Single points, which serve where `Axes` do: for each axis, all their positions.

    Args:
        points: `[point, axis]`.
        facets, normals: For points on an outline, each one's facet and its unit normal.
    """

    def __init__(
        self, points: Array, facets: NDArray | None = None, normals: Array | None = None
    ) -> None:
        super().__init__(points.T)
        self.facets = facets
        self.normals = normals


def on_axis(axes: Axes, axis: int, values: NDArray) -> NDArray:
    """Shape values that belong to the positions along an axis, so that they broadcast."""
    return values if isinstance(axes, Scattered) else along(values, axis, len(axes))


def as_points(axes: Axes) -> Array:
    """Return `[*points, axis]`."""
    return np.stack(np.broadcast_arrays(*(on_axis(axes, *each) for each in enumerate(axes))), -1)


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
        return math.exp(sum(map(math.log, self.size)) / self.dim)

    @property
    def extent(self) -> str:
        """The lowest and the highest corner, as a message gives them."""
        return str((self.low[::-1], self.high[::-1]))

    def covers_same(self, other: "Box") -> bool:
        if self.dim != other.dim:
            return False
        gap = np.abs(np.subtract([self.low, self.high], [other.low, other.high]))
        return bool((gap <= SLACK * np.maximum(self.spacing, other.spacing)).all())

    def holds(self, other: "Box", slack: float) -> bool:
        """Tell whether another sticks out by no more than that part of this one."""
        if self.dim != other.dim:
            return False
        beyond = np.maximum(np.subtract(self.low, other.low), np.subtract(other.high, self.high))
        return bool((beyond <= slack * self.size).all())

    def coordinates(self, axes: Axes) -> list[Array]:
        """Return the user's x, y and z on a lattice, shaped to broadcast."""
        by_axis = [self.low[k] + self.size[k] * on_axis(axes, k, x) for k, x in enumerate(axes)]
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
