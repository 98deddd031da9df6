"""A matrix-free V-cycle over `Level`s.

PETSc's PCMG needs each level assembled, and that alone takes longer than a whole correction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..pixel import Array
from .jit import jit
from .level import INNER, Level, Walls

__all__ = ["Cycle", "Transfer", "chebyshev", "coarse_walls"]


def chebyshev(sweeps: int, low: float) -> tuple[float, ...]:
    """Jacobi weights that damp the spectrum from `low` up, and amplify nothing up to 2."""
    high = 2.05 - low
    angles = np.pi * (np.arange(sweeps) + 0.5) / sweeps
    return tuple((2 / (high + low + (high - low) * np.cos(angles))).tolist())


_WEIGHTS = chebyshev(2, 0.4)


class Transfer(NamedTuple):
    """Interpolation from a coarser level: first along x on its rows, then along y.

    Tables of weights repeat along y, so they are short where the weights do not depend on A.
    """

    rows: NDArray[np.int64]
    """For each owned fine row, the coarse row below it, counted from the strip's first."""
    up: Array
    """`[fine y, fine x]`: the weight of the coarse row above."""
    columns: NDArray[np.int64]
    """For each fine column, the coarse column to its left."""
    right: Array
    """`[coarse y, fine x]`: the weight of the coarse column to the right."""


def coarse_walls(walls: Walls, x: NDArray, y: NDArray) -> Walls:
    """The Dirichlet nodes of a coarser level whose nodes lie at x and y, counted in fine cells."""
    along = y, y, x, x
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
        transfers: To each level but the last, from the next.
        bottom: Solves on the last level's owned nodes.
    """

    def __init__(
        self, levels: list[Level], transfers: list[Transfer], bottom: Callable[[Array], Array]
    ) -> None:
        self._levels, self._transfers, self._bottom = levels, transfers, bottom
        self._work = [[level.field() for _ in range(3)] for level in levels]
        self._zero = levels[0].field()

    def multiply(self, x: Array, y: Array) -> None:
        """y = K x on the finest level, for x that vanishes at Dirichlet nodes."""
        level, (_, u, out) = self._levels[0], self._work[0]
        np.negative(x.reshape(level.shape), out=u[INNER])
        y.reshape(level.shape)[...] = level.residual(u, self._zero, out)[INNER]

    def precondition(self, x: Array, y: Array) -> None:
        """y is about the solution of K y = x."""
        shape = self._levels[0].shape
        self._work[0][0][INNER] = x.reshape(shape)
        y.reshape(shape)[...] = self._descend(0)[INNER]

    def _descend(self, depth: int) -> Array:
        level, (b, u, spare) = self._levels[depth], self._work[depth]
        if depth + 1 == len(self._levels):
            b.ravel()[level.fixed] = 0
            u[INNER] = self._bottom(b[INNER])
            return u
        level.smooth(u, b, _WEIGHTS, zero=True)
        strips, (coarse_b, _, received) = self._levels[depth + 1].strips, self._work[depth + 1]
        _restrict(level.residual(u, b, spare), *self._transfers[depth], coarse_b)
        if strips.comm.size > 1:
            received[0] = 0
            strips.pass_up(coarse_b[-1], received[0])
            coarse_b[1] += received[0]
        correction = self._descend(depth + 1)
        strips.pass_down(correction[1], correction[-1])
        _prolong(correction, *self._transfers[depth], level.fixed, u)
        level.smooth(u, b, _WEIGHTS)
        return u


@jit
def _restrict(
    fine: Array, rows: NDArray, up: Array, columns: NDArray, right: Array, coarse: Array
) -> None:
    coarse[:] = 0
    lower, upper = np.zeros(len(columns)), np.zeros(len(columns))
    for j in range(len(rows)):
        weight, source = up[j % len(up)], fine[j + 1, 1:]
        for i in range(len(columns)):
            lower[i] += (1 - weight[i]) * source[i]
            upper[i] += weight[i] * source[i]
        # Rows are summed first, so that the scattered pass along x runs once a coarse row.
        last = j + 1 == len(rows)
        if last or rows[j + 1] != rows[j]:
            for row in range(rows[j], rows[j] + 1 + last):
                weight, target = right[row % len(right)], coarse[row + 1, 1:]
                for i in range(len(columns)):
                    target[np.uint64(columns[i])] += (1 - weight[i]) * lower[i]
                    target[np.uint64(columns[i] + 1)] += weight[i] * lower[i]
                lower[:] = 0
                lower, upper = upper, lower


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
    lower, upper, reached = np.empty(len(columns)), np.empty(len(columns)), -1
    for j in range(len(rows)):
        while reached <= rows[j]:
            lower, upper, reached = upper, lower, reached + 1
            weight, source = right[reached % len(right)], coarse[reached + 1, 1:]
            for i in range(len(columns)):
                left = source[np.uint64(columns[i])]
                upper[i] = left + weight[i] * (source[np.uint64(columns[i] + 1)] - left)
        weight, target = up[j % len(up)], fine[j + 1, 1:]
        for i in range(len(columns)):
            target[i] += lower[i] + weight[i] * (upper[i] - lower[i])
    flat = fine.ravel()
    for node in fixed:
        flat[node] = 0
