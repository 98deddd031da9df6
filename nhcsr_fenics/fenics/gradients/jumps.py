"""Refuse a gradient if `wrt` moves a jump of an integrand.

A `ufl.conditional` or a `ufl.sign` is differentiated branch by branch. That is right at a kink. At
a jump it leaves out that the jump moves, which would take an integral over a level set.

Only a whole integrand shows which of the two it has: `sign(u)` jumps, but `sign(u) * u` does not.
So the integrand is treated as a function of its *symbols*, such as u, a slope of v or a coordinate.
Bisection between random values of those finds where a comparison changes its outcome, and the
integrand is compared on the two sides of that place.
"""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from ufl.algorithms import extract_type
from ufl.checks import is_cellwise_constant
from ufl.classes import Condition, Constant, ConstantValue, Restricted

from ...grid.fields import Formula, Interpolant, Iterate
from ...grid.nodal import NodalField
from ...grid.piecewise import Piecewise
from ...runtime.arrays import Array
from ...runtime.mpi import MPI
from ..forms.expressions import Expr, leaf_of, lowered, numpy_operator
from ..forms.recording import RecordedCall
from ..forms.sources import ConstantSource, Source, Variable

_INEQUALITIES = (np.less, np.less_equal, np.greater, np.greater_equal)
_SAMPLES = 3000
_BISECTIONS = 30
"""The halvings in each of two rounds. The second round shrinks a kink's step, but not a jump's."""
_LEAST_JUMP = 1e-6
"""A step of less than this part of the integrand is negligible."""


@dataclasses.dataclass(frozen=True)
class Symbol:
    """One scalar that an integrand reads.

    Attributes:
        name: What tells it apart from the other symbols.
        is_wanted: Whether it changes with `wrt`.
        is_stepwise: Whether it is constant on each cell, so that it moves no jump by itself.
        values: This rank's values of it, which give its range, or None if it may have any value.
    """

    name: Hashable
    is_wanted: bool = dataclasses.field(default=False, compare=False)
    is_stepwise: bool = dataclasses.field(default=False, compare=False)
    values: Array | None = dataclasses.field(default=None, compare=False)


def check_integrals(
    comm: MPI.Comm,
    integrals: Iterable[tuple[Hashable, Expr]],
    wanted: set[Expr],
    values: dict[Expr, Array],
) -> None:
    """Raise ValueError if a wanted terminal moves a jump in some UFL integrals. Collective.

    Args:
        comm: The ranks.
        integrals: The region that each integral covers, and its integrand.
        wanted: The terminals that change with `wrt`.
        values: The values of the Constants, and those at the dofs of some scalar Functions.
    """

    def converted(expression: Expr, side: str) -> Any:
        if isinstance(expression, Restricted):
            return converted(expression.ufl_operands[0], expression.side())
        if (leaf := leaf_of(expression)) is None:
            operands = [converted(operand, side) for operand in expression.ufl_operands]
            return Formula(numpy_operator(expression), operands)
        terminal = leaf.terminal
        if isinstance(terminal, ConstantValue):
            return float(expression)
        known = None if leaf.derivatives else values.get(terminal)
        if isinstance(terminal, Constant):
            known = values[terminal][leaf.component]
        return Symbol((leaf, side), terminal in wanted, is_cellwise_constant(expression), known)

    by_region = collections.defaultdict(list)
    for region, integrand in integrals:
        if extract_type(integrand, Condition):
            by_region[region].append(converted(lowered(integrand), ""))
    _check(comm, [Formula(_sum, terms) for terms in by_region.values()])


def check_call(comm: MPI.Comm, call: RecordedCall, wants: Callable[[Source | None], bool]) -> None:
    """Raise ValueError if `wrt` moves a jump in a call's terms or Dirichlet values. Collective.

    Args:
        comm: The ranks.
        call: What the call has read.
        wants: Tells whether a source changes with `wrt`.
    """

    def converted(value: Any) -> Any:
        origin = call.origins.of(value)
        if isinstance(origin, Formula):
            return Formula(origin.operator, list(map(converted, origin.operands)))
        if isinstance(origin, Interpolant):
            field = converted(origin.field)
            if origin.derivative is None:
                return field
            symbols = _symbols(field)
            return Symbol((*symbols, origin.derivative), any(x.is_wanted for x in symbols))
        if isinstance(origin, float | int | np.generic):
            return origin
        if not isinstance(origin, Variable):
            return Symbol(id(value), is_stepwise=isinstance(value, Piecewise))
        known: Any = value if isinstance(value, float) else None
        if isinstance(value, Iterate):
            value = value.field
        if isinstance(value, NodalField):
            known = value.values[value.grid.covered]
        is_stepwise = isinstance(value, Piecewise) or isinstance(origin.source, ConstantSource)
        return Symbol(origin, origin.source is None or wants(origin.source), is_stepwise, known)

    u = Symbol(Variable(None), is_wanted=True)
    by_side = collections.defaultdict(list)
    for term in call.terms:
        coefficient = converted(term.coefficient)
        for trial, test in term.products:
            product = Formula(np.multiply, [coefficient, Symbol(("v", test))])
            if trial is not None:
                u_or_slope = Symbol((u, *trial), is_wanted=True) if trial else u
                product = Formula(np.multiply, [product, u_or_slope])
            by_side[term.side].append(product)
    integrands = [Formula(_sum, terms) for terms in by_side.values()]
    _check(comm, [*integrands, *map(converted, call.dirichlet)])


