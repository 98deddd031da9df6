"""Read the problem that the user's forms state, and check that u_h solves it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...core.problem import Problem
from ...media.image import Image
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ...runtime.errors import UnsupportedTerm
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..functions.nodal_values import dof_values
from ..functions.origins import match
from .arguments import CallArguments, magnitude_of, read_points
from .diffusion import BOUNDARY_GRADIENT, diffusion_parts
from .form_check import FormCheck
from .medium_reader import MediumReader
from .problem_builder import ProblemBuilder
from .regions import overlaps
from .residual import Equation, split_residual
from .snapshot import Snapshot
from .stand_in import identity
from .terms import Term, coefficients_of, functions_in, terms_of, unsupported


class FormReader:
    """Reads the problems that share one bilinear form or residual, one A and one list of bcs.

    All methods are collective. The constructor and `read` raise `UnsupportedTerm`, on every rank
    and before any warning, for a form that the pixel grid cannot represent.

    Args:
        V: The space of u_h.
        A: The image, or None if the forms and `replace=` give the whole medium.
        bcs: The Dirichlet conditions.
        form: The bilinear form or the residual.
        name: Says which of the two it is, as "a" or "F".
        fine_cells: The number of the result's cells along each axis.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        A: Image | None,
        bcs: Sequence[fem.DirichletBC] | None,
        form: ufl.Form,
        name: str,
        fine_cells: tuple[int, ...],
    ) -> None:
        self._nodal = nodal = dof_values(V)
        self._A = A
        self._bcs = [] if bcs is None else bcs
        self._form = form
        self._is_residual = name == "F"
        self._medium = MediumReader(nodal, A, fine_cells)
        with raise_collectively(nodal.comm):
            self._terms = self._checked_terms(form, name)
        regions = [term.region for term in self._terms if not term.on_boundary]
        self._overlaps = overlaps(nodal, list(dict.fromkeys([None, *regions])))
        if not self._is_residual:  # Refuse unsupported terms now, and not at the first call.
            with raise_collectively(nodal.comm):
                diffusion_parts(self._terms, self._overlaps, nodal.box.dim)
        self._form_check = FormCheck(form, nodal)

    def read(self, call: CallArguments) -> Problem:
        """Read the problem with the present values of all Constants and Functions."""
        nodal = self._nodal
        box = nodal.box
        u_h = call.u_h
        u = nodal.values(u_h)
        conditions = nodal.conditions(self._bcs)
        with raise_collectively(nodal.comm):
            stated = self._equation(call)
            equation = Equation(_nonzero(stated.left), _nonzero(stated.right), stated.reactions)
            parts = diffusion_parts(stated.left, self._overlaps, box.dim)
            if any((term.on_boundary and term.test) or term.test[1:] for term in equation.right):
                raise unsupported("L", f"{BOUNDARY_GRADIENT}, or a second derivative")
            replaced = self._merged_replace(call)
        factors = [term.factor for term in equation.terms]
        check_same_on_ranks(nodal.comm, **{"a Constant or replace": (str(factors), len(replaced))})

        # Warnings wait until all terms are known to be supported.
        held: list[tuple[type[UserWarning], str]] = []
        snapshot = Snapshot(nodal.comm, self._A, box, replaced, lambda *doubt: held.append(doubt))
        # The medium is read before u_h is checked. If the medium is invalid, u_h is no solution
        # either, and the medium's error is the one that names the cause.
        in_medium = [k for k in functions_in(parts) if k is not u_h]
        stand_in = self._medium.find_stand_in(in_medium, snapshot)
        snapshot.A = self._medium.base_image([*replaced, *in_medium], snapshot)
        magnitude = magnitude_of(u)
        u = u / magnitude
        conditions /= magnitude
        rate_unit = box.size.prod() / magnitude
        wells = read_points(nodal.cells, snapshot.A, call.point_sources, rate_unit)
        load = self._form_check.assemble(call.L, u_h) / magnitude
        problem = ProblemBuilder(
            nodal=nodal,
            medium=self._medium,
            equation=equation,
            parts=parts,
            stand_in=stand_in,
            snapshot=snapshot,
            bcs=self._bcs,
            conditions=conditions,
            wells=wells,
            u_h=u_h,
            u=u,
            magnitude=magnitude,
            sign=self._form_check.sign,
        ).build()
        for kind, message in held:
            warn(kind, message)
        has_mass = bool(equation.reactions) or any(not term.test for term in equation.left)
        try:
            self._form_check.check(load, u, conditions, has_mass)
        except ValueError:
            if wells is None:
                raise
            # u_h may have been solved with the point sources, or without them.
            self._form_check.check(load + nodal.point_load(wells), u, conditions, has_mass)
        if has_mass:
            self._warn_of_old_states(equation, call, replaced)
        return problem

    def _equation(self, call: CallArguments) -> Equation:
        """Join the terms of a with those of the call's L, or split the residual."""
        L = call.L
        if self._is_residual:
            if L is not None or call.f is not None:
                raise TypeError("F= holds the whole equation, so takes no L= and no f=")
            if call.u_h not in functions_in(self._terms):
                raise ValueError("F= must be a residual in u_h: pass the Function that it holds")
            return split_residual(self._terms, call.u_h)
        if L is None or call.f is not None:
            raise TypeError(
                "with a=, pass the linear form that u_h was solved with as L=, and no f="
            )
        is_zero = isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and not L)
        equation = Equation(self._terms, [] if is_zero else self._checked_terms(L, "L"), [])
        if call.u_h in functions_in(equation.terms):
            raise ValueError(
                "the forms hold u_h itself, so are nonlinear: pass their residual as F=. In a "
                "time step, keep the old solution in a Function of its own"
            )
        return equation

    def _checked_terms(self, form: ufl.Form, name: str) -> list[Term]:
        """Take a form apart, and check that it lives in u_h's space and on u_h's mesh."""
        terms = terms_of(form, name)
        if not all(self._nodal.is_ours(v.ufl_function_space()) for v in form.arguments()):
            raise ValueError(
                f"the trial and test functions of {name}= must be those of u_h's space"
            )
        mesh = identity(self._nodal.cells.mesh)
        for w in form.coefficients():
            if isinstance(w, fem.Function) and identity(w.function_space.mesh) != mesh:
                raise UnsupportedTerm(f"the Function '{w.name}' in the form must be on u_h's mesh")
        return terms

    def _merged_replace(self, call: CallArguments) -> dict[fem.Function, Any]:
        """Merge the call's `replace=` dicts, and check that they name only Functions in use."""
        replaced: dict[fem.Function, Any] = {}
        for data in filter(None, call.replace):
            if not isinstance(data, Mapping) or not all(isinstance(w, fem.Function) for w in data):
                raise TypeError(
                    "replace must be a dict whose keys are Functions. Constants are read as they "
                    "are"
                )
            replaced |= data
        in_forms = coefficients_of(self._form, call.L)
        in_use = set(map(identity, [*in_forms, *(bc.g for bc in self._bcs)]))
        for function in replaced:
            if function is call.u_h and self._is_residual:
                raise ValueError("replace= names u_h, which is the unknown of F=")
            if identity(function) not in in_use:
                raise ValueError(
                    f"replace= names '{function.name}', which is in neither the forms nor bcs="
                )
        return replaced

    def _warn_of_old_states(self, equation: Equation, call: CallArguments, replaced: dict) -> None:
        """Warn of a coarse Function w in a source c w v, if the equation has the mass term c u v.

        Such a w is the last step of a time loop, with all the error of the coarse mesh. A uniform
        w has no such error, unless it is uniform only because u_h was solved without the wells.
        """
        nodal = self._nodal
        u_h = call.u_h
        accounted_for = set(map(identity, [*replaced, *call.initial_states, u_h]))
        masses = [term for term in equation.left if not (term.test or term.on_boundary)]
        storage = [{*term.fields, u_h} for term in masses]
        storage += [set(term.fields) for group in equation.reactions for term in group]
        sources = [term for term in equation.right if not (term.test or term.on_boundary)]
        for term in sources:
            for w in functions_in([term]):
                if identity(w) in accounted_for or not nodal.is_ours(w.ufl_function_space()):
                    continue
                if {ufl.replace(field, {w: u_h}) for field in term.fields} not in storage:
                    continue
                values = nodal.values(w).ravel()[nodal.dof_nodes]
                if (call.point_sources or np.ptp(values)) and match(w) is None:
                    return warn(
                        AmbiguousInputWarning,
                        f"the Function '{w.name}' in the form looks like an old time level, and "
                        "holds the error of the coarse mesh. Carry the fine state: correct every "
                        "step with one Corrector, or pass replace={old: the last result}. If it "
                        "is right as it is, pass replace={old: old}",
                    )


def _nonzero(terms: list[Term]) -> list[Term]:
    return [term for term in terms if term.factor]
