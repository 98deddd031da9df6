"""The term k grad u . grad v of a bilinear form, and the part of a load that is like it."""

import collections
import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ...adapter.expressions import Expr, Leaf, leaf_of
from ...pixel import Array
from .terms import Term

__all__ = ["SIDE_GRADIENT", "diffusion", "potential", "rough_quadrature"]

SIDE_GRADIENT = "a gradient of u or v on the boundary, as in Nitsche's method"
_TENSOR = "a tensor or anisotropic factor on A"
_VARYING = (
    "a varying factor on A, as in a nonlinear form. One Function, times constants, must multiply "
    "the gradients everywhere"
)


def diffusion(terms: list[Term], over: NDArray, dim: int) -> tuple[fem.Function | None, float]:
    """Find the Function that multiplies the gradients, and the constant beside it.

    `over[term, part]` says which parts of the mesh each term's measure covers.
    """
    totals: dict[tuple[Any, ...], Any] = collections.defaultdict(float)
    for term, covered in zip(terms, over, strict=True):
        if term.test or term.trial:
            totals[term.trial, term.test, term.fields, term.on_sides] += term.factor * covered
    by_direction = np.zeros(dim)
    functions = set()
    for (trial, test, fields, on_sides), total in totals.items():
        if not total.any():
            continue
        if on_sides or max(len(trial), len(test)) > 1:
            raise _unsupported(SIDE_GRADIENT if on_sides else "a second derivative")
        if not (trial and test):
            raise _unsupported("advection, in which only one of u and v is differentiated")
        leaves = [leaf for leaf in map(leaf_of, fields) if leaf]
        leaves = [leaf for leaf in leaves if isinstance(leaf.terminal, fem.Function)]
        if trial != test or any(leaf.component for leaf in leaves):
            raise _unsupported(_TENSOR)
        bare = len(fields) == len(leaves) == 1 and not leaves[0].derivatives
        if np.ptp(total) > 1e-12 * np.abs(total).max() or (fields and not bare):
            raise _unsupported(_VARYING)
        by_direction[test[0]] += total[0]
        functions.add(leaves[0].terminal if bare else None)
    if len(functions) > 1:
        raise _unsupported(_VARYING)
    if np.ptp(by_direction) > 1e-6 * np.abs(by_direction).max():
        raise _unsupported(_TENSOR)
    if not by_direction[0] or not math.isfinite(by_direction[0]):
        raise ValueError("a= has no finite term k * inner(grad(u), grad(v)) * dx")
    return functions.pop(), float(by_direction[0])


def potential(
    terms: list[Term], multiples: dict[Any, float], factor: float, mesh: Any
) -> tuple[list[Term], dict[Expr, float]]:
    """Set apart what of G is A times a gradient, as with gravity or an old time level.

    u less that potential has no such term, so the network serves it as it is.

    Args:
        multiples: The Functions that are a multiple of k, with that. Empty if there is no k.

    Returns:
        The other terms, and the potential as expressions with their factors.
    """
    x = ufl.SpatialCoordinate(mesh)
    sizes: dict[Expr, Array] = collections.defaultdict(lambda: np.zeros(mesh.geometry.dim))
    parts: list[Expr | None] = []
    for term in terms:
        of_k = [multiples[each] for each in term.fields if each in multiples]
        others = [leaf_of(each) for each in term.fields if each not in multiples]
        part = None
        if term.test and term.region is None and len(of_k) == bool(multiples):
            size = term.factor * math.prod(of_k) / factor
            if not others:
                part = x[term.test[0]]
                sizes[part] += size
            elif len(others) == 1 and others[0] and _is_slope(others[0], term.test):
                part = others[0].terminal
                sizes[part][term.test[0]] += size
        parts.append(part)
    whole = {p: float(size[0]) for p, size in sizes.items() if np.ptp(size) <= 1e-12 * abs(size[0])}
    return [term for term, part in zip(terms, parts, strict=True) if part not in whole], whole


def rough_quadrature(terms: list[Term], degree: int, on_bricks: bool) -> str:
    """Name a rule of the user's that does not integrate a term of `a` exactly, if there is one."""
    for term in terms:
        rule, order = term.rule
        needed = 2 * degree if on_bricks or not term.test else 2 * degree - 2
        if rule == "vertex" and needed > 1:
            return 'quadrature_rule="vertex"'
        if order is not None and 0 <= order < needed:
            return f"a quadrature degree of {order}"
    return ""


def _is_slope(leaf: Leaf, direction: tuple[int, ...]) -> bool:
    """Tell whether a leaf is a scalar's derivative. A discontinuous one's leaves out the jumps."""
    is_derivative = not leaf.component and leaf.derivatives == direction
    return is_derivative and not leaf.terminal.ufl_element().discontinuous


def _unsupported(what: str) -> ValueError:
    return ValueError(f"a= has a term that is not supported: {what}")
