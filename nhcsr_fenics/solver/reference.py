"""The reference problem, Q1 with r cells a pixel: smoothing, CG, and an error estimate."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..pixel import Array, Setting, conductances
from .coarsening import halved, linear_transfer
from .grid_operator import Solver, Walls
from .krylov import shell_cg, solve
from .multigrid import Cycle, chebyshev, coarse_walls
from .parallel import Strips
from .pixel_solver import PixelSolver
from .q1_operator import Q1

__all__ = ["Reference"]

_SWEEPS, _CYCLE_SWEEPS = chebyshev(3, 0.2), chebyshev(2, 0.4)
_SMALLEST_EIGENVALUE = 1 / 16
"""Assumed of the preconditioned operator, unless CG finds it smaller."""


class Reference:
    """The reference operator of one medium on this rank's strip. Every method is collective.

    Args:
        pixels: The rows of pixels.
        A: The whole image `[y, x]`.
        setting: How the mesh divides a pixel.
        walls: The Dirichlet nodes of the reference mesh.
        reused: Whether many problems will be solved.
    """

    def __init__(
        self, pixels: Strips, A: Array, setting: Setting, walls: Walls, reused: bool
    ) -> None:
        self._pixels, self._A, self._setting, self._reused = pixels, A, setting, reused
        self.level = self._discretise(setting, walls)
        self._bottom: PixelSolver | None = None

    def _on_cells(self, setting: Setting) -> Array:
        """A on this rank's cells, with one row for each row of pixels."""
        return np.repeat(self._A[self._pixels.start : self._pixels.stop], setting.rx, axis=1)

    def _discretise(self, setting: Setting, walls: Walls) -> Q1:
        strips = Strips.of(self._pixels.comm, self._pixels.counts * setting.ry)
        return Q1(strips, self._on_cells(setting), walls, setting.cell_aspect)

    def smooth(self, u: Array, b: Array) -> None:
        """Three Jacobi sweeps in place."""
        self.level.smooth(u, b, _SWEEPS)

    def _residual(self, u: Array, b: Array) -> Array:
        return self.level.residual(u, b, self.level.field())

    def refine(self, u: Array, b: Array, tol: float, tick: Callable[[], None]) -> None:
        """Improve u in place until its relative energy error is at most `tol`, or raise.

        The squared error is at most r . M r over the smallest eigenvalue of M K. The last round
        checks that on a fresh residual, because CG's own drifts below what rounding allows.
        """
        smallest = _SMALLEST_EIGENVALUE
        for _ in range(6):
            residual = self._residual(u, b)
            norm, bar = math.sqrt(self.level.energy(u)), tol / (1 + tol) * math.sqrt(smallest)
            # A start from zero has no norm, but its first residual stands for the solution's.
            with self._cg(1e-10 if norm else bar) as ksp:
                ksp.setTolerances(atol=max(bar * norm, 1e-300))
                ksp.setComputeEigenvalues(True)
                ksp.setMonitor(lambda *_: tick())
                u += solve(ksp, residual, f"the iteration towards tol={tol:g}")
                if ksp.its == 0:
                    return
                smallest = min(smallest, float(ksp.computeEigenvalues().real.min()) / 2)
        raise RuntimeError(
            f"tol={tol:g} was not reached: it is below what float64 resolves on this medium"
        )

    def error(self, u: Array, b: Array) -> float:
        """An estimate from below of u's relative energy error: what a few CG steps remove."""
        residual = self._residual(u, b)
        with self._cg(0.05) as ksp:
            step = solve(ksp, residual, "the error estimate")
        error = self.level.energy(step)
        step += u
        return math.sqrt(error / max(self.level.energy(step), error)) if error else 0.0

    def close(self) -> None:
        if self._bottom is not None:
            self._bottom.close()

    def _cg(self, rtol: float) -> contextlib.AbstractContextManager[PETSc.KSP]:
        return shell_cg(self.level, self._cycle, "nhcsr_fine_", rtol)

    @functools.cached_property
    def _cycle(self) -> Solver:
        """Multigrid that stops at the pixels and solves there, so that no contrast slows it.

        It uses Q1 and not the learned operator: its verdict must not depend on the network.
        """
        (ny, nx), setting = self._A.shape, self._setting
        levels, transfers = [self.level], []
        while (coarser := halved(setting)) != setting:
            x = np.arange(nx * coarser.rx + 1) * setting.rx / coarser.rx
            y = np.arange(ny * coarser.ry + 1) * setting.ry / coarser.ry
            transfers.append(linear_transfer(levels[-1], setting, coarser))
            levels.append(self._discretise(coarser, coarse_walls(levels[-1].walls, x, y)))
            setting = coarser
        a = np.repeat(self._on_cells(setting), setting.ry, axis=0)
        self._bottom = PixelSolver(
            levels[-1].strips,
            conductances(setting.cell_aspect)[:, None, None] * a,
            levels[-1].walls,
            aspect=setting.cell_aspect,
            contrast=self._A.max() / self._A.min(),
            reused=self._reused,
            prefix="nhcsr_fine_pixel_",
            rtol=1e-4,
        )
        solver: Solver = self._bottom
        for k in reversed(range(len(transfers))):
            solver = Cycle(levels[k], transfers[k], levels[k + 1], solver, _CYCLE_SWEEPS)
        return solver
