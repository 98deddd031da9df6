"""A matrix-free V-cycle over `Level`s.

PETSc's PCMG needs each level assembled, and that alone takes longer than a whole correction.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..pixel import Array
from .jit import jit
from .level import INNER, Level, Walls

__all__ = ["Cycle", "Positions", "chebyshev", "coarse_walls"]

Positions = tuple[Array, Array]
"""Where a coarser level's nodes lie along x and along y, counted in cells of the finer level."""


def chebyshev(sweeps: int, low: float) -> tuple[float, ...]:
    """Jacobi weights that damp the spectrum from `low` up, and amplify nothing up to 2."""
    high = 2.05 - low
    angles = np.pi * (np.arange(sweeps) + 0.5) / sweeps
    return tuple((2 / (high + low + (high - low) * np.cos(angles))).tolist())


_WEIGHTS = chebyshev(2, 0.4)


def coarse_walls(walls: Walls, positions: Positions) -> Walls:
    """The Dirichlet nodes of a coarser level."""
    along = [positions[axis] for axis in (1, 1, 0, 0)]
    coarse = tuple(wall[np.rint(at).astype(int)] for wall, at in zip(walls, along, strict=True))
    if not any(wall.any() for wall in coarse):
        # A small patch fell between the nodes, and the level would be singular.
        for wall, at, result in zip(walls, along, coarse, strict=True):
            result[np.searchsorted(at, np.flatnonzero(wall))] = True
    return coarse


class Cycle:
    """A symmetric V-cycle, in the form of the operators that `shell_cg` takes.

    Args:
        levels: From fine to coarse, with strips that cover the same ground on each rank.
        positions: Of each level but the first, in the one before.
        bottom: Solves on the last level's owned nodes.
    """

    def __init__(
        self, levels: list[Level], positions: list[Positions], bottom: Callable[[Array], Array]
    ) -> None:
        self.levels, self.bottom = levels, bottom
        self._work = [[level.field() for _ in range(3)] for level in levels]
        self._transfers = []
        for fine, coarse, (x, y) in zip(levels, levels[1:], positions, strict=False):
            rows, row_weights = _bracket(y, np.arange(fine.cells[1] + 1)[fine.strips.nodes])
            columns = _bracket(x, np.arange(fine.cells[0] + 1))
            self._transfers.append((rows - coarse.strips.start, row_weights, *columns))
        self._zero = levels[0].field()

    def multiply(self, x: Array, y: Array) -> None:
        """y = K x on the finest level, for x that vanishes at Dirichlet nodes."""
        level, (_, u, out) = self.levels[0], self._work[0]
        u[INNER] = x.reshape(level.shape)
        np.negative(level.residual(u, self._zero, out)[INNER], out=y.reshape(level.shape))

    def precondition(self, x: Array, y: Array) -> None:
        """y is about the solution of K y = x."""
        shape = self.levels[0].shape
        self._work[0][0][INNER] = x.reshape(shape)
        y.reshape(shape)[...] = self._descend(0)[INNER]

    def _descend(self, depth: int) -> Array:
        level, (b, u, spare) = self.levels[depth], self._work[depth]
        if depth + 1 == len(self.levels):
            b.ravel()[level.fixed] = 0
            u[INNER] = self.bottom(b[INNER])
            return u
        u.fill(0)
        u, spare = level.smooth(u, b, _WEIGHTS, spare)
        coarse, (coarse_b, _, received) = self.levels[depth + 1], self._work[depth + 1]
        _restrict(level.residual(u, b, spare), *self._transfers[depth], coarse_b)
        if coarse.strips.comm.size > 1:
            received[0] = 0
            coarse.strips.pass_up(coarse_b[-1], received[0])
            coarse_b[1] += received[0]
        correction = self._descend(depth + 1)
        coarse.strips.pass_down(correction[1], correction[-1])
        _prolong(correction, *self._transfers[depth], level.fixed, u)
        return level.smooth(u, b, _WEIGHTS, spare)[0]


def _bracket(positions: Array, nodes: NDArray[np.int64]) -> tuple[NDArray[np.int64], Array]:
    """For each fine node, the coarse node before it and the weight of the one after."""
    before = np.minimum(np.searchsorted(positions, nodes, "right"), len(positions) - 1) - 1
    return before, (nodes - positions[before]) / (positions[before + 1] - positions[before])


@jit
def _restrict(
    fine: Array, rows: NDArray, up: Array, columns: NDArray, right: Array, coarse: Array
) -> None:
    coarse[:] = 0
    sums = np.zeros((2, fine.shape[1]))
    for j in range(len(rows)):
        for i in range(fine.shape[1]):
            sums[0, i] += (1 - up[j]) * fine[j + 1, i]
            sums[1, i] += up[j] * fine[j + 1, i]
        # Rows are summed first, so that the scattered pass along x runs once a coarse row.
        if j + 1 == len(rows) or rows[j + 1] != rows[j]:
            for step in range(2 if j + 1 == len(rows) else 1):
                target = coarse[rows[j] + 1 + step]
                for i in range(len(columns)):
                    target[np.uint64(columns[i] + 1)] += (1 - right[i]) * sums[step, i + 1]
                    target[np.uint64(columns[i] + 2)] += right[i] * sums[step, i + 1]
            for i in range(fine.shape[1]):
                sums[0, i], sums[1, i] = sums[1, i], 0.0


@jit
def _prolong(
    coarse: Array,
    rows: NDArray,
    up: Array,
    columns: NDArray,
    right: Array,
    fixed: NDArray,
    fine: Array,
) -> None:
    lines = np.empty((2, len(columns)))
    for j in range(len(rows)):
        if j == 0 or rows[j] != rows[j - 1]:
            for step in range(2):
                source = coarse[rows[j] + 1 + step]
                for i in range(len(columns)):
                    before = source[np.uint64(columns[i] + 1)]
                    lines[step, i] = before + right[i] * (
                        source[np.uint64(columns[i] + 2)] - before
                    )
        for i in range(len(columns)):
            fine[j + 1, i + 1] += lines[0, i] + up[j] * (lines[1, i] - lines[0, i])
    flat = fine.ravel()
    for node in fixed:
        flat[node] = 0