def _check(comm: MPI.Comm, integrands: list[Any]) -> None:
    """Raise ValueError if one of some formulas of symbols has a jump that moves."""
    for integrand in integrands:
        comparisons = [part for part in _parts(integrand) if _is_inequality(part) and _moves(part)]
        if not comparisons:
            continue
        ends = _random_segments(comm, integrand)
        with np.errstate(all="ignore"):
            has_jump = any(_jumps(integrand, comparison, ends) for comparison in comparisons)
        if comm.allreduce(has_jump):
            raise ValueError(
                "a ufl.conditional or ufl.sign in J or in the forms has branches that do not meet, "
                "and a change of wrt moves a jump between them, for which there is no gradient: "
                "use a smooth step such as tanh, or a ramp made of min_value and max_value"
            )


def _random_segments(comm: MPI.Comm, integrand: Any) -> dict[Symbol, Array]:
    """Draw `[2, sample]` values for each symbol: in its range, or else of any sign and size."""
    random = np.random.default_rng(0)
    shape = 2, _SAMPLES
    ends = {}
    for symbol in _parts(integrand):
        if isinstance(symbol, Symbol) and symbol.values is not None:
            low = comm.allreduce(np.min(symbol.values, initial=np.inf), MPI.MIN)
            high = comm.allreduce(np.max(symbol.values, initial=-np.inf), MPI.MAX)
            ends[symbol] = random.uniform(low, high, shape)
        elif isinstance(symbol, Symbol) and symbol not in ends:
            sizes = 10 ** (random.normal(size=_SAMPLES) * random.uniform(0, 6, _SAMPLES))
            ends[symbol] = sizes * random.normal(0.5, 1, shape)
    return ends


def _jumps(integrand: Any, comparison: Formula, ends: dict[Symbol, Array]) -> bool:
    """Tell whether an integrand jumps where a comparison changes its outcome."""
    outcomes = _evaluated(comparison, ends)
    crosses = outcomes[0] != outcomes[1]
    if not crosses.any():  # Only the known ranges of all symbols prove that it never changes.
        return any(symbol.values is None for symbol in _symbols(comparison))
    ends = {symbol: values[:, crosses] for symbol, values in ends.items()}
    size = np.abs(_evaluated(integrand, ends)).max(0)
    steps = []
    for _ in range(2):
        for _ in range(_BISECTIONS):
            ends = _halved(comparison, ends)
        steps.append(np.ptp(_evaluated(integrand, ends), axis=0))
    return bool(np.any((steps[1] > steps[0] / 2) & (steps[1] > _LEAST_JUMP * size)))


def _halved(comparison: Formula, ends: dict[Symbol, Array]) -> dict[Symbol, Array]:
    """Keep the half of each segment in which a comparison changes its outcome."""
    first_half = {symbol: np.array([x[0], x.mean(0)]) for symbol, x in ends.items()}
    outcomes = _evaluated(comparison, first_half)
    is_in_first = outcomes[0] != outcomes[1]
    return {
        symbol: np.where(is_in_first, half, [half[1], ends[symbol][1]])
        for symbol, half in first_half.items()
    }


def _evaluated(value: Any, ends: dict[Symbol, Array]) -> Any:
    """Evaluate a formula at both ends of the segments, as `[2, sample]`."""
    if isinstance(value, Symbol):
        return ends[value]
    if not isinstance(value, Formula):
        return value
    result = value.operator(*(_evaluated(operand, ends) for operand in value.operands))
    if _is_inequality(value) and not _moves(value):
        symbols = _symbols(value)
        if any(symbol.values is None for symbol in symbols):
            # Random values may all miss a small region, so two thirds of them are put in or out.
            result[:, 1::3] = True
            result[:, 2::3] = False
    return result


def _is_inequality(value: Any) -> bool:
    return isinstance(value, Formula) and value.operator in _INEQUALITIES


def _moves(comparison: Formula) -> bool:
    """Tell whether `wrt` moves the place at which a comparison changes its outcome."""
    symbols = _symbols(comparison)
    return any(x.is_wanted for x in symbols) and not all(x.is_stepwise for x in symbols)


def _symbols(value: Any) -> list[Symbol]:
    return [part for part in _parts(value) if isinstance(part, Symbol)]


def _parts(value: Any) -> Iterator[Any]:
    """Yield a formula, and all the formulas, symbols and numbers within it."""
    yield value
    if isinstance(value, Formula):
        for operand in value.operands:
            yield from _parts(operand)


def _sum(*terms: Any) -> Any:
    return sum(terms)
