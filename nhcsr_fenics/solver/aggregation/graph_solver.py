"""Solves on a graph: PETSc's flexible CG around the multigrid, or what the options name."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...grid.parallel import solve_on_each_rank
from ...pixel import Array
from ..krylov import ON_PIXELS, Shell, Tick, configure_cg, factorise, silent, solve
from .graph import Graph
from .k_cycle import Multigrid

__all__ = ["NOISE", "GraphSolver"]

NOISE = 1e-12
"""A correction this small beside its guess may be nothing but rounding."""
_RESOLVED = 1e-12
"""An energy that is left cannot be told from rounding below this part of the guess's."""
_FASTEST = 0.15
"""No step is trusted to leave less than this part of the error."""


class _Stop:
    """PETSc's test of convergence, which can also be relative to the energy that is left.

    Attributes:
        settled: Whether the step in hand will be the last, going by how fast the error falls. The
            multigrid cycle after it would serve only to measure the error, so is left out.
    """

    def begin(self, tick: Tick, guess: tuple[float, Array] | None) -> None:
        self._tick = tick
        self._guess = guess
        self.settled = False
        self._norms: list[float] = []

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
        self._tick()
        if self.settled:
            return True
        self._norms.append(norm)
        # The first step tells more of the guess than of the multigrid. In a long solve one cycle
        # is little, and the rate less sure.
        coming = norm * max(norm / self._norms[-2], _FASTEST) if iteration in (2, 3) else norm
        goal = ksp.rtol * self._norms[0]
        if self._guess is not None:
            energy, losses = self._guess
            if iteration and min(norm, coming) <= goal:
                left = energy - ksp.comm.tompi4py().allreduce(ksp.getSolution().array_r @ losses)
                goal = min(goal, ksp.rtol * math.sqrt(max(left, _RESOLVED * energy)))
            goal = max(goal, NOISE * math.sqrt(energy))
        self.settled = coming <= goal
        return norm <= goal


class GraphSolver:
    """Collective.

    Args:
        graph: The operator. It is closed with the solver.
        prefix: Of the PETSc options to obey. With a `pc_type`, the matrix is assembled for it.
        direct: Whether each rank factorises a copy, which pays over many solves on a small graph.
        multiply: The operator's product, if the graph only stands in for it in the preconditioner.
    """

    def __init__(
        self,
        graph: Graph,
        prefix: str,
        direct: bool = False,
        multiply: Callable[[Array, Array], None] | None = None,
    ) -> None:
        # A stand-in is too stiff for some errors, so it makes them seem smaller.
        self._margin = 1.0 if multiply is None else 0.1
        self.graph = graph
        self.iterations = 0
        self._stop = stop = _Stop()
        self._stack = contextlib.ExitStack()
        self._stack.callback(graph.close)
        options = PETSc.Options(prefix)
        chosen = options.hasName("pc_type")
        self._has_rtol = options.hasName("ksp_rtol")
        self._replicated = direct and not chosen and graph.comm.size > 1
        if self._replicated:
            graph = graph.gathered()
        PETSc.garbage_cleanup(graph.comm)
        if chosen or direct:
            matrix = graph.assemble()
            self._ksp = PETSc.KSP().create(graph.comm)
            shell = Shell(multiply or graph.apply, graph.apply)
            operator = matrix if multiply is None else shell.matrix(graph.comm, graph.size)
            self._ksp.setOperators(operator, matrix)
            operator.destroy()
            matrix.destroy()
        else:
            multigrid = Multigrid(graph)
            self._stack.callback(multigrid.close)

            def precondition(b: Array, out: Array) -> None:
                if stop.settled:
                    out[:] = 0
                else:
                    multigrid.step(b, out)

            self._ksp = Shell(multiply or graph.apply, precondition).solver(graph.comm, graph.size)
        self._stack.callback(self._ksp.destroy)
        if direct and not chosen:
            factorise(self._ksp, prefix)
        else:
            configure_cg(self._ksp, prefix, 1e-6, flexible=not chosen)
            self._ksp.setConvergenceTest(stop)

    def __call__(
        self, b: Array, rtol: float, tick: Tick = silent, guess: tuple[float, Array] | None = None
    ) -> Array:
        """Solve for x, to a relative energy error of about `rtol`.

        Where x corrects a guess g whose energy may dwarf that of g + x, pass as `guess` g . K g
        and b less twice the load. The error is then relative to g + x.
        """
        graph = self.graph
        if not graph.offsets[-1]:
            return b
        if not self._has_rtol:
            self._ksp.setTolerances(rtol=self._margin * rtol)
        self._stop.begin(tick, guess)
        solver = functools.partial(solve, self._ksp, what=ON_PIXELS)
        if self._replicated:
            x = solve_on_each_rank(graph.comm, np.diff(graph.offsets), b, solver)
        else:
            x = solver(b)
        self.iterations = self._ksp.its
        return x

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        self._stack.close()
