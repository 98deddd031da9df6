"""What the multigrids of regular 2D grids need of an operator."""

import abc
import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from ...grid.grid import DirichletNodes, Grid
from ...runtime.arrays import Array
from ..krylov import Shell, configure_cg

__all__ = ["GridOperator", "Solver"]

Solver = Callable[[Array], Array]
"""From a load to its solution, both zero at Dirichlet nodes. A later call may overwrite it."""


class GridOperator(Grid, abc.ABC):
    """An operator K: u -> sink x u + the sum over pairs of nodes of conductance x difference.

    Attributes:
        fixed: The owned Dirichlet nodes, as rising flat indices into a field.
    """

    def __init__(self, grid: Grid, dirichlet: DirichletNodes, dtype: DTypeLike) -> None:
        super().__init__(grid.strips, grid.cells[1:])
        self.dirichlet = dirichlet
        self.dtype = dtype
        self.fixed = np.sort(dirichlet.owned(self))

    @abc.abstractmethod
    def residual(self, u: Array, b: Array, out: Array) -> Array:
        """Write b - K u on the owned rows of `out`, with zeros at Dirichlet nodes."""

    def smooth(self, u: Array, b: Array, weights: Array, zero: bool = False) -> None:
        """Run one damped Jacobi sweep in place for each weight. With `zero`, u starts from zero.

        A sweep divides by the sum of absolute conductances and half the sink, which
        keeps the spectrum in [0, 2].
        """
        for k, group in enumerate(weights[:, None] if self.strips.neighbours else [weights]):
            if k or not zero:
                self.exchange(u)
            u = self._sweep(u, b, group, zero and not k)

    @contextlib.contextmanager
    def cg(
        self, residual: Callable[..., Array], preconditioner: Solver, prefix: str, rtol: float
    ) -> Iterator[PETSc.KSP]:
        """Set up matrix-free CG for a `residual` like ours, obeying the options under `prefix`.

        Vectors are whole fields, which saves copies. Their margins stay zero, so count for nothing.
        """
        u = self.field()
        zero = self.field()

        def multiply(x: Array, out: Array) -> None:
            np.negative(x, out=u.ravel())
            residual(u, zero, out.reshape(u.shape))

        def precondition(b: Array, out: Array) -> None:
            out.reshape(u.shape)[1:-1] = preconditioner(b.reshape(u.shape))[1:-1]

        ksp = Shell(multiply, precondition).solver(self.comm, u.size)
        try:
            configure_cg(ksp, prefix, rtol)
            yield ksp
        finally:
            ksp.destroy()

    @abc.abstractmethod
    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Run sweeps with no exchange between them. Return the field that holds the result."""
