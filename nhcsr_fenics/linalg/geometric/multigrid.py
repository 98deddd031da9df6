"""A matrix-free V-cycle over `GridOperator`s.

PETSc's PCMG needs each level assembled, and that alone takes longer than a whole correction.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import DirichletNodes, Grid
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .grid_operator import GridOperator, Solver

__all__ = ["Cycle", "Transfer", "chebyshev", "coarse_dirichlet"]


def chebyshev(sweeps: int, low: float) -> Array:
    """Return Jacobi weights that damp the spectrum from `low` up, and amplify nothing up to 2."""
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
        """Apply the transpose, from a field to one of `coarse`. Collective."""
        _restrict(fine, tuple(self), out)
        return coarse.fold(out)


def coarse_dirichlet(fine: GridOperator, coarse: Grid, lines: list[NDArray]) -> DirichletNodes:
    """Find the Dirichlet nodes of a level whose nodes lie on `lines`, counted in fine cells."""
    masks, inside = fine.dirichlet
    y, x = lines
    sides = list(zip(masks, (x, x, y, y), strict=True))
    found = tuple(mask[np.rint(at).astype(int)] for mask, at in sides)
    if not any(mask.any() for mask in found):
        # A small patch fell between the nodes, and the level would be singular.
        for (mask, at), result in zip(sides, found, strict=True):
            result[np.searchsorted(at, np.flatnonzero(mask))] = True
    return DirichletNodes(
        found, None if inside is None else np.unique(fine.moved_to(coarse, inside))
    )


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
        self._fine = fine
        self._transfer = transfer
        self._coarse = coarse
        self._solver = solver
        self._weights = weights
        self._u = fine.field()
        self._residual = fine.field()
        self._load = coarse.field()

    def __call__(self, b: Array) -> Array:
        level = self._fine
        coarse = self._coarse
        u = self._u
        level.smooth(u, b, self._weights, zero=True)
        load = self._transfer.restrict(level.residual(u, b, self._residual), coarse, self._load)
        load.ravel()[coarse.fixed] = 0
        correction = self._solver(load)
        coarse.pass_down(correction[1], correction[-1])
        _prolong(correction, tuple(self._transfer), u)
        u.ravel()[level.fixed] = 0
        level.smooth(u, b, self._weights)
        return u


@jit
def _restrict(fine: Array, transfer: tuple, coarse: Array) -> None:
    rows, up, columns, right = transfer
    coarse[:] = 0
    lower = np.zeros(len(columns), fine.dtype)
    upper = np.zeros_like(lower)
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
def _prolong(coarse: Array, transfer: tuple, fine: Array) -> None:
    rows, up, columns, right = transfer
    lower = np.empty(len(columns), fine.dtype)
    upper = np.empty_like(lower)
    reached = -1
    for j in range(len(rows)):
        while reached <= rows[j]:
            lower, upper = upper, lower
            reached += 1
            weight, source = right[reached % len(right)], coarse[reached + 1, 1:]
            for i in range(len(columns)):
                left = source[np.uint64(columns[i])]
                upper[i] = left + weight[i] * (source[np.uint64(columns[i] + 1)] - left)
        weight, target = up[j % len(up)], fine[j + 1, 1:]
        for i in range(len(columns)):
            target[i] += lower[i] + weight[i] * (upper[i] - lower[i])
