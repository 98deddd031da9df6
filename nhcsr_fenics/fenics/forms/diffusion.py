"""Collect the diffusion terms K grad u . grad v of a form, and the loads that resemble them."""

import collections
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from ...runtime.arrays import Array, Mask
from .expressions import Expr, Leaf, leaf_of
from .regions import Region
from .terms import Term, unsupported

ADVECTION = "advection, in which only one of u and v is differentiated"
BOUNDARY_GRADIENT = "a gradient of u or v on the boundary, as in Nitsche's method"


class DiffusionPart(NamedTuple):
    """One summand of K: a constant matrix times a product of fields, within a region.

    Attributes:
        matrix: `[direction of v's derivative, direction of u's derivative]`, with x first.
    """

    matrix: Array
    fields: tuple[Expr, ...]
    region: Region | None


def diffusion_parts(
    terms: list[Term], overlaps: Mapping[Region | None, Mask], dim: int
) -> list[DiffusionPart]:
    """Write K as a sum of parts.

    Terms that cancel are dropped, and equal terms whose regions add up to the whole mesh become
    one part with no region.

    Args:
        terms: All terms of the bilinear form. Those with no derivative are passed over.
        overlaps: For the region of each volume term, the pieces of the mesh that it covers.
        dim: The dimension of the mesh.

    Raises:
        UnsupportedTerm: If a term has derivatives, but is no diffusion term.
    """
    # The sum of the constant factors of like terms, on each piece of the mesh.
    totals: dict[tuple[Any, ...], Any] = collections.defaultdict(float)
    for term in terms:
        covered = overlaps[None if term.on_boundary else term.region]
        totals[term.trial, term.test, term.fields, term.on_boundary] += term.factor * covered

    parts: dict[Hashable, DiffusionPart] = {}
    for term in terms:
        trial = term.trial or ()
        total = totals[trial, term.test, term.fields, term.on_boundary]
        if not (trial or term.test) or not total.any():
            continue
        if term.on_boundary:
            raise unsupported("the form", BOUNDARY_GRADIENT)
        if max(len(trial), len(term.test)) > 1:
            raise unsupported("the form", "a second derivative")
        if not (trial and term.test):
            raise unsupported("the form", ADVECTION)
        is_everywhere = not np.ptp(total) > 1e-12 * np.abs(total).max()
        region = None if is_everywhere else term.region
        empty = DiffusionPart(np.zeros((dim, dim)), term.fields, region)
        matrix = parts.setdefault(product_key(term.fields, region), empty).matrix
        if is_everywhere:
            matrix[term.test + trial] = total[0]
        else:
            matrix[term.test + trial] += term.factor
    if not parts:
        raise ValueError("the form has no finite term k * inner(grad(u), grad(v)) * dx")
    return list(parts.values())


def with_scalar_for(k: Expr, parts: list[DiffusionPart]) -> list[DiffusionPart]:
    """Restate the parts of K for a matrix-valued Function k that stands for a scalar image.

    The entries of k off the diagonal are then zero. Those on the diagonal are all replaced by k
    itself, which is read as that image.
    """
    merged: dict[Hashable, DiffusionPart] = {}
    for part in parts:
        matrix = part.matrix
        fields = list(part.fields)
        for position, leaf in enumerate(map(leaf_of, fields)):
            if leaf and leaf.terminal is k and not leaf.derivatives:
                matrix = matrix * (leaf.component[0] == leaf.component[1])
                fields[position] = k
        if matrix.any():
            empty = DiffusionPart(np.zeros_like(matrix), tuple(fields), part.region)
            merged.setdefault(product_key(fields, part.region), empty).matrix[...] += matrix
    return list(merged.values())


