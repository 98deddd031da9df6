"""The box that a grid fills, the numbering of its sides, and sets of points in it.

Inside the package every tuple is in array order, `(y, x)` or `(z, y, x)`. Side `2 * axis` lies at
the low end of an array axis, and side `2 * axis + 1` at its high end. The *unit box* is the unit
square or cube, onto which the user's box is mapped.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, along

SLACK = 2e-4
"""How far a mesh's node may lie from its place in a regular grid, in cell widths."""

Axes = Sequence[Array]
"""A tensor-product lattice of points in the unit box, given by its positions along each axis."""

OUTLINE = -1
"""The side number for the whole boundary of a domain that does not fill its box."""


class Scattered(list):
    """Unstructured points in the unit box, which are accepted wherever `Axes` are.

    Item `axis` of the list holds that coordinate of every point.

    Args:
        points: The coordinates, `[point, axis]`.
        facets: For points on an outline, the index of the facet that each lies on, `[point]`.
        normals: For points on an outline, the unit normals, `[point, axis]`.
    """

    def __init__(
        self, points: Array, facets: NDArray | None = None, normals: Array | None = None
    ) -> None:
        super().__init__(points.T)
        self.facets = facets
        self.normals = normals


def on_axis(axes: Axes, axis: int, values: NDArray) -> NDArray:
    """Reshape values that depend on one coordinate, so that they broadcast over all the points.

    Args:
        axes: A lattice, or `Scattered` points.
        axis: The array axis of the coordinate.
        values: One value for each entry of `axes[axis]`.
    """
    if isinstance(axes, Scattered):
        return values
    return along(values, axis, len(axes))


def as_points(axes: Axes) -> Array:
    """Return the coordinates of all points of a lattice, `[*points, axis]`."""
    coordinates = [on_axis(axes, axis, x) for axis, x in enumerate(axes)]
    return np.stack(np.broadcast_arrays(*coordinates), -1)


class Box(NamedTuple):
    """A rectangle or a cuboid in the user's units, divided into equal cells.

    Attributes:
        low: The lowest corner.
        high: The highest corner.
        cells: The number of cells along each axis.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    cells: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def size(self) -> Array:
        """The box's length along each axis."""
        return np.subtract(self.high, self.low)

    @property
    def spacing(self) -> Array:
        """A cell's length along each axis."""
        return self.size / self.cells

    @property
    def length(self) -> float:
        """The side length of a square or cube that has the box's volume."""
        return math.exp(sum(map(math.log, self.size)) / self.dim)

    @property
    def extent(self) -> str:
        """The lowest and the highest corner as text for a message, in the order x, y, z."""
        return str(tuple(tuple(map(float, corner[::-1])) for corner in (self.low, self.high)))

    def covers_same(self, other: "Box") -> bool:
        """Tell whether another box has the same corners, to within `SLACK`."""
        if self.dim != other.dim:
            return False
        gap = np.abs(np.subtract([self.low, self.high], [other.low, other.high]))
        return bool((gap <= SLACK * np.maximum(self.spacing, other.spacing)).all())

    def holds(self, other: "Box", slack: float) -> bool:
        """Tell whether another box sticks out by at most the fraction `slack` of this one."""
        if self.dim != other.dim:
            return False
        beyond = np.maximum(np.subtract(self.low, other.low), np.subtract(other.high, self.high))
        return bool((beyond <= slack * self.size).all())

    def coordinates(self, axes: Axes) -> list[Array]:
        """Map points in the unit box to the user's x, y and z, in that order and broadcastable."""
        by_axis = [self.low[k] + self.size[k] * on_axis(axes, k, x) for k, x in enumerate(axes)]
        return by_axis[::-1]


def named_sides(dim: int) -> dict[str, int]:
    """Map the names that users give the sides, such as "left", to the sides' numbers."""
    names = ("left", "right", "bottom", "top", "front", "back")[: 2 * dim]
    return {name: 2 * (dim - 1 - k // 2) + k % 2 for k, name in enumerate(names)}


def edge(side: int) -> tuple[int | slice, ...]:
    """Return the index of an array's outermost layer on a side."""
    axis, end = divmod(side, 2)
    return (*[slice(None)] * axis, -end)


def on_side(cells: tuple[int, ...], side: int) -> tuple[int, ...]:
    """Return the numbers of cells along a side, which are those of the other axes."""
    axis = side // 2
    return cells[:axis] + cells[axis + 1 :]
