"""What the multigrids of regular 2D grids need of an operator."""

import abc
import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ...grid.grid import DirichletNodes, Grid
from ...runtime.arrays import Array
from ..krylov import Apply, Descent, Preconditioned, Target, Tick
from ..options import run_cg
from ..vectors import HostVectors

Solver = Callable[[Array], Array]
"""A function from a load to its approximate solution. Both are fields that are zero at Dirichlet
nodes. The function's next call may overwrite the solution."""


class GridOperator(Grid, abc.ABC):
    """A grid with an operator on it. Methods that take fields are collective.

    (K u)[i] = sink[i] u[i] + the sum over i's neighbours j of conductance[i, j] (u[i] - u[j]).

    Args:
        grid: This rank's part of the nodes.
        dirichlet: The nodes at which u is prescribed.
        dtype: The type of its fields.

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
        """Compute b - K u, with zeros at the Dirichlet nodes, and return `out`.

        Args:
            u: A field, whose ghost rows are first brought up to date.
            b: The load.
            out: The field whose owned rows receive the result.
        """

    def smooth(self, u: Array, b: Array, weights: Array, zero: bool = False) -> None:
        """Run sweeps of damped Jacobi, u += weight * (b - K u) / D, in place.

        D is the sum of a node's absolute conductances and half its sink, which keeps the spectrum
        of K / D within [0, 2].

        Args:
            u: The field to improve.
            b: The load.
            weights: `[sweep]`: the damping factors.
            zero: Whether to start from zero, whatever u holds.
        """
        # Between ranks, each sweep needs an exchange. Otherwise all sweeps can run in one call.
        groups = weights[None]
        if self.strips.neighbours:
            groups = weights[:, None]
        for k, group in enumerate(groups):
            if k or not zero:
                self.exchange(u)
            u = self._sweep(u, b, group, zero and not k)

    def run_cg(
        self,
        prefix: str,
        residual_of: Callable[[Array, Array, Array], Array],
        precondition: Apply,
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
            precondition: Applies M to a field, and writes the owned rows of the result.
            residual: The right side as a field, which is overwritten.
            u: The field to which the solution is added. Its ghost rows are left as they are.
            target, tick: As for `krylov.conjugate_gradients`.
        """
        negated = self.field()
        zero = self.field()

        def multiply(x: Array, out: Array) -> None:
            np.negative(x, out=negated.ravel())
            residual_of(negated, zero, out.reshape(u.shape))

        def precondition_flat(b: Array, out: Array) -> None:
            precondition(b.reshape(u.shape), out.reshape(u.shape)[1:-1])

        vectors = HostVectors(self.comm)
        operator = Preconditioned(multiply, precondition_flat, vectors)
        add = functools.partial(vectors.add, u.ravel())
        return run_cg(prefix, operator, residual.ravel(), add, target, tick)

    @abc.abstractmethod
    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Run sweeps with no exchange between them, and return the field that holds the result."""
