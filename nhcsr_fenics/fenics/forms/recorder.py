"""Record the terms of the user's forms as formulas, once the pixel grid has solved them."""

import collections
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from ...grid.fields import Iterate
from ...grid.nodal import NodalField
from .diffusion import product_key
from .expressions import Expr, Leaf, applied, leaf_of, product, translated
from .recording import Potential, RecordedCall, RecordedTerm, Slopes, traced_conditions
from .snapshot import Snapshot
from .sources import ResultSource, Variable
from .terms import Term, unsupported

if TYPE_CHECKING:
    from .problem_builder import ProblemBuilder


class Recorder:
    """Makes the `RecordedCall` of a linear problem, or of the last step of a nonlinear one.

    Args:
        builder: What has been read of the call.
        snapshot: That of the problem. Its fields are not read again.
    """

    def __init__(self, builder: "ProblemBuilder", snapshot: Snapshot) -> None:
        self._builder = builder
        self._snapshot = snapshot
        self._obstacle = ""

    def record(
        self, loads: list[Term], potential: dict[Expr, float], field: NodalField
    ) -> RecordedCall:
        """Record the residual. Collective.

        Args:
            loads, potential: The result of `split_off_potential`.
            field: The solution.
        """
        builder = self._builder
        stated = builder.stated
        sign = builder.sign
        origins = self._snapshot.origins
        unknown = origins.note(Iterate(origins.note(field, Variable(None))), Variable(None))
        at_solution = self._snapshot.frozen_at(builder.u_h, unknown)
        terms = self._terms(stated._replace(right=[]).terms, sign, at_solution)
        terms += self._terms(stated.right, -sign, at_solution)
        # The operator has a slope c for each reaction, which the adjoint must take off again.
        for side in (None, *builder.boundary.open_sides):
            for term in builder.linearised_reactions(self._snapshot, side)[0]:
                slope = origins.note(term.fields[0], None)
                coefficient = product(-sign, slope, unknown, *(builder.indicator(term, side) or ()))
                terms.append(RecordedTerm(coefficient, [Slopes(None, ())], side))

        potentials = []
        absorbed = [term for term in builder.equation.right if id(term) not in map(id, loads)]
        for w, factor in potential.items():
            state = at_solution.value(w, "L", None)
            source = getattr(origins.of(state), "source", None)
            if isinstance(state, NodalField) and isinstance(source, ResultSource):
                of_w = [term for term in absorbed if _slope_in(term, w)]
                recorded = self._terms(of_w, -sign, at_solution)
                potentials.append(Potential(source, state, self._traced(factor, w, of_w), recorded))

        by_bc = zip(traced_conditions(builder.bcs), builder.finer_conditions, strict=True)
        dirichlet = [finer or constant for constant, finer in by_bc]
        obstacle = builder.obstacle or self._obstacle
        return RecordedCall(
            terms, origins, dirichlet, builder.rates, sign, obstacle, (), potentials
        )

    def _terms(self, terms: list[Term], sign: float, snapshot: Snapshot) -> list[RecordedTerm]:
        """Record some terms. Those that differ only in their derivatives become one."""
        builder = self._builder
        groups = collections.defaultdict(list)
        for term in terms:
            factors = product_key(term.constants + term.fields, term.region)
            groups[factors, term.on_boundary].append(term)
        recorded = []
        for side in (None, *builder.boundary.open_sides):
            for like_terms in groups.values():
                term = like_terms[0]
                if (indicator := builder.indicator(term, side)) is None:
                    continue
                try:
                    slopes = [_array_axes(term, snapshot.box.dim) for term in like_terms]
                    values = [snapshot.value(x, "F", side) for x in term.constants + term.fields]
                except ValueError as error:  # Only a term whose factor is zero has not been read.
                    self._obstacle = f"there is no gradient at a Constant of zero, since {error}"
                    continue
                recorded.append(RecordedTerm(product(sign, *values, *indicator), slopes, side))
        return recorded

    def _traced(self, factor: float, w: Expr, loads: list[Term]) -> Any:
        """Trace the factor s of the loads s K grad w . grad v, by their entries along x."""
        along_x = (0,)
        of_w = [term for term in loads if term.test == _slope_in(term, w) == along_x]
        of_u = [term for term in self._builder.equation.left if term.test == term.trial == along_x]
        ratio = applied(np.divide, [_sum_of_constants(of_w), _sum_of_constants(of_u)])
        if not 0 < abs(ratio) < np.inf:
            return factor
        return product(factor / ratio, ratio)


def _sum_of_constants(terms: list[Term]) -> Any:
    products = [product(*map(translated, term.constants)) for term in terms]
    return functools.reduce(lambda a, b: applied(np.add, [a, b]), products, 0.0)


def _slope_in(term: Term, w: Expr) -> tuple[int, ...]:
    """Return the direction of a slope of w that is a factor of a term, or else ()."""
    leaves: list[Leaf] = list(filter(None, map(leaf_of, term.fields)))
    return max((leaf.derivatives for leaf in leaves if leaf.terminal is w), default=())


def _array_axes(term: Term, dim: int) -> Slopes:
    """Turn the directions of a term's derivatives into array axes."""
    if max(len(term.trial or ()), len(term.test)) > 1:
        raise unsupported("the form", "a second derivative")
    trial = term.trial and (dim - 1 - term.trial[0],)
    return Slopes(trial, term.test and (dim - 1 - term.test[0],))
