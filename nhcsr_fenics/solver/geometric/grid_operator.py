"""What the multigrids of regular 2D grids need of an operator."""

import abc
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...grid.grid import Grid, Walls
from ...grid.parallel import Strips
from ...pixel import Array

__all__ = ["GridOperator", "Solver"]

Solver = Callable[[Array], Array]
"""From a load to its solution, both zero at Dirichlet nodes. A later call may overwrite it."""


class GridOperator(Grid, abc.ABC):
    """An operator K: u -> sink x u + the sum over pairs of nodes of conductance x difference.

    Args:
        strips: The rows of cells.
        nx: Cells in a row.
        walls: Where u is prescribed on the sides.
        dtype: Of the fields.
        pins: Where else, as flat indices into a field.

    Attributes:
        fixed: The owned Dirichlet nodes, as rising flat indices into a field.
    """

    def __init__(
        self, strips: Strips, nx: int, walls: Walls, dtype: DTypeLike, pins: NDArray | None = None
    ) -> None:
        super().__init__(strips, (nx,))
        self.walls, self.dtype, self.pins = walls, dtype, pins
        self.fixed = np.sort(self.pinned(walls, pins))

    @abc.abstractmethod
    def residual(self, u: Array, b: Array, out: Array) -> Array:
        """b - K u on the owned rows of `out`, with zeros at Dirichlet nodes."""

    def smooth(self, u: Array, b: Array, weights: Array, zero: bool = False) -> None:
        """One damped Jacobi sweep in place for each weight. With `zero`, u starts from zero.

        A sweep divides by the sum of absolute conductances and half the sink, which
        keeps the spectrum in [0, 2].
        """
        for k, group in enumerate(weights[:, None] if self.strips.neighbours else [weights]):
            if k or not zero:
                self.exchange(u)
            u = self._sweep(u, b, group, zero and not k)

    @abc.abstractmethod
    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Sweeps with no exchange between them. Returns the field that holds the result."""
