"""UFL forms taken apart into terms, each of which is supported or refused by its name."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import ufl
from ufl import classes as nodes

from .expressions import Expr, leaf_of, leaves, lowered, translated

__all__ = ["Term", "functions_in", "terms_of"]

_MEASURES = {
    "interior_facet": "an integral over interior facets, dS",
    "vertex": "a point term, dP. Pass a well as point_sources=",
}


class Term(NamedTuple):
    """A product under an integral.

    Attributes:
        trial, test: The directions (0 for x) in which each is differentiated. None for no trial.
        constants, fields: The other factors: those that are the same everywhere, and the rest.
        on_sides: Whether the measure is ds.
        region: The measure's tags and the numbers chosen of them, unless it covers all.
        rule: The measure's quadrature rule and degree, as far as the user chose them.
    """

    trial: tuple[int, ...] | None
    test: tuple[int, ...]
    constants: tuple[Expr, ...]
    fields: tuple[Expr, ...]
    on_sides: bool
    region: tuple[Any, tuple[int, ...]] | None
    rule: tuple[str | None, int | None]

    @property
    def factor(self) -> float:
        """The product of the constants, as they are now."""
        return math.prod((float(translated(constant)) for constant in self.constants), start=1.0)

    def applied_to(self, function: Expr, factor: float) -> "Term":
        """Put a multiple of a known function in place of an undifferentiated trial function."""
        constants = (*self.constants, ufl.as_ufl(factor))
        return self._replace(trial=None, constants=constants, fields=(*self.fields, function))


def functions_in(terms: Iterable[Any]) -> list[ufl.Coefficient]:
    """List the Functions in the `fields` of some terms."""
    found = (leaf.terminal for term in terms for factor in term.fields for leaf in leaves(factor))
    return list(dict.fromkeys(each for each in found if isinstance(each, ufl.Coefficient)))


def terms_of(form: ufl.Form, name: str) -> list[Term]:
    """Take `a`, `L` or `F` apart. The terms are kept with the form."""
    rank = 2 if name == "a" else 1
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"{name} must be a UFL form, not {type(form).__name__}. Pass the UFL forms that you "
            "gave to fem.form or LinearProblem: problem.a and problem.L are already compiled"
        )
    if form.integrals() and len(form.arguments()) != rank:
        raise ValueError(
            f"{name} must have a test function and {'a' if rank == 2 else 'no'} trial "
            "function. Split a linear form with ufl.system, and pass a nonlinear one as F="
        )
    if "nhcsr_terms" not in form._cache:
        form._cache["nhcsr_terms"] = list(_terms(form, name, rank))
    return form._cache["nhcsr_terms"]


def _terms(form: ufl.Form, name: str, rank: int) -> Iterator[Term]:
    for integral in form.integrals():
        kind = integral.integral_type()
        numbers = integral.subdomain_id()
        if kind not in ("cell", "exterior_facet"):
            raise ValueError(
                f"{name} has a term that is not supported: {_MEASURES.get(kind, kind)}"
            )
        region = None
        if numbers != "everywhere":
            chosen = numbers if isinstance(numbers, tuple) else (numbers,)
            # As in DOLFINx, the tags on one integral serve all of its type.
            alike = (each.subdomain_data() for each in form.integrals_by_type(kind))
            region = next((tags for tags in alike if tags is not None), None), chosen
        rule = (
            integral.metadata().get("quadrature_rule"),
            integral.metadata().get("quadrature_degree"),
        )
        for factors in _products(lowered(integral.integrand()), name):
            slots: list[list[tuple[int, ...]]] = [[], []]
            constants = []
            fields = []
            for factor in factors:
                if (leaf := leaf_of(factor)) and isinstance(leaf.terminal, ufl.Argument):
                    slots[leaf.terminal.number()].append(leaf.derivatives)
                elif all(isinstance(each.terminal, ufl.Constant) for each in leaves(factor)):
                    constants.append(factor)
                else:
                    fields.append(factor)
            tests, trials = slots
            if len(tests) != 1 or len(trials) != rank - 1:
                raise ValueError(
                    f"{name} is nonlinear in its trial or test function, or has a term that lacks "
                    "one: that is not supported"
                )
            trial = trials[0] if trials else None
            yield Term(
                trial, tests[0], tuple(constants), tuple(fields), kind != "cell", region, rule
            )


def _holds(expression: Expr, kinds: Any) -> bool:
    return any(isinstance(leaf.terminal, kinds) for leaf in leaves(expression))


def _products(expression: Expr, name: str) -> list[list[Expr]]:
    """Multiply out into a sum of products, wherever that sets an argument or a Function apart."""
    if isinstance(expression, nodes.Zero):
        return []
    operands = expression.ufl_operands
    if isinstance(expression, nodes.Product):
        first, second = (_products(operand, name) for operand in operands)
        return [a + b for a in first for b in second]
    if isinstance(expression, nodes.Sum) and _holds(expression, ufl.Argument | ufl.Coefficient):
        return [product for operand in operands for product in _products(operand, name)]
    if isinstance(expression, nodes.Division) and not _holds(operands[1], ufl.Argument):
        return [[*product, 1 / operands[1]] for product in _products(operands[0], name)]
    if leaf_of(expression) is not None or not _holds(expression, ufl.Argument):
        return [[expression]]
    if isinstance(expression, nodes.Conditional) and not _holds(operands[0], ufl.Argument):
        condition, *branches = operands
        return [
            [*product, ufl.conditional(condition, 1.0 - k, 1.0 * k)]
            for k, branch in enumerate(branches)
            for product in _products(branch, name)
        ]
    raise ValueError(f"{name} is nonlinear in its trial or test function, which is not supported")
