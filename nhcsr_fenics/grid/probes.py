"""Points in the cells of the user's mesh, which may resolve what the pixels do not."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from .grid import Grid

__all__ = ["Probes"]


class Probes(NamedTuple):
    """The same on every rank.

    Attributes:
        x: `[point, axis]`, in the unit box.
        weights: `[point, axis]`: the square of u_h's slope, times the volume that it stands for.
    """

    x: Array
    weights: Array

    def within(self, grid: Grid) -> tuple["Probes", tuple]:
        """Take those in this rank's cells of a grid. Also return the index of each one's cell."""
        cells = (self.x * grid.cells).astype(int).clip(0, np.subtract(grid.cells, 1))
        is_own = (cells[:, 0] >= grid.rows.start) & (cells[:, 0] < grid.rows.stop)
        return Probes(self.x[is_own], self.weights[is_own]), tuple(cells[is_own].T)
