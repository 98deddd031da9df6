"""Solves on a graph: PETSc's flexible CG around the multigrid, or what the options name."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..pixel import Array
from .graph import Graph
from .k_cycle import Multigrid
from .krylov import configure_cg, factorise, solve

__all__ = ["NOISE", "WHAT", "GraphSolver"]

WHAT = "the solve on the pixel grid"
NOISE = 1e-12
"""A correction this small beside its guess may be nothing but rounding."""
_RESOLVED = 1e-12
"""An energy that is left cannot be told from rounding below this part of the guess's."""


class _Shell:
    """A Python context that serves PETSc as a matrix and as a preconditioner."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self.multigrid = graph, Multigrid(graph)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._graph.apply(x.array_r, y.array_w)

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multigrid(x.array_r, y.array_w)


class _Stop:
    """PETSc's test of convergence, which can also be relative to the energy that is left."""

    def __init__(self) -> None:
        self.tick: Callable[[], None] = lambda: None
        self.guess: tuple[float, Array] | None = None

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
        self.tick()
        if not iteration:
            self._first = norm
        scale = self._first
        if self.guess is None:
            return norm <= ksp.rtol * scale
        energy, losses = self.guess
        if iteration and norm <= ksp.rtol * scale:
            left = energy - ksp.comm.tompi4py().allreduce(ksp.getSolution().array_r @ losses)
            scale = min(scale, math.sqrt(max(left, _RESOLVED * energy)))
        return norm <= max(ksp.rtol * scale, NOISE * math.sqrt(energy))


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
            shell = _Shell(graph)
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
        graph, self._stop.tick, self._stop.guess = self.graph, tick, guess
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
