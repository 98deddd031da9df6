"""The solve on the pixel grid: CG with multigrid, or a factorisation where that pays."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..pixel import Array
from .coarsen import merged
from .krylov import configure_cg, factorise, shell_cg, solve
from .level import Level, Walls
from .multigrid import Cycle
from .parallel import Strips

__all__ = ["PixelSolver"]

_SMALL = 40_000
"""Up to this many nodes, each rank factorises a copy of the whole matrix."""
_BOTTOM = 400
"""Multigrid coarsens until there are no more nodes than this."""
_HIGH_CONTRAST = 2e4
"""Beyond this, coarse levels miss small conducting islands and a factorisation is safer."""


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
        self.level = level = Level(strips, conductance, walls)
        self._prefix, self._rtol = prefix, rtol
        self._cycle: Cycle | None = None
        chosen = PETSc.Options(prefix).hasName("pc_type")
        small = _nodes(level) <= _SMALL
        if chosen or contrast > _HIGH_CONTRAST or (small and reused):
            self._assembled = _Assembled(
                level, conductance, prefix, small and not chosen, rtol if chosen else None
            )
            return
        levels, transfers = [level], []
        while _nodes(level) > _BOTTOM and (step := merged(level, conductance, aspect)):
            level, conductance, aspect, transfer = step
            levels.append(level)
            transfers.append(transfer)
        self._assembled = _Assembled(level, conductance, prefix + "bottom_", True, None)
        self._cycle = Cycle(levels, transfers, self._assembled)

    def __call__(self, b: Array) -> Array:
        """The solution on the owned nodes `[y, x]`, for a load that is zero at Dirichlet nodes."""
        if (cycle := self._cycle) is None:
            return self._assembled(b)
        comm = self.level.strips.comm
        with shell_cg(
            comm, b.size, cycle.multiply, cycle.precondition, self._prefix, self._rtol
        ) as ksp:
            return solve(ksp, b, "the solve on the pixel grid")

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        self._assembled.ksp.destroy()


class _Assembled:
    """A factorisation or, given `rtol`, CG with a preconditioner that the user's options name."""

    def __init__(
        self, level: Level, conductance: Array, prefix: str, copies: bool, rtol: float | None
    ) -> None:
        strips = level.strips
        self._gathered = strips if copies and strips.comm.size > 1 else None
        if self._gathered:
            whole = np.concatenate(strips.comm.allgather(conductance), axis=1)
            level = Level(Strips.even(MPI.COMM_SELF, strips.total), whole, level.walls)
        PETSc.garbage_cleanup(level.strips.comm)
        matrix = level.assemble()
        self.ksp = PETSc.KSP().create(level.strips.comm)
        self.ksp.setOperators(matrix)
        if rtol is None:
            factorise(self.ksp)
        else:
            configure_cg(self.ksp, rtol)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setFromOptions()
        matrix.destroy()

    def __call__(self, b: Array) -> Array:
        strips = self._gathered
        x = solve(self.ksp, strips.gather(b) if strips else b, "the solve on the pixel grid")
        return x[strips.nodes] if strips else x


def _nodes(level: Level) -> int:
    return (level.cells[0] + 1) * (level.cells[1] + 1)
