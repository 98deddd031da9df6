"""A boundary value problem, free of any mesh and of units.

The rectangle is mapped to the unit square, and sources and fluxes are divided by the largest A.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..adapter.piecewise import Piecewise, interpolation
from ..pixel import Array
from ..solver.grid_operator import INNER, GridOperator, Walls

__all__ = ["Problem", "Side"]


@dataclass
class Side:
    """The condition on one side.

    Attributes:
        values: u at equally spaced nodes of elements of `degree`.
        fixed: Which of these are Dirichlet nodes.
        inflow: The flux into the rest, along x of a `Piecewise` one cell high. None for no flux.
    """

    values: Array
    fixed: NDArray[np.bool_]
    degree: int = 1
    inflow: Piecewise | None = None

    @property
    def plain(self) -> bool:
        """Whether all of it is Dirichlet, or all of it has no flux."""
        return self.inflow is None and bool(self.fixed.all() or not self.fixed[1:-1].any())


@dataclass
class Problem:
    """A source, and conditions on left, right, bottom and top."""

    source: Piecewise
    sides: list[Side]

    def is_plain(self, pixels: tuple[int, ...]) -> bool:
        """Whether all sides are plain, with values that do not bend within the pixels `(x, y)`."""
        return all(side.plain and len(side.values) <= n + 1 for side, n in self._along(pixels))

    def unlike_the_papers(self, scale: float) -> list[str]:
        """What differs from a constant source with u = 0 on the boundary, where u is of `scale`."""
        f, found = self.source.values, []
        if np.ptp(f) > 1e-3 * np.abs(f).max() or not f.any():
            found.append("a source f that is zero or not constant")
        if any(not s.fixed.all() or np.abs(s.values).max() > 1e-5 * scale for s in self.sides):
            found.append("boundary values other than u = 0")
        return found

    def walls(self, cells: tuple[int, ...]) -> Walls:
        """The Dirichlet nodes of a grid."""
        walls = []
        for side, n in self._along(cells):
            count, fixed = len(side.fixed) - 1, np.flatnonzero(side.fixed)
            if len(fixed) in (0, count + 1):
                walls.append(np.full(n + 1, len(fixed) > 0))
                continue
            wall = np.interp(np.arange(n + 1) * count / n, np.arange(count + 1), side.fixed) == 1
            # A corner, a pinned node or a narrow patch must not fall between the nodes.
            for run in np.split(fixed, np.flatnonzero(np.diff(fixed) > 1) + 1):
                wall[round(run[len(run) // 2] * n / count)] = True
            walls.append(wall)
        return tuple(walls)

    def boundary(self, cells: tuple[int, int]) -> list[Array]:
        """The values along each side, at the nodes of a grid."""
        values = []
        for side, n in self._along(cells):
            count = (len(side.values) - 1) // side.degree
            at = np.arange(n + 1) * count / n
            if side.degree == 1:
                values.append(np.interp(at, np.arange(count + 1), side.values))
            else:
                first = side.values[0]  # Taken out, so that a constant stays exact.
                values.append(first + interpolation(count, at, side.degree) @ (side.values - first))
        return values

    def guess(self, level: GridOperator) -> Array:
        """A field that has the Dirichlet values and blends the sides' values smoothly."""
        left, right, bottom, top = values = self.boundary(level.cells)
        rows, s = level.strips.nodes, np.linspace(0, 1, len(top))
        t = np.linspace(0, 1, len(left))[rows, None]
        bottom, top = (side - side[0] - s * (side[-1] - side[0]) for side in (bottom, top))
        u = level.field(
            left[rows, None] + s * (right - left)[rows, None] + bottom + t * (top - bottom)
        )
        level.prescribe(u, values)
        return u

    def load(self, level: GridOperator, of_source: Array | None = None) -> Array:
        """The load as a field: the inflow's, plus Q1's of the source or else `of_source`."""
        b = level.field(of_source)
        if of_source is None:
            self.source.add_load(level.cells, level.strips.start, b[INNER])
        if any(side.inflow for side in self.sides):
            inflows = [
                side.inflow.load((n, 1)).sum(0) if side.inflow else np.zeros(n + 1)
                for side, n in self._along(level.cells)
            ]
            level.add_on_sides(b, inflows)
        return b

    def short_load(self, level: GridOperator) -> Array:
        """The load for a `Q1`: of three rows if the inner ones are equal, which spares a field."""
        rows, columns = level.shape
        if rows <= 3 or self.source.values.size > 1 or any(side.inflow for side in self.sides):
            return self.load(level)
        b, first = np.zeros((5, columns + 2)), level.strips.start
        self.source.add_load(level.cells, first, b[1:3, 1:-1])
        self.source.add_load(level.cells, first + rows - 1, b[3:4, 1:-1])
        return b

    def _along(self, cells: tuple[int, ...]) -> list[tuple[Side, int]]:
        return [(side, cells[axis]) for side, axis in zip(self.sides, (1, 1, 0, 0), strict=True)]
