"""What the multigrids of regular 2D grids need of an operator."""

import abc
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ...grid.grid import DirichletNodes, Grid
from ...runtime.arrays import Array
from ..krylov import Descent, Preconditioned, Target, Tick
from ..options import run_cg
from ..vectors import HostVectors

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

    def run_cg(
        self,
        prefix: str,
        residual_of: Callable[[Array, Array, Array], Array],
        preconditioner: Solver,
        residual: Array,
        u: Array,
        target: Target,
        tick: Tick,
    ) -> Descent:
        """Run one pass of matrix-free CG on this grid. Collective.

        Its vectors are whole fields, which saves copies. Their margins stay zero, so they add
        nothing to the dot products.

        Args:
            prefix: The prefix of the PETSc options that apply.
            residual_of: Defines the operator. It is `self.residual`, or a function like it.
            preconditioner: Approximates the inverse of the operator.
            residual: The right side as a field, which is overwritten.
            u: The field to which the solution is added. Its ghost rows are left as they are.
            target, tick: As for `krylov.conjugate_gradients`.
        """
        negated = self.field()
        zero = self.field()

        def multiply(x: Array, out: Array) -> None:
            np.negative(x, out=negated.ravel())
            residual_of(negated, zero, out.reshape(u.shape))

        def precondition(b: Array, out: Array) -> None:
            out.reshape(u.shape)[1:-1] = preconditioner(b.reshape(u.shape))[1:-1]

        vectors = HostVectors(self.comm)
        operator = Preconditioned(multiply, precondition, vectors)
        add = functools.partial(vectors.add, u.ravel())
        return run_cg(prefix, operator, residual.ravel(), add, target, tick)

    @abc.abstractmethod
    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Run sweeps with no exchange between them. Return the field that holds the result."""
