"""A boundary value problem, free of any mesh and of units:

    -div(A grad u - G) + c u = f,    and on each side u = g or (A grad u - G) . n + h u = q.

The domain is mapped to the unit square or cube, and the equation divided so that A is at most 1.
All data are then what is to be integrated over the unit square, or over its sides.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..adapter.output import between
from ..adapter.sampling import Datum
from ..grid.fields import NodalField
from ..grid.grid import Grid, Walls, edge
from ..grid.piecewise import Piecewise, interpolation, transformed
from ..image import blocks
from ..pixel import Array

__all__ = ["Problem", "Side", "differences"]


def differences(values: Array, order: int = 1) -> Array:
    """The sizes of the differences along every axis, in one row."""
    found = [np.diff(values, order, axis).ravel() for axis in range(values.ndim)]
    return np.abs(np.concatenate(found))


@dataclass
class Side:
    """The condition on one side.

    Attributes:
        values: u at equally spaced nodes of elements of `degree`. Elsewhere than at Dirichlet nodes
            they are only a guess.
        fixed: Which of some equally spaced nodes are Dirichlet nodes. So is all between them.
        inflow, transfer: The terms of q and of h, on the rest.
    """

    values: Array
    fixed: NDArray[np.bool_]
    degree: int = 1
    inflow: list[Piecewise] = field(default_factory=list)
    transfer: list[Piecewise] = field(default_factory=list)

    @property
    def patchy(self) -> bool:
        """Whether a Dirichlet patch ends on this side."""
        return not self.whole and bool(self.fixed[(slice(1, -1),) * self.fixed.ndim].any())

    @functools.cached_property
    def whole(self) -> bool:
        """Whether all its nodes are Dirichlet nodes."""
        return bool(self.fixed.all())

    @functools.cached_property
    def _level(self) -> float | None:
        first = self.values.flat[0]
        return first if (self.values == first).all() else None

    def wall(self, cells: tuple[int, ...]) -> NDArray[np.bool_]:
        """The Dirichlet nodes, on a grid of these cells by array axis."""
        shape, count = tuple(n + 1 for n in cells), np.count_nonzero(self.fixed)
        if count in (0, self.fixed.size):
            return np.full(shape, count > 0)
        ratios = [(m - 1) / n for m, n in zip(self.fixed.shape, cells, strict=True)]
        at = [np.round(np.arange(n) * ratio, 9) for n, ratio in zip(shape, ratios, strict=True)]
        wall = between(self.fixed.astype(float), at) == 1
        # A corner, a pinned node or a narrow patch must not fall between the nodes.
        runs, count = ndimage.label(self.fixed)
        for run in range(count):
            nodes = np.argwhere(runs == run + 1)
            wall[tuple(np.rint(nodes[len(nodes) // 2] / ratios).astype(int))] = True
        return wall

    def on(self, cells: tuple[int, ...]) -> Array:
        """The values, at the nodes of such a grid."""
        if self._level is not None:
            return np.full([n + 1 for n in cells], self._level)
        counts = [(m - 1) // self.degree for m in self.values.shape]
        at = [np.arange(n + 1) * count / n for n, count in zip(cells, counts, strict=True)]
        if self.degree == 1:
            return (
                np.interp(at[0], range(counts[0] + 1), self.values)
                if len(at) == 1
                else between(self.values, at)
            )
        first = self.values.flat[0]  # Taken out, so that a constant stays exact.
        matrices = [interpolation(n, x, self.degree) for n, x in zip(counts, at, strict=True)]
        return first + transformed(matrices, self.values - first)


@dataclass
class Problem:
    """Each of f, c and G's components is a sum of terms.

    Attributes:
        drive: G, by array axis.
        pins: The Dirichlet nodes inside the domain that this rank owns, as flat indices into a
            field of the reference grid, and their values.
        potential: A part of the solution that is known. The problem is that of the rest.
        mean: Where nothing holds u, its mean.
        through: The array axis of a flow that asks only for the clusters that span it.
    """

    source: list[Datum]
    sides: list[Side]
    reaction: list[Datum] = field(default_factory=list)
    drive: list[list[Datum]] = field(default_factory=list)
    pins: tuple[NDArray[np.int64], Array] | None = None
    potential: NodalField | None = None
    mean: float = 0.0
    through: int | None = None

    @property
    def patchy(self) -> bool:
        """Whether a Dirichlet region ends anywhere but at an edge of the domain."""
        return self.pins is not None or any(side.patchy for side in self.sides)

    @property
    def offset(self) -> Array | None:
        """The potential's field."""
        return None if self.potential is None else self.potential.values

    def is_plain(self, pixels: Grid) -> bool:
        """Whether each side is closed, or has Dirichlet values that do not bend within a pixel."""
        if self.patchy or self.drive or any(side.inflow or side.transfer for side in self.sides):
            return False
        for side, cells in self._along(pixels):
            if side.whole and len(side.values) > cells[0] + 1:
                spread = max(np.ptp(each.values) for each in self.sides)
                straight = Side(side.on(cells), side.fixed).on((len(side.values) - 1,))
                if np.abs(straight - side.values).max() > 1e-4 * spread:
                    return False
        return True

    def unlike_the_papers(self, scale: float) -> list[str]:
        """What differs from a constant source with u = 0 on the boundary, where u is of `scale`."""
        levels, found = [term.level for term in self.source], []
        if None in levels or not any(levels):
            found.append("a source f that is zero or not constant")
        if any(not s.whole or np.abs(s.values).max() > 1e-5 * scale for s in self.sides):
            found.append("boundary values other than u = 0")
        if self.reaction or self.drive or self.potential or self.pins:
            found.append("other terms than -div(A grad u) = f")
        return found

    def walls(self, grid: Grid) -> Walls:
        """The Dirichlet nodes on a grid's sides."""
        return tuple(side.wall(cells) for side, cells in self._along(grid))

    def boundary(self, grid: Grid) -> list[Array]:
        """The values on each side, at the nodes of a grid."""
        return [side.on(cells) for side, cells in self._along(grid)]

    def guess(self, grid: Grid) -> Array:
        """A field that blends the sides' values smoothly, on all nodes of this rank's cells."""
        u = grid.field()
        if not any(side.values.any() for side in self.sides):
            return u
        rests = self.boundary(grid)
        rows = slice(grid.strips.start, grid.strips.stop + 1)
        for axis in reversed(range(grid.dim)):
            low, high, *rests = (
                np.expand_dims(rest, axis) if k < 2 else rest for k, rest in enumerate(rests)
            )
            t = np.linspace(0, 1, grid.cells[-1 - axis] + 1).reshape(
                -1, *[1] * (grid.dim - 1 - axis)
            )
            for k, rest in enumerate(rests):
                a, b = (values[edge(k + 2 * (grid.dim - axis), grid.dim)] for values in (low, high))
                rests[k] = rest - (a + t * (b - a))
            if low.any() or high.any():
                low, high, t = (low[rows], high[rows], t) if axis else (low, high, t[rows])
                low, rise, t, part = np.broadcast_arrays(low, high - low, t, u[grid.covered])
                for run in blocks(range(len(part)), 16 * part[0].size):
                    at = slice(run.start, run.stop)
                    u[grid.covered][at] += low[at] + t[at] * rise[at]
        return u

    def _along(self, grid: Grid) -> list[tuple[Side, tuple[int, ...]]]:
        """Each side, and its cells by array axis."""
        cells = grid.cells
        return [
            (side, (cells[: k // 2] + cells[k // 2 + 1 :])[::-1])
            for k, side in enumerate(self.sides)
        ]
