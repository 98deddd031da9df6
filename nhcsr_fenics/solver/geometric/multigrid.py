"""A matrix-free V-cycle over `GridOperator`s.

PETSc's PCMG needs each level assembled, and that alone takes longer than a whole correction.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import Grid, Walls
from ...jit import jit
from ...pixel import Array
from .grid_operator import GridOperator, Solver

__all__ = ["Cycle", "Transfer", "chebyshev", "coarse_walls"]


def chebyshev(sweeps: int, low: float) -> Array:
    """Jacobi weights that damp the spectrum from `low` up, and amplify nothing up to 2."""
    high = 2.05 - low
    angles = np.pi * (np.arange(sweeps) + 0.5) / sweeps
    return 2 / (high + low + (high - low) * np.cos(angles))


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

    def restrict(self, fine: Array, coarse: Grid, out: Array) -> Array:
        """The transpose, from a field to one of `coarse`. Collective."""
        _restrict(fine, *self, out)
        return coarse.fold(out)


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
    """A symmetric V-cycle, as a `Solver` on `fine`.

    Args:
        fine: The level to solve on.
        transfer: To it from `coarse`.
        coarse: The next level, whose strips cover the same ground on each rank.
        solver: Solves there.
        weights: Of the Jacobi sweeps before and after.
    """

    def __init__(
        self,
        fine: GridOperator,
        transfer: Transfer,
        coarse: GridOperator,
        solver: Solver,
        weights: Array,
    ) -> None:
        self._fine, self._transfer, self._coarse, self._solver = fine, transfer, coarse, solver
        self._weights = weights
        self._u, self._residual, self._load = fine.field(), fine.field(), coarse.field()

    def __call__(self, b: Array) -> Array:
        level, coarse, u = self._fine, self._coarse, self._u
        level.smooth(u, b, self._weights, zero=True)
        load = self._transfer.restrict(level.residual(u, b, self._residual), coarse, self._load)
        load.ravel()[coarse.fixed] = 0
        correction = self._solver(load)
        coarse.pass_down(correction[1], correction[-1])
        _prolong(correction, *self._transfer, level.fixed, u)
        level.smooth(u, b, self._weights)
        return u


@jit
def _restrict(
    fine: Array, rows: NDArray, up: Array, columns: NDArray, right: Array, coarse: Array
) -> None:
    coarse[:] = 0
    lower, upper = np.zeros(len(columns), fine.dtype), np.zeros(len(columns), fine.dtype)
    for j in range(len(rows)):
        weight, source = up[j % len(up)], fine[j + 1, 1:]
        for i in range(len(columns)):
            lower[i] += source[i] - weight[i] * source[i]
            upper[i] += weight[i] * source[i]
        # Rows are summed first, so that the scattered pass along x runs once a coarse row.
        last = j + 1 == len(rows)
        if last or rows[j + 1] != rows[j]:
            for row in range(rows[j], rows[j] + 1 + last):
                weight, target = right[row % len(right)], coarse[row + 1, 1:]
                for i in range(len(columns)):
                    target[np.uint64(columns[i])] += lower[i] - weight[i] * lower[i]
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
    lower, upper = np.empty(len(columns), fine.dtype), np.empty(len(columns), fine.dtype)
    reached = -1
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