def split_off_potential(
    terms: list[Term],
    parts: list[DiffusionPart],
    multiples: Mapping[Any, tuple[Any, float]],
    mesh: Any,
) -> tuple[list[Term], dict[Expr, float]]:
    """Find the loads of the form K grad p . grad v, with a known potential p.

    Gravity is such a load, where p is a multiple of the height. So is the explicit half of a
    Crank-Nicolson step, where p is a multiple of the old solution. The equation for u - p has no
    such load, so the network can serve it as it is.

    Args:
        terms: All terms of the linear form.
        parts: Those of K.
        multiples: Maps a Function of the load to `(k, s)` if it is s times the Function k in K.
        mesh: The coarse mesh, for its coordinates.

    Returns:
        The remaining terms, and p as a dict from coordinates and Functions to their factors.
    """
    part_numbers = {product_key(part.fields, part.region): k for k, part in enumerate(parts)}
    K = np.array([part.matrix for part in parts])
    x = ufl.SpatialCoordinate(mesh)
    # A candidate for p is x, or a Function whose derivative is in a term. Its load has K's axes,
    # [part, direction of v's derivative, direction of p's]. x uses only index 0 of the last one.
    loads: dict[Expr, Array] = collections.defaultdict(lambda: np.zeros(K.shape))
    candidate_of_term: dict[int, Expr] = {}
    for position, term in enumerate(terms):
        if not term.test:
            continue
        as_multiples = [multiples.get(field, (field, 1.0)) for field in term.fields]
        factor = term.factor * np.prod([scale for _, scale in as_multiples])
        fields = [field for field, _ in as_multiples]
        readings = [(x, 0, fields)]
        for k, leaf in enumerate(map(leaf_of, fields)):
            if leaf and _is_derivative_of_continuous_scalar(leaf):
                readings.append((leaf.terminal, leaf.derivatives[0], fields[:k] + fields[k + 1 :]))
        for candidate, direction, other_fields in readings:
            if (part := part_numbers.get(product_key(other_fields, term.region))) is not None:
                loads[candidate][part, term.test[0], direction] += factor
                candidate_of_term[position] = candidate
                break

    # The load of x must be K times a constant vector, and that of a Function K times a number.
    potential: dict[Expr, float] = {}
    explained = set()
    for candidate, load in loads.items():
        if candidate is x:
            basis, columns, wanted = list(x), K.reshape(-1, K.shape[-1]), load[..., 0].ravel()
        else:
            basis, columns, wanted = [candidate], K.reshape(-1, 1), load.ravel()
        factors = np.linalg.lstsq(columns, wanted)[0]
        if np.abs(columns @ factors - wanted).max() <= 1e-12 * np.abs(wanted).max():
            explained.add(candidate)
            for k in np.flatnonzero(np.abs(factors) > 1e-14 * np.abs(factors).max()).tolist():
                potential[basis[k]] = float(factors[k])
    remaining = [term for k, term in enumerate(terms) if candidate_of_term.get(k) not in explained]
    return remaining, potential


def inexact_quadrature(terms: list[Term], degree: int, on_bricks: bool) -> str:
    """Name a quadrature rule of the user's that is not exact for its term, or return "".

    Args:
        terms: Those of the bilinear form.
        degree: The degree of u_h.
        on_bricks: Whether the cells are quadrilaterals or hexahedra. On those, a derivative does
            not lower the polynomial degree.
    """
    for term in terms:
        order = term.metadata.get("quadrature_degree")
        needed = 2 * degree if on_bricks or not term.test else 2 * degree - 2
        if term.metadata.get("quadrature_rule") == "vertex" and needed > 1:
            return 'quadrature_rule="vertex"'
        if order is not None and 0 <= order < needed:
            return f"a quadrature degree of {order}"
    return ""


def product_key(fields: Iterable[Expr], region: Region | None) -> Hashable:
    """Identify a product of fields in a region, whatever the order of its factors."""
    return frozenset(collections.Counter(fields).items()), region


def _is_derivative_of_continuous_scalar(leaf: Leaf) -> bool:
    """A discontinuous Function cannot be a potential, as its derivative leaves out the jumps."""
    is_derivative = not leaf.component and len(leaf.derivatives) == 1
    return is_derivative and not leaf.terminal.ufl_element().discontinuous
