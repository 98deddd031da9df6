"""The terms K grad u . grad v of a bilinear form, and the part of a load that is like them."""

import collections
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .expressions import Expr, Leaf, leaf_of
from .regions import Region, region_key
from .terms import Term

__all__ = ["ADVECTION", "SIDE_GRADIENT", "Diffusion", "diffusion", "potential", "rough_quadrature"]

ADVECTION = "advection, in which only one of u and v is differentiated"
SIDE_GRADIENT = "a gradient of u or v on the boundary, as in Nitsche's method"


class Diffusion(NamedTuple):
    """A part of K: a constant `matrix[test, trial]`, with x first, times fields, in a region."""

    matrix: Array
    fields: tuple[Expr, ...]
    region: Region


def diffusion(terms: list[Term], over: Mapping[Hashable, NDArray], dim: int) -> list[Diffusion]:
    """Collect what multiplies the gradients. `over` has the parts of the mesh in each region."""
    totals: dict[tuple[Any, ...], Any] = collections.defaultdict(float)
    for term in terms:
        covered = over[None if term.on_sides else region_key(term.region)]
        totals[term.trial, term.test, term.fields, term.on_sides] += term.factor * covered

    parts: dict[Hashable, Diffusion] = {}
    for term in terms:
        trial = term.trial or ()
        total = totals[trial, term.test, term.fields, term.on_sides]
        if not (trial or term.test) or not total.any():
            continue
        if term.on_sides or max(len(trial), len(term.test)) > 1:
            cause = SIDE_GRADIENT if term.on_sides else "a second derivative"
            raise ValueError(f"the form has a term that is not supported: {cause}")
        if not (trial and term.test):
            raise ValueError(f"the form has a term that is not supported: {ADVECTION}")
        is_everywhere = not np.ptp(total) > 1e-12 * np.abs(total).max()
        region = None if is_everywhere else term.region
        empty = Diffusion(np.zeros((dim, dim)), term.fields, region)
        matrix = parts.setdefault(_key(term.fields, region), empty).matrix
        if is_everywhere:
            matrix[term.test + trial] = total[0]
        else:
            matrix[term.test + trial] += term.factor
    if not parts:
        raise ValueError("the form has no finite term k * inner(grad(u), grad(v)) * dx")
    return list(parts.values())


def potential(
    terms: list[Term], parts: list[Diffusion], multiples: Mapping[Any, tuple[Any, float]], mesh: Any
) -> tuple[list[Term], dict[Expr, float]]:
    """Set apart what of G is K times a gradient, as with gravity or an old time level.

    u less that potential has no such term, so the network serves it as it is.

    Args:
        multiples: For a Function that is a multiple of one in K, that one and the factor.

    Returns:
        The other terms, and the potential as expressions with their factors.
    """
    numbers = {_key(part.fields, part.region): number for number, part in enumerate(parts)}
    K = np.array([part.matrix for part in parts])
    x = ufl.SpatialCoordinate(mesh)
    # By part of K: for x, what multiplies each slope of v; for a Function, each pair of slopes.
    loads: dict[Expr, Array] = collections.defaultdict(lambda: np.zeros(K.shape))
    owners: list[Expr | None] = []
    for term in terms:
        owners.append(None)
        if not term.test:
            continue
        factor = term.factor * np.prod([multiples[f][1] for f in term.fields if f in multiples])
        fields = [multiples[f][0] if f in multiples else f for f in term.fields]
        readings = [(x, 0, fields)]
        for k, leaf in enumerate(map(leaf_of, fields)):
            if leaf and _is_slope(leaf):
                readings.append((leaf.terminal, leaf.derivatives[0], fields[:k] + fields[k + 1 :]))
        for owner, direction, rest in readings:
            if (number := numbers.get(_key(rest, term.region))) is not None:
                loads[owner][number, term.test[0], direction] += factor
                owners[-1] = owner
                break

    known: dict[Expr, float] = {}
    explained = set()
    for owner, load in loads.items():
        columns = K.reshape(-1, K.shape[-1]) if owner is x else K.reshape(-1, 1)
        wanted = load[..., 0].ravel() if owner is x else load.ravel()
        sizes = np.linalg.lstsq(columns, wanted)[0]
        if np.abs(columns @ sizes - wanted).max() <= 1e-12 * np.abs(wanted).max():
            explained.add(owner)
            for k in np.flatnonzero(np.abs(sizes) > 1e-14 * np.abs(sizes).max()).tolist():
                known[x[k] if owner is x else owner] = float(sizes[k])
    return [
        term for term, owner in zip(terms, owners, strict=True) if owner not in explained
    ], known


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


def _key(fields: Any, region: Region) -> Hashable:
    """Identify a product in a region, whatever the order of its factors."""
    return frozenset(collections.Counter(fields).items()), region_key(region)


def _is_slope(leaf: Leaf) -> bool:
    """Tell whether a leaf is a scalar's derivative. A discontinuous one's leaves out the jumps."""
    is_derivative = not leaf.component and len(leaf.derivatives) == 1
    return is_derivative and not leaf.terminal.ufl_element().discontinuous
