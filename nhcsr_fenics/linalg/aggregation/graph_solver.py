"""Solves on a graph: flexible CG around the multigrid, or what PETSc's options name."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...runtime.arrays import Array
from ...runtime.interrupts import in_petsc, is_pending
from ...runtime.mpi import MPI
from ...runtime.parallel import solve_on_each_rank
from ..krylov import ON_PIXELS, Shell, Tick, configure_cg, factorise, silent, solve
from .flexible_cg import Add, flexible_cg
from .graph import Graph
from .k_cycle import Multigrid

__all__ = ["NOISE", "GraphSolver"]

NOISE = 1e-12
"""A correction this small beside its guess may be nothing but rounding."""
_RESOLVED = 1e-12
"""An energy that is left cannot be told from rounding below this part of the guess's."""
_FASTEST = 0.15
"""No step is trusted to leave less than this part of the error."""


Guess = tuple[float, Array | None]


class _Stop:
    """The test of convergence, which can also be relative to the energy that is left.

    Attributes:
        settled: Whether the step in hand will be the last, going by how fast the error falls. The
            multigrid cycle after it would serve only to measure the error, so is left out.
    """

    def begin(self, comm: MPI.Comm, rtol: float, tick: Tick, guess: Guess | None) -> None:
        self._comm = comm
        self._rtol = rtol
        self._tick = tick
        self._guess = guess
        self._work = 0.0
        self.settled = False
        self.iteration = -1
        self._norms: list[float] = []

    def __call__(self, norm: float, gained: float) -> bool:
        self._tick()
        self.iteration += 1
        if self.settled:
            return True
        self._norms.append(norm)
        coming = norm
        # The first step tells more of the guess than of the multigrid. In a long solve one cycle
        # is little, and the rate less sure.
        if self.iteration in (2, 3, 4):
            coming *= max(norm / self._norms[-2], _FASTEST)
        goal = self._rtol * self._norms[0]
        if self._guess is not None:
            energy, _ = self._guess
            if self.iteration and min(norm, coming) <= goal:
                left = energy - gained + 2 * self._comm.allreduce(self._work)
                goal = min(goal, self._rtol * math.sqrt(max(left, _RESOLVED * energy)))
            goal = max(goal, NOISE * math.sqrt(energy))
        self.settled = coming <= goal
        return norm <= goal

    def for_petsc(self, ksp: PETSc.KSP, _: int, norm: float) -> bool:
        x = ksp.getSolution()
        self._work = 0.0
        self.moved(1.0, x.array_r)
        return self(norm, x.dot(ksp.getRhs()))

    def moved(self, length: float, direction: Array) -> None:
        """Follow this rank's part of x . load."""
        if self._guess is not None and (load := self._guess[1]) is not None:
            self._work += length * float(direction @ load)


class GraphSolver:
    """Collective.

    Args:
        graph: The operator. It is closed with the solver.
        prefix: Of the PETSc options to obey. With a `pc_type`, the matrix is assembled for it.
        direct: Whether each rank factorises a copy, which pays over many solves on a small graph.
        multiply: The operator's product, if the graph only stands in for it in the preconditioner.
        margin: The factor on tolerances. A stand-in that is too stiff makes errors seem smaller.
    """

    def __init__(
        self,
        graph: Graph,
        prefix: str,
        direct: bool = False,
        multiply: Callable[[Array, Array], None] | None = None,
        margin: float = 1.0,
    ) -> None:
        self._margin = margin
        self._comm = graph.comm
        self._counts = np.diff(graph.offsets)
        self.iterations = 0
        self._stop = stop = _Stop()
        self._stack = contextlib.ExitStack()
        self._stack.callback(graph.close)
        self._ksp: PETSc.KSP | None = None
        options = PETSc.Options(prefix)
        chosen = options.hasName("pc_type")
        self._has_rtol = options.hasName("ksp_rtol")
        self._replicated = direct and not chosen and graph.comm.size > 1
        if self._replicated:
            graph = graph.gathered()
        PETSc.garbage_cleanup(graph.comm)
        if chosen or direct:
            matrix = graph.assemble()
            ksp = PETSc.KSP().create(graph.comm)
            shell = Shell(multiply or graph.apply, graph.apply)
            operator = matrix if multiply is None else shell.matrix(graph.comm, graph.size)
            ksp.setOperators(operator, matrix)
            operator.destroy()
            matrix.destroy()
        else:
            multigrid = Multigrid(graph)
            self._stack.callback(multigrid.close)
            if multiply is not None:
                graph.sink = np.zeros(0)  # The cycles do without.

            def precondition(b: Array, out: Array) -> None:
                if stop.settled or is_pending():
                    out[:] = 0  # This ends the solve.
                else:
                    multigrid.step(b, out)

            self._shell = Shell(multiply or graph.apply, precondition)
            if not any(name.startswith("ksp_") for name in options.getAll()):
                return
            ksp = self._shell.solver(graph.comm, graph.size)
        self._ksp = ksp
        self._stack.callback(ksp.destroy)
        if direct and not chosen:
            factorise(ksp, prefix)
        else:
            configure_cg(ksp, prefix, 1e-6, flexible=not chosen)
            ksp.setConvergenceTest(stop.for_petsc)

    def __call__(self, b: Array, rtol: float, guess: Guess | None = None) -> Array:
        """Do as `solve`, and return x."""
        x = np.zeros(len(b))
        self.solve(b, lambda length, step: np.copyto(x, x + length * step), rtol, silent, guess)
        return x

    def solve(self, b: Array, add: Add, rtol: float, tick: Tick, guess: Guess | None) -> None:
        """Add up x, to a relative energy error of about `rtol`. b is used up.

        Where x corrects a guess g whose energy may dwarf that of g + x, pass as `guess` g . K g
        and the load, if there is one. The error is then relative to g + x.
        """
        if not self._counts.any():
            return
        ksp = self._ksp
        stop = self._stop
        rtol = ksp.rtol if ksp is not None and self._has_rtol else self._margin * rtol
        stop.begin(self._comm, rtol, tick, guess)
        if ksp is not None:
            ksp.setTolerances(rtol=rtol)
            solver = functools.partial(solve, ksp, what=ON_PIXELS)
            if self._replicated:
                add(1.0, solve_on_each_rank(self._comm, self._counts, b, solver))
            else:
                add(1.0, solver(b))
            self.iterations = ksp.its
            return

        def move(length: float, direction: Array) -> None:
            add(length, direction)
            stop.moved(length, direction)

        with in_petsc():
            has_converged = flexible_cg(self._comm, self._shell, b, move, stop)
        self.iterations = stop.iteration
        if not has_converged:
            raise RuntimeError(f"{ON_PIXELS} did not converge in {self.iterations} iterations")

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        self._stack.close()
        vars(self).pop("_shell", None)
