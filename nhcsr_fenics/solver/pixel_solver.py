"""The solve on the pixel grid: CG with multigrid, or a factorisation where that pays."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..pixel import Array, unit
from .coarsening import merged
from .grid_operator import INNER, Solver, Walls
from .krylov import configure_cg, factorise, shell_cg, solve
from .multigrid import Cycle, chebyshev
from .nine_point import NinePoint
from .parallel import Strips

__all__ = ["PixelSolver"]

_SMALL = 40_000
"""Up to this many nodes, each rank factorises a copy of the whole matrix."""
_TINY = 5_000
"""From this many nodes down, each rank runs a copy of the multigrid: messages would cost more."""
_BOTTOM = 400
"""Multigrid coarsens until there are no more nodes than this."""
_HIGH_CONTRAST = 2e4
"""Beyond this, coarse levels miss small conducting islands and a factorisation is safer."""
_SWEEPS = chebyshev(2, 0.4), chebyshev(4, 0.15), chebyshev(8, 0.05)
"""By depth. Coarse levels are cheap and follow A badly, so more sweeps there save iterations."""
_WHAT = "the solve on the pixel grid"


class PixelSolver:
    """Solves with a nine-point operator across all ranks. Collective.

    Args:
        strips: The rows of cells.
        conductance: `[pair, y, x]` on this rank's cells.
        walls: The Dirichlet nodes, where the solution is zero.
        aspect: The cells' width over height.
        contrast: The largest A over the smallest.
        reused: Whether many solves will follow, to pay for a factorisation.
        prefix: Of the PETSc options to obey.
        rtol: The relative energy error at which CG stops.
    """

    def __init__(
        self,
        strips: Strips,
        conductance: Array,
        walls: Walls,
        *,
        aspect: float,
        contrast: float,
        reused: bool,
        prefix: str,
        rtol: float,
    ) -> None:
        self.level = level = NinePoint(strips, conductance, walls)
        self._prefix, self._rtol = prefix, rtol
        self._solver: Solver
        self._ksp = PETSc.KSP()
        self._top: NinePoint | None = None
        if PETSc.Options(prefix).hasName("pc_type"):
            self._solver = self._assembled(level, prefix, rtol)
        elif _nodes(level) <= _SMALL and (reused or contrast > _HIGH_CONTRAST):
            self._solver = _copies(level, conductance, lambda x, _: self._assembled(x, prefix))
        elif contrast > _HIGH_CONTRAST:
            self._solver = self._assembled(level, prefix)
        else:
            # Float32 halves what a preconditioner reads. Its noise grows with length and contrast.
            length = max(level.cells) * max(aspect, 1 / aspect)
            single = length**2 * contrast < 1e12
            self._top = NinePoint(strips, conductance, walls, np.float32) if single else level
            self._solver = self._multigrid(self._top, conductance, aspect)

    def __call__(self, b: Array, tick: Callable[[], None] = lambda: None) -> Array:
        """The solution, for a load that is zero on its margins and at Dirichlet nodes."""
        tick()
        if self._top is None:
            return self._solver(b)
        level, cycle, dtype = self.level, self._solver, self._top.dtype

        def precondition(residual: Array) -> Array:
            tick()
            return cycle(residual.astype(dtype))

        scale = unit(level.strips.comm.allreduce(np.abs(b).max(), MPI.MAX))
        with shell_cg(level, precondition, self._prefix, self._rtol) as ksp:
            return solve(ksp, b / scale, _WHAT) * scale

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        self._ksp.destroy()

    def _multigrid(self, level: NinePoint, conductance: Array, aspect: float) -> Solver:
        nodes, shared = _nodes(level), level.strips.comm.size > 1
        step = nodes > (_TINY if shared else _BOTTOM) and merged(level, conductance, aspect)
        if step:
            coarse, conductance, aspect, transfer = step
            solver = self._multigrid(coarse, conductance, aspect)
            depth = round(math.log(_nodes(self.level) / nodes, 4) - 0.1)
            return Cycle(level, transfer, coarse, solver, _SWEEPS[min(depth, 2)])
        if shared:
            return _copies(level, conductance, lambda x, c: self._multigrid(x, c, aspect))
        return _banded(level)

    def _assembled(self, level: NinePoint, prefix: str, rtol: float | None = None) -> Solver:
        """A factorisation or, given `rtol`, CG with the preconditioner that the options name."""
        PETSc.garbage_cleanup(level.strips.comm)
        matrix = level.assemble()
        self._ksp = ksp = PETSc.KSP().create(level.strips.comm)
        ksp.setOperators(matrix)
        if rtol is None:
            factorise(ksp, prefix)
        else:
            configure_cg(ksp, prefix, rtol)
        matrix.destroy()
        return lambda b: level.field(solve(ksp, b[INNER].copy(), _WHAT))


def _copies(
    level: NinePoint, conductance: Array, make: Callable[[NinePoint, Array], Solver]
) -> Solver:
    """Have each rank solve the whole problem alone, with what `make` builds for it."""
    strips = level.strips
    if strips.comm.size == 1:
        return make(level, conductance)
    conductance = np.concatenate(strips.comm.allgather(conductance), axis=1)
    whole = NinePoint(
        Strips.even(MPI.COMM_SELF, strips.total), conductance, level.walls, level.dtype
    )
    solver, load = make(whole, conductance), whole.field()

    def solve_whole(b: Array) -> Array:
        strips.gather(b[1:-1], load[1:-1])
        return solver(load)[strips.start : strips.start + len(b)] if strips.owned else b

    return solve_whole


def _banded(level: NinePoint) -> Solver:
    """A Cholesky factorisation of a level so small that PETSc's set-up would cost more."""
    factor = scipy.linalg.cholesky_banded(level.band(), lower=True, check_finite=False)
    u = level.field()

    def substitute(b: Array) -> Array:
        u[1:-1].ravel()[:] = scipy.linalg.lapack.dpbtrs(factor, b[1:-1].ravel(), lower=True)[0]
        return u

    return substitute


def _nodes(level: NinePoint) -> int:
    return (level.cells[0] + 1) * (level.cells[1] + 1)
