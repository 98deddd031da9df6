"""The 2D reference problem: Q1 elements on a grid that has r cells a pixel along each axis.

A network's field is a good guess for that problem. This module smooths such a guess, estimates its
error, and improves it by CG. The preconditioner is a V-cycle that halves the cells within each
pixel, and then solves on the pixel grid.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..grid.cell import Setting, conductances
from ..grid.grid import DirichletNodes, Grid
from ..runtime.arrays import Array, relative_norm
from . import krylov
from .cell_matrices import CellMatrices, System
from .geometric.coarsening import halved, linear_transfer
from .geometric.grid_operator import Solver
from .geometric.grid_solver import GridSolver
from .geometric.multigrid import Transfer, chebyshev, coarse_dirichlet, v_cycle
from .geometric.q1_operator import Q1Operator
from .krylov import ASSUMED_EIGENVALUE, Descent, Goal, Restart, Target, Tick, silent
from .pixel_solver import PixelSolver
from .projection import Projection

_SMOOTHING_WEIGHTS = chebyshev(3, 0.2)
_CYCLE_WEIGHTS = chebyshev(2, 0.4)
_DESCENT_RTOL = 2e-2
"""A solve on the pixel grid that is this accurate can serve for a step of steepest descent."""
_PIXEL_RTOL = 1e-4
"""A solve on the pixel grid that is this accurate can serve within CG's preconditioner."""


class Mass(NamedTuple):
    """The matrix of the reaction and Robin terms.

    Attributes:
        sink: Its row sums as a field, which is the lumped matrix.
        links: The rest, whose rows add up to zero.
    """

    sink: Array
    links: CellMatrices | Q1Operator


