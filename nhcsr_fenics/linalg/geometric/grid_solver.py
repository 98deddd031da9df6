"""CG on a 2D grid, around a multigrid whose interpolation follows the conductances."""

import math

import numpy as np

from ...grid.grid import DirichletNodes, Grid
from ...runtime.arrays import Array, unit
from ...runtime.mpi import MPI
from ...runtime.parallel import solve_on_each_rank
from ..cell_matrices import CellMatrices
from ..krylov import Descent, Target, Tick
from .coarsening import merged
from .grid_operator import Solver
from .multigrid import Cycle, chebyshev
from .nine_point import NinePoint

__all__ = ["GridSolver"]

_REPLICATED = 5_000
"""From this many nodes down, each rank runs a copy of the multigrid: messages would cost more."""
_BOTTOM = 400
"""The multigrid coarsens until there are no more nodes than this."""
_SWEEPS = chebyshev(2, 0.4), chebyshev(4, 0.15), chebyshev(8, 0.05)
"""By depth. Coarse levels are cheap and follow A badly, so more sweeps there save iterations."""


class GridSolver:
    """The arguments are those of a `System`, and the prefix of PETSc's options. Collective."""

    def __init__(
        self,
        matrices: CellMatrices,
        dirichlet: DirichletNodes,
        sink: Array | None,
        lengths: tuple[float, ...],
        contrast: float,
        prefix: str,
    ) -> None:
        grid = matrices.grid
        conductance = matrices.by_cell()
        aspect = lengths[1] / lengths[0]
        self._prefix = prefix
        self._level = self._top = NinePoint(grid, conductance, dirichlet, sink)
        # Float32 halves what a preconditioner reads. Its noise grows with length and contrast.
        if (max(grid.cells) * max(aspect, 1 / aspect)) ** 2 * contrast < 1e12:
            self._top = NinePoint(grid, conductance, dirichlet, sink, np.float32)
        self._cycle = self._multigrid(self._top, conductance, aspect)

    def run(self, residual: Array, u: Array, target: Target, tick: Tick) -> Descent:
        """Run one pass of CG. The arguments are those of `GridOperator.run_cg`."""
        level = self._level
        # The cycle may be in float32, so it gets the residual scaled into that range.
        scale = unit(level.comm.allreduce(np.abs(residual).max(), MPI.MAX))
        scaled = self._top.field()
        result = level.field()

        def precondition(b: Array) -> Array:
            np.multiply(b, 1 / scale, out=scaled)
            return np.multiply(self._cycle(scaled), scale, out=result, dtype=np.float64)

        return level.run_cg(self._prefix, level.residual, precondition, residual, u, target, tick)

    def _multigrid(self, level: NinePoint, conductance: Array, aspect: float) -> Solver:
        shared = level.comm.size > 1
        limit = _REPLICATED if shared else _BOTTOM
        if level.nodes > limit and (step := merged(level, conductance, aspect)):
            coarse, conductance, aspect, transfer = step
            solver = self._multigrid(coarse, conductance, aspect)
            depth = round(math.log(self._level.nodes / level.nodes, 4) - 0.1)
            return Cycle(level, transfer, coarse, solver, _SWEEPS[min(depth, 2)])
        return self._replicated(level, conductance, aspect) if shared else level.factorised()

    def _replicated(self, level: NinePoint, conductance: Array, aspect: float) -> Solver:
        comm = level.comm
        conductance = np.concatenate(comm.allgather(conductance), axis=1)
        sink = level.sink
        if sink is not None:
            sink = np.pad(np.concatenate(comm.allgather(sink[1:-1])), [(1, 1), (0, 0)])
        alone = Grid.even(MPI.COMM_SELF, level.cells)
        whole = NinePoint(alone, conductance, level.dirichlet, sink, level.dtype)
        solver = self._multigrid(whole, conductance, aspect)
        counts = np.diff(level.strips.node_offsets) * level.padded[1]
        load = whole.field()
        u = level.field()

        def solve_whole(rows: Array) -> Array:
            load[1:-1].ravel()[:] = rows
            return solver(load)[1:-1].ravel()

        def solve_own(b: Array) -> Array:
            u[1:-1].ravel()[:] = solve_on_each_rank(comm, counts, b[1:-1].ravel(), solve_whole)
            return u

        return solve_own
