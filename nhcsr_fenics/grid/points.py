"""Point sources, and the cells that they fall in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..media.image import Image
from ..runtime.arrays import Array, Mask
from .cell import corners
from .grid import Grid


class Points(NamedTuple):
    """Point sources. Every rank holds all of them.

    Attributes:
        x: Their positions in the unit box, `[point, axis]`.
        rates: What each one injects, `[point]`.
    """

    x: Array
    rates: Array

    def in_cells(self, grid: Grid, A: Image) -> tuple[tuple[NDArray, ...], Array, Array]:
        """Distribute the sources over this rank's cells.

        The cells that meet at a point share its rate in proportion to their conductivity A.

        Returns:
            An index into this rank's cells, in which a cell may occur many times; each entry's
            position within its cell, `[entry, axis]`; and each entry's rate.
        """
        cells = self._touching(grid.cells)
        within = self.x[:, None] * grid.cells - cells
        weights = A[tuple(np.moveaxis(cells * A.shape // grid.cells, -1, 0))]
        rates = self.rates[:, None] * weights / weights.sum(1, keepdims=True)
        kept = (cells[..., 0] >= grid.rows.start) & (cells[..., 0] < grid.rows.stop) & (weights > 0)
        rows, *others = cells[kept].T
        return (rows - grid.rows.start, *others), within[kept].clip(0, 1), rates[kept]

    def conduct(self, A: Image) -> Mask:
        """Mark the points that touch a pixel with A > 0."""
        return A[tuple(np.moveaxis(self._touching(A.shape), -1, 0))].any(1)

    def _touching(self, cells: tuple[int, ...]) -> NDArray[np.int64]:
        """Find the cells `[point, corner, axis]` that a tiny step along each diagonal reaches."""
        nudged = self.x[:, None] * cells + 1e-9 * (2 * corners(len(cells)) - 1)
        return np.floor(nudged).astype(int).clip(0, np.subtract(cells, 1))
