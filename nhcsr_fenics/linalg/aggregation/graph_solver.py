"""Solves on a graph, by CG with aggregation multigrid, by a factorisation or as PETSc is told."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from ...runtime.arrays import Array
from ...runtime.libraries import is_tensor
from ...runtime.parallel import solve_on_each_rank
from ..krylov import FLOAT64_ROUNDING, Add, Apply, Descent, Preconditioned, Target, Tick, silent
from ..options import has_option, run_cg
from ..vectors import DeviceVectors, HostVectors, Vectors
from . import gauss_seidel, jacobi
from .graph import Graph
from .k_cycle import Level, multigrid

_FASTEST_RATE = 0.15
"""No iteration with this multigrid is trusted to leave less than this fraction of the error."""


class GraphSolver:
    """A solver for the operator of a graph. All its methods are collective.

    Args:
        graph: The operator. One that is on a device takes none of the choices below.
        prefix: The prefix of the PETSc options that apply. If they have a `pc_type`, the matrix is
            assembled for that preconditioner.
        direct: Whether each rank factorises a copy of the matrix, which pays over many solves on a
            small graph. It needs PETSc.
        multiply: The product with the true operator, if the graph only stands in for that operator
            in the preconditioner.

    Attributes:
        run: Runs one pass, given the last four arguments of `krylov.conjugate_gradients`.
        rounding: The error that a pass leaves at best, relative to its step. It is measured against
            the operator from which the graph's float32 weights were rounded.
    """

    def __init__(
        self, graph: Level, prefix: str, direct: bool = False, multiply: Apply | None = None
    ) -> None:
        self._stack = contextlib.ExitStack()
        self.rounding = 2.0**-24 if multiply is None else FLOAT64_ROUNDING
        self.run: Callable[[Array, Add, Target, Tick], Descent]
        vectors: Vectors = HostVectors(graph.comm)
        backend = gauss_seidel.BACKEND
        if is_tensor(graph.sink):
            vectors = DeviceVectors()
            backend = jacobi.BACKEND
        if not graph.offsets[-1]:
            self.run = lambda *_: Descent(0.0, 0.0, 0.0, 0)
        elif has_option(prefix, "pc_type"):
            from ..petsc import KrylovSolver

            operator = Preconditioned(multiply or graph.apply, np.copyto, vectors)
            self.run = KrylovSolver(operator, graph.size, prefix, graph.assemble())
            self._stack.callback(self.run.close)
        elif direct:
            self._factorise(graph, prefix)
        else:
            cycle = multigrid(graph, backend)
            if multiply is not None:
                graph.sink = np.zeros(0)  # The cycle does not need it, so this frees its memory.
            operator = Preconditioned(multiply or graph.apply, cycle, vectors, _FASTEST_RATE)
            self.run = functools.partial(run_cg, prefix, operator)

    def __call__(self, b: Array, rtol: float, guess_energy: float = math.inf) -> Array:
        """Return the solution x of K x = b, from a single pass.

        Args:
            b: This rank's part of the right side, which is overwritten.
            rtol: The relative error to aim at, in the energy norm.
            guess_energy: g . K g, if x corrects a guess g for a problem with no load. The error is
                then also relative to g + x, whose energy can be far smaller than that of x.
        """

        def target(first_norm: float, step_energy: float) -> float:
            energy = max(guess_energy - step_energy, FLOAT64_ROUNDING * guess_energy)
            return rtol * min(first_norm, math.sqrt(energy))

        x = np.zeros(len(b))
        self.run(b, lambda length, step: np.copyto(x, x + length * step), target, silent)
        return x

    def close(self) -> None:
        """Free the multigrid's levels and PETSc's objects now."""
        self._stack.close()
        vars(self).pop("run", None)

    def _factorise(self, graph: Graph, prefix: str) -> None:
        """Make `run` one substitution with the factors, and measure how accurate those are."""
        from .. import petsc

        comm = graph.comm
        counts = np.diff(graph.offsets)
        whole = graph.gathered() if comm.size > 1 else graph
        ksp = petsc.direct_solver(whole.comm, whole.assemble(), prefix)
        self._stack.callback(ksp.destroy)
        substitute = functools.partial(petsc.solve, ksp, what="the solve on the pixel grid")
        # At a high contrast, the pivots lose the weak links of a conducting island to rounding.
        # That shows in the solution of K x = sink, which is exactly 1.
        self.rounding = max(self.rounding, np.abs(substitute(whole.sink) - 1).max())

        def run(residual: Array, add: Add, _: Target, __: Tick) -> Descent:
            x = solve_on_each_rank(comm, counts, residual, substitute)
            add(1.0, x)
            step_energy = abs(comm.allreduce(float(x @ residual)))
            return Descent(math.sqrt(step_energy), 0.0, step_energy, 1)

        self.run = run
