"""The 2D reference problem, Q1 with r cells a pixel: smoothing, CG, and error estimates."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..grid.cell import Setting, conductances
from ..grid.grid import DirichletNodes, Grid
from ..runtime.arrays import Array
from .cell_matrices import CellMatrices
from .geometric.coarsening import halved, linear_transfer
from .geometric.grid_operator import Solver
from .geometric.grid_solver import GridSolver
from .geometric.multigrid import Cycle, chebyshev, coarse_dirichlet
from .geometric.q1_operator import Q1Operator
from .krylov import Tick, iterate, silent, solve
from .pixel_solver import PixelSolver, System

__all__ = ["Mass", "Reference"]

_SWEEPS = chebyshev(3, 0.2)
_CYCLE_SWEEPS = chebyshev(2, 0.4)
_SMALLEST_EIGENVALUE = 1 / 16
"""Assumed of the preconditioned operator, unless CG finds it smaller."""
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
        with self._cg(0.05) as ksp:
            step = solve(ksp, self._residual(u, b, self.level.field()), "the error estimate")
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
        rounds = self._cg_rounds(u, b, tol or _ROUGH_TOL / 2, tick, offset)
        if tol is None:  # A few such steps are cheaper than setting up CG.
            rounds = itertools.chain(itertools.islice(self._descents(u, b, offset), 3), rounds)
        iterate(rounds, tol or _ROUGH_TOL)

    def close(self) -> None:
        if self._bottom is not None:
            self._bottom.close()

    def _descents(self, u: Array, b: Array, offset: Array | None) -> Iterator[bool]:
        bar = (_ROUGH_TOL * self._norm(u, offset, _ROUGH_TOL)) ** 2 * _SMALLEST_EIGENVALUE
        cycle = self._preconditioner(_ROUGH_TOL)
        residual = self._residual(u, b, self.level.field())
        while True:
            step = cycle(residual)[1:-1]
            u[1:-1] += step
            before = self.level.comm.allreduce(np.vdot(residual[1:-1], step))
            if 0 <= before <= bar:
                break
            self._residual(u, b, residual)
            after = self.level.comm.allreduce(np.vdot(residual[1:-1], step))
            step *= after / (before - after)
            u[1:-1] += step
            self._residual(u, b, residual)
            yield False
        yield True

    def _cg_rounds(
        self, u: Array, b: Array, tol: float, tick: Tick, offset: Array | None
    ) -> Iterator[bool]:
        """Run CG again and again, until it finds nothing to do.

        The squared error is at most r . M r over the smallest eigenvalue of M K. The last round
        checks that on a fresh residual, because CG's own drifts below what rounding allows.
        """
        smallest = _SMALLEST_EIGENVALUE
        while True:
            norm = self._norm(u, offset, tol)
            residual = self._residual(u, b, self.level.field())
            bar = tol / (1 + tol) * math.sqrt(smallest)
            # A start from zero has no norm, but its first residual stands for the solution's.
            with self._cg(1e-10 if norm else bar) as ksp:
                ksp.setTolerances(atol=max(bar * norm, 1e-300))
                ksp.setComputeEigenvalues(True)
                ksp.setMonitor(lambda *_: tick())
                u += solve(ksp, residual, f"the iteration towards tol={tol:g}")
                if steps := ksp.its:
                    smallest = min(smallest, float(ksp.computeEigenvalues().real.min()) / 2)
            yield not steps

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

    def _cg(self, rtol: float) -> contextlib.AbstractContextManager[PETSc.KSP]:
        return self.level.cg(self._residual, self._preconditioner(1e-4), "nhcsr_fine_", rtol)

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
