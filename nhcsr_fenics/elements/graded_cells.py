"""A grid whose equal cells are each cut into the same unequal parts."""

import math

import numpy as np

from ..grid.grading import Grading
from ..grid.grid import Grid
from ..runtime.arrays import Array, along
from .corner_flows import repeated


class GradedCells:
    """Measures the parts of this rank's cells. `[*parts]` are the axes of an array over them.

    Args:
        equal_grid: The grid of the equal cells.
        gradings: For each axis, how a cell is cut along it.
        sizes: The side lengths of an equal cell, with product 1.

    Attributes:
        counts: The number of parts along each axis of a cell.
        grid: The grid that has the parts as its cells. It is regular in *graded coordinates*, which
            stretch each axis so that all parts are equal.
    """

    def __init__(self, equal_grid: Grid, gradings: list[Grading], sizes: tuple[float, ...]) -> None:
        self.equal_grid = equal_grid
        self.gradings = gradings
        self.counts = tuple(grading.parts for grading in gradings)
        self.grid = equal_grid.divided(self.counts)
        self._sizes = sizes

    def on_parts(self, values: Array) -> Array:
        """Give each part the value of its cell, from `values[*cells]`. A number stays a number."""
        if not values.ndim:
            return values
        return repeated(values, self.counts)

    def tiled(self, axis: int, values: Array) -> Array:
        """Repeat one cell's `values[part]` along an axis, so that they broadcast to `[*parts]`."""
        return along(np.tile(values, self.equal_grid.local_cells[axis]), axis, self.grid.dim)

    def lengths(self, axis: int) -> Array:
        """Return the parts' lengths along an axis, in units in which their mean volume is 1."""
        unit = math.prod(self.counts) ** (1 / self.grid.dim)
        return self.tiled(axis, self.gradings[axis].widths * self._sizes[axis] * unit)

    def upper_shares(self, axis: int) -> Array:
        """Return the share of each part that belongs to its upper node along an axis."""
        return self.tiled(axis, self.gradings[axis].upper)

    def volumes(self) -> Array:
        """Return `[*parts]`: the volumes, whose mean is 1."""
        return math.prod(map(self.lengths, range(self.grid.dim)), start=np.ones(()))
