"""The solve on the pixel grid: CG with multigrid, or a factorisation where that pays."""

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..pixel import PAIRS, Array, laplacian
from .krylov import configure_cg, factorise, shell_cg, solve
from .level import Level, Walls
from .multigrid import Cycle, Positions, coarse_walls
from .parallel import Strips

__all__ = ["PixelSolver"]

_SMALL = 40_000
"""Up to this many nodes, each rank factorises a copy of the whole matrix."""
_BOTTOM = 400
"""Multigrid coarsens until there are no more nodes than this."""
_HIGH_CONTRAST = 2e3
"""Beyond this, bilinear coarse spaces miss conducting islands and a factorisation is safer."""
_TRANSPOSED = [2, 3, 0, 1, 4, 5]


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
        levels, positions = [level], []
        while _nodes(level) > _BOTTOM and (step := _coarsen(level, conductance, aspect)):
            level, conductance, aspect, position = step
            levels.append(level)
            positions.append(position)
        self._assembled = _Assembled(level, conductance, prefix + "bottom_", True, None)
        self._cycle = Cycle(levels, positions, self._assembled)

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
    """A solver with a matrix: a factorisation or, given `rtol`, CG with the user's preconditioner."""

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


def _coarsen(
    level: Level, conductance: Array, aspect: float
) -> tuple[Level, Array, float, Positions] | None:
    """Merge pairs of cells along each axis on which they are not already the longer."""
    strips, (nx, ny) = level.strips, level.cells
    can_x, can_y = nx > 1, strips.counts.max() > 1
    along_x, along_y = (
        can_x and (aspect < 1.5 or not can_y),
        can_y and (aspect > 1 / 1.5 or not can_x),
    )
    if not (along_x or along_y):
        return None
    x, y = np.arange(nx + 1.0), np.arange(ny + 1.0)
    if along_y:
        # Each rank pairs its own rows, so that the strips stay aligned.
        starts = [y[a:b:2] for a, b in zip(strips.offsets, strips.offsets[1:], strict=False)]
        y, strips = np.concatenate([*starts, y[-1:]]), Strips(strips.comm, (strips.counts + 1) // 2)
        conductance, aspect = _merge_rows(conductance), aspect / 2
    if along_x:
        x, aspect = np.append(x[:-1:2], nx), aspect * 2
        conductance = _merge_rows(conductance[_TRANSPOSED].swapaxes(1, 2))[_TRANSPOSED].swapaxes(
            1, 2
        )
    return (
        Level(strips, conductance, coarse_walls(level.walls, (x, y))),
        conductance,
        aspect,
        (x, y),
    )


def _merge_rows(conductance: Array) -> Array:
    """The Galerkin conductances of pairs of rows. An odd last row stays as it is."""
    paired = conductance.shape[1] // 2 * 2
    merged = sum(np.tensordot(_halves()[k], conductance[:, k:paired:2], 1) for k in range(2))
    return np.concatenate([merged, conductance[:, paired:]], axis=1)


@functools.cache
def _halves() -> Array:
    """`[half, coarse pair, fine pair]`: what the lower and the upper cell give the merged one."""
    a, b = np.transpose(PAIRS)
    maps = [np.kron(weights, np.eye(2)) for weights in ([[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]])]
    return np.array([-(P.T @ laplacian(np.eye(6)) @ P)[:, a, b].T for P in maps])
