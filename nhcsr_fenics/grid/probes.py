"""Points in the cells of the user's mesh, which may resolve features that the pixels miss."""

from typing import NamedTuple

import numpy as np
import scipy

from ..runtime.arrays import Array, Mask
from .grid import Grid


class Probes(NamedTuple):
    """A quadrature rule for the energy of the user's solution u_h. Every rank holds all of it.

    Attributes:
        x: The points in the unit box, `[point, axis]`.
        weights: `[point, axis]`: the square of u_h's derivative along the axis, times the volume
            that the point stands for.
        volumes: That volume, up to a common factor.
        steepest: `[point, axis]`: the gradient of the reference coordinate that changes fastest in
            the point's cell, times the degree. Its length is the inverse of the nodes' spacing.
    """

    x: Array
    weights: Array
    volumes: Array
    steepest: Array

    def cells_in(self, shape: tuple[int, ...]) -> tuple:
        """Return the index of each probe's cell, in a grid of that shape."""
        return tuple((self.x * shape).astype(int).clip(0, np.subtract(shape, 1)).T)

    def with_wells(self, wells: Array) -> "Probes":
        """Add the energy of the radial flow around points, which u_h may have been solved without.

        It counts as much as u_h's own energy, and is cut off within the cell that holds a well.
        """
        dim = self.x.shape[1]
        distances = scipy.spatial.KDTree(wells).query(self.x)[0]
        cell_sizes = 1 / np.linalg.norm(self.steepest, axis=1)
        radial = self.volumes * np.maximum(distances, cell_sizes / 4) ** (2 - 2 * dim)
        share = (self.weights.sum() or 1) / (dim * radial.sum())
        return self._replace(weights=self.weights + share * radial[:, None])

    def within(self, grid: Grid) -> "Probes":
        """Return the probes in this rank's cells of a grid."""
        is_local = self.are_within(grid)
        return Probes(*(values[is_local] for values in self))

    def are_within(self, grid: Grid) -> Mask:
        """Mark the probes in this rank's cells of a grid."""
        rows = self.cells_in(grid.cells)[0]
        return (rows >= grid.rows.start) & (rows < grid.rows.stop)

    def are_thin(self, shape: tuple[int, ...]) -> Mask:
        """Mark the probes whose own cells are less than half as thick as those of a grid."""
        return np.square(self.steepest) @ (1 / np.square(shape)) > 4
