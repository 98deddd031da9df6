"""Read from u_h the problem that it solves: the source, and the condition on each side.

Any u_h solves some equation with some source. So a problem is *verified* only if a few constants,
or what the user passed, explain all of u_h. Any other gets one warning.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ...core.problem import Problem
from ...grid.boundary import Side, Trace
from ...grid.fields import Product
from ...grid.grid import Grid
from ...grid.piecewise import Piecewise, Rows
from ...media.image import FLOOR, Image
from ...runtime.arrays import Array, Mask
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ...runtime.parallel import raise_collectively
from ..coarse_solve import coarse_load, sampled
from ..forms.arguments import CallArguments, magnitude_of
from ..forms.box_boundary import doubt_jumps, inner_conditions, spans
from ..forms.expressions import Expr
from ..forms.form_check import assembled_load
from ..forms.point_sources import read_points
from ..forms.snapshot import Data, Snapshot
from ..forms.snapshot import call as evaluated
from ..forms.stand_in import turned
from ..functions.coefficient import project
from ..functions.nodal_values import NodalValues
from ..functions.origins import function_data
from .assemblies import Assemblies, rule_points
from .assembly_search import FEWEST_CELLS, NOISE, Fit, find_assembly
from .boundary_conditions import is_affine
from .coarse_loads import Assembly, CoarseLoad, CoarseLoads, inner
from .sides import inferred_sides
from .source_recovery import falls_with

__all__ = ["InferringReader"]

_FORMS = "Pass the forms that u_h was solved with as a= and L=, with bcs="


def _cross(nodal: NodalValues, conditions: Array) -> bool:
    """Tell whether a condition joins two sides through a mesh that is one cell thick."""
    return min(nodal.box.cells) == 1 and bool(
        inner_conditions(nodal, conditions, [None] * len(conditions))
    )


class InferringReader:
    """Reads problems on one coarse space and medium. Collective.

    Args:
        fine: The result's cells. A Function f is checked against u_h as finely as those resolve it.
    """

    def __init__(
        self, V: fem.FunctionSpace, A: Image, bcs: Sequence[fem.DirichletBC] | None, fine: tuple
    ) -> None:
        self._loads = CoarseLoads.of(V)
        self._nodal = self._loads.nodal
        self._A = A
        self._relative = A.relative()
        self._bcs = bcs
        self._fine = self._nodal.box._replace(cells=fine)
        self._assemblies = self._assemblies_of(A)
        self._wells: Array | None = None

    @functools.cached_property
    def _layered(self) -> list[bool]:
        """Whether A is constant along each axis."""
        return [self._A.layered(axis) for axis in range(self._A.ndim)]

    @functools.cached_property
    def _area(self) -> Array:
        """The load of f = 1."""
        if self._A.porosity == 1:
            return self._loads.area
        conducting = project(self._nodal.cells, self._A.conducting(), 2)
        return self._loads.of_samples(Assembly(conducting, 4))

    def read(self, call: CallArguments) -> Problem:
        """Read the problem that u_h solves, given what the user says of it."""
        nodal = self._nodal
        box = nodal.box
        u_h, f, L, replace, point_sources = call
        u = nodal.values(u_h)
        magnitude = magnitude_of(u)
        u = given = u / magnitude
        if L is not None or any(replace):
            raise TypeError("L= and replace= need a=, the bilinear form that u_h was solved with")
        doubts: list[str] = []
        known = None
        if self._bcs is not None:
            conditions = nodal.conditions(self._bcs) / magnitude
            fixed, values = nodal.prescribed(conditions)
            if inner(fixed).any() or _cross(nodal, conditions):
                raise ValueError(
                    f"bcs prescribe u inside the domain, which needs the forms. {_FORMS}."
                )
            known = spans(nodal, conditions)
            doubt_jumps(nodal, conditions, [None] * len(conditions))
            misfit = np.abs(values - u)[fixed].max(initial=0)
            if misfit > 1e-3 * np.ptp(u) + 1e-6 * np.abs(u).max():
                doubts.append("u_h does not have the boundary values of bcs=, and its own are used")
            else:
                u = np.where(fixed, values, u)  # Free of the coarse solver's noise.

        unit = box.length**2 / self._A.largest / magnitude
        points = read_points(nodal.cells, self._A, point_sources, unit)
        self._wells = None if points is None else self._loads.of_lattice(nodal.point_load(points))
        is_stated = known is not None or function_data(u_h).is_fixed_on_all_sides
        if points is not None and not is_stated and not np.ptp(u):
            doubts.append("u_h is constant, so does not show on which sides the wells' flow leaves")
        source, fit, expected = self._source(u_h, given, f, unit)
        if fit is None:
            sides = self._sides_without_load(u, known, expected, doubts)
        else:
            if expected is None or not self._fits(fit, expected):
                expected = self._doubted_load(fit, u, expected, doubts)
            sides, rest = inferred_sides(
                nodal, self._A, self._layered, u, known, fit, expected, doubts
            )
            if not doubts and rest > self._allowance(fit, expected):
                doubts.append("u_h has a flux through its sides that is neither zero nor constant")
        if not any(side.trace.fixed.any() for side in sides):
            raise ValueError(
                f"u is prescribed nowhere on the boundary, as far as u_h shows. {_FORMS}."
            )
        if doubts:
            warn(
                AmbiguousInputWarning,
                f"the result may be far off: {', and '.join(doubts[:3])}. {_FORMS}.",
            )
        return Problem(
            self._relative,
            box,
            sides,
            [source],
            points=points,
            coarse=nodal.at_vertices(given),
            conductivity=self._A.largest,
            magnitude=magnitude,
        )

    def _source(
        self, u_h: fem.Function, u: Array, f: Data | None, unit: float
    ) -> tuple[Product | Piecewise, Fit | None, Array | None]:
        """Return the source, the load of u_h if an assembly explains it, and the load of f."""
        if f is None:
            fit = self._fit(self._assemblies, u, None)
            if fit is None or ((found := fit.source()).level is None and self._A.porosity < 1):
                raise ValueError(f"{self._unexplained(u, None)}. {_FORMS}, or the source as f=.")
            return found, fit, None
        box = self._nodal.box
        source = Snapshot(self._nodal.comm, self._A, box).source(f).scaled(unit)
        for expected in self._loads_of(u_h.function_space, f, source, unit):
            fit = self._fit(self._assemblies, u, expected)
            if fit is None or self._fits(fit, expected):
                break
        return source, fit, expected

    def _allowance(self, fit: Fit, expected: Array) -> float:
        """Bound what rounding, a solver's tolerance and a source's quadrature leave of a load.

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
        inside = None if expected is None else inner(expected)
        uniform = self._A.is_uniform
        fits = []
        # u_h may have been solved with the point sources or without them.
        for wells in (0.0,) if self._wells is None else (0.0, self._wells):

            def loads(assembly: Assembly, wells: Array | float = wells) -> CoarseLoad:
                load = self._loads(assembly, u, self._area)
                return load._replace(net=load.net - wells)

            if fit := find_assembly(loads, assemblies, inside, uniform):
                fits.append(fit)
        return min(
            fits, key=lambda fit: fit.misfit if inside is None else fit.gap(inside), default=None
        )

    def _loads_of(
        self, V: fem.FunctionSpace, f: Data, source: Product | Piecewise, unit: float
    ) -> Iterator[Array]:
        """Yield the loads that the user's f can have had on the vertices, likeliest first."""
        nodal = self._nodal
        box = nodal.box
        pixels = Grid.even(nodal.comm, self._A.shape)
        datum = sampled(source, self._A, pixels, self._fine)
        if datum.level is not None:
            yield datum.level * self._area
            return
        if isinstance(f, Expr) and set(ufl.domain.extract_domains(f)) == {V.mesh.ufl_domain()}:
            load = assembled_load(f * ufl.TestFunction(V) * ufl.dx, nodal)
            yield self._loads.of_lattice(load) * unit / box.size.prod()
        if nodal.cells.per_brick == 1 or isinstance(f, Expr):
            yield coarse_load(datum, self._A, pixels, box.cells)
        elif callable(f):
            x = box.low + rule_points(nodal.cells, 6) * box.spacing
            with raise_collectively(nodal.comm):
                values = evaluated(f, list(np.moveaxis(x, -1, 0))[::-1], "f")[0]
            yield self._loads.of_samples(Assembly(unit * values, 6))
        else:
            assert isinstance(datum, Piecewise) and not isinstance(datum.values, Rows)
            yield self._loads.of_samples(Assembly(project(nodal.cells, datum.values, 2), 4))

    def _doubted_load(self, fit: Fit, u: Array, given: Array | None, doubts: list[str]) -> Array:
        """Return the source's load where the user gave none that fits, and note any doubt."""
        found = fit.source()
        load = (
            found.load(self._nodal.box.cells) if found.level is None else self._area * found.level
        )
        if falls_with(fit.load.averages, self._nodal.at_vertices(u)):
            doubts.append(
                "u_h seems to solve an equation with a reaction or time-step term c u, which is "
                "taken for a source"
            )
        elif given is not None:
            doubts.append(
                "f= is not the source that u_h was solved with, or its equation has other terms"
            )
        elif found.level is None or not self._fits(fit, load):
            doubts.append(
                "u_h has a source that varies, or other terms, of which it holds only a rough "
                "picture (for a source alone, pass f=)"
            )
        if given is not None and fit.gap(inner(given)) < 0.3 * fit.load.size(inner(given)):
            return given
        return load

    def _unexplained(self, u: Array, expected: Array | None) -> str:
        counts = self._nodal.box.cells
        if min(counts) < FEWEST_CELLS:
            cells = "x".join(map(str, counts[::-1]))
            return f"a mesh of {cells} cells is too coarse to read the problem from u_h"
        for name, other in () if self._A.anisotropy else turned(self._A):
            fit = self._fit(self._assemblies_of(other), u, expected)
            # On a few vertices, a wrong A can look like a smooth source by chance.
            if fit and (fit.noise() if fit.load.averages.size > 30 else fit.misfit) < NOISE:
                return f"A is transposed or flipped: u_h was solved with {name}"
        return (
            "no ordinary assembly of A (exact, cell means, midpoint or Gauss samples) explains u_h "
            "with a smooth or piecewise constant source: its equation has other terms or another "
            "medium, or its solve did not converge"
        )

    def _sides_without_load(
        self, u: Array, known: Sequence[Mask] | None, expected: Array | None, doubts: list[str]
    ) -> list[Side]:
        traces = self._nodal.on_sides(u)
        affine = all(is_affine(trace, 1e-7 * np.ptp(u)) for trace in traces)
        if known is None:
            if not affine:
                raise ValueError(
                    f"{self._unexplained(u, expected)}. {_FORMS}. With f=, its closed sides need "
                    "bcs= too."
                )
            known = [np.ones(trace.shape, bool) for trace in traces]
            if np.ptp(u):
                doubts.append("without bcs=, u is taken to be prescribed on every side")
        # With no vertex inside, u_h has nothing to contradict f with.
        if min(self._nodal.box.cells) > 1 or not affine:
            doubts.append(self._unexplained(u, expected))
            if not all(fixed.all() for fixed in known):
                doubts.append("sides outside bcs= are taken to have no flux")
        return [Side(Trace(*pair, self._nodal.degree)) for pair in zip(traces, known, strict=True)]
