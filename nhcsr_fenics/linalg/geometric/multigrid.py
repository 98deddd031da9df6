"""A matrix-free V-cycle over `GridOperator`s.

PETSc's PCMG is not used: assembling its levels alone takes longer than a whole correction.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import DirichletNodes, Grid
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .grid_operator import GridOperator, Solver


def chebyshev(sweeps: int, low: float) -> Array:
    """Return Jacobi weights that damp the spectrum from `low` up, and amplify nothing up to 2.

    They are the reciprocals of the roots of a Chebyshev polynomial on that interval.
    """
    high = 2.05 - low
    angles = np.pi * (np.arange(sweeps) + 0.5) / sweeps
    return 2 / (high + low + (high - low) * np.cos(angles))


class Transfer(NamedTuple):
    """The interpolation from a coarser level: first along x on its rows, and then along y.

    The tables of weights repeat along y, so they are short if the weights do not depend on A.

    Attributes:
        rows: `[fine y]`: the coarse row at or below each owned row, counted from the strip's first.
        up: `[fine y, fine x]`: the weight of the coarse row above.
        columns: `[fine x]`: the coarse column at or to the left of each column.
        right: `[coarse y, fine x]`: the weight of the coarse column to the right.
    """

    rows: NDArray[np.int64]
    up: Array
    columns: NDArray[np.int64]
    right: Array

    def restrict(self, fine: Array, coarse: Grid, out: Array) -> Array:
        """Apply the transpose of the interpolation, and return `out`. Collective.

        Args:
            fine: A field on the fine level.
            coarse: The coarse level.
            out: The field on that level that receives the result.
        """
        out.fill(0)
        _restrict(fine, tuple(self), out)
        return coarse.fold(out)

    def prolong(self, correction: Array, coarse: Grid, fine: Array) -> None:
        """Add the interpolant of a field on the level `coarse` to a fine field. Collective."""
        coarse.pass_down(correction[1], correction[-1])
        _prolong(correction, tuple(self), fine)


def coarse_dirichlet(fine: GridOperator, coarse: Grid, lines: list[NDArray]) -> DirichletNodes:
    """Return the Dirichlet nodes of a coarser level.

    Args:
        fine: The level whose Dirichlet nodes are known.
        coarse: The coarser level.
        lines: The positions of its rows and of its columns of nodes, in units of fine cells.
    """
    masks, inside = fine.dirichlet
    y, x = lines
    sides = list(zip(masks, (x, x, y, y), strict=True))
    coarse_masks = tuple(mask[np.rint(positions).astype(int)] for mask, positions in sides)
    if not any(mask.any() for mask in coarse_masks):
        # A small patch has fallen between the coarse nodes, and the level would be singular.
        for (mask, positions), coarse_mask in zip(sides, coarse_masks, strict=True):
            coarse_mask[np.searchsorted(positions, np.flatnonzero(mask))] = True
    if inside is not None:
        inside = np.unique(fine.moved_to(coarse, inside))
    return DirichletNodes(coarse_masks, inside)


def v_cycle(
    fine: GridOperator, transfer: Transfer, coarse: GridOperator, solver: Solver, weights: Array
) -> Solver:
    """Return a symmetric V-cycle: smoothing, a coarse correction, and the same smoothing again.

    Args:
        fine: The level to solve on.
        transfer: The interpolation from `coarse` to `fine`.
        coarse: The next level. On each rank, its strip covers the same part of the domain.
        solver: Solves on that level.
        weights: The damping factors of the Jacobi sweeps.
    """
    u = fine.field()
    residual = fine.field()
    load = coarse.field()

    def cycle(b: Array) -> Array:
        fine.smooth(u, b, weights, zero=True)
        transfer.restrict(fine.residual(u, b, residual), coarse, load)
        load.ravel()[coarse.fixed] = 0
        transfer.prolong(solver(load), coarse, u)
        u.ravel()[fine.fixed] = 0
        fine.smooth(u, b, weights)
        return u

    return cycle


@jit
def _restrict(fine: Array, transfer: tuple, coarse: Array) -> None:
    """Add to a coarse field the transpose of a `Transfer`, applied to a fine field.

    `lower` and `upper` collect what the fine rows give to the two coarse rows around them.
    """
    rows, up, columns, right = transfer
    lower = np.zeros(len(columns), fine.dtype)
    upper = np.zeros(len(columns), fine.dtype)
    for j in range(len(rows)):
        weight, source = up[j % len(up)], fine[j + 1]
        for i in range(len(columns)):
            lower[i] += source[i + 1] - weight[i] * source[i + 1]
            upper[i] += weight[i] * source[i + 1]
        # The rows are summed first, so that the scattered pass along x runs once a coarse row.
        is_last = j + 1 == len(rows)
        if is_last or rows[j + 1] != rows[j]:
            for row in range(rows[j], rows[j] + 1 + is_last):
                weight, target = right[row % len(right)], coarse[row + 1]
                for i in range(len(columns)):
                    target[np.uint64(columns[i] + 1)] += lower[i] - weight[i] * lower[i]
                    target[np.uint64(columns[i] + 2)] += weight[i] * lower[i]
                    lower[i] = 0
                lower, upper = upper, lower


@jit
def _prolong(coarse: Array, transfer: tuple, fine: Array) -> None:
    """Add the interpolant of a coarse field to a fine field.

    `lower` and `upper` are the two coarse rows around a fine row, interpolated along x.
    """
    rows, up, columns, right = transfer
    lower = np.zeros(len(columns), fine.dtype)
    upper = np.zeros(len(columns), fine.dtype)
    upper_row = -1
    for j in range(len(rows)):
        while upper_row <= rows[j]:
            lower, upper = upper, lower
            upper_row += 1
            weight, source = right[upper_row % len(right)], coarse[upper_row + 1]
            for i in range(len(columns)):
                left = source[np.uint64(columns[i] + 1)]
                upper[i] = left + weight[i] * (source[np.uint64(columns[i] + 2)] - left)
        weight, target = up[j % len(up)], fine[j + 1]
        for i in range(len(columns)):
            target[i + 1] += lower[i] + weight[i] * (upper[i] - lower[i])
