"""Notice a time loop that corrects each step from the coarse state of the step before."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import traverse_unique_terminals

from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ..functions.dof_values import DofValues
from ..functions.origins import match
from .arguments import CallArguments
from .expressions import Expr
from .stand_in import identity
from .terms import cell_products, coefficients_of


def warn_of_old_states(
    form: ufl.Form, call: CallArguments, replaced: dict, nodal: DofValues
) -> str:
    """Warn of a coarse Function w in a source c w v, if the equation has the mass term c u v.

    Such a w is the last step of a time loop, with all the error of the coarse mesh. A uniform w has
    no such error, unless it is uniform only because u_h was solved without the wells. Collective.

    Args:
        form: The bilinear form or the residual.
        call: The call's arguments.
        replaced: The Functions that have finer data.
        nodal: The coarse space.

    Returns:
        If there was a warning, why the call has no gradient. Otherwise an empty string.

    Raises:
        ValueError: If wells drive a loop whose coarse state never changes. It would stand still.
    """
    u_h = call.u_h
    _, *trial = form.arguments()
    load = call.L if trial else form
    accounted_for = set(map(identity, [*replaced, *call.initial_states, u_h]))
    for w in coefficients_of(load):
        if identity(w) in accounted_for or not nodal.is_ours(w.ufl_function_space()):
            continue
        is_old_state = bool(_storage(form, [*trial, u_h][0], u_h) & _storage(load, w, u_h))
        if is_old_state and match(w) is None:
            if call.point_sources and identity(w) in map(identity, call.unchanged_states):
                raise ValueError(
                    f"the Function '{w.name}' in the form looks like an old time level, but has "
                    "not changed since the last call, because u_h was solved without the wells. In "
                    "a time loop, pass replace={old: the last result}. If the Function is meant to "
                    "stay as it is, pass replace={old: old}"
                )
            values = nodal.values(w).ravel()[nodal.dof_nodes]
            if call.point_sources or np.ptp(values):
                warn(
                    AmbiguousInputWarning,
                    f"the Function '{w.name}' in the form looks like an old time level, and brings "
                    "the error of the coarse mesh into the result: pass replace={old: the last "
                    "result}. A Corrector does that by itself only if it corrects every step, and "
                    "if u_h changes in each. If the Function needs no finer data, pass "
                    "replace={old: old}",
                )
                return (
                    f"there is no gradient through '{w.name}', which is a coarse old time level: "
                    "correct every step with one Corrector, or pass replace={old: the last "
                    "result}. For the initial state, pass replace={old: old}"
                )
    return ""


def _storage(form: Any, state: Expr, u_h: Expr) -> set[frozenset]:
    """For each term s(state) v of a form, list the factors of s(u_h) that hold a Function."""
    test = form.arguments()[0]
    terms = set()
    for factors in cell_products(form):
        holds_state = any(state in set(traverse_unique_terminals(factor)) for factor in factors)
        if holds_state and test in set(factors):
            restated = [ufl.replace(factor, {state: u_h}) for factor in factors]
            terms.add(frozenset(filter(extract_coefficients, restated)))
    return terms
