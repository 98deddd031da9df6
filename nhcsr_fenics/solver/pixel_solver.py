"""The solve on the pixel grid, and the choice of its preconditioner."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..grid.grid import Walls
from ..grid.parallel import Strips
from ..pixel import Array, unit
from .aggregation.graph_solver import WHAT, GraphSolver
from .aggregation.linking import link
from .cell_matrices import CellMatrices
from .geometric.coarsening import merged
from .geometric.grid_operator import Solver
from .geometric.multigrid import Cycle, chebyshev
from .geometric.nine_point import NinePoint
from .krylov import shell_cg, solve

__all__ = ["PixelSolver", "System"]

_SMALL = 40_000, 100_000
"""Up to this many nodes in 2D, a factorisation on each rank pays over many solves.

The first is against regular grids, and the second against aggregation.
"""
_TINY = 5_000
"""From this many nodes down, each rank runs a copy of the multigrid: messages would cost more."""
_BOTTOM = 400
"""The regular multigrid coarsens until there are no more nodes than this."""
_HIGH_CONTRAST = 2e4
"""Beyond this, regular coarse levels miss small conducting islands."""
_SWEEPS = chebyshev(2, 0.4), chebyshev(4, 0.15), chebyshev(8, 0.05)
"""By depth. Coarse levels are cheap and follow A badly, so more sweeps there save iterations."""


class System(NamedTuple):
    """An operator on a grid.

    Attributes:
        sides: A cell's size along each array axis.
        contrast: The largest A over the smallest.
        pins: The owned Dirichlet nodes inside the domain, if any rank has some.
        sink: A field to add to the diagonal.
        floating: Whether a part of the grid is held nowhere, so that the operator is singular.
    """

    elements: CellMatrices
    walls: Walls
    sides: tuple[float, ...]
    contrast: float
    pins: NDArray[np.int64] | None = None
    sink: Array | None = None
    floating: bool = False


class PixelSolver:
    """Solves across all ranks, by aggregation multigrid. Collective.

    On plain 2D problems of moderate contrast, regular coarse grids are three times as fast.

    Args:
        system: The operator.
        reused: Whether many solves will follow, to pay for a factorisation.
        prefix: Of the PETSc options to obey.
        rtol: The relative energy error at which CG stops. On regular grids it may be changed.
    """

    def __init__(self, system: System, *, reused: bool, prefix: str, rtol: float) -> None:
        elements, walls, sides, contrast, pins, sink, floating = system
        self._grid = grid = elements.grid
        self._elements, self._prefix, self.rtol = elements, prefix, rtol
        self._sink = sink
        self._graph: GraphSolver | None = None
        self.fixed, self.iterations = grid.pinned(walls, pins), 0
        plain = grid.dim == 2 and not floating
        regular = plain and contrast <= _HIGH_CONTRAST and pins is None
        self._direct = direct = plain and reused and grid.nodes <= _SMALL[not regular]
        if direct or not regular or PETSc.Options(prefix).hasName("pc_type"):
            graph, self._nodes = link(elements, self.fixed, sink, sides)
            self._graph = GraphSolver(graph, prefix, rtol, direct)
            return
        conductance, aspect = elements.by_cell(), sides[1] / sides[0]
        self._level = top = NinePoint(grid.strips, conductance, walls, sink)
        # Float32 halves what a preconditioner reads. Its noise grows with length and contrast.
        if (max(grid.cells) * max(aspect, 1 / aspect)) ** 2 * contrast < 1e12:
            top = NinePoint(grid.strips, conductance, walls, sink, np.float32)
        self._dtype, self._cycle = top.dtype, self._multigrid(top, conductance, aspect)

    def __call__(self, b: Array, tick: Callable[[], None] = lambda: None) -> Array:
        """The solution, for a load that is zero on its margins and at Dirichlet nodes."""
        if self._graph is not None:
            u = self._grid.field()
            u.ravel()[self._nodes] = self._graph(b.ravel()[self._nodes], tick)
            self.iterations = self._graph.iterations
            return u

        def precondition(residual: Array) -> Array:
            tick()
            return self._cycle(residual.astype(self._dtype))

        level = self._level
        scale = unit(level.strips.comm.allreduce(np.abs(b).max(), MPI.MAX))
        with shell_cg(level, level.residual, precondition, self._prefix, self.rtol) as ksp:
            u = solve(ksp, b / scale, WHAT) * scale
            self.iterations = ksp.its
        return u

    def improve(self, u: Array, load: Array | None, tick: Callable[[], None]) -> None:
        """Turn a guess with the Dirichlet values into the solution, in place.

        Both are current on all nodes of this rank's cells.
        """
        grid, sink, comm = self._grid, self._sink, self._grid.strips.comm
        b = grid.field() if load is None else load.copy()
        if sink is not None:
            b -= sink * u
        moving = comm.allreduce(u.any())
        energy = comm.allreduce(self._elements.subtract_flows(u, b)) if moving else 0.0
        if self._graph is None:
            b.ravel()[self.fixed] = 0
            step = self(b, tick)
        else:
            b, guess = b.ravel()[self._nodes], None
            if sink is None and energy and not self._direct:
                guess = abs(energy), b if load is None else b - 2 * load.ravel()[self._nodes]
            x = self._graph(b, tick, guess)
            del b, guess
            # Another field would set the peak of memory. A periodic u jumps, unlike its step.
            self.iterations, step = self._graph.iterations, grid.field() if grid.periodic else u
            np.add.at(step.ravel(), self._nodes, x)
        grid.exchange(step)
        if step is not u:
            u += step

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        if self._graph is not None:
            self._graph.close()

    def _multigrid(self, level: NinePoint, conductance: Array, aspect: float) -> Solver:
        shared = level.strips.comm.size > 1
        step = level.nodes > (_TINY if shared else _BOTTOM) and merged(level, conductance, aspect)
        if step:
            coarse, conductance, aspect, transfer = step
            solver = self._multigrid(coarse, conductance, aspect)
            depth = round(math.log(self._grid.nodes / level.nodes, 4) - 0.1)
            return Cycle(level, transfer, coarse, solver, _SWEEPS[min(depth, 2)])
        if shared:
            return _copies(level, conductance, lambda x, c: self._multigrid(x, c, aspect))
        return level.factorised()


def _copies(
    level: NinePoint, conductance: Array, make: Callable[[NinePoint, Array], Solver]
) -> Solver:
    """Have each rank solve the whole problem alone, with what `make` builds for it."""
    strips, sink = level.strips, level.sink
    conductance = np.concatenate(strips.comm.allgather(conductance), axis=1)
    if sink is not None:
        sink = np.pad(np.concatenate(strips.comm.allgather(sink[1:-1])), [(1, 1), (0, 0)])
    alone = Strips.even(MPI.COMM_SELF, strips.total)
    whole = NinePoint(alone, conductance, level.walls, sink, level.dtype)
    solver, load = make(whole, conductance), whole.field()

    def solve_whole(b: Array) -> Array:
        strips.gather(b[1:-1], load[1:-1])
        return solver(load)[strips.start : strips.start + len(b)] if strips.owned else b

    return solve_whole
