"""Solves on a graph: PETSc's flexible CG around the multigrid, or what the options name."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...pixel import Array
from ..krylov import configure_cg, factorise, solve
from .graph import Graph
from .k_cycle import Multigrid

__all__ = ["NOISE", "WHAT", "GraphSolver"]

WHAT = "the solve on the pixel grid"
NOISE = 1e-12
"""A correction this small beside its guess may be nothing but rounding."""
_RESOLVED = 1e-12
"""An energy that is left cannot be told from rounding below this part of the guess's."""
_FASTEST = 0.15
"""No step is trusted to leave less than this part of the error."""


class _Shell:
    """A Python context that serves PETSc as a matrix and as a preconditioner."""

    def __init__(self, graph: Graph, stop: "_Stop") -> None:
        self._graph, self._stop, self.multigrid = graph, stop, Multigrid(graph)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._graph.apply(x.array_r, y.array_w)

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._stop.settled:
            y.zeroEntries()
        else:
            self.multigrid(x.array_r, y.array_w)


class _Stop:
    """PETSc's test of convergence, which can also be relative to the energy that is left.

    Attributes:
        settled: Whether the step in hand will be the last, going by how fast the error falls. The
            multigrid cycle after it would serve only to measure the error, so is left out.
    """

    def begin(self, tick: Callable[[], None], guess: tuple[float, Array] | None) -> None:
        self._tick, self._guess, self.settled = tick, guess, False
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
        rtol: About the relative energy error at which to stop.
        direct: Whether each rank factorises a copy, which pays over many solves on a small graph.
    """

    def __init__(self, graph: Graph, prefix: str, rtol: float, direct: bool = False) -> None:
        self.graph, self._stack, self._stop = graph, contextlib.ExitStack(), _Stop()
        self._stack.callback(graph.close)
        chosen = PETSc.Options(prefix).hasName("pc_type")
        self._copied = direct and not chosen and graph.comm.size > 1
        graph = graph.gathered() if self._copied else graph
        PETSc.garbage_cleanup(graph.comm)
        self._ksp = ksp = PETSc.KSP().create(graph.comm)
        self._stack.callback(ksp.destroy)
        if chosen or direct:
            matrix = graph.assemble()
        else:
            shell = _Shell(graph, self._stop)
            self._stack.callback(shell.multigrid.close)
            matrix = PETSc.Mat().createPython([(graph.size, PETSc.DECIDE)] * 2, shell, graph.comm)
            matrix.setUp()
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(shell)
        ksp.setOperators(matrix)
        matrix.destroy()
        if direct and not chosen:
            factorise(ksp, prefix)
        else:
            configure_cg(ksp, prefix, rtol, flexible=not chosen)
            ksp.setConvergenceTest(self._stop)

    def __call__(
        self,
        b: Array,
        tick: Callable[[], None] = lambda: None,
        guess: tuple[float, Array] | None = None,
    ) -> Array:
        """The solution x.

        Where x corrects a guess g whose energy may dwarf that of g + x, pass as `guess` g . K g
        and b less twice the load. The error is then relative to g + x.
        """
        graph = self.graph
        self._stop.begin(tick, guess)
        if not graph.offsets[-1]:
            return b
        if not self._copied:
            return solve(self._ksp, b, WHAT)
        whole = np.empty(graph.offsets[-1])
        graph.comm.Allgatherv(b, (whole, np.diff(graph.offsets)))
        return solve(self._ksp, whole, WHAT)[graph.offsets[graph.comm.rank] :][: len(b)]

    @property
    def iterations(self) -> int:
        """Of the last solve."""
        return self._ksp.its

    def close(self) -> None:
        """Free PETSc's objects now: in parallel, garbage collection only puts them on a list."""
        self._stack.close()
