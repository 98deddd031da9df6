"""Points in the cells of the user's mesh, which may resolve features that the pixels miss."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .grid import Grid


class Probes(NamedTuple):
    """A quadrature rule for the energy of the user's solution u_h. Every rank holds all of it.

    Attributes:
        x: The points in the unit box, `[point, axis]`.
        weights: `[point, axis]`: the square of u_h's derivative along the axis, times the volume
            that the point stands for.
    """

    x: Array
    weights: Array

    def within(self, grid: Grid) -> tuple["Probes", tuple]:
        """Return the probes in this rank's cells, and those cells' index in the whole grid."""
        cells = (self.x * grid.cells).astype(int).clip(0, np.subtract(grid.cells, 1))
        is_local = (cells[:, 0] >= grid.rows.start) & (cells[:, 0] < grid.rows.stop)
        return Probes(self.x[is_local], self.weights[is_local]), tuple(cells[is_local].T)
