"""Read the problem that the user's forms state, and check that u_h solves it."""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from ...core.problem import Problem
from ...media.image import Image
from ...runtime.diagnostics import warn
from ...runtime.errors import UnsupportedTerm
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..functions.nodal_values import dof_values
from .arguments import CallArguments, checked_load, magnitude_of, merged_replace, read_points
from .diffusion import BOUNDARY_GRADIENT, diffusion_parts
from .form_check import FormCheck
from .medium_reader import MediumReader
from .old_states import warn_of_old_states
from .problem_builder import ProblemBuilder
from .recording import traced_rates
from .regions import overlaps
from .residual import Equation, split_residual
from .snapshot import Snapshot
from .stand_in import identity
from .terms import Term, functions_in, terms_of, unsupported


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
        self._last_boundary: dict = {}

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
            replaced = merged_replace(self._form, self._bcs, call)
        factors = [term.factor for term in equation.terms]
        check_same_on_ranks(nodal.comm, **{"a Constant or replace": (str(factors), len(replaced))})

        # Warnings wait until all terms are known to be supported.
        held: list[tuple[type[UserWarning], str]] = []
        snapshot = Snapshot(nodal.comm, self._A, box, replaced, lambda *doubt: held.append(doubt))
        # The medium is read before u_h is checked. If the medium is invalid, u_h is no solution
        # either, and the medium's error is the one that names the cause.
        in_medium = [k for k in functions_in(parts) if k is not u_h]
        stand_in = self._medium.find_stand_in(in_medium, snapshot, call)
        snapshot.A = self._medium.base_image([*replaced, *in_medium], snapshot)
        magnitude = magnitude_of(u)
        u = u / magnitude
        conditions /= magnitude
        rate_unit = box.size.prod() / magnitude
        wells = read_points(nodal.cells, snapshot.A, call.point_sources, rate_unit)
        load = self._form_check.assemble(call.L if call.has_u_h else None, u_h) / magnitude
        builder = ProblemBuilder(
            nodal=nodal,
            medium=self._medium,
            equation=equation,
            stated=stated,
            parts=parts,
            stand_in=stand_in,
            snapshot=snapshot,
            bcs=self._bcs,
            conditions=conditions,
            wells=wells,
            rates=traced_rates(call.point_sources),
            u_h=u_h,
            u=u,
            magnitude=magnitude,
            sign=self._form_check.sign,
            last_boundary=self._last_boundary,
        )
        problem = builder.build()
        for kind, message in held:
            warn(kind, message)
        if call.has_u_h:
            self._form_check.check_with_wells(load, u, conditions, wells)
        else:
            self._form_check.check_level_is_fixed(conditions)
        builder.obstacle = warn_of_old_states(self._form, call, replaced, nodal)
        return problem

    def _equation(self, call: CallArguments) -> Equation:
        """Join the terms of a with those of the call's L, or split the residual."""
        L = checked_load(self._form, call, self._nodal)
        if self._is_residual:
            return split_residual(self._terms, call.u_h)
        return Equation(self._terms, [] if L is None else self._checked_terms(L, "L"), [])

    def _checked_terms(self, form: ufl.Form, name: str) -> list[Term]:
        """Take a form apart, and check that its Functions live on u_h's mesh."""
        mesh = identity(self._nodal.cells.mesh)
        for w in form.coefficients():
            if isinstance(w, fem.Function) and identity(w.function_space.mesh) != mesh:
                raise UnsupportedTerm(f"the Function '{w.name}' in the form must be on u_h's mesh")
        return terms_of(form, name)


def _nonzero(terms: list[Term]) -> list[Term]:
    return [term for term in terms if term.factor]
