"""The 2D reference problem, Q1 with r cells a pixel: smoothing, CG, and error estimates."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..grid.cell import Setting, conductances
from ..grid.grid import DirichletNodes, Grid
from ..runtime.arrays import Array
from . import krylov
from .cell_matrices import CellMatrices
from .geometric.coarsening import halved, linear_transfer
from .geometric.grid_operator import Solver
from .geometric.grid_solver import GridSolver
from .geometric.multigrid import Cycle, chebyshev, coarse_dirichlet
from .geometric.q1_operator import Q1Operator
from .krylov import ASSUMED_EIGENVALUE, Descent, Goal, Restart, Target, Tick, silent
from .pixel_solver import PixelSolver, System

__all__ = ["Mass", "Reference"]

_SWEEPS = chebyshev(3, 0.2)
_CYCLE_SWEEPS = chebyshev(2, 0.4)
_ROUGH_TOL = 2e-2
"""The energy error that a few steps of steepest descent aim at."""


class Mass(NamedTuple):
    """The matrix of reaction and Robin terms: its row sums as a field, and the rest as links."""

    sink: Array
    links: CellMatrices


class Reference:
    """The reference operator of one medium on this rank's strip. Every method is collective.

    Smoothing and the preconditioner lump the mass. CG and its residuals do not. Errors are relative
    to u + `offset`, where that is given.

    Args:
        pixels: Their grid.
        A: The whole image `[y, x]`.
        setting: How the mesh divides a pixel.
        dirichlet: The reference mesh's.
        mass: The terms in u itself.
        singular: Whether nothing holds u.
        reused: Whether many problems will be solved.
    """

    def __init__(
        self,
        pixels: Grid,
        A: Array,
        setting: Setting,
        dirichlet: DirichletNodes,
        mass: Mass | None = None,
        singular: bool = False,
        reused: bool = False,
    ) -> None:
        self._pixels = pixels
        self._A = A
        self._setting = setting
        self._mass = mass
        self._singular = singular
        self._reused = reused
        self.level = Q1Operator(pixels, A, setting, dirichlet)
        self.level.sink = mass and mass.sink
        self._bottom: PixelSolver | None = None

    def smooth(self, u: Array, b: Array) -> None:
        """Run three Jacobi sweeps in place."""
        self.level.smooth(u, b, _SWEEPS)

    def local_error(self, u: Array, b: Array, offset: Array | None) -> float:
        """Estimate the relative energy of the error within pixels, from one pass."""
        rough = self.level.roughness(u, b)
        energy = self.level.energy(u if offset is None else u + offset)
        return max(self._setting.split) * math.sqrt(rough / max(energy, rough)) if rough else 0.0

    def error(self, u: Array, b: Array, offset: Array | None = None) -> float:
        """Estimate u's relative energy error from below, by what a few CG steps remove."""
        step = self.level.field()
        residual = self._residual(u, b, self.level.field())
        self._run_cg(residual, step, krylov.reduction_by(0.05), silent)
        error = self._energy(step)
        step += u if offset is None else u + offset
        return math.sqrt(error / max(self._energy(step), error)) if error else 0.0

    def refine(
        self,
        u: Array,
        b: Array,
        tol: float | None,
        tick: Tick = silent,
        offset: Array | None = None,
    ) -> None:
        """Improve u in place to a relative energy error of `tol`, or by default of 2%."""
        if tol is None and self._descend(u, b, offset):
            return
        bound = tol or _ROUGH_TOL / 2

        def restart() -> Restart:
            energy = self._norm(u, offset, bound) ** 2
            residual = self._residual(u, b, self.level.field())
            run = functools.partial(self._run_cg, residual, u, tick=tick)
            # The guess stands for the solution. If the guess is zero, the step does.
            return Restart(run, lambda step_energy: energy or step_energy)

        krylov.solve(restart, Goal(1.0, bound), relative_to_guess=True)

    def close(self) -> None:
        if self._bottom is not None:
            self._bottom.close()

    def _descend(self, u: Array, b: Array, offset: Array | None) -> bool:
        """Take up to three steps of steepest descent, and tell whether they reach `_ROUGH_TOL`.

        So few steps cost less than CG, which needs more fields and a cycle to check its result.
        """
        limit = (_ROUGH_TOL * self._norm(u, offset, _ROUGH_TOL)) ** 2 * ASSUMED_EIGENVALUE
        cycle = self._preconditioner(_ROUGH_TOL)
        residual = self.level.field()
        for _ in range(3):
            step = cycle(self._residual(u, b, residual))[1:-1]
            u[1:-1] += step
            slope_before = self.level.comm.allreduce(np.vdot(residual[1:-1], step))
            if 0 <= slope_before <= limit:
                return True
            self._residual(u, b, residual)
            slope_after = self.level.comm.allreduce(np.vdot(residual[1:-1], step))
            # The slope is linear along the step, so its two values give the exact line search.
            step *= slope_after / (slope_before - slope_after)
            u[1:-1] += step
        return False

    def _residual(self, u: Array, b: Array, out: Array) -> Array:
        self.level.residual(u, b, out)
        if self._mass is not None:
            self._mass.links.subtract_flows(u, out)
            out.ravel()[self.level.fixed] = 0
        return out

    def _energy(self, u: Array) -> float:
        """Compute u . K u of the whole equation."""
        total = self.level.energy(u)
        if self._mass is not None:
            lumped = np.vdot(self._mass.sink[1:-1] * u[1:-1], u[1:-1])
            total += self.level.comm.allreduce(lumped) + self._mass.links.form(u, u)
        return total

    def _norm(self, u: Array, offset: Array | None, tol: float) -> float:
        """Take the gradient's norm, unless rounding hides it: u's level must not hide an error."""
        whole = u if offset is None else u + offset
        energy = self.level.energy(whole)
        if self._mass is not None and (tol < 1e-3 or self._is_at_rest(whole, energy)):
            energy = max(energy, min(1e-12 / tol, 1) ** 2 * self._energy(whole))
        return math.sqrt(energy)

    def _is_at_rest(self, u: Array, energy: float) -> bool:
        return energy <= 1e-18 * self.level.comm.allreduce(np.vdot(u[1:-1], u[1:-1]))

    def _run_cg(self, residual: Array, u: Array, target: Target, tick: Tick) -> Descent:
        """Run one pass of CG on a residual, and add its steps to u."""
        cycle = self._preconditioner(1e-4)
        return self.level.run_cg("nhcsr_fine_", self._residual, cycle, residual, u, target, tick)

    def _preconditioner(self, rtol: float) -> Solver:
        """Return multigrid that stops at the pixels and solves there, so that no contrast slows it.

        It uses Q1 and not the learned operator: its verdict must not depend on the network.
        """
        levels, transfers, bottom = self._hierarchy
        if not isinstance(bottom.solver, GridSolver):
            rtol = 1e-4  # Aggregation multigrid is not linear, so a rough solve is no fit step.
        solver: Solver = functools.partial(bottom, rtol=rtol)
        for k in reversed(range(len(transfers))):
            solver = Cycle(levels[k], transfers[k], levels[k + 1], solver, _CYCLE_SWEEPS)
        return solver

    @functools.cached_property
    def _hierarchy(self) -> tuple[list[Q1Operator], list, PixelSolver]:
        pixels = self._pixels
        setting = self._setting
        levels = [self.level]
        transfers = []
        while (coarser := halved(setting)) != setting:
            fine = levels[-1]
            grid = pixels.divided(coarser.split)
            lines = [np.arange(n + 1) * m / n for n, m in zip(grid.cells, fine.cells, strict=True)]
            level = Q1Operator(pixels, self._A, coarser, coarse_dirichlet(fine, grid, lines))
            transfers.append(linear_transfer(fine, setting, coarser))
            if fine.sink is not None:
                level.sink = transfers[-1].restrict(fine.sink, level, level.field())
            levels.append(level)
            setting = coarser
        last = levels[-1]
        lengths = setting.cell_lengths
        a = np.kron(self._A[pixels.rows.start : pixels.rows.stop], np.ones(setting.split))
        matrices = CellMatrices.of(last, conductances(lengths)[:, None, None] * a)
        contrast = self._A.max() / self._A.min()
        system = System(matrices, last.dirichlet, lengths, contrast, last.sink, self._singular)
        self._bottom = PixelSolver(system, reused=self._reused, prefix="nhcsr_fine_pixel_")
        return levels, transfers, self._bottom
