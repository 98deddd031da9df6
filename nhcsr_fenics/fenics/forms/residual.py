"""A residual F(u), split into the forms of the linear problem in which its u is frozen."""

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
from .diffusion import ADVECTION, SIDE_GRADIENT
from .expressions import Expr, leaf_of, leaves
from .regions import region_key
from .snapshot import Snapshot
from .terms import Term

__all__ = ["Forms", "linearised", "split"]

_STEP = 1e-7
"""The part of u's size over which a reaction's slope is taken."""


class Forms(NamedTuple):
    """The terms of a(w, v) + R(u) v = L(v).

    Attributes:
        reactions: The terms of R, by region, where that is not linear.
    """

    left: list[Term]
    right: list[Term]
    reactions: list[list[Term]]

    @property
    def terms(self) -> list[Term]:
        return [*self.left, *self.right, *(term for group in self.reactions for term in group)]


def split(terms: list[Term], u: fem.Function) -> Forms:
    """Take one slope of u in each term of the flux as the trial function's."""
    forms = Forms([], [], [])
    groups: dict[Hashable, list[Term]] = collections.defaultdict(list)
    drives = []
    for term in terms:
        holding = _holding(term, u)
        slopes = [f for f in holding if (leaf := leaf_of(f)) and leaf.derivatives]
        if not holding or (term.test and not slopes):
            forms.right.append(term._replace(constants=(*term.constants, ufl.as_ufl(-1.0))))
            drives += [holding] if holding else []
        elif term.test:
            along_v = [f for f in slopes if leaves(f)[0].derivatives == term.test]
            forms.left.append(_with_trial(term, (along_v or slopes)[0]))
        elif any(leaf.derivatives for f in holding for leaf in leaves(f) if leaf.terminal is u):
            raise _unsupported(SIDE_GRADIENT if term.on_sides else ADVECTION)
        else:
            groups[term.on_sides, region_key(term.region)].append(term)

    # Gravity is K(u) times a known vector. Any other flux that follows u carries it along.
    of_diffusion = [_holding(term, u) for term in forms.left]
    if any(holding not in of_diffusion for holding in drives):
        raise _unsupported(ADVECTION)
    for group in groups.values():
        if all(_holding(term, u) == {u: 1} for term in group):
            forms.left.extend(_with_trial(term, u) for term in group)
        else:
            forms.reactions.append(group)
    return forms


def linearised(
    group: list[Term],
    snapshot: Snapshot,
    u: fem.Function,
    size: float,
    sign: float,
    side: int | None,
) -> tuple[Field, Field]:
    """Find c and f such that c w - f is R(w) at the snapshot's u, and near it nearby.

    c is R's slope, as in Newton's method, or its mean slope from 0 if that is larger: where R
    saturates, a step then keeps u's sign.

    Args:
        size: u's.
        sign: -1 if the whole equation has been negated, and c with it.
    """
    state = snapshot.field(u)
    step = _STEP * size
    reaction = sum(math.prod(term.fields, start=term.factor) for term in group)
    values = [
        snapshot.with_state(u, at).value(reaction, "F", side)
        for at in (state, formula(np.add, [state, step]), 0.0)
    ]

    def slope(*values: Array) -> Array:
        arrays = [np.array(each, float) for each in np.broadcast_arrays(*values)]
        return _slopes(*map(np.ravel, arrays), step, sign).reshape(arrays[0].shape)

    def rest(w: Array, here: Array, beside: Array, at_zero: Array) -> Array:
        return slope(w, here, beside, at_zero) * w - here

    return formula(slope, [state, *values]), formula(rest, [state, *values])


@jit
def _slopes(
    w: Array, here: Array, beside: Array, at_zero: Array, step: float, sign: float
) -> Array:
    out = np.empty(len(w))
    for i in range(len(w)):
        mean = (here[i] - at_zero[i]) / w[i]
        if not (np.isfinite(at_zero[i]) and abs(w[i]) > step):
            mean = 0.0
        # Where R is far larger at 0 than here, as with an equilibrium potential, u would stall.
        mean = np.fmin(sign * mean, abs(here[i] / w[i]))
        tangent = sign * (beside[i] - here[i]) / step
        out[i] = sign * np.fmax(np.fmax(tangent, mean), 0.0)
    return out


def _holding(term: Term, u: fem.Function) -> collections.Counter[Expr]:
    """Count the factors that depend on u."""
    holding = (f for f in term.fields if any(leaf.terminal is u for leaf in leaves(f)))
    return collections.Counter(holding)


def _with_trial(term: Term, factor: Expr) -> Term:
    """Put the trial function in the place of a factor that is u or its derivative."""
    at = next(k for k, each in enumerate(term.fields) if each in {factor})
    fields = term.fields[:at] + term.fields[at + 1 :]
    return term._replace(trial=leaves(factor)[0].derivatives, fields=fields)


def _unsupported(what: str) -> ValueError:
    return ValueError(f"F= has a term that is not supported: {what}")
