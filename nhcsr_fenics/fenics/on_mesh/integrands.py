"""Sort the integrand of a cell integral into a source, a diffusive flux and an advective flux.

The residual's integrand is s v + (d + b) . grad v, with the diffusive part d = K grad u - G and the
advective part b. On the way, every product of images gives way to its mean over each cell, and in
a diffusion term to its upscaled tensor.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from ..forms.expressions import Expr, leaf_of, lowered
from ..forms.terms import products

Entries = tuple[tuple[int, int, Expr], ...]
"""A tensor of images and Constants, as a sum of entries, each with its row, column and value."""


class Substitutes(NamedTuple):
    """Makes the Functions that stand for images on a refined mesh.

    Attributes:
        images: The terminals that are images.
        mean: Takes an expression of images, and whether it counts only where the medium conducts.
            It returns a Function for the expression's cell means.
        tensor: Takes the entries of a diffusion coefficient, and whether it is the unknown's.
            It returns a Function for the upscaled tensors.
        conducting: The part of each cell that is not solid, or 1.
    """

    images: Collection[Expr]
    mean: Callable[[Expr, bool], Expr]
    tensor: Callable[[Entries, bool], Expr]
    conducting: Any

    def with_means(self, expression: Expr) -> Expr:
        """Replace each image in an expression by its cell means."""
        used = [image for image in traverse_unique_terminals(expression) if image in self.images]
        return ufl.replace(expression, {image: self.mean(image, False) for image in used})


@dataclasses.dataclass
class CellIntegrand:
    """The parts of a cell integrand. Vectors are lists, with x first.

    Attributes:
        source: What multiplies v. It is minus the source, plus the reaction and b . grad u.
        diffusive, advective: What multiplies grad v.
        conductivity: The mean of K's diagonal.
        rest: The terms with second derivatives of v, which they still hold.
    """

    source: Any
    diffusive: list[Any]
    advective: list[Any]
    conductivity: Any = 0
    rest: Any = 0


class _Product(NamedTuple):
    """One term of the integrand, by its factors.

    Attributes:
        test: The test function, or a derivative of it.
        slope: The derivative of a Function that the term is a diffusive flux of, if there is one.
        images, constants, others: The factors that hold images and nothing else that varies, those
            that do not vary, and the remaining ones.
    """

    test: Expr
    slope: Expr | None
    images: list[Expr]
    constants: list[Expr]
    others: list[Expr]


def sorted_integrand(integrand: Expr, u: Expr, substitutes: Substitutes) -> CellIntegrand:
    """Take a residual's cell integrand apart.

    Args:
        integrand: It is linear in a test function.
        u: The unknown.
        substitutes: What to put in the place of images.
    """
    domain = ufl.domain.extract_unique_domain(u)
    gdim, dim = domain.geometric_dimension, domain.topological_dimension
    terms = [_product(factors, u, substitutes) for factors in products(lowered(integrand), "a")]
    diffusion = [term for term in terms if term.slope is not None and _read(term.slope) is u]
    laws = [_counted(term.others, u) for term in diffusion]
    media = [_counted(term.images) for term in diffusion if term.images]
    result = CellIntegrand(0, [0] * gdim, [0] * gdim)

    def add(term: _Product, row: int, coefficient: Any, column: int | None) -> None:
        """Add coefficient * others * (the slope along a column, if any) to a row of a flux."""
        coefficient = math.prod(map(substitutes.with_means, term.others), start=coefficient)
        of_unknown = term.slope is not None and _read(term.slope) is u
        if of_unknown and row == column:
            result.conductivity += coefficient * (row < dim) / dim
        if term.slope is not None:
            leaf = _leaf(term.slope)
            coefficient *= ufl.grad(leaf.terminal)[*leaf.component, column]
        # Gravity is K(u) times a known vector. Any other flux that holds u carries it along.
        law = _counted(term.others, u)
        if of_unknown or not law or law in laws:
            result.diffusive[row] += coefficient
        else:
            result.advective[row] += coefficient

    groups: dict[Hashable, list[_Product]] = collections.defaultdict(list)
    for term in terms:
        directions = _leaf(term.test).derivatives
        slope = column = None
        if term.slope is not None:
            slope = _leaf(term.slope)
            column = slope.derivatives[0]
        factor = math.prod(term.constants, start=ufl.as_ufl(1.0))
        image = math.prod(term.images, start=ufl.as_ufl(1.0))
        is_in_plane = len(directions) == 1 and max(directions[0], column or 0) < dim
        if is_in_plane and slope is not None:
            groups[slope.terminal, slope.component, _counted(term.others)].append(term)
        elif is_in_plane and _counted(term.images) in media:
            # Gravity must meet the same tensor as the gradient, or water at rest would flow.
            K = substitutes.tensor(tuple((axis, axis, image) for axis in range(dim)), False)
            for row in range(dim):
                add(term, row, factor * K[row, directions[0]], None)
        elif len(directions) == 1:
            add(term, directions[0], factor * substitutes.with_means(image), column)
        else:
            weight = substitutes.mean(image, True) if term.images else substitutes.conducting
            value = math.prod(map(substitutes.with_means, term.others), start=factor * weight)
            if directions:
                result.rest += value * term.test
            else:
                result.source += value

    for members in groups.values():
        entries = tuple(
            (
                _leaf(term.test).derivatives[0],
                _leaf(term.slope).derivatives[0],
                math.prod([*term.constants, *term.images], start=ufl.as_ufl(1.0)),
            )
            for term in members
        )
        if any(term.images for term in members):
            K = substitutes.tensor(entries, _read(members[0].slope) is u)
            entries = tuple((i, j, K[i, j]) for i in range(dim) for j in range(dim))
        for row, column, coefficient in entries:
            add(members[0], row, coefficient, column)
    return result


def _product(factors: list[Expr], u: Expr, substitutes: Substitutes) -> _Product:
    """Sort the factors of one term."""
    term = _Product(None, None, [], [], [])
    for factor in factors:
        varying = [
            terminal
            for terminal in traverse_unique_terminals(factor)
            if isinstance(terminal, ufl.classes.FormArgument | ufl.classes.GeometricQuantity)
        ]
        if any(isinstance(terminal, ufl.Argument) for terminal in varying):
            term = term._replace(test=factor)
        elif not varying:
            term.constants.append(factor)
        elif all(terminal in substitutes.images for terminal in varying):
            term.images.append(factor)
        else:
            term.others.append(factor)
    directions = _leaf(term.test).derivatives
    slopes = [
        factor
        for factor in term.others
        if (leaf := leaf_of(factor)) and len(leaf.derivatives) == len(directions) == 1
    ]
    if not slopes:
        return term
    slope = max(slopes, key=lambda f: (_read(f) is u, _leaf(f).derivatives == directions))
    term.others.pop([id(factor) for factor in term.others].index(id(slope)))
    return term._replace(slope=slope)


def _leaf(factor: Any) -> Any:
    return leaf_of(factor)


def _read(factor: Any) -> Any:
    """Return the Function that a factor is a derivative of."""
    return _leaf(factor).terminal


def _counted(factors: list[Expr], holding: Expr | None = None) -> frozenset:
    """Identify a product whatever its order, or only those of its factors that hold a Function."""
    if holding is not None:
        factors = [f for f in factors if holding in set(traverse_unique_terminals(f))]
    return frozenset(collections.Counter(factors).items())
