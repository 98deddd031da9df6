"""A rank's strip of a regular grid, its fields, and what an operator on them must do.

Fields are arrays `[y, x]` over the owned nodes with one more node on every side. The extra rows
are the neighbours' and the extra columns stay zero.
"""

import abc
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..pixel import Array
from .parallel import Strips

__all__ = ["EDGES", "INNER", "SIDES", "GridOperator", "Solver", "Walls"]

SIDES = ("left", "right", "bottom", "top")
EDGES = (np.s_[:, 0], np.s_[:, -1], np.s_[0, :], np.s_[-1, :])
"""The sides of an array `[y, x]`."""

Walls = tuple[NDArray[np.bool_], ...]
"""For left, right, bottom and top: which nodes along that side are Dirichlet nodes."""

Solver = Callable[[Array], Array]
"""From a load to its solution, both zero at Dirichlet nodes. A later call may overwrite it."""

INNER = np.s_[1:-1, 1:-1]
"""A field's owned nodes."""


class GridOperator(abc.ABC):
    """An operator K: u -> the sum over pairs of nodes of conductance x difference.

    Args:
        strips: The rows of cells.
        nx: Cells in a row.
        walls: Where u is prescribed.
        dtype: Of the fields.

    Attributes:
        fixed: The owned Dirichlet nodes, as rising flat indices into a field.
    """

    def __init__(self, strips: Strips, nx: int, walls: Walls, dtype: DTypeLike) -> None:
        self.strips, self.walls, self.dtype = strips, walls, dtype
        self.cells, self.shape = (nx, strips.total), (strips.owned, nx + 1)
        self._sides = _sides(strips, nx + 1)
        self.fixed = np.concatenate(
            [nodes[wall[part]] for (nodes, part), wall in zip(self._sides, walls, strict=True)]
        )
        self.fixed.sort()

    def field(self, owned: Array | None = None) -> Array:
        """A new field: zero, or with these values on the owned nodes."""
        u = np.zeros((self.shape[0] + 2, self.shape[1] + 2), self.dtype)
        if owned is not None:
            u[INNER] = owned.reshape(self.shape)
        return u

    def prescribe(self, u: Array, values: list[Array]) -> None:
        """Set the Dirichlet nodes of u from values along each side."""
        for (nodes, part), wall, side in zip(self._sides, self.walls, values, strict=True):
            u.ravel()[nodes[wall[part]]] = side[part][wall[part]]

    def add_on_sides(self, b: Array, values: list[Array]) -> None:
        for (nodes, part), side in zip(self._sides, values, strict=True):
            b.ravel()[nodes] += side[part]

    def exchange(self, u: Array) -> None:
        """Bring the neighbours' rows up to date. Collective, as is all that follows."""
        for rank, edge, beyond in self.strips.neighbours:
            self.strips.comm.Sendrecv(u[edge], rank, 0, u[beyond], rank, 0)

    def shared(self, at_corners: Array) -> Array:
        """Sums on the owned nodes of what this rank's cells give them, `[corner, y, x]`."""
        _, ny, nx = at_corners.shape
        parts = np.zeros((ny + 1, nx + 1))
        for (j, i), values in zip(np.ndindex(2, 2), at_corners, strict=True):
            parts[j : j + ny, i : i + nx] += values
        received = np.zeros(parts.shape[1])
        self.strips.pass_up(parts[-1], received)
        parts[0] += received
        return parts[: self.shape[0]]

    @abc.abstractmethod
    def residual(self, u: Array, b: Array, out: Array) -> Array:
        """b - K u on the owned rows of `out`, with zeros at Dirichlet nodes."""

    def smooth(self, u: Array, b: Array, weights: Array, zero: bool = False) -> None:
        """One damped Jacobi sweep in place for each weight. With `zero`, u starts from zero.

        A sweep divides by the sum of absolute conductances, which keeps the spectrum in [0, 2].
        """
        for k, group in enumerate(weights[:, None] if self.strips.neighbours else [weights]):
            if k or not zero:
                self.exchange(u)
            u = self._sweep(u, b, group, zero and not k)

    @abc.abstractmethod
    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Sweeps with no exchange between them. Returns the field that holds the result."""


@functools.lru_cache(maxsize=64)
def _sides(strips: Strips, columns: int) -> list[tuple[NDArray[np.int64], slice]]:
    """For each side, its owned nodes as flat indices into a field, and their part of it."""
    rows = strips.owned
    left = (np.arange(rows) + 1) * (columns + 2) + 1
    along = np.arange(columns) + 1
    bottom = slice(columns if rows and strips.start == 0 else 0)
    top = slice(columns if rows and strips.stop == strips.total else 0)
    return [
        (left, strips.nodes),
        (left + columns - 1, strips.nodes),
        ((along + columns + 2)[bottom], bottom),
        ((along + rows * (columns + 2))[top], top),
    ]
