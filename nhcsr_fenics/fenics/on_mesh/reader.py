"""Read one call's problem for the solve on the refined mesh, and check that u_h solves it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ...core.intake import shared_image
from ...media.image import Image
from ...media.scan import Scan
from ...runtime.parallel import check_same_on_ranks, raise_collectively
from ..forms.arguments import CallArguments, checked_load, merged_replace, read_points
from ..forms.expressions import Expr, leaf_of
from ..forms.form_check import FormCheck
from ..forms.medium_reader import MediumReader
from ..forms.old_states import warn_of_old_states
from ..forms.recording import RecordedCall, traced_conditions, traced_data, traced_rates
from ..forms.snapshot import Origins, Snapshot
from ..forms.sources import ConstantSource, Source, source_of
from ..forms.stand_in import identity, image_behind
from ..forms.terms import cell_products
from ..functions.dof_values import DofValues
from ..meshes.any_cells import GeneralView
from ..meshes.spaces import space_on
from .conditions import coarse_condition
from .forms import Slot, UserEquation
from .inputs import Input, evaluator, read_input, values_at
from .level import from_cells
from .system import MeshProblem


class MeshReader:
    """Reads the problems that share one bilinear form or residual and one list of bcs.

    Args:
        nodal: The coarse space.
        coarse: The view of its mesh that the refinement uses.
        bcs: The Dirichlet conditions.
        form: The bilinear form or the residual.
        name: Says which of the two it is, as "a" or "F".
        A: The image, or None if the forms and `replace=` give the whole medium.
    """

    def __init__(
        self,
        nodal: DofValues,
        coarse: GeneralView,
        bcs: Sequence[fem.DirichletBC] | None,
        form: Any,
        name: str,
        A: Image | None,
    ) -> None:
        self._nodal = nodal
        self._coarse = coarse
        self._A = A
        self._bcs = bcs or []
        self._form = form
        self._name = name
        self._medium = MediumReader(nodal, A, nodal.box.cells)
        self._form_check = FormCheck(form, nodal)

    def read(self, call: CallArguments) -> MeshProblem:
        """Read the problem with the present values of all Constants and Functions."""
        nodal = self._nodal
        coarse = self._coarse
        u = nodal.values(call.u_h)
        conditions = nodal.conditions(self._bcs)
        with raise_collectively(nodal.comm):
            L = checked_load(self._form, call, nodal)
            replaced = merged_replace(self._form, self._bcs, call)
        check_same_on_ranks(nodal.comm, replace=len(replaced))
        unknown = call.u_h if self._name == "F" else None
        self._find_stand_in(call, unknown, replaced)
        for w, data in replaced.items():
            if isinstance(data, Scan):
                replaced[w] = shared_image(nodal.comm, data, coarse.box)

        forms = tuple((sign, form) for sign, form in ((1, self._form), (-1, L)) if form is not None)
        expressions = {
            w: data
            for w, data in replaced.items()
            if isinstance(data, Expr) and not isinstance(data, fem.Function)
        }
        equation = UserEquation(forms, unknown, expressions)
        inputs: dict[Slot, Input] = {}
        sources: dict[Slot, Source] = {}
        for w, replaces in equation.slots():
            if isinstance(w, fem.Constant):
                inputs[w, replaces] = np.array(w.value, float)
                sources[w, replaces] = ConstantSource.of(w)
                continue
            data = replaced.get(w, w) if replaces else w
            inputs[w, replaces] = read_input(w, data, coarse)
            if (source := source_of(w, data)) is not None:
                sources[w, replaces] = source
        constants = [data.tolist() for data in inputs.values() if isinstance(data, np.ndarray)]
        check_same_on_ranks(nodal.comm, **{"a Constant or replace": str(constants)})

        finer = {identity(w): (w, data) for w, data in replaced.items()}
        stated = [coarse_condition(nodal, values) for values in conditions]
        origins = Origins()
        dirichlet = traced_conditions(self._bcs)
        for number, bc in enumerate(self._bcs):
            if identity(bc.g) in finer:
                data = read_input(*finer[identity(bc.g)], coarse)
                stated[number] = stated[number]._replace(evaluate=evaluator(data, coarse))
                dirichlet[number] = traced_data(*finer[identity(bc.g)], coarse.box, origins)
        medium = self._A or Image(np.ones((1,) * coarse.box.dim))
        wells = read_points(nodal.cells, medium, call.point_sources, coarse.box.size.prod())

        self._check(call, u, L, conditions, wells)
        obstacle = warn_of_old_states(self._form, call, replaced, nodal)
        rates = traced_rates(call.point_sources)
        recorded = RecordedCall([], origins, dirichlet, rates, obstacle=obstacle)
        guide = coarse_condition(nodal, u).evaluate, np.abs(u).max(), call.has_u_h
        return MeshProblem(
            equation, inputs, stated, wells, self._A, nodal, *guide, sources, recorded
        )

    def _find_stand_in(
        self, call: CallArguments, unknown: fem.Function | None, replaced: dict
    ) -> None:
        """Map the Function that stands for A to A in `replaced`, unless it is on another mesh."""
        functions = [w for w in _in_diffusion(self._form, unknown) if len(w.ufl_shape) != 1]
        pictures = [w for w in functions if w not in replaced and image_behind(w) is not None]
        if not any(map(self._is_foreign, pictures)):
            snapshot = Snapshot(self._nodal.comm, self._A, self._nodal.box, replaced)
            self._medium.find_stand_in(pictures or functions, snapshot, call)

    def _check(self, call: CallArguments, u: Any, L: Any, conditions: Any, wells: Any) -> None:
        """Check u_h against the forms, with a copy on its mesh of each Function on another one."""
        forms = [form for form in (self._form, L) if form is not None]
        copies = {w: self._copy(w) for f in forms for w in f.coefficients() if self._is_foreign(w)}
        check = self._form_check
        if copies:
            check = FormCheck(ufl.replace(self._form, copies), self._nodal)
            L = L and ufl.replace(L, copies)
        load = check.assemble(L, call.u_h)
        if call.has_u_h:
            check.check_with_wells(load, u, conditions, wells)
        else:
            check.check_level_is_fixed(conditions)

    def _is_foreign(self, w: fem.Function) -> bool:
        return identity(w.function_space.mesh) != identity(self._coarse.mesh)

    def _copy(self, w: fem.Function) -> fem.Function:
        """Copy a Function from a parent mesh, cell by cell."""
        coarse = self._coarse
        degree = w.ufl_element().embedded_superdegree
        family = "P" if w.ufl_element() in ufl.H1 else "DG"
        V = space_on(coarse.mesh, family, degree, w.ufl_shape)
        # The points are moved a little into their cell, since w may jump at its facets.
        points = V.element.interpolation_points
        points = points + 1e-6 * (points.mean(0) - points)
        x = (coarse.box.low + coarse.in_box(points) * coarse.box.size)[..., ::-1]
        return from_cells(V, values_at(w, x.reshape(-1, coarse.box.dim)))


def _in_diffusion(form: ufl.Form, unknown: fem.Function | None) -> list[fem.Function]:
    """List the Functions that multiply a slope of the unknown and one of the test function."""
    functions = []
    for factors in cell_products(form):
        slopes = {leaf.terminal for leaf in map(leaf_of, factors) if leaf and leaf.derivatives}
        if slopes >= {*form.arguments(), unknown} - {None}:
            functions += [w for factor in factors for w in extract_coefficients(factor)]
    return [w for w in dict.fromkeys(functions) if w is not unknown]