@dataclass(eq=False)
class Reference:
    """The reference operator of one medium, on this rank's strip. Every method is collective.

    Smoothing and the preconditioner lump the mass matrix. CG and its residuals do not.

    Attributes:
        pixels: The grid of the pixels.
        A: `[y, x]`: the whole image.
        setting: How the reference grid divides a pixel.
        dirichlet: The Dirichlet nodes of the reference grid.
        mass: The reaction and Robin terms, if there are any.
        singular: Whether nothing fixes the level of u.
        reused: Whether many problems will be solved.
        level: The operator on the reference grid, with the lumped mass.
    """

    pixels: Grid
    A: Array
    setting: Setting
    dirichlet: DirichletNodes
    mass: Mass | None = None
    singular: bool = False
    reused: bool = False

    def __post_init__(self) -> None:
        self.level = Q1Operator(self.pixels, self.A, self.setting, self.dirichlet)
        self.level.sink = self.mass and self.mass.sink
        self._pixel_solver: PixelSolver | None = None

    def smooth(self, u: Array, b: Array) -> None:
        """Run three Jacobi sweeps for K u = b, in place."""
        self.level.smooth(u, b, _SMOOTHING_WEIGHTS)

    def local_error(self, u: Array, b: Array, offset: Array | None) -> float:
        """Estimate the relative energy error that lies within pixels, from one residual.

        Args:
            u: The field to judge.
            b: The load.
            offset: If it is given, the error is relative to u + offset.
        """
        rough = self.level.roughness(u, b)
        energy = self.level.energy(_whole(u, offset))
        return max(self.setting.split) * relative_norm(rough, energy)

    def error(self, u: Array, b: Array, offset: Array | None = None) -> float:
        """Estimate the relative energy error from below, by what a few steps of CG remove.

        Args:
            u, b, offset: As for `local_error`.
        """
        step = self.level.field()
        residual = self._residual(u, b, self.level.field())
        self._run_cg(residual, step, krylov.reduction_by(0.05), silent)
        error = self._energy(step)
        step += _whole(u, offset)
        return relative_norm(error, self._energy(step))

    def refine(
        self,
        u: Array,
        b: Array,
        tol: float,
        tick: Tick = silent,
        offset: Array | None = None,
    ) -> None:
        """Improve a field in place, or raise RuntimeError if rounding prevents that.

        Args:
            u, b, offset: As for `local_error`.
            tol: The bound on the relative energy error.
            tick: Is called at each iteration of CG.
        """

        def restart() -> Restart:
            energy = self._energy_scale(u, offset, tol)
            residual = self._residual(u, b, self.level.field())
            run = functools.partial(self._run_cg, residual, u, tick=tick)
            # The guess stands for the solution. If the guess is zero, the step does.
            return Restart(run, lambda step_energy: energy or step_energy)

        krylov.solve(restart, Goal(1.0, tol), relative_to_guess=True)

    @functools.cached_property
    def projection(self) -> Projection:
        """The earlier solutions that the caller has kept, from which to guess the next."""
        return Projection(self.level, self._residual)

    def guess(
        self, b: Array, prescribe: Callable[[Array, Grid], object], offset: Array | None
    ) -> tuple[Array | None, float]:
        """Guess u from the `projection`, and add one coarse-grid correction on the pixels.

        Args:
            b, offset: As for `local_error`.
            prescribe: Writes the Dirichlet values into a field of a grid.

        Returns:
            The field, and an estimate of its relative energy error before the correction. They are
            None and infinity if too few solutions are known.
        """
        if not self.projection.is_ready:
            return None, math.inf
        level = self.level
        u = self.projection.guess(b, prescribe)
        levels, _, pixel_solver = self._hierarchy
        transfer, root_of_inverse = self._two_grid
        residual = self._residual(u, b, level.unfilled_field())
        load = transfer.restrict(residual, levels[-1], levels[-1].field())
        load.ravel()[levels[-1].fixed] = 0
        correction = pixel_solver(load, _DESCENT_RTOL)
        residual *= root_of_inverse
        rough = np.vdot(residual[1:-1], residual[1:-1])
        error = np.vdot(load[1:-1], correction[1:-1]) + max(self.setting.split) * rough
        prescribed = u.ravel()[level.fixed]
        transfer.prolong(correction, levels[-1], u)
        u.ravel()[level.fixed] = prescribed
        energy = level.energy(_whole(u, offset))
        return u, relative_norm(abs(level.comm.allreduce(error)), energy)

    def close(self) -> None:
        """Free the solver of the pixel grid now."""
        if self._pixel_solver is not None:
            self._pixel_solver.close()

    def descend(self, u: Array, b: Array, tol: float, offset: Array | None) -> bool:
        """Take up to three steps of steepest descent, and tell whether they reach about `tol`.

        So few steps cost less than CG, which needs more fields and a cycle to check its result.

        Args:
            u, b, tol, offset: As for `refine`.
        """
        limit = tol**2 * ASSUMED_EIGENVALUE * self._energy_scale(u, offset, tol)
        cycle = self._preconditioner(_DESCENT_RTOL)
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
        """Write b - K u into `out`, with the full mass matrix, and return `out`."""
        links = None if self.mass is None else self.mass.links
        if isinstance(links, Q1Operator):
            return self.level.residual(u, b, out, plus=links)
        self.level.residual(u, b, out)
        if links is not None:
            links.subtract_flows(u, out)
            out.ravel()[self.level.fixed] = 0
        return out

    def _energy(self, u: Array) -> float:
        """Return u . K u, with the full mass matrix."""
        total = self.level.energy(u)
        if self.mass is not None:
            lumped = np.vdot(self.mass.sink[1:-1] * u[1:-1], u[1:-1])
            total += self.level.comm.allreduce(lumped) + self.mass.links.energy(u)
        return total

    def _energy_scale(self, u: Array, offset: Array | None, tol: float) -> float:
        """Return the energy to which an error of `tol` is relative.

        That is the energy of the gradient alone, so that a constant added to u hides no error. But
        rounding can hide the gradient, so the mass term sets a floor that float64 can reach.
        """
        whole = _whole(u, offset)
        energy = self.level.energy(whole)
        if self.mass is not None and (tol < 1e-3 or self._is_constant(whole, energy)):
            energy = max(energy, min(krylov.FLOAT64_ROUNDING / tol, 1) ** 2 * self._energy(whole))
        return energy

    def _is_constant(self, u: Array, gradient_energy: float) -> bool:
        return gradient_energy <= 1e-18 * self.level.comm.allreduce(np.vdot(u[1:-1], u[1:-1]))

    def _run_cg(self, residual: Array, u: Array, target: Target, tick: Tick) -> Descent:
        """Run one pass of CG on a residual, and add its steps to u."""
        cycle = self._preconditioner(_PIXEL_RTOL)

        def apply(b: Array, out: Array) -> None:
            out[:] = cycle(b)[1:-1]

        return self.level.run_cg("nhcsr_fine_", self._residual, apply, residual, u, target, tick)

    def _preconditioner(self, rtol: float) -> Solver:
        """Return a V-cycle that solves on the pixel grid to `rtol`, so that no contrast slows it.

        It uses Q1 there and not the learned elements, since it has to judge the network's field.
        """
        levels, transfers, pixel_solver = self._hierarchy
        if not isinstance(pixel_solver.solver, GridSolver):
            rtol = _PIXEL_RTOL  # Aggregation is not linear, so a rough solve makes a poor step.
        solver: Solver = functools.partial(pixel_solver, rtol=rtol)
        for k in reversed(range(len(transfers))):
            solver = v_cycle(levels[k], transfers[k], levels[k + 1], solver, _CYCLE_WEIGHTS)
        return solver

    @functools.cached_property
    def _two_grid(self) -> tuple[Transfer, Array]:
        """The interpolation straight from the last level, and the root of Jacobi's 1 / D."""
        rows, columns = np.floor_divide(self._hierarchy[0][-1].cells, self.pixels.cells).tolist()
        last = self.setting._replace(rx=columns, ry=rows)
        inverse_diagonal = self.level.field()
        self.level.smooth(inverse_diagonal, np.ones(self.level.padded), np.ones(1), zero=True)
        return linear_transfer(self.level, self.setting, last), np.sqrt(inverse_diagonal)

    @functools.cached_property
    def _hierarchy(self) -> tuple[list[Q1Operator], list, PixelSolver]:
        """The levels from fine to coarse, the transfers between them, and the last one's solver."""
        pixels = self.pixels
        setting = self.setting
        levels = [self.level]
        transfers = []
        while (coarser := halved(setting)) != setting:
            fine = levels[-1]
            grid = pixels.divided(coarser.split)
            lines = [np.arange(n + 1) * m / n for n, m in zip(grid.cells, fine.cells, strict=True)]
            level = Q1Operator(pixels, self.A, coarser, coarse_dirichlet(fine, grid, lines))
            transfers.append(linear_transfer(fine, setting, coarser))
            if fine.sink is not None:
                level.sink = transfers[-1].restrict(fine.sink, level, level.field())
            levels.append(level)
            setting = coarser
        last = levels[-1]
        lengths = setting.cell_lengths
        on_cells = np.kron(self.A[pixels.rows.start : pixels.rows.stop], np.ones(setting.split))
        matrices = CellMatrices.of(last, conductances(lengths)[:, None, None] * on_cells)
        contrast = self.A.max() / self.A.min()
        system = System(matrices, last.dirichlet, lengths, contrast, last.sink, self.singular)
        self._pixel_solver = PixelSolver(system, reused=self.reused, prefix="nhcsr_fine_pixel_")
        return levels, transfers, self._pixel_solver


def _whole(u: Array, offset: Array | None) -> Array:
    if offset is None:
        return u
    return u + offset
