"""Read from u_h the problem that it solves: the source, and the condition on each side.

Any u_h solves some equation with some source. So a reading is *verified* only if a few constants,
or what the user passed, explain all of u_h. Any other gets one warning.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ... import checks
from ...adapter.coarse_solve import coarse_load
from ...adapter.coefficient import project
from ...adapter.expressions import Expr
from ...adapter.sampling import Datum, Frame, Sampler, Source, call
from ...grid.grid import SIDES, Walls, edge
from ...grid.parallel import together
from ...grid.piecewise import Piecewise, Rows
from ...image import FLOOR, Image
from ...pixel import Array
from ..equation import Problem, Side
from ..forms.form_check import assembled_load
from ..forms.stand_in import turned
from .assemblies import Assemblies, rule_points
from .assembly_search import FEWEST_CELLS, NOISE, Fit, find_assembly
from .boundary_conditions import Evidence, dirichlet_vertices, inflow, is_affine
from .coarse_loads import Assembly, CoarseLoads, inner
from .source_recovery import falls_with

__all__ = ["Inference"]

_FORMS = "Pass the forms that u_h was solved with as a= and L=, with bcs="
_UNSEEN = 3e-3
"""Boundary values may bend between the coarse nodes by this much of u_h's energy norm."""


class Inference:
    """Reads problems on one coarse space and medium. Collective."""

    def __init__(self, loads: CoarseLoads, A: Image) -> None:
        self._loads, self._nodal, self._A = loads, loads.nodal, A
        self._assemblies = self._assemblies_of(A)
        self._too_coarse = min(loads.nodal.box.cells) < FEWEST_CELLS

    @functools.cached_property
    def _layered(self) -> list[bool]:
        """Whether A is constant along x, y and z."""
        return [self._A.layered(axis) for axis in reversed(range(self._A.ndim))]

    @functools.cached_property
    def _area(self) -> Array:
        """The load of f = 1."""
        if self._A.porosity == 1:
            return self._loads.area
        return self._loads.of_samples(
            Assembly(project(self._nodal.cells, self._A.mapped(np.sign), 2), 4)
        )

    def read(
        self,
        frame: Frame,
        u_h: fem.Function,
        u: Array,
        f: Source | None,
        bcs: Sequence[fem.DirichletBC] | None,
    ) -> Problem:
        """The problem that the lattice's values u solve, given what the user says of it."""
        nodal, doubts = self._nodal, list[str]()
        known = None
        if bcs is not None:
            fixed, values = nodal.prescribed(nodal.conditions(bcs))
            if inner(fixed).any():
                raise ValueError(
                    f"bcs prescribe u inside the domain, which needs the forms. {_FORMS}."
                )
            known = nodal.on_sides(fixed)

        if f is None:
            fit, expected = self._fit(self._assemblies, u, None), None
            if fit is None or (fit.source().level is None and self._A.porosity < 1):
                raise ValueError(f"{self._unexplained(u, None)}. {_FORMS}, or the source as f=.")
            source: Datum = fit.source()
        else:
            source = Sampler(frame).source(f).scaled(frame.box.length**2 / self._A.largest)
            for expected in self._loads_of(frame, u_h, f, source):
                fit = self._fit(self._assemblies, u, inner(expected))
                if fit is None or self._fits(fit, expected):
                    break
        if (
            bcs is not None
            and np.abs(values - u)[fixed].max(initial=0) > 1e-3 * np.ptp(u) + 1e-6 * np.abs(u).max()
        ):
            doubts.append("u_h does not have the boundary values of bcs=, and its own are used")
        elif bcs is not None:
            u = np.where(fixed, values, u)  # Free of the coarse solver's noise.

        if fit is None:
            sides = self._sides_without_load(u, known, expected, doubts)
        else:
            stated = expected is not None and self._fits(fit, expected)
            if not stated:
                found = fit.source()
                load = (
                    self._area * found.level
                    if found.level is not None
                    else found.load(nodal.box.cells)
                )
                self._doubt_source(fit, u, load, f is not None, doubts)
                near = expected is not None and fit.gap(inner(expected)) < 0.3 * fit.load.size(
                    inner(expected)
                )
                expected = expected if near else load
            assert expected is not None
            sides = self._sides(u, known, fit, expected, doubts)
        if not any(side.fixed.any() for side in sides):
            raise ValueError(
                f"u is prescribed nowhere on the boundary, as far as u_h shows. {_FORMS}."
            )
        if doubts:
            checks.warn(f"the result may be far off: {', and '.join(doubts[:3])}. {_FORMS}.")
        return Problem([source], sides)

    def _allowance(self, fit: Fit, expected: Array) -> float:
        """What rounding, a solver's tolerance and a source's quadrature may leave of a load.

        A term that hardly shows on the coarse mesh can rule in an insulator, so contrast lowers it.
        """
        quadrature = 1e-3 * fit.load.size(inner(expected) - fit.constant * inner(self._area))
        rounding = max(1e-9, 300 * float(np.finfo(self._nodal.element.dtype).eps))
        gain = min(max(1, self._A.contrast / 300), 30)
        return min(5 * NOISE / gain, 5 * fit.noise()) + quadrature / gain + rounding

    def _fits(self, fit: Fit, expected: Array) -> bool:
        return fit.gap(inner(expected)) <= self._allowance(fit, expected)

    def _assemblies_of(self, A: Image) -> Assemblies:
        return Assemblies(self._nodal.cells, self._nodal.degree, A.relative(FLOOR))

    def _fit(self, assemblies: Assemblies, u: Array, expected: Array | None) -> Fit | None:
        return find_assembly(
            self._loads, assemblies, u, self._area, expected, self._A.contrast == 1
        )

    def _loads_of(
        self, frame: Frame, u_h: fem.Function, f: Source, source: Datum
    ) -> Iterator[Array]:
        """The loads that the user's f can have had on the vertices, likeliest first."""
        nodal, loads, box, V = self._nodal, self._loads, self._nodal.box, u_h.function_space
        unit = box.length**2 / self._A.largest
        if source.level is not None:
            yield source.level * self._area
            return
        if isinstance(f, Expr) and set(ufl.domain.extract_domains(f)) == {V.mesh.ufl_domain()}:
            load = assembled_load(f * ufl.TestFunction(V) * ufl.dx, nodal)
            yield loads.of_lattice(load) * unit / box.size.prod()
        if nodal.cells.per_brick == 1 or isinstance(f, Expr):
            yield coarse_load(frame, source, box.cells)
        elif callable(f):
            x = box.low + rule_points(nodal.cells, 6) * box.spacing
            with together(nodal.comm):
                values = call(f, list(np.moveaxis(x, -1, 0)), "f")[0]
            yield loads.of_samples(Assembly(unit * values, 6))
        else:
            assert isinstance(source, Piecewise) and not isinstance(source.values, Rows)
            yield loads.of_samples(Assembly(project(nodal.cells, source.values, 2), 4))

    def _doubt_source(
        self, fit: Fit, u: Array, load: Array, given: bool, doubts: list[str]
    ) -> None:
        if falls_with(fit.load.averages, self._nodal.at_vertices(u)):
            doubts.append(
                "u_h seems to solve an equation with a reaction or time-step term c u, which is "
                "taken for a source"
            )
        elif given:
            doubts.append(
                "f= is not the source that u_h was solved with, or its equation has other terms"
            )
        elif fit.source().level is None or not self._fits(fit, load):
            doubts.append(
                "u_h has a source that varies, or other terms, of which it holds only a rough "
                "picture (for a source alone, pass f=)"
            )

    def _unexplained(self, u: Array, expected: Array | None) -> str:
        if self._too_coarse:
            cells = "x".join(map(str, self._nodal.box.cells))
            return f"a mesh of {cells} cells is too coarse to read the problem from u_h"
        for name, other in turned(self._A):
            fit = self._fit(
                self._assemblies_of(other), u, expected if expected is None else inner(expected)
            )
            # On a few vertices, a wrong A can look like a smooth source by chance.
            if fit and (fit.noise() if fit.load.averages.size > 30 else fit.misfit) < NOISE:
                return f"A is transposed or flipped: u_h was solved with {name}"
        return (
            "no ordinary assembly of A (exact, cell means, midpoint or Gauss samples) explains u_h "
            "with a smooth or piecewise constant source: its equation has other terms or another "
            "medium, or its solve did not converge"
        )

    def _sides_without_load(
        self, u: Array, known: Walls | None, expected: Array | None, doubts: list[str]
    ) -> list[Side]:
        traces = self._nodal.on_sides(u)
        affine = [is_affine(trace, 1e-7 * np.ptp(u)) for trace in traces]
        if known is None:
            if not all(affine):
                raise ValueError(
                    f"{self._unexplained(u, expected)}. {_FORMS}. With f=, its closed sides need "
                    "bcs= too."
                )
            known = tuple(np.ones(trace.shape, bool) for trace in traces)
        # With no vertex inside, u_h has nothing to contradict f with.
        if min(self._nodal.box.cells) > 1 or not all(affine):
            doubts.append(self._unexplained(u, expected))
            if not all(fixed.all() for fixed in known):
                doubts.append("sides outside bcs= are taken to have no flux")
        return [Side(*pair, self._nodal.degree) for pair in zip(traces, known, strict=True)]

    def _sides(
        self, u: Array, known: Walls | None, fit: Fit, of_source: Array, doubts: list[str]
    ) -> list[Side]:
        nodal, load = self._nodal, fit.load
        box, degree, balance = nodal.box, nodal.degree, load.net - of_source
        noise = min(load.size(inner(balance)), fit.noise())
        per_vertex = (5 * noise + NOISE) / np.sqrt(load.averages.size)
        floor = 1e-3 * load.gross + per_vertex * load.norm * np.sqrt(load.stiffness)
        # A varying source is known on the boundary only by extrapolation or another quadrature.
        if self._A.porosity == 1:
            floor += 0.05 * np.ptp(of_source / load.area) * load.area
        vertices = nodal.at_vertices(u)
        precision = np.ptp(vertices) * (1e-7 + min(30 * noise, 1e-3)) + 1e-12 * np.abs(u).max()
        if known is None and np.ptp(vertices) <= precision:  # Any sides give this constant.
            known = nodal.on_sides(np.ones(u.shape, bool))

        sides, free, bent = [], np.ones(balance.shape, bool), []
        inner(free)[...] = False
        flux_units = self._A.largest * box.size / box.length**2
        rest, at_vertices = balance.copy(), (slice(None, None, degree),) * (u.ndim - 1)
        for k, trace in enumerate(nodal.on_sides(u)):
            at, facets = edge(k, u.ndim), math.prod(box.cells) / box.cells[k // 2]
            flowing = np.zeros(floor[at].shape, bool)
            inner(flowing)[...] = inner(np.abs(balance[at]) > floor[at])
            if load.size(balance[at] * flowing, at) < 10 * NOISE:
                flowing[:] = False
            evidence = Evidence(
                name=SIDES[k],
                trace=trace[at_vertices],
                flux=balance[at] * facets,
                flowing=flowing,
                flux_unit=flux_units[k // 2],
                precision=precision,
                layered=all(self._layered[: k // 2] + self._layered[k // 2 + 1 :]),
                uniform=self._A.contrast == 1,
                doubts=doubts,
            )
            fixed = (
                Side(trace, dirichlet_vertices(evidence)).wall(tuple(n - 1 for n in trace.shape))
                if known is None
                else known[k]
            )
            sides.append(side := Side(trace, fixed, degree, inflow(evidence, fixed[at_vertices])))
            free[at] &= ~fixed[at_vertices]
            for term in side.inflow:
                rest[at] -= term.load(tuple(n - 1 for n in flowing.shape[::-1]))
            if (
                np.ptp(trace)
                and load.size(_bends(side)[at_vertices] * load.stiffness[at], at) > _UNSEEN
            ):
                bent.append(SIDES[k])
        if bent:
            doubts.append(
                f"the coarse mesh may not resolve the boundary values on the {' and '.join(bent)}"
            )
        if not doubts and load.size(rest * free, (...,)) > self._allowance(fit, of_source):
            doubts.append("u_h has a flux through its sides that is neither zero nor constant")
        return sides


def _bends(side: Side) -> Array:
    """About how far the Dirichlet values depart from their interpolant, beside each node."""
    found, order = np.zeros(side.values.shape), side.degree + 1
    for axis in range(found.ndim):
        values, fixed = side.values.swapaxes(0, axis), side.fixed.swapaxes(0, axis)
        if len(values) > order:
            held = np.lib.stride_tricks.sliding_window_view(fixed, order + 1, 0).all(-1)
            found.swapaxes(0, axis)[1 : 1 + len(held)] += (
                np.abs(np.diff(values, order, 0)) * held / 8
            )
    return found
