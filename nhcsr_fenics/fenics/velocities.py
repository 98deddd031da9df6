"""Give a form the conservative flux of a result, where it takes the divergence of its flux.

The term -u q . grad v stands for div(q u). `flux` returns cell means by default, whose normal
component jumps between the cells. In that term each jump would make or destroy solute.
"""

from collections.abc import Mapping
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from .forms.arguments import CallArguments
from .forms.expressions import Expr, leaf_of
from .forms.terms import cell_products, coefficients_of


def with_balanced_velocities(form: ufl.Form | None, call: CallArguments) -> CallArguments:
    """Add to a call's `replace` the conservative fluxes that its forms need. Collective.

    Bad arguments are passed over here, as the reader of the forms refuses them.
    """
    given = {w: x for data in call.replace if isinstance(data, Mapping) for w, x in data.items()}
    balanced = {}
    for w in _under_divergence(form, call.u_h) | _under_divergence(call.L, call.u_h):
        from .results.derived import conservative_twin  # It is slow to import, and seldom needed.

        data = given.get(w, w)
        if not isinstance(data, Expr):
            continue
        vectors = [q for q in extract_coefficients(data) if len(q.ufl_shape) == 1]
        twins = {q: twin for q in vectors if (twin := conservative_twin(q)) is not None}
        if twins:
            balanced[w] = ufl.replace(data, twins)
    return call._replace(replace=[*call.replace, balanced])


def _under_divergence(form: Any, u_h: fem.Function) -> dict[fem.Function, None]:
    """Find the vectors that multiply a slope of the test function and no slope of the unknown.

    They are the keys of the result, so that all ranks have them in the same order.
    """
    if not any(len(w.ufl_shape) == 1 for w in coefficients_of(form)) or not form.arguments():
        return {}
    test, *trial = form.arguments()
    vectors = []
    for factors in cell_products(form):
        leaves = list(filter(None, map(leaf_of, factors)))
        slopes = {leaf.terminal for leaf in leaves if leaf.derivatives}
        if test in slopes and slopes.isdisjoint([*trial, u_h]):
            vectors += [leaf.terminal for leaf in leaves if len(leaf.component) == 1]
    return dict.fromkeys(w for w in vectors if isinstance(w, fem.Function))
