"""The problem as the user's own forms state it."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ... import checks
from ...adapter.coefficient import Picture
from ...adapter.nodal_values import NodalValues
from ...adapter.origins import match
from ...adapter.regions import Regions, check_tags
from ...adapter.snapshot import Snapshot
from ...grid.fields import Product, formula
from ...grid.parallel import agree, together
from ...grid.piecewise import Piecewise
from ...grid.points import Points
from ...image import Image
from ...pixel import Array
from ..call import Call, magnitude_of
from ..equation import Problem
from .diffusion import SIDE_GRADIENT, diffusion, potential, rough_quadrature
from .form_check import FormCheck, assembled_load
from .stand_in import multiple_of, scale_of
from .stated_conditions import doubt_jumps, finer_data, identity, inner_conditions, stated_sides
from .terms import Term, functions_in, terms_of

__all__ = ["Statement"]


class Statement:
    """Reads problems with one bilinear form, medium and list of conditions. Collective."""

    def __init__(
        self, V: fem.FunctionSpace, A: Image, bcs: Sequence[fem.DirichletBC] | None, a: ufl.Form
    ) -> None:
        self._nodal = nodal = NodalValues.of(V)
        self._A = A
        self._relative = A.relative()
        self._bcs = [] if bcs is None else bcs
        self._regions = Regions(nodal)
        with together(nodal.comm):
            self._terms = self._parsed(a, "a")
            regions = [None if term.on_sides else term.region for term in self._terms]
            check_tags(regions)
        self._over = self._regions.memberships(regions)
        with together(nodal.comm):
            self._diffusion()
        self._check = FormCheck(a, nodal)
        self._scaled: bytes | None = None

    def read(self, call: Call) -> Problem:
        """Read the problem, once u_h is seen to satisfy it."""
        u_h, f, L, replace, point_sources = call
        nodal = self._nodal
        box = nodal.box
        u = nodal.values(u_h)
        if L is None or f is not None:
            raise TypeError(
                "with a=, pass the linear form that u_h was solved with as L=, and no f="
            )
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and not L):
            L = ufl.Form([])
        conditions = nodal.conditions(self._bcs)
        with together(nodal.comm):
            of_L = self._parsed(L, "L")
            left = [term for term in self._terms if term.factor]
            right = [term for term in of_L if term.factor]
            k, factor = self._diffusion()
            if any((term.on_sides and term.test) or len(term.test) > 1 for term in right):
                raise ValueError(
                    f"L has {SIDE_GRADIENT}, or a second derivative, which is not supported"
                )
            replaced = self._replaced(replace, u_h, k, functions_in(self._terms + of_L))
        factors = [term.factor for term in left + right]
        agree(nodal.comm, **{"a Constant or replace": (factors, len(replaced))})
        masses = [term for term in left if not term.test]
        magnitude = magnitude_of(u)
        u = u / magnitude
        conditions /= magnitude
        wells = Snapshot(nodal.comm, self._A, box).points(
            point_sources, box.size.prod() / magnitude
        )
        self._check_fit(assembled_load(L, nodal) / magnitude, wells, u, conditions, bool(masses))

        # k stands for `scale` times A, and the equation is divided so that A is at most 1.
        scale = self._scale_of(k)
        conductivity = factor * scale * self._A.largest
        unit = box.length**2 / conductivity
        image = {} if k is None else {k: Piecewise(self._A).scaled(scale)}
        snapshot = Snapshot(nodal.comm, self._A, box, replaced | image)
        self._doubt_old_states(right, masses, [*replaced, k], wells is not None)
        multiples = {} if k is None else {k: 1.0}
        for other in functions_in([term for term in right if term.test]):
            if (
                k is not None
                and other is not k
                and other not in replaced
                and (s := multiple_of(other, self._A))
            ):
                multiples[other] = s / scale
        right, known = potential(right, multiples, factor, nodal.cells.mesh)
        right += [mass.applied_to(part, -size) for mass in masses for part, size in known.items()]

        def inside(terms: list[Term], name: str, unit: float) -> list[Product]:
            return [
                snapshot.product(t.factor * unit, [*t.fields, *self._regions.cells(t.region)], name)
                for t in terms
                if not t.on_sides
            ]

        def on_side(side: int, terms: list[Term], name: str, unit: float) -> list[Product]:
            on_facets = unit / box.size[side // 2]
            return [
                snapshot.product(t.factor * on_facets, [*t.fields, *where], name, side)
                for t in terms
                if t.on_sides and (where := self._regions.facets(t.region, side)) is not None
            ]

        finer = finer_data(self._bcs, replaced, snapshot)
        if magnitude != 1:
            finer = [each and formula(np.divide, [each, magnitude]) for each in finer]
        doubt_jumps(nodal, conditions, finer)
        sides = stated_sides(nodal, u, conditions, finer)
        for number, side in enumerate(sides):
            if not side.trace.whole:
                side.inflow = on_side(number, right, "L", unit / magnitude)
                side.transfer = on_side(number, masses, "a", unit)
        drive = []
        for axis, length in enumerate(box.size):
            terms = [term for term in right if term.test == (box.dim - 1 - axis,)]
            drive.append(inside(terms, "L", unit / magnitude / length))
        return Problem(
            self._relative,
            box,
            sides,
            source=inside([term for term in right if not term.test], "L", unit / magnitude),
            reaction=inside(masses, "a", unit),
            drive=drive if any(drive) else (),
            inside=inner_conditions(nodal, conditions, finer),
            potential=[
                snapshot.product(size / magnitude, [part], "L") for part, size in known.items()
            ],
            mean=nodal.mean(u),
            coarse=nodal.at_vertices(u),
            points=wells and wells._replace(rates=wells.rates * unit / box.size.prod()),
            conductivity=abs(conductivity),
            magnitude=magnitude,
            quadrature=rough_quadrature(left, nodal.degree, nodal.cells.per_brick == 1),
        )

    def _check_fit(
        self, load: Array, wells: Points | None, u: Array, conditions: Array, has_mass: bool
    ) -> None:
        """Check u_h, which may have been solved with the point sources or without them."""
        fixed, values = self._nodal.prescribed(conditions)
        floating = not (fixed.any() or has_mass)
        if wells is not None:
            with contextlib.suppress(ValueError):
                return self._check(load, u, fixed, values, floating)
            load = load + self._nodal.point_load(wells)
        self._check(load, u, fixed, values, floating)

    def _doubt_old_states(
        self, right: list[Term], masses: list[Term], known: list, has_wells: bool
    ) -> None:
        """Warn of a coarse Function that stands in L where u stands in a mass term.

        A uniform one is right, unless it may be so because u_h was solved without the wells.
        """
        for term in right:
            for w in term.fields:
                others = {each for each in term.fields if each is not w}
                is_state = isinstance(w, fem.Function) and self._nodal.is_ours(w.function_space)
                if not is_state or any(w is each for each in known) or term.test or term.on_sides:
                    continue
                if not any(set(mass.fields) == others and not mass.on_sides for mass in masses):
                    continue
                values = self._nodal.values(w).ravel()[self._nodal.dof_nodes]
                if (has_wells or np.ptp(values)) and match(w) is None:
                    checks.warn(
                        f"the Function '{w.name}' in L= looks like an old time level, and holds "
                        "the error of the coarse mesh. Carry the fine state: replace={old: the "
                        "last result}. If it is right as it is, pass replace={old: old}"
                    )
                    return

    def _parsed(self, form: ufl.Form, name: str) -> list[Term]:
        terms = terms_of(form, name)
        if not all(self._nodal.is_ours(each.ufl_function_space()) for each in form.arguments()):
            raise ValueError(
                f"the trial and test functions of {name}= must be those of u_h's space"
            )
        return terms

    def _diffusion(self) -> tuple[fem.Function | None, float]:
        k, factor = diffusion(self._terms, self._over, self._A.ndim)
        if k is None and self._A.contrast > 1:
            raise ValueError(
                "no Function multiplies the gradients in a=, so nothing stands for A: use "
                "nh.coefficient(mesh, A)"
            )
        if k is not None and identity(k.function_space.mesh) != identity(self._nodal.cells.mesh):
            raise ValueError(f"the Function '{k.name}' in a= must be on u_h's mesh")
        return k, factor

    def _scale_of(self, k: fem.Function | None) -> float:
        if k is None:
            return 1 / self._A.largest
        values = k.x.array.tobytes()
        if self._nodal.comm.allreduce(values != self._scaled):
            self._scale, self._doubt = scale_of(k, self._nodal.cells, self._A)
            found = match(k)
            if found and isinstance(found.source, Picture) and not self._doubt:
                same_pixels = found.source.image.shape == self._A.shape
                if same_pixels and multiple_of(k, self._A) is None:
                    self._doubt = (
                        f"the Function '{k.name}' in a= was made from another image than A, and A "
                        "is what counts: if you have changed the medium, change A too"
                    )
            self._scaled = values
        if self._doubt:
            checks.warn(self._doubt)
        return self._scale

    def _replaced(
        self, dicts: Sequence[Any], u_h: fem.Function, k: fem.Function | None, used: list[Any]
    ) -> dict[fem.Function, Any]:
        """Join and check the user's dicts."""
        if any(each is u_h for each in used):
            raise ValueError(
                "the forms hold u_h itself, so are nonlinear, which is not supported. In a time "
                "step, keep the old solution in a Function of its own"
            )
        replaced: dict[fem.Function, Any] = {}
        for each in filter(None, dicts):
            if not isinstance(each, Mapping) or not all(isinstance(x, fem.Function) for x in each):
                raise TypeError(
                    "replace must be a dict whose keys are Functions. Constants are read as they "
                    "are"
                )
            replaced |= each
        if k in replaced and np.array_equal(replaced[k], self._A.values):
            del replaced[k]
        known = {identity(each) for each in [*used, *(bc.g for bc in self._bcs)]}
        for function in replaced:
            if function is k:
                raise ValueError(f"'{function.name}' stands for A, so cannot be in replace=")
            if identity(function) not in known:
                raise ValueError(
                    f"replace= names '{function.name}', which is in neither a=, L= nor bcs="
                )
        return replaced
