"""Multiply a UFL form out into a list of terms, each of which is one product under one integral."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import ufl
from ufl import classes as nodes
from ufl.corealg.traversal import traverse_unique_terminals

from ...runtime.errors import UnsupportedTerm
from .expressions import Expr, leaf_of, leaves, lowered, translated
from .regions import Region, region_of

_UNSUPPORTED_MEASURES = {
    "interior_facet": "an integral over interior facets, dS",
    "vertex": "a point term, dP. Pass a well as point_sources=",
}


class Term(NamedTuple):
    """The integral of constants x fields x (a derivative of) u x (a derivative of) v.

    For example, `2 * k * u.dx(0) * v.dx(1) * dx` has `trial=(0,)`, `test=(1,)`, the constant 2
    and the field k.

    Attributes:
        trial: The directions in which the trial function is differentiated, with 0 for x. It is
            empty if the trial function stands undifferentiated, and None if the term has none.
        test: The same for the test function, which every term has.
        constants: The lowered factors that are the same everywhere.
        fields: The lowered factors that vary in space.
        on_boundary: Whether the measure is ds, and not dx.
        region: The tagged part of the mesh that the measure covers, or None for all of it.
        metadata: That of the measure, which has any quadrature rule that the user chose.
    """

    trial: tuple[int, ...] | None
    test: tuple[int, ...]
    constants: tuple[Expr, ...]
    fields: tuple[Expr, ...]
    on_boundary: bool
    region: Region | None
    metadata: dict[str, Any]

    @property
    def factor(self) -> float:
        """The product of the constants, at their present values."""
        return math.prod((float(translated(constant)) for constant in self.constants), start=1.0)

    def applied_to(self, function: Expr, factor: float) -> "Term":
        """Put `factor * function` in the place of an undifferentiated trial function."""
        constants = (*self.constants, ufl.as_ufl(factor))
        return self._replace(trial=None, constants=constants, fields=(*self.fields, function))


def unsupported(form_name: str, cause: str) -> UnsupportedTerm:
    """Make the error for a term of the named form that the pixel grid cannot represent."""
    return UnsupportedTerm(f"{form_name} has a term that is not supported: {cause}")


def coefficients_of(*forms: Any) -> list[ufl.Coefficient]:
    """List the Functions in some forms. What is no UFL form, such as `L=0`, is passed over."""
    return [w for form in forms if isinstance(form, ufl.Form) for w in form.coefficients()]


def by_constant(form: ufl.Form, constant: Expr, component: tuple[int, ...]) -> ufl.Form:
    """Differentiate a form by one component of a Constant, which `ufl.derivative` does not do."""
    variable = ufl.variable(constant)
    integrals = []
    for integral in form.integrals():
        change = ufl.diff(ufl.replace(integral.integrand(), {constant: variable}), variable)
        integrals.append(integral.reconstruct(change[component] if component else change))
    return ufl.Form(integrals)


def functions_in(terms: Iterable[Any]) -> list[ufl.Coefficient]:
    """List the Functions in the `fields` of some terms, once each, in order of appearance."""
    read = (leaf.terminal for term in terms for field in term.fields for leaf in leaves(field))
    return list(dict.fromkeys(w for w in read if isinstance(w, ufl.Coefficient)))


def terms_of(form: ufl.Form, name: str) -> list[Term]:
    """Return the terms of the form that the user passed as "a", "L" or "F".

    The list is cached on the form, so a time loop takes each form apart only once.
    """
    if "nhcsr_terms" not in form._cache:
        form._cache["nhcsr_terms"] = list(_terms(form, name, len(form.arguments())))
    return form._cache["nhcsr_terms"]


def cell_products(form: ufl.Form) -> list[list[Expr]]:
    """Multiply out any form's cell integrals. The factors of each term are cached on the form."""
    if "nhcsr_products" not in form._cache:
        integrands = [lowered(integral.integrand()) for integral in form.integrals_by_type("cell")]
        form._cache["nhcsr_products"] = [
            term for x in integrands for term in products(x, "the form")
        ]
    return form._cache["nhcsr_products"]


def _terms(form: ufl.Form, name: str, rank: int) -> Iterator[Term]:
    """Sort the factors of every product in a form with `rank` arguments."""
    for integral in form.integrals():
        kind = integral.integral_type()
        if kind not in ("cell", "exterior_facet"):
            raise unsupported(name, _UNSUPPORTED_MEASURES.get(kind, kind))
        measure = kind != "cell", region_of(integral, form), integral.metadata()
        for factors in products(lowered(integral.integrand()), name):
            tests: list[tuple[int, ...]] = []
            trials: list[tuple[int, ...]] = []
            constants = []
            fields = []
            for factor in factors:
                if (leaf := leaf_of(factor)) and isinstance(leaf.terminal, ufl.Argument):
                    (tests, trials)[leaf.terminal.number()].append(leaf.derivatives)
                elif all(isinstance(read.terminal, ufl.Constant) for read in leaves(factor)):
                    constants.append(factor)
                else:
                    fields.append(factor)
            if len(tests) != 1 or len(trials) != rank - 1:
                raise ValueError(
                    f"{name} is nonlinear in its trial or test function, or has a term that lacks "
                    "one: that is not supported"
                )
            trial = next(iter(trials), None)
            yield Term(trial, tests[0], tuple(constants), tuple(fields), *measure)


def _contains(expression: Expr, kinds: Any) -> bool:
    """Tell whether an expression reads a terminal of one of these classes."""
    return any(isinstance(terminal, kinds) for terminal in traverse_unique_terminals(expression))


def products(expression: Expr, name: str) -> list[list[Expr]]:
    """Multiply an expression out into a sum of products, and return the factors of each product.

    A sum is opened only if that sets a trial function, a test function or a Function apart. So
    `1 + x[0]` stays one factor.
    """
    if isinstance(expression, nodes.Zero):
        return []
    operands = expression.ufl_operands
    if isinstance(expression, nodes.Product):
        first, second = (products(operand, name) for operand in operands)
        return [left + right for left in first for right in second]
    if isinstance(expression, nodes.Sum) and _contains(expression, ufl.Argument | ufl.Coefficient):
        return [product for operand in operands for product in products(operand, name)]
    if isinstance(expression, nodes.Division) and not _contains(operands[1], ufl.Argument):
        return [[*product, 1 / operands[1]] for product in products(operands[0], name)]
    if leaf_of(expression) is not None or not _contains(expression, ufl.Argument):
        return [[expression]]
    if isinstance(expression, nodes.Conditional) and not _contains(operands[0], ufl.Argument):
        # Each branch is multiplied by a factor that is 1 where that branch is taken, and else 0.
        condition, *branches = operands
        return [
            [*product, ufl.conditional(condition, 1.0 - number, 1.0 * number)]
            for number, branch in enumerate(branches)
            for product in products(branch, name)
        ]
    what = type(expression).__name__
    raise ValueError(f"{name} is nonlinear in its trial or test function, as it has them in {what}")
