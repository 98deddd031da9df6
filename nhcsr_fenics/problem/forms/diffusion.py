"""The term k grad u . grad v of a bilinear form, and the part of a load that is like it."""

import collections
import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...adapter.expressions import Expr, leaf_of
from ...pixel import Array
from .terms import Term

__all__ = ["SIDE_GRADIENT", "diffusion", "potential"]

SIDE_GRADIENT = "a gradient of u or v on the boundary, as in Nitsche's method"
_TENSOR = "a tensor or anisotropic factor on A"
_VARYING = (
    "a varying factor on A, as in a nonlinear form. One Function, times constants, must multiply "
    "the gradients everywhere"
)


def diffusion(terms: list[Term], dim: int) -> tuple[fem.Function | None, float]:
    """Find the Function that multiplies the gradients, and the constant beside it."""
    totals: dict[tuple[Any, ...], float] = collections.defaultdict(float)
    for term in terms:
        if term.test or term.trial:
            key = term.trial, term.test, term.fields, term.on_sides, term.region is None
            totals[key] += term.factor
    by_direction = np.zeros(dim)
    functions = set()
    for (trial, test, fields, on_sides, everywhere), total in totals.items():
        if not total:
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
        if not everywhere or (fields and not bare):
            raise _unsupported(_VARYING)
        by_direction[test[0]] += total
        functions.add(leaves[0].terminal if bare else None)
    if len(functions) > 1:
        raise _unsupported(_VARYING)
    if np.ptp(by_direction) > 1e-6 * np.abs(by_direction).max():
        raise _unsupported(_TENSOR)
    if not by_direction[0] or not math.isfinite(by_direction[0]):
        raise ValueError("a= has no finite term k * inner(grad(u), grad(v)) * dx")
    return functions.pop(), float(by_direction[0])


def potential(
    terms: list[Term], k: fem.Function | None, factor: float, mesh: Any
) -> tuple[list[Term], dict[Expr, float]]:
    """Set apart what of G is A times a gradient, as with gravity or an old time level.

    u less that potential has no such term, so the network serves it as it is.

    Returns:
        The other terms, and the potential as expressions with their factors.
    """
    x = ufl.SpatialCoordinate(mesh)
    sizes: dict[Expr, Array] = collections.defaultdict(lambda: np.zeros(mesh.geometry.dim))
    parts: list[Expr | None] = []
    for term in terms:
        others = [leaf_of(each) for each in term.fields if each is not k]
        times_k = len(others) == len(term.fields) - (k is not None)
        part = None
        if term.test and term.region is None and times_k:
            if not others:
                part = x[term.test[0]]
                sizes[part] += term.factor / factor
            elif len(others) == 1 and others[0] and others[0][1:] == ((), term.test):
                part = others[0].terminal
                sizes[part][term.test[0]] += term.factor / factor
        parts.append(part)
    whole = {p: float(size[0]) for p, size in sizes.items() if np.ptp(size) <= 1e-12 * abs(size[0])}
    return [term for term, part in zip(terms, parts, strict=True) if part not in whole], whole


def _unsupported(what: str) -> ValueError:
    return ValueError(f"a= has a term that is not supported: {what}")
