"""Read from u_h the problem that it solves: the source, and the condition on each side.

Any u_h solves the equation with some source. So a problem counts as verified only if a few
constants, or what the user passed, explain all of u_h. Any other problem gets one warning, which
lists the *doubts* that were collected on the way.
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
from ..forms.arguments import CallArguments, magnitude_of, read_points
from ..forms.box_boundary import dirichlet_masks, inner_conditions, warn_of_jumps
from ..forms.expressions import Expr
from ..forms.form_check import assembled_load
from ..forms.recording import recorded_without_forms
from ..forms.snapshot import Data, Snapshot, call
from ..forms.stand_in import misoriented
from ..functions.origins import function_data
from .assemblies import Assemblies, rule_points
from .assembly_search import FEWEST_CELLS, SOLVER_NOISE, Fit, find_assembly
from .coarse_loads import Assembly, CoarseLoad, CoarseLoads, interior
from .sides import inferred_sides, is_affine
from .source_recovery import looks_like_reaction

_PASS_FORMS = "Pass the forms that u_h was solved with as a= and L=, with bcs="


class InferringReader:
    """Reads problems on one coarse space and one medium, with no forms. Collective.

    In its methods, u is u_h on the lattice of nodes, and `expected` is the load of the source
    over the vertices, or None while the source is not known.

    Args:
        V: The space of u_h, which must be on a box in equal cells.
        A: The medium.
        bcs: The Dirichlet conditions, or None if they are to be inferred too.
        fine_cells: The number of the result's cells along each axis. A Function f is checked
            against u_h as finely as these resolve it.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        A: Image,
        bcs: Sequence[fem.DirichletBC] | None,
        fine_cells: tuple[int, ...],
    ) -> None:
        self._loads = CoarseLoads.of(V)
        self._nodal = self._loads.nodal
        self._A = A
        self._relative = A.relative()
        self._bcs = bcs
        self._fine_box = self._nodal.box._replace(cells=fine_cells)
        self._assemblies = self._assemblies_of(A)
        # u_h may have been solved without the call's wells, or with their load.
        self._well_loads: list[Array | float] = [0.0]

    @functools.cached_property
    def _is_layered(self) -> list[bool]:
        """For each axis, whether A is constant along it."""
        return [self._A.layered(axis) for axis in range(self._A.ndim)]

    @functools.cached_property
    def _area(self) -> Array:
        """The load of f = 1, which acts only where A conducts."""
        if self._A.porosity == 1:
            return self._loads.area
        conducting = self._nodal.cells.project(self._A.conducting(), 2)
        return self._loads.of_source(Assembly(conducting, 4))

    def read(self, arguments: CallArguments) -> Problem:
        """Read the problem that u_h solves, given what the user says about it."""
        nodal = self._nodal
        u_h = arguments.u_h
        as_solved = nodal.values(u_h)
        magnitude = magnitude_of(as_solved)
        as_solved /= magnitude
        if arguments.L is not None or any(arguments.replace):
            raise TypeError("L= and replace= need a=, the bilinear form that u_h was solved with")
        doubts: list[str] = []
        u, dirichlet = self._apply_bcs(as_solved, magnitude, doubts)

        unit = nodal.box.length**2 / self._A.largest / magnitude
        wells = read_points(nodal.cells, self._A, arguments.point_sources, unit)
        self._well_loads = [0.0]
        if wells:
            self._well_loads.append(self._loads.of_lattice(nodal.point_load(wells)))
        has_stated_sides = dirichlet is not None or function_data(u_h).is_fixed_on_all_sides
        if wells is not None and not has_stated_sides and not np.ptp(u):
            doubts.append(
                "u_h is constant, so it does not show through which sides the wells' flow leaves"
            )
        snapshot = Snapshot(nodal.comm, self._A, nodal.box)
        source, fit, expected = self._source(u_h, as_solved, arguments.f, snapshot, unit)
        if fit is None:
            sides = self._sides_without_fit(u, dirichlet, expected, doubts)
        else:
            if expected is None or not self._explains(expected, fit):
                expected = self._load_of_recovered_source(fit, u, expected, doubts)
            sides, unexplained = inferred_sides(
                nodal, self._A, self._is_layered, u, dirichlet, fit, expected, doubts
            )
            if not doubts and unexplained > self._allowance(expected, fit):
                doubts.append("u_h has a flux through its sides that is neither zero nor constant")
        if not any(side.trace.fixed.any() for side in sides):
            raise ValueError(
                f"u is prescribed nowhere on the boundary, as far as u_h shows. {_PASS_FORMS}."
            )
        if doubts:
            causes = ", and ".join(doubts[:3])
            warn(AmbiguousInputWarning, f"the result may be far off: {causes}. {_PASS_FORMS}.")
        return Problem(
            self._relative,
            nodal.box,
            sides,
            [source],
            points=wells,
            coarse=nodal.at_vertices(as_solved),
            conductivity=self._A.largest,
            magnitude=magnitude,
            record=lambda _: recorded_without_forms(snapshot, nodal, self._bcs or (), arguments),
        )

    def _apply_bcs(
        self, u: Array, magnitude: float, doubts: list[str]
    ) -> tuple[Array, list[Mask] | None]:
        """Return u with the exact values of `bcs=`, and their `dirichlet_masks`, if there are bcs.

        The exact values are free of the coarse solver's noise.
        """
        nodal = self._nodal
        if self._bcs is None:
            return u, None
        conditions = nodal.conditions(self._bcs) / magnitude
        fixed, prescribed = nodal.prescribed(conditions)
        # In a mesh that is one cell thick, a condition can cross the domain with no inner node.
        is_thin = min(nodal.box.cells) == 1
        no_finer = [None] * len(conditions)
        if interior(fixed).any() or (is_thin and inner_conditions(nodal, conditions, no_finer)):
            raise ValueError(
                f"bcs prescribe u inside the domain, which needs the forms. {_PASS_FORMS}."
            )
        warn_of_jumps(nodal, conditions, warn)
        if np.abs(prescribed - u)[fixed].max(initial=0) > 1e-3 * np.ptp(u) + 1e-6 * np.abs(u).max():
            doubts.append(
                "u_h does not have the boundary values of bcs=, and those of u_h are used"
            )
        else:
            u = np.where(fixed, prescribed, u)
        return u, dirichlet_masks(nodal, conditions)

    def _source(
        self, u_h: fem.Function, u: Array, f: Data | None, snapshot: Snapshot, unit: float
    ) -> tuple[Product | Piecewise, Fit | None, Array | None]:
        """Read the source from `f=`, or else recover it from u.

        Returns:
            The source. K u_h, or None if no assembly explains it. The load of `f=`, if it is given.
        """
        if f is None:
            fit = self._best_fit(self._assemblies, u, None)
            # Where A has zeros, only a constant source can be recovered.
            if fit is None or ((recovered := fit.source()).level is None and self._A.porosity < 1):
                cause = self._why_unexplained(u, None)
                raise ValueError(f"{cause}. {_PASS_FORMS}, or the source as f=.")
            return recovered, fit, None
        source = snapshot.source(f).scaled(unit)
        for expected in self._possible_loads(u_h.function_space, f, source, unit):
            fit = self._best_fit(self._assemblies, u, expected)
            if fit is None or self._explains(expected, fit):
                break
        return source, fit, expected

    def _allowance(self, expected: Array, fit: Fit) -> float:
        """Bound the load that rounding, a solver's tolerance and a source's quadrature may leave.

        A term that hardly shows on the coarse mesh can dominate inside an insulator. So the bound
        is lower at a high contrast.
        """
        quadrature = 1e-3 * fit.load.size(interior(expected - fit.constant * self._area))
        rounding = max(1e-9, 300 * float(np.finfo(self._nodal.element.dtype).eps))
        gain = min(max(1, self._A.contrast / 300), 30)
        return min(5 * SOLVER_NOISE / gain, 5 * fit.noise()) + quadrature / gain + rounding

    def _explains(self, expected: Array, fit: Fit) -> bool:
        """Tell whether the load of a source is K u_h at the inner vertices."""
        return fit.gap(expected) <= self._allowance(expected, fit)

    def _assemblies_of(self, A: Image) -> Assemblies:
        return Assemblies(self._nodal.cells, self._nodal.degree, A.relative(FLOOR))

    def _best_fit(self, assemblies: Assemblies, u: Array, expected: Array | None) -> Fit | None:
        """Search the assemblies, both with the load of any wells and without it."""
        fits = []
        for wells in self._well_loads:

            def load_under(assembly: Assembly, wells: Array | float = wells) -> CoarseLoad:
                load = self._loads.of_solution(assembly, u, self._area)
                return load._replace(net=load.net - wells)

            if fit := find_assembly(load_under, assemblies, expected, self._A.is_uniform):
                fits.append(fit)
        if expected is None:
            return min(fits, key=lambda fit: fit.misfit, default=None)
        return min(fits, key=lambda fit: fit.gap(expected), default=None)

    def _possible_loads(
        self, V: fem.FunctionSpace, f: Data, source: Product | Piecewise, unit: float
    ) -> Iterator[Array]:
        """Yield the loads that the user's quadrature may have made of f, likeliest first."""
        nodal = self._nodal
        box = nodal.box
        pixels = Grid.even(nodal.comm, self._A.shape)
        samples = sampled(source, self._A, pixels, self._fine_box)
        if samples.level is not None:
            yield samples.level * self._area
            return
        if isinstance(f, Expr) and set(ufl.domain.extract_domains(f)) == {V.mesh.ufl_domain()}:
            load = assembled_load(f * ufl.TestFunction(V) * ufl.dx, nodal)
            yield self._loads.of_lattice(load) * unit / box.size.prod()
        if nodal.cells.per_brick == 1 or isinstance(f, Expr):
            yield coarse_load(samples, self._A, pixels, box.cells)
        elif callable(f):
            x = box.low + rule_points(nodal.cells, 6) * box.spacing
            with raise_collectively(nodal.comm):
                values = call(f, list(np.moveaxis(x, -1, 0))[::-1], "f")[0]
            yield self._loads.of_source(Assembly(unit * values, 6))
        else:
            assert isinstance(samples, Piecewise) and not isinstance(samples.values, Rows)
            yield self._loads.of_source(Assembly(nodal.cells.project(samples.values, 2), 4))

    def _load_of_recovered_source(
        self, fit: Fit, u: Array, load_of_f: Array | None, doubts: list[str]
    ) -> Array:
        """Return the source's load if the user gave no f that explains u_h, and note any doubt.

        That is the load of the recovered source, unless that of f is within 30% of K u_h.
        """
        source = fit.source()
        if source.level is None:
            load = source.load(self._nodal.box.cells)
        else:
            load = self._area * source.level
        if looks_like_reaction(fit.load.averages, self._nodal.at_vertices(u)):
            doubts.append(
                "u_h seems to solve an equation with a reaction or time-step term c u, which is "
                "taken for a source"
            )
        elif load_of_f is not None:
            doubts.append(
                "f= is not the source that u_h was solved with, or its equation has other terms"
            )
        elif source.level is None or not self._explains(load, fit):
            doubts.append(
                "u_h has a source that varies, or other terms, which can only be guessed roughly "
                "(for a source alone, pass f=)"
            )
        if load_of_f is not None and fit.gap(load_of_f) < 0.3 * fit.load.size(interior(load_of_f)):
            return load_of_f
        return load

    def _why_unexplained(self, u: Array, expected: Array | None) -> str:
        """Name the likely cause if no assembly of A explains u_h."""
        counts = self._nodal.box.cells
        if min(counts) < FEWEST_CELLS:
            cells = "x".join(map(str, counts[::-1]))
            return f"a mesh of {cells} cells is too coarse to read the problem from u_h"
        for name, other in misoriented(self._A):
            fit = self._best_fit(self._assemblies_of(other), u, expected)
            # On a few vertices, a wrong A can look like a smooth source by chance.
            if fit and (fit.noise() if fit.load.averages.size > 30 else fit.misfit) < SOLVER_NOISE:
                return f"A is transposed or flipped: u_h was solved with {name}"
        return (
            "no ordinary assembly of A (exact, cell means, midpoint or Gauss samples) explains "
            "u_h. Its equation may have other terms, a rough source or another medium, or its "
            "solve did not converge"
        )

    def _sides_without_fit(
        self, u: Array, dirichlet: Sequence[Mask] | None, expected: Array | None, doubts: list[str]
    ) -> list[Side]:
        """Guess the sides where K u_h is not known, so that no flux through them can be seen."""
        traces = self._nodal.on_sides(u)
        affine = all(is_affine(trace, 1e-7 * np.ptp(u)) for trace in traces)
        if dirichlet is None:
            if not affine:
                raise ValueError(
                    f"{self._why_unexplained(u, expected)}. {_PASS_FORMS}. With f=, its closed "
                    "sides need bcs= too."
                )
            dirichlet = [np.ones(trace.shape, bool) for trace in traces]
            if np.ptp(u):
                doubts.append("without bcs=, u is taken to be prescribed on every side")
        # If the mesh has no inner vertex, u_h cannot contradict f.
        if min(self._nodal.box.cells) > 1 or not affine:
            doubts.append(self._why_unexplained(u, expected))
            if not all(fixed.all() for fixed in dirichlet):
                doubts.append("sides outside bcs= are taken to have no flux")
        pairs = zip(traces, dirichlet, strict=True)
        return [Side(Trace(trace, fixed, self._nodal.degree)) for trace, fixed in pairs]
