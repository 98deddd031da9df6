"""Split a nonlinear residual F(u; v) into the forms of a linear problem at a frozen u.

A flux K(u) grad u is frozen as in Picard's iteration: K takes the last iterate, and grad u
becomes the gradient of the trial function. A reaction R(u) is replaced by a straight line.
"""

import collections
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...grid.fields import Field, formula
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .diffusion import ADVECTION, BOUNDARY_GRADIENT
from .expressions import Expr, leaf_of, leaves
from .snapshot import Snapshot
from .terms import Term, unsupported

_DIFFERENCE_STEP = 1e-7
"""The step of the finite difference for a reaction's slope, relative to the size of u."""


class Equation(NamedTuple):
    """The terms of a(w, v) + (R(u), v) = L(v), for the trial function w.

    Attributes:
        left, right: The terms of a and of L. Their fields may hold the frozen u.
        reactions: The terms of R, in one group for each region where R is not linear.
    """

    left: list[Term]
    right: list[Term]
    reactions: list[list[Term]]

    @property
    def terms(self) -> list[Term]:
        return [*self.left, *self.right, *(term for group in self.reactions for term in group)]


def split_residual(terms: list[Term], u: fem.Function) -> Equation:
    """Sort the terms of a residual in the unknown u into an `Equation`.

    In each term of the flux, one derivative of u becomes that of the trial function.

    Raises:
        UnsupportedTerm: If freezing u would leave advection, or a gradient on the boundary.
    """
    equation = Equation([], [], [])
    reactions: dict[Hashable, list[Term]] = collections.defaultdict(list)
    gradient_free_fluxes = []
    for term in terms:
        factors = _factors_with(term, u)
        derivatives = [f for f in factors if (leaf := leaf_of(f)) and leaf.derivatives]
        if not factors or (term.test and not derivatives):
            equation.right.append(term._replace(constants=(*term.constants, ufl.as_ufl(-1.0))))
            gradient_free_fluxes.append(factors)
        elif term.test:
            along_v = [f for f in derivatives if leaves(f)[0].derivatives == term.test]
            equation.left.append(_with_trial_function(term, (along_v or derivatives)[0]))
        elif any(leaf.derivatives for f in factors for leaf in leaves(f) if leaf.terminal is u):
            raise unsupported("F=", BOUNDARY_GRADIENT if term.on_boundary else ADVECTION)
        else:
            reactions[term.on_boundary, term.region].append(term)

    # A flux with no gradient may depend on u only as K does, as in K(u) times gravity. Any other
    # such flux transports u.
    in_diffusion = [_factors_with(term, u) for term in equation.left]
    if any(factors and factors not in in_diffusion for factors in gradient_free_fluxes):
        raise unsupported("F=", ADVECTION)
    for group in reactions.values():
        if all(_factors_with(term, u) == {u: 1} for term in group):
            equation.left.extend(_with_trial_function(term, u) for term in group)
        else:
            equation.reactions.append(group)
    return equation


def linearised_reaction(
    group: list[Term], snapshot: Snapshot, size: float, sign: float, side: int | None
) -> tuple[Field, Field]:
    """Find fields c and f such that c w - f equals R(w) at the frozen u, and is close nearby.

    c is the tangent's slope, as in Newton's method, or the slope of the secant from u = 0 if that
    is larger. Where R saturates, the secant keeps a step from changing the sign of u.

    Args:
        group: The terms of R in one region.
        snapshot: The data, with the unknown frozen.
        size: The typical size of u.
        sign: -1 if the user has negated the whole equation. c is then negated too.
        side: The side of the domain that the terms lie on, or None for the volume.
    """
    assert snapshot.unknown is not None
    state = snapshot.state
    step = _DIFFERENCE_STEP * size
    reaction = sum(math.prod(term.fields, start=term.factor) for term in group)
    samples = [
        snapshot.frozen_at(snapshot.unknown, u).value(reaction, "F", side)
        for u in (state, formula(np.add, [state, step]), 0.0)
    ]

    def slope(*values: Array) -> Array:
        arrays = [np.array(array, float) for array in np.broadcast_arrays(*values)]
        return _slopes(*map(np.ravel, arrays), step, sign).reshape(arrays[0].shape)

    c = formula(slope, [state, *samples])
    return c, formula(lambda c, u, at_u: c * u - at_u, [c, state, samples[0]])


@jit
def _slopes(
    u: Array, at_u: Array, past_u: Array, at_zero: Array, step: float, sign: float
) -> Array:
    """Compute c at each point from R(u), R(u + step) and R(0). All arrays are `[point]`."""
    slopes = np.empty(len(u))
    for i in range(len(u)):
        secant = (at_u[i] - at_zero[i]) / u[i]
        if not (np.isfinite(at_zero[i]) and abs(u[i]) > step):
            secant = 0.0
        # If R is far larger at 0 than at u, as with an equilibrium potential, the full secant
        # would be so steep that the iteration stalls.
        secant = np.fmin(sign * secant, abs(at_u[i] / u[i]))
        tangent = sign * (past_u[i] - at_u[i]) / step
        slopes[i] = sign * np.fmax(np.fmax(tangent, secant), 0.0)
    return slopes


def _factors_with(term: Term, u: fem.Function) -> collections.Counter[Expr]:
    """Return the factors of a term that depend on u, with how often each occurs."""
    factors = (f for f in term.fields if any(leaf.terminal is u for leaf in leaves(f)))
    return collections.Counter(factors)


def _with_trial_function(term: Term, factor: Expr) -> Term:
    """Put the trial function in the place of a factor that is u, or a derivative of u."""
    fields = list(term.fields)
    fields.remove(factor)
    return term._replace(trial=leaves(factor)[0].derivatives, fields=tuple(fields))
