"""The problem as the user's own forms state it."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...adapter.expressions import Expr, leaf_of
from ...adapter.nodal_values import NodalValues
from ...adapter.pixel_means import PixelMeans
from ...adapter.regions import Regions
from ...adapter.sampling import Datum, Frame, Sampler, Truth
from ...grid.fields import NodalField
from ...grid.parallel import agree, together
from ...grid.piecewise import Piecewise
from ...image import Image
from ...pixel import Array
from ..equation import Problem
from .form_check import FormCheck
from .stand_in import scale_of
from .stated_conditions import inner_pins, stated_sides, truths_of
from .terms import Term, functions_in, terms_of

__all__ = ["Statement"]


class Statement:
    """Reads problems with one bilinear form and medium. Collective."""

    def __init__(self, V: fem.FunctionSpace, nodal: NodalValues, A: Image, a: ufl.Form) -> None:
        self._mesh, self._nodal, self._A, self._regions = V.mesh, nodal, A, Regions(nodal.cells)
        with together(nodal.comm):
            self._terms = self._parsed(a, "a")
            self._diffusion(self._terms)
        self._check = FormCheck(a, nodal)
        self._seen: bytes | None = None

    def read(
        self,
        frame: Frame,
        u_h: fem.Function,
        u: Array,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC] | None,
        *replacements: Mapping[fem.Function, Truth] | None,
    ) -> Problem:
        """The problem, once the lattice's values u of u_h are seen to satisfy it."""
        nodal, comm, box, bcs = self._nodal, self._nodal.comm, frame.box, bcs or []
        L = (
            ufl.Form([])
            if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int | float) and not L)
            else L
        )
        conditions = nodal.conditions(bcs)
        with together(comm):
            left, right = (
                [t for t in terms if t.factor] for terms in (self._terms, self._parsed(L, "L"))
            )
            k, factor = self._diffusion(left)
            if any(t.on_sides and t.test for t in right) or any(len(t.test) > 1 for t in right):
                raise ValueError(
                    f"L has {_SIDE_GRADIENT}, or a second derivative, which is not supported"
                )
            truths = self._truths(
                replacements, u_h, k, bcs, functions_in(self._terms + self._parsed(L, "L"))
            )
        agree(comm, **{"a Constant or replace": ([t.factor for t in left + right], len(truths))})
        masses = [term for term in left if not term.test]
        fixed, values = nodal.prescribed(conditions)
        self._check(L, u, fixed, values, floating=not (fixed.any() or masses))

        # k stands for `scale` times A, and the equation is divided so that A is at most 1.
        scale = self._scale_of(k)
        sampler = Sampler(
            frame, truths | ({} if k is None else {k: Piecewise(self._A).scaled(scale)})
        )
        stiffness = factor * scale
        volume = box.length**2 / (stiffness * self._A.largest)
        right, parts = _potential(right, k, factor, self._mesh)
        right += [
            mass._replace(
                trial=None,
                constants=(*mass.constants, ufl.as_ufl(-size)),
                fields=(*mass.fields, part),
            )
            for mass in masses
            for part, size in parts
        ]
        potential = _sum(parts, sampler)

        def data(terms: list[Term], name: str, unit: float) -> list[Datum]:
            return [
                sampler.datum(t.factor * unit, [*t.fields, *self._regions.cells(t.region)], name)
                for t in terms
                if not t.on_sides
            ]

        def on_side(side: int, terms: list[Term], name: str) -> list[Piecewise]:
            found = [
                sampler.on_side(
                    side, t.factor * volume / box.size[side // 2], [*t.fields, *where], name
                )
                for t in terms
                if t.on_sides and (where := self._regions.facets(t.region, side)) is not None
            ]
            return [each for each in found if np.asarray(each.values).any()]

        behind = truths_of(bcs, list(truths), sampler)
        problem = Problem(
            source=data([t for t in right if not t.test], "L", volume),
            sides=stated_sides(nodal, u, conditions, behind, sampler, potential),
            reaction=data(masses, "a", volume),
            pins=inner_pins(nodal, conditions, behind, sampler, potential),
            potential=potential,
            mean=nodal.mean(u),
        )
        if any(term.test for term in right):
            problem.drive = [
                data([t for t in right if t.test == (axis,)], "L", volume / box.size[axis])
                for axis in reversed(range(box.dim))
            ]
        for number, side in enumerate(problem.sides):
            if not side.whole:
                side.inflow, side.transfer = (
                    on_side(number, right, "L"),
                    on_side(number, masses, "a"),
                )
        _check_signs(problem, frame)
        return problem

    def _parsed(self, form: ufl.Form, name: str) -> list[Term]:
        terms = terms_of(form, name)
        if not all(self._nodal.is_ours(each.ufl_function_space()) for each in form.arguments()):
            raise ValueError(
                f"the trial and test functions of {name}= must be those of u_h's space"
            )
        return terms

    def _diffusion(self, terms: list[Term]) -> tuple[fem.Function | None, float]:
        """The Function that multiplies the gradients, and the constant beside it."""
        totals: dict[tuple[Any, ...], float] = collections.defaultdict(float)
        for term in terms:
            if term.test or term.trial:
                totals[term.trial, term.test, term.fields, term.on_sides, term.region is None] += (
                    term.factor
                )
        along, functions = np.zeros(self._A.ndim), set()
        for (trial, test, fields, on_sides, everywhere), total in totals.items():
            leaves = [leaf_of(each) for each in fields]
            if not total:
                continue
            if on_sides or max(len(trial), len(test)) > 1:
                raise _unsupported(_SIDE_GRADIENT if on_sides else "a second derivative")
            if not (trial and test):
                raise _unsupported("advection, in which only one of u and v is differentiated")
            if trial != test or any(
                leaf and leaf[1] and isinstance(leaf[0], fem.Function) for leaf in leaves
            ):
                raise _unsupported(_TENSOR)
            k = leaves[0][0] if len(leaves) == 1 and leaves[0] and not leaves[0][2] else None
            if not everywhere or (fields and not isinstance(k, fem.Function)):
                raise _unsupported(_VARYING)
            along[test[0]] += total
            functions.add(k)
        if len(functions) > 1:
            raise _unsupported(_VARYING)
        if np.ptp(along) > 1e-6 * np.abs(along).max():
            raise _unsupported(_TENSOR)
        if not along[0] or not math.isfinite(along[0]):
            raise ValueError("a= has no finite term k * inner(grad(u), grad(v)) * dx")
        (k,) = functions
        if k is None and self._A.contrast > 1:
            raise ValueError(
                "no Function multiplies the gradients in a=, so nothing stands for A: use "
                "nh.coefficient(mesh, A)"
            )
        if k is not None and k.function_space.mesh._cpp_object is not self._mesh._cpp_object:
            raise ValueError(f"the Function '{k.name}' in a= must be on u_h's mesh")
        return k, float(along[0])

    def _scale_of(self, k: fem.Function | None) -> float:
        if k is None:
            return 1 / self._A.largest
        values = k.x.array.tobytes()
        if self._nodal.comm.allreduce(values != self._seen):
            self._scale, self._seen = scale_of(k, self._nodal.cells, self._A), values
        return self._scale

    def _truths(
        self,
        replacements: Sequence[Any],
        u_h: fem.Function,
        k: fem.Function | None,
        bcs: Sequence[fem.DirichletBC],
        used: list[Any],
    ) -> dict[fem.Function, Any]:
        if any(each is u_h for each in used):
            raise ValueError(
                "the forms hold u_h itself, so are nonlinear, which is not supported. In a time "
                "step, keep the old solution in a Function of its own"
            )
        known = {id(each._cpp_object) for each in used}
        known |= {id(getattr(bc.g, "_cpp_object", bc.g)) for bc in bcs}
        truths: dict[fem.Function, Any] = {}
        for replace in replacements:
            if not isinstance(replace or {}, Mapping) or not all(
                isinstance(key, fem.Function) for key in replace or {}
            ):
                raise TypeError(
                    "replace must be a dict whose keys are Functions. Constants are read as they "
                    "are"
                )
            truths |= replace or {}
        if k in truths and np.array_equal(truths[k], self._A.values):
            del truths[k]
        for function in truths:
            if function is k:
                raise ValueError(f"'{function.name}' stands for A, so cannot be in replace=")
            if id(function._cpp_object) not in known:
                raise ValueError(
                    f"replace= names '{function.name}', which is in neither a=, L= nor bcs="
                )
        return truths


_SIDE_GRADIENT = "a gradient of u or v on the boundary, as in Nitsche's method"
_TENSOR = "a tensor or anisotropic factor on A"
_VARYING = (
    "a varying factor on A, as in a nonlinear form. One Function, times constants, must multiply "
    "the gradients everywhere"
)


def _unsupported(what: str) -> ValueError:
    return ValueError(f"a= has a term that is not supported: {what}")


def _potential(
    terms: list[Term], k: fem.Function | None, factor: float, mesh: Any
) -> tuple[list[Term], list[tuple[Expr, float]]]:
    """Set apart what of G is A times a gradient, as with gravity or an old time level.

    u less that potential has no such term, so the network serves it as it is.

    Returns:
        The other terms, and the potential as expressions with their factors.
    """
    x, dim = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    sizes: dict[Expr, Array] = collections.defaultdict(lambda: np.zeros(dim))
    parts: list[Expr | None] = []
    for term in terms:
        others = [leaf_of(each) for each in term.fields if each is not k]
        part = None
        if term.test and term.region is None and len(others) == len(term.fields) - (k is not None):
            if not others:
                part = x[term.test[0]]
                sizes[part] += term.factor / factor
            elif len(others) == 1 and others[0] and others[0][1:] == ((), term.test):
                part = others[0][0]
                sizes[part][term.test[0]] += term.factor / factor
        parts.append(part)
    whole = {
        part: float(size[0]) for part, size in sizes.items() if np.ptp(size) <= 1e-12 * abs(size[0])
    }
    return [term for term, part in zip(terms, parts, strict=True) if part not in whole], list(
        whole.items()
    )


def _sum(parts: list[tuple[Expr, float]], sampler: Sampler) -> NodalField | None:
    if not parts:
        return None
    fields = [(sampler.interpolant(part, "L"), size) for part, size in parts]
    total = NodalField(
        sampler.frame.grid, sum((size * each.values for each, size in fields), np.zeros(1))
    )
    if grid := next((each.means.grid for each, _ in fields if each.means), None):
        total.means = PixelMeans(
            grid, sum((size * each.means_on(grid) for each, size in fields), np.zeros(1))
        )
    return total


def _check_signs(problem: Problem, frame: Frame) -> None:
    A, pixels, *_ = frame
    found = {}
    if problem.reaction:
        c = sum(term.projected(A.shape[::-1], 1, pixels.rows) for term in problem.reaction)
        found["reaction, as in the Helmholtz equation"] = np.min(c, initial=0), np.max(c, initial=0)
    for side in problem.sides:
        if side.transfer:
            h = sum(np.asarray(term.values) for term in side.transfer)
            found[f"Robin coefficient{' ' * len(found)}"] = np.min(h), np.max(h)
    for name, (low, high) in found.items():
        low, high = pixels.comm.allreduce(low, MPI.MIN), pixels.comm.allreduce(high, MPI.MAX)
        if low < -1e-9 * high:
            raise _unsupported(f"a negative {name.strip()}")
        if not high and name.startswith("reaction"):
            problem.reaction = []
