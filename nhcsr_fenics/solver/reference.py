"""The 2D reference problem, Q1 with r cells a pixel: smoothing, CG, and error estimates."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..grid.grid import Walls
from ..grid.parallel import Strips
from ..pixel import Array, Setting, conductances
from .cell_matrices import CellMatrices
from .geometric.coarsening import halved, linear_transfer
from .geometric.grid_operator import Solver
from .geometric.multigrid import Cycle, chebyshev, coarse_walls
from .geometric.q1_operator import Q1Operator
from .krylov import shell_cg, solve
from .pixel_solver import PixelSolver, System

__all__ = ["Mass", "Reference"]

_SWEEPS, _CYCLE_SWEEPS = chebyshev(3, 0.2), chebyshev(2, 0.4)
_SMALLEST_EIGENVALUE = 1 / 16
"""Assumed of the preconditioned operator, unless CG finds it smaller."""


class Mass(NamedTuple):
    """The matrix of reaction and Robin terms: its row sums as a field, and the rest as links."""

    sink: Array
    links: CellMatrices


class Reference:
    """The reference operator of one medium on this rank's strip. Every method is collective.

    Smoothing and the preconditioner lump the mass. CG and its residuals do not.

    Args:
        pixels: The rows of pixels.
        A: The whole image `[y, x]`.
        setting: How the mesh divides a pixel.
        walls, pins: The Dirichlet nodes of the reference mesh, on its sides and inside.
        mass: The terms in u itself.
        reused: Whether many problems will be solved.
    """

    def __init__(
        self,
        pixels: Strips,
        A: Array,
        setting: Setting,
        walls: Walls,
        pins: NDArray[np.int64] | None = None,
        mass: Mass | None = None,
        reused: bool = False,
    ) -> None:
        self._pixels, self._A, self._setting, self._reused = pixels, A, setting, reused
        self.level, self._mass = self._discretise(setting, walls, pins), mass
        self.level.sink = mass and mass.sink
        self.floating = pins is None and mass is None and not any(wall.any() for wall in walls)
        self._bottom: PixelSolver | None = None

    def _on_cells(self, setting: Setting) -> Array:
        """A on this rank's cells, with one row for each row of pixels."""
        return np.repeat(self._A[self._pixels.start : self._pixels.stop], setting.rx, axis=1)

    def _discretise(
        self, setting: Setting, walls: Walls, pins: NDArray | None = None
    ) -> Q1Operator:
        strips = self._pixels.split(setting.ry)
        return Q1Operator(strips, self._on_cells(setting), walls, setting.cell_lengths, pins)

    def smooth(self, u: Array, b: Array) -> None:
        """Three Jacobi sweeps in place."""
        self.level.smooth(u, b, _SWEEPS)

    def _residual(self, u: Array, b: Array, out: Array) -> Array:
        self.level.residual(u, b, out)
        if self._mass is not None:
            self._mass.links.subtract_flows(u, out)
            out.ravel()[self.level.fixed] = 0
        return out

    def energy(self, u: Array) -> float:
        """u . K u, of the whole equation."""
        total, level = self.level.energy(u), self.level
        if self._mass is not None:
            lumped = np.vdot(self._mass.sink[1:-1] * u[1:-1], u[1:-1])
            total += level.strips.comm.allreduce(lumped) + self._mass.links.form(u, u)
        return total

    def local_error(self, u: Array, b: Array, offset: Array | None) -> float:
        """About the relative energy of the error within pixels, from one pass over the residual."""
        rough = self.level.roughness(u, b)
        energy = self.level.energy(u if offset is None else u + offset)
        return max(self._setting[:2]) * math.sqrt(rough / max(energy, rough)) if rough else 0.0

    def improve(self, u: Array, b: Array, tol: float, offset: Array | None = None) -> bool:
        """A few steps of steepest descent, cheaper than setting up CG. Did they meet `tol`?"""
        bar = (tol * self._norm(u, offset, tol)) ** 2 * _SMALLEST_EIGENVALUE
        cycle, residual = self._preconditioner(2e-2), self._residual(u, b, self.level.field())

        def along(step: Array) -> float:
            return self.level.strips.comm.allreduce(np.vdot(residual[1:-1], step))

        for _ in range(3):
            step = cycle(residual)[1:-1]
            u[1:-1] += step
            if 0 <= (before := along(step)) <= bar:
                return True
            self._residual(u, b, residual)
            after = along(step)
            step *= after / (before - after)
            u[1:-1] += step
            self._residual(u, b, residual)
        return False

    def refine(
        self, u: Array, b: Array, tol: float, tick: Callable[[], None], offset: Array | None = None
    ) -> None:
        """Improve u in place until the energy of its error is at most `tol` of that of u + offset.

        The squared error is at most r . M r over the smallest eigenvalue of M K. A last round
        checks that on a fresh residual, because CG's own drifts below what rounding allows.
        """
        smallest, norm = _SMALLEST_EIGENVALUE, self._norm(u, offset, tol)
        for _ in range(6):
            residual = self._residual(u, b, self.level.field())
            bar = tol / (1 + tol) * math.sqrt(smallest)
            # A start from zero has no norm, but its first residual stands for the solution's.
            with self._cg(1e-10 if norm else bar) as ksp:
                ksp.setTolerances(atol=max(bar * norm, 1e-300))
                ksp.setComputeEigenvalues(True)
                ksp.setMonitor(lambda *_: tick())
                u += solve(ksp, residual, f"the iteration towards tol={tol:g}")
                if ksp.its == 0:
                    return
                smallest = min(smallest, float(ksp.computeEigenvalues().real.min()) / 2)
                norm = self._norm(u, offset, tol)
        raise RuntimeError(
            f"tol={tol:g} was not reached: it is below what float64 resolves on this medium"
        )

    def _norm(self, u: Array, offset: Array | None, tol: float) -> float:
        """That of the gradient, unless rounding hides it: u's level must not hide an error."""
        whole = u if offset is None else u + offset
        energy = self.level.energy(whole)
        if self._mass is not None and tol < 1e-3:
            energy = max(energy, min(1e-12 / tol, 1) ** 2 * self.energy(whole))
        return math.sqrt(energy)

    def error(self, u: Array, b: Array, offset: Array | None = None) -> float:
        """An estimate from below of u's relative energy error: what a few CG steps remove."""
        residual = self._residual(u, b, self.level.field())
        with self._cg(0.05) as ksp:
            step = solve(ksp, residual, "the error estimate")
        error = self.energy(step)
        step += u if offset is None else u + offset
        return math.sqrt(error / max(self.energy(step), error)) if error else 0.0

    def close(self) -> None:
        if self._bottom is not None:
            self._bottom.close()

    def _cg(self, rtol: float) -> contextlib.AbstractContextManager[PETSc.KSP]:
        return shell_cg(self.level, self._residual, self._preconditioner(1e-4), "nhcsr_fine_", rtol)

    def _preconditioner(self, on_pixels: float) -> Solver:
        cycle = self._cycle
        assert self._bottom is not None
        self._bottom.rtol = on_pixels
        return cycle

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
            fine, walls = levels[-1], coarse_walls(levels[-1].walls, x, y)
            transfers.append(linear_transfer(fine, setting, coarser))
            level = self._discretise(coarser, walls)
            if fine.pins is not None:
                level = self._discretise(coarser, walls, np.unique(fine.moved_to(level, fine.pins)))
            if fine.sink is not None:
                level.sink = transfers[-1].restrict(fine.sink, level, level.field())
            levels.append(level)
            setting = coarser
        last, a = levels[-1], np.repeat(self._on_cells(setting), setting.ry, axis=0)
        elements = CellMatrices.of(last, conductances(setting.cell_lengths)[:, None, None] * a)
        contrast = self._A.max() / self._A.min()
        system = System(
            elements,
            last.walls,
            setting.cell_lengths,
            contrast,
            last.pins,
            last.sink,
            self.floating,
        )
        self._bottom = PixelSolver(
            system, reused=self._reused, prefix="nhcsr_fine_pixel_", rtol=1e-4
        )
        solver: Solver = self._bottom
        for k in reversed(range(len(transfers))):
            solver = Cycle(levels[k], transfers[k], levels[k + 1], solver, _CYCLE_SWEEPS)
        return solver
