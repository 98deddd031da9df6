"""CG on a 2D grid, around a multigrid whose interpolation follows the conductances."""

import math

import numpy as np

from ...grid.grid import Grid
from ...runtime.arrays import Array, unit
from ...runtime.compilation import jit
from ...runtime.mpi import MPI
from ...runtime.parallel import solve_on_each_rank
from ..cell_matrices import System
from ..krylov import Descent, Target, Tick
from .coarsening import merged
from .grid_operator import Solver
from .multigrid import chebyshev, v_cycle
from .nine_point import NinePoint

_MAX_REPLICATED_NODES = 5_000
"""From this many nodes down, each rank runs a copy of the multigrid: messages would cost more."""
_MAX_FACTORISED_NODES = 400
"""The multigrid coarsens until a level has no more nodes than this."""
_WEIGHTS_BY_DEPTH = chebyshev(2, 0.4), chebyshev(4, 0.15), chebyshev(8, 0.05)
"""Coarse levels are cheap and follow A badly, so more sweeps there save iterations."""


class GridSolver:
    """A solver for a 2D system that is not singular, and has Dirichlet nodes only on its sides.

    Args:
        system: The matrix. Setting up is collective.
        prefix: The prefix of the PETSc options that apply.
    """

    def __init__(self, system: System, prefix: str) -> None:
        grid = system.matrices.grid
        conductance = system.matrices.by_cell()
        aspect = system.lengths[1] / system.lengths[0]
        self._prefix = prefix
        self._operator = finest = NinePoint(grid, conductance, system.dirichlet, system.sink)
        # Float32 halves what the cycle reads, but its noise grows with the condition number.
        if (max(grid.cells) * max(aspect, 1 / aspect)) ** 2 * system.contrast < 1e12:
            finest = NinePoint(grid, conductance, system.dirichlet, system.sink, np.float32)
        self._cycle_dtype = finest.dtype
        self._cycle = self._multigrid(finest, conductance, aspect)

    def run(self, residual: Array, u: Array, target: Target, tick: Tick) -> Descent:
        """Run one pass of CG. Collective.

        Args:
            residual, u, target, tick: As for `GridOperator.run_cg`.
        """
        level = self._operator
        # The cycle may be in float32, so it gets the residual scaled into that range.
        scale = unit(level.comm.allreduce(np.abs(residual).max(), MPI.MAX))
        scaled = np.zeros(level.padded, self._cycle_dtype)

        def precondition(b: Array, out: Array) -> None:
            _scale(b.ravel(), 1 / scale, scaled.ravel())
            _scale(self._cycle(scaled)[1:-1].ravel(), scale, out.ravel())

        return level.run_cg(self._prefix, level.residual, precondition, residual, u, target, tick)

    def _multigrid(self, level: NinePoint, conductance: Array, aspect: float) -> Solver:
        """Return the V-cycle from a level down. The arguments are those of `merged`."""
        is_parallel = level.comm.size > 1
        limit = _MAX_REPLICATED_NODES if is_parallel else _MAX_FACTORISED_NODES
        if level.nodes > limit and (coarsening := merged(level, conductance, aspect)):
            coarse, conductance, aspect, transfer = coarsening
            solver = self._multigrid(coarse, conductance, aspect)
            depth = round(math.log(self._operator.nodes / level.nodes, 4) - 0.1)
            return v_cycle(level, transfer, coarse, solver, _WEIGHTS_BY_DEPTH[min(depth, 2)])
        if is_parallel:
            return self._replicated(level, conductance, aspect)
        return level.factorised()

    def _replicated(self, level: NinePoint, conductance: Array, aspect: float) -> Solver:
        """Return a solver in which every rank runs the V-cycle on its copy of the whole level."""
        comm = level.comm
        conductance = np.concatenate(comm.allgather(conductance), axis=1)
        sink = level.sink
        if sink is not None:
            sink = np.pad(np.concatenate(comm.allgather(sink[1:-1])), [(1, 1), (0, 0)])
        serial_grid = Grid.even(MPI.COMM_SELF, level.cells)
        whole = NinePoint(serial_grid, conductance, level.dirichlet, sink, level.dtype)
        solver = self._multigrid(whole, conductance, aspect)
        counts = np.diff(level.strips.node_offsets) * level.padded[1]
        load = whole.field()
        u = level.field()

        def solve_whole(rows: Array) -> Array:
            load[1:-1].ravel()[:] = rows
            return solver(load)[1:-1].ravel()

        def solve_strip(b: Array) -> Array:
            u[1:-1].ravel()[:] = solve_on_each_rank(comm, counts, b[1:-1].ravel(), solve_whole)
            return u

        return solve_strip


@jit
def _scale(values: Array, factor: float, out: Array) -> None:
    """Write factor * values. Where the types differ, NumPy would need a second pass."""
    for i in range(len(out)):
        out[i] = factor * values[i]
