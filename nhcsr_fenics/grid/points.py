"""Point sources, and the cells that they fall in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..media.image import Image
from ..runtime.arrays import Array
from .cell import corners
from .grid import Grid

__all__ = ["Points"]


class Points(NamedTuple):
    """Sources at `x[point, axis]` in the unit square or cube, the same on every rank."""

    x: Array
    rates: Array

    def in_cells(self, grid: Grid, A: Image) -> tuple[tuple[NDArray, ...], Array, Array]:
        """Return an index into this rank's cells, and for each entry its place there and its rate.

        The cells that meet at a point share its rate as they conduct. A cell may stand many times.
        """
        at = self.x[:, None] * grid.cells
        cells = self._touching(grid.cells)
        weights = A[tuple(np.moveaxis(cells * A.shape // grid.cells, -1, 0))]
        rates = self.rates[:, None] * weights / weights.sum(1, keepdims=True)
        own = (cells[..., 0] >= grid.rows.start) & (cells[..., 0] < grid.rows.stop) & (weights > 0)
        first, *others = cells[own].T
        return (first - grid.rows.start, *others), (at - cells)[own].clip(0, 1), rates[own]

    def conduct(self, A: Image) -> NDArray[np.bool_]:
        """Tell which points touch a pixel with A > 0."""
        return A[tuple(np.moveaxis(self._touching(A.shape), -1, 0))].any(1)

    def _touching(self, cells: tuple[int, ...]) -> NDArray[np.int64]:
        """Find `[point, corner, axis]`: the cells a hair away, towards each corner."""
        nudged = self.x[:, None] * cells + 1e-9 * (2 * corners(len(cells)) - 1)
        return np.floor(nudged).astype(int).clip(0, np.subtract(cells, 1))
