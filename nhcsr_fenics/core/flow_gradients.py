"""The gradients of the conductivities in `flows` by each pixel of the medium.

The entry (j, k) is v_j . K u_k, and its derivative is w . dK u_k. Here w is the *adjoint* flow,
which has the values of v_j on the two sides where u_k is fixed. On the diagonal w is u_k itself,
and in a periodic medium it is u_j. So only the other entries take a further solve.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..elements.gradients.residual import Argument, ResidualForm, Vjp
from ..runtime.arrays import Array, Mask
from ..runtime.interrupts import defer_interrupts
from ..runtime.parallel import check_same_on_ranks, on_own_cores
from .discretisation import Cache
from .flows import Flows
from .gradients import differentiated
from .options import Options, Tolerance
from .plan import Plan
from .solution import Solution
from .solve import solve, solve_with
from .specimen import Specimen

_GRADIENT_RTOL = 1e-3
"""The energy error of a flow whose gradient is wanted, which is of first order in that error."""


class KeptFlow(NamedTuple):
    """What a gradient needs of a flow. The elements' tables and the solver are not among it.

    Attributes:
        plan: How the flow was solved.
        vjp: That of its elements.
        u: Its unknowns.
        active: The cells that carry it, or None if all do.
        unit: The `Grid.unit` of those cells.
    """

    plan: Plan
    vjp: Vjp
    u: Argument
    active: Mask | None
    unit: float


class DifferentiableFlows(Flows):
    """Flows that keep their fields, so that `gradient` works after the cache has been closed."""

    def __init__(self, specimen: Specimen, options: Options, cache: Cache) -> None:
        super().__init__(specimen, options, cache)
        self._kept: dict[int, KeptFlow] = {}

    @on_own_cores()
    def gradient(self, weights: Array, by_entries: bool) -> Any:
        """Differentiate a weighted sum of the conductivity's entries by the user's A. Collective.

        Args:
            weights: `[axis, axis]`. They must be 0 in the columns that were not computed.
            by_entries: Whether to differentiate by each entry of a pixel's tensor.

        Returns:
            `[*pixels]`, or `[*pixels, axis, axis]`.
        """
        check_same_on_ranks(self.comm, **{"the gradient of the result": weights})
        weights = weights * self._units / self.specimen.A.largest
        with defer_interrupts(self.comm):
            with contextlib.closing(self._cache):
                terms = list(self._terms(weights))
            return differentiated(self.comm, self._A, terms, by_entries)

    def _terms(self, weights: Array) -> Iterator[tuple[Vjp, ResidualForm]]:
        """Yield a form for each column of the conductivity that has a weight."""
        for axis, flow in self._kept.items():
            column = weights[:, axis]
            others = [j for j in np.flatnonzero(column).tolist() if j != axis]
            if not others:
                if column[axis]:
                    yield (
                        flow.vjp,
                        ResidualForm(flow.u, flow.u, flow.active, column[axis] / flow.unit),
                    )
                continue
            if self._options.periodic:
                across = sum(column[j] * self._kept[j].u.field for j in others)
            else:
                across = self._adjoint(flow.plan, axis, column)
            adjoint = Argument(column[axis] * flow.u.field + across)
            yield flow.vjp, ResidualForm(flow.u, adjoint, flow.active, 1 / flow.unit)

    def _adjoint(self, plan: Plan, axis: int, column: Array) -> Array:
        """Solve for the adjoint of the weighted entries of one column that are off the diagonal."""
        drops = column * (np.arange(len(column)) != axis)
        scale = float(np.abs(drops).max())
        problem = self._problem(axis, drops / scale)
        # The aim is that of the flow itself, but only the user's own bound is enforced.
        rtol = min(plan.options.tol.rtol, plan.options.tol.bound or 1)
        options = self._options.with_tolerance(Tolerance(self._options.tol.bound, rtol))
        plan = dataclasses.replace(plan, options=options)
        solution, _ = solve_with(self._cache.begin(plan, False), problem, self._cache)
        return scale * solution.unknowns

    def _solve(self, axis: int, tol: Tolerance, guess: Solution | None = None) -> Solution:
        options = self._options.with_tolerance(Tolerance(tol.bound, min(tol.rtol, _GRADIENT_RTOL)))
        answer = solve(self._problem(axis), options, self._cache, guess)
        flow = answer.warned()
        operator = flow.operator
        u = Argument(flow.unknowns)
        vjp = operator.elements.vjp
        self._kept[axis] = KeptFlow(answer.plan, vjp, u, operator.active, operator.grid.unit)
        return flow
