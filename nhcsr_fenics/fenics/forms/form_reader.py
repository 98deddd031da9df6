"""The problem as the user's own forms state it."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...core.problem import Problem
from ...grid.points import Points
from ...media.image import Image
from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..functions.nodal_values import dof_values
from ..functions.origins import match
from .arguments import CallArguments, magnitude_of
from .box_boundary import identity
from .diffusion import SIDE_GRADIENT, diffusion
from .form_check import FormCheck
from .medium_reader import MediumReader
from .point_sources import read_points
from .problem_builder import ProblemBuilder
from .regions import Regions, check_tags, region_key
from .residual import Forms, split
from .snapshot import Snapshot
from .terms import Term, functions_in, terms_of

__all__ = ["FormReader"]


class FormReader:
    """Reads problems with one bilinear form or residual, one A and one list of bcs. Collective.

    Args:
        name: "a" or "F", for what `form` is.
        fine: The result's cells.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        A: Image | None,
        bcs: Sequence[fem.DirichletBC] | None,
        form: ufl.Form,
        name: str,
        fine: tuple[int, ...],
    ) -> None:
        self._nodal = nodal = dof_values(V)
        self._A = A
        self._bcs = [] if bcs is None else bcs
        self._is_residual = name == "F"
        self._regions = Regions(nodal)
        self._medium = MediumReader(nodal, A, fine)
        with raise_collectively(nodal.comm):
            self._terms = self._parsed(form, name)
            regions = [None, *(term.region for term in self._terms if not term.on_sides)]
            check_tags(regions)
        memberships = self._regions.memberships(regions)
        self._over = dict(zip(map(region_key, regions), memberships, strict=True))
        if not self._is_residual:
            with raise_collectively(nodal.comm):
                diffusion(self._terms, self._over, nodal.box.dim)
        self._check = FormCheck(form, nodal)

    def read(self, call: CallArguments) -> Problem:
        """Read the problem, once u_h is seen to satisfy it."""
        nodal = self._nodal
        box = nodal.box
        u_h = call.u_h
        u = nodal.values(u_h)
        conditions = nodal.conditions(self._bcs)
        with raise_collectively(nodal.comm):
            stated = self._forms(call)
            forms = Forms(_nonzero(stated.left), _nonzero(stated.right), stated.reactions)
            parts = diffusion(stated.left, self._over, box.dim)
            if any((term.on_sides and term.test) or len(term.test) > 1 for term in forms.right):
                raise ValueError(
                    f"L has {SIDE_GRADIENT}, or a second derivative, which is not supported"
                )
            replaced = self._replaced(call.replace, u_h, functions_in(stated.terms))
        factors = [term.factor for term in forms.terms]
        check_same_on_ranks(nodal.comm, **{"a Constant or replace": (str(factors), len(replaced))})

        # The medium comes first: where it is unfit, u_h is no solution either.
        in_medium = [k for k in functions_in(parts) if k is not u_h]
        stand_in = self._medium.stand_in(in_medium, replaced)
        if self._A is not None and stand_in.function is not None:
            replaced[stand_in.function] = self._A.times(stand_in.scale)
        snapshot = Snapshot(nodal.comm, self._A, box, replaced)
        snapshot.A = self._medium.given(snapshot, [*replaced, *in_medium])
        magnitude = magnitude_of(u)
        u = u / magnitude
        conditions /= magnitude
        wells = read_points(
            nodal.cells, snapshot.A, call.point_sources, box.size.prod() / magnitude
        )
        load = self._check.load(call.L, u_h) / magnitude
        frozen = ProblemBuilder(
            nodal=nodal,
            regions=self._regions,
            medium=self._medium,
            forms=forms,
            parts=parts,
            stand_in=stand_in,
            snapshot=snapshot,
            bcs=self._bcs,
            conditions=conditions,
            wells=wells,
            u_h=u_h,
            u=u,
            magnitude=magnitude,
            sign=self._check.sign,
        )
        problem = frozen.at_coarse()
        self._check_fit(load, wells, u, conditions, forms)
        self._doubt_old_states(forms, u_h, [*replaced, u_h], wells is not None)
        return problem

    def _forms(self, call: CallArguments) -> Forms:
        L = call.L
        if self._is_residual:
            if L is not None or call.f is not None:
                raise TypeError("F= holds the whole equation, so takes no L= and no f=")
            if not any(each is call.u_h for each in functions_in(self._terms)):
                raise ValueError("F= must be a residual in u_h: pass the Function that it holds")
            return split(self._terms, call.u_h)
        if L is None or call.f is not None:
            raise TypeError(
                "with a=, pass the linear form that u_h was solved with as L=, and no f="
            )
        is_zero = isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and not L)
        forms = Forms(self._terms, [] if is_zero else self._parsed(L, "L"), [])
        if any(each is call.u_h for each in functions_in(forms.terms)):
            raise ValueError(
                "the forms hold u_h itself, so are nonlinear: pass their residual as F=. In a "
                "time step, keep the old solution in a Function of its own"
            )
        return forms

    def _check_fit(
        self, load: Array, wells: Points | None, u: Array, conditions: Array, forms: Forms
    ) -> None:
        """Check u_h, which may have been solved with the point sources or without them."""
        fixed, values = self._nodal.prescribed(conditions)
        has_mass = bool(forms.reactions) or any(not term.test for term in forms.left)
        floating = not (fixed.any() or has_mass)
        if wells is not None:
            with contextlib.suppress(ValueError):
                return self._check(load, u, fixed, values, floating)
            load = load + self._nodal.point_load(wells)
        self._check(load, u, fixed, values, floating)

    def _doubt_old_states(
        self, forms: Forms, u_h: fem.Function, known: list, has_wells: bool
    ) -> None:
        """Warn of a coarse Function that stands in L where u stands in a mass term.

        A uniform one is right, unless it may be so because u_h was solved without the wells.
        """
        storage = [{*term.fields, u_h} for term in forms.left if not (term.test or term.on_sides)]
        storage += [set(term.fields) for group in forms.reactions for term in group]
        for term in forms.right if storage else ():
            for w in functions_in([term]):
                is_state = isinstance(w, fem.Function) and self._nodal.is_ours(w.function_space)
                if not is_state or any(w is each for each in known) or term.test or term.on_sides:
                    continue
                if {ufl.replace(field, {w: u_h}) for field in term.fields} not in storage:
                    continue
                values = self._nodal.values(w).ravel()[self._nodal.dof_nodes]
                if (has_wells or np.ptp(values)) and match(w) is None:
                    warn(
                        AmbiguousInputWarning,
                        f"the Function '{w.name}' in the form looks like an old time level, and "
                        "holds the error of the coarse mesh. Carry the fine state: replace={old: "
                        "the last result}. If it is right as it is, pass replace={old: old}",
                    )
                    return

    def _parsed(self, form: ufl.Form, name: str) -> list[Term]:
        terms = terms_of(form, name)
        if not all(self._nodal.is_ours(each.ufl_function_space()) for each in form.arguments()):
            raise ValueError(
                f"the trial and test functions of {name}= must be those of u_h's space"
            )
        return terms

    def _replaced(
        self, dicts: Sequence[Any], u_h: fem.Function, used: list[Any]
    ) -> dict[fem.Function, Any]:
        """Join and check the user's dicts."""
        replaced: dict[fem.Function, Any] = {}
        for each in filter(None, dicts):
            if not isinstance(each, Mapping) or not all(isinstance(x, fem.Function) for x in each):
                raise TypeError(
                    "replace must be a dict whose keys are Functions. Constants are read as they "
                    "are"
                )
            replaced |= each
        known = {identity(each) for each in [*used, *(bc.g for bc in self._bcs)]}
        for function in replaced:
            if function is u_h and self._is_residual:
                raise ValueError("replace= names u_h, which is the unknown of F=")
            if identity(function) not in known:
                raise ValueError(
                    f"replace= names '{function.name}', which is in neither the forms nor bcs="
                )
        return replaced


def _nonzero(terms: list[Term]) -> list[Term]:
    return [term for term in terms if term.factor]
