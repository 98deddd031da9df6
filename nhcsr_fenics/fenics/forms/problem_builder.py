"""Build a `Problem` on the unit box from the terms of the user's forms.

The equation is divided by the largest conductivity, and u by its `magnitude`. A nonlinear equation
gives a linear `Problem` with u frozen, which can build itself again at the next iterate.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ...core.problem import Problem
from ...grid.box import OUTLINE
from ...grid.fields import Field, Iterate, Product, formula
from ...grid.nodal import NodalField
from ...grid.points import Points
from ...grid.probes import Probes
from ...runtime.arrays import Array
from ..functions.dof_values import DofValues
from ..functions.nodal_values import NodalValues
from .box_boundary import BoxBoundary, warn_of_jumps
from .diffusion import DiffusionPart, inexact_quadrature, split_off_potential
from .medium_reader import MediumReader
from .outline_boundary import OutlineBoundary
from .recorder import Recorder
from .regions import cell_indicator
from .residual import Equation, linearised_reaction
from .snapshot import Snapshot
from .stand_in import StandIn, identity, multiple_of
from .terms import Term, functions_in


@dataclasses.dataclass
class ProblemBuilder:
    """All that has been read of one call. Its methods are collective.

    Attributes:
        nodal: The coarse space.
        medium: Turns the parts of K into pixels.
        equation: The terms, without those whose constant factor is zero.
        stated: All terms, for a gradient by a Constant that is zero.
        parts: The parts of K.
        stand_in: The Function in K that stands for A.
        snapshot: Reads the data in the terms.
        bcs, u_h: As the user passed them.
        conditions: `[condition, *nodes]`: the Dirichlet values over `magnitude`, or NaN.
        wells: The point sources, with their rates over `magnitude`.
        rates: Their rates as the user stated them, from `traced_rates`.
        u: u_h at the coarse nodes, over `magnitude`.
        magnitude: See `magnitude_of`.
        sign: -1 if the user has negated the whole equation, and else 1.
        last_boundary: The last call's boundary on a box, by the bytes of its `u` and `conditions`.
        obstacle: Why the call has no gradient, or an empty string.
    """

    nodal: DofValues
    medium: MediumReader
    equation: Equation
    stated: Equation
    parts: list[DiffusionPart]
    stand_in: StandIn
    snapshot: Snapshot
    bcs: Sequence[fem.DirichletBC]
    conditions: Array
    wells: Points | None
    rates: list[Any]
    u_h: fem.Function
    u: Array
    magnitude: float
    sign: float
    last_boundary: dict[tuple[bytes, bytes], BoxBoundary]
    obstacle: str = ""
    _indicators: dict = dataclasses.field(default_factory=dict)

    def build(self) -> Problem:
        """Build the problem. A nonlinear one is frozen at u_h."""
        if self.u_h not in functions_in(self.equation.terms):
            return self._linear_problem(self.snapshot)
        return self._frozen_at(self.snapshot.field(self.u_h, name="u_h"))

    def _frozen_at(self, state: Field) -> Problem:
        iterate = Iterate(state) if isinstance(state, NodalField) else state
        problem = self._linear_problem(self.snapshot.frozen_at(self.u_h, iterate))
        return dataclasses.replace(problem, frozen_at=self._frozen_at)

    def _linear_problem(self, snapshot: Snapshot) -> Problem:
        nodal = self.nodal
        box = nodal.box
        (A, spread), medium, conductivity = self.medium.read(
            self.parts, self.stand_in, snapshot, self.sign, self.boundary.outline, self._probes
        )
        # These factors take a reaction coefficient and a source to the unit box, with A <= 1.
        unit = box.length**2 / conductivity
        load_unit = unit / self.magnitude
        loads, potential = split_off_potential(
            self.equation.right, self.parts, self._multiples_of_stand_in, nodal.cells.mesh
        )

        def products(terms: list[Term], unit: float, name: str, side: int | None) -> list[Product]:
            """Read those of the terms that lie in one place.

            Args:
                terms: Some terms of one kind.
                unit: The factor that takes such a term to the unit box.
                name: What messages call their form, unless it is a residual.
                side: The number of a side, or None for the volume.
            """
            if snapshot.unknown is not None:
                name = "F"
            if side not in (None, OUTLINE):
                unit /= box.size[side // 2]
            return [
                snapshot.product(term.factor * unit, [*term.fields, *indicator], name, side)
                for term in terms
                if (indicator := self.indicator(term, side)) is not None
            ]

        def reaction_and_source(side: int | None) -> tuple[list[Product], list[Product]]:
            """Read c and f in the volume, or h and q on a side."""
            masses, sources = self.linearised_reactions(snapshot, side)
            masses += [term for term in self.equation.left if not term.test]
            sources += [term for term in loads if not term.test]
            # The unknown is u - p, so c p moves to the right-hand side.
            sources += [c.applied_to(p, -factor) for c in masses for p, factor in potential.items()]
            return products(masses, unit, "a", side), products(sources, load_unit, "L", side)

        boundary = self.boundary.problem_fields(reaction_and_source)
        reaction, source = reaction_and_source(None)
        drive = []
        for axis, length in enumerate(box.size):
            terms = [term for term in loads if term.test == (box.dim - 1 - axis,)]
            drive.append(products(terms, load_unit / length, "L", None))
        known_part = [snapshot.product(s / self.magnitude, [p], "L") for p, s in potential.items()]
        wells = self.wells
        on_bricks = nodal.cells.per_brick == 1
        return Problem(
            A,
            box,
            source=source,
            reaction=reaction,
            drive=drive if any(drive) else (),
            potential=known_part,
            points=wells and wells._replace(rates=wells.rates * unit / box.size.prod()),
            conductivity=abs(conductivity),
            magnitude=self.magnitude,
            quadrature=inexact_quadrature(self.equation.left, nodal.degree, on_bricks),
            medium=medium,
            probes=self._probes,
            spread=spread,
            record=functools.partial(Recorder(self, snapshot).record, loads, potential),
            **boundary,
        )

    def indicator(self, term: Term, side: int | None) -> list[Field] | None:
        """Return the factors that restrict a term to its region, or None if it is elsewhere."""
        if term.on_boundary != (side is not None):
            return None
        key = term.region, side
        if key in self._indicators:
            return self._indicators[key]
        if side is None:
            self._indicators[key] = cell_indicator(self.nodal, term.region)
        else:
            self._indicators[key] = self.boundary.indicator(term.region, side)
        return self._indicators[key]

    def linearised_reactions(
        self, snapshot: Snapshot, side: int | None
    ) -> tuple[list[Term], list[Term]]:
        """Turn each nonlinear reaction into a mass term c w v and a source term f v."""
        size = self.magnitude * (float(np.abs(self.u).max()) or 1)
        masses = []
        sources = []
        for group in self.equation.reactions:
            if self.indicator(group[0], side) is not None:
                c, f = linearised_reaction(group, snapshot, size, self.sign, side)
                masses.append(group[0]._replace(trial=(), constants=(), fields=(c,)))
                sources.append(group[0]._replace(constants=(), fields=(f,)))
        return masses, sources

    @functools.cached_property
    def _probes(self) -> Callable[[], Probes | None]:
        """Gives sample points in the coarse cells, which are computed only if they are needed."""
        return functools.cache(functools.partial(self.nodal.probes, self.u))

    @functools.cached_property
    def finer_conditions(self) -> list[Field | None]:
        """For each Dirichlet condition, the field that `replace=` gives for its values, or None."""
        replaced = {identity(function): function for function in self.snapshot.replace}
        functions = [replaced.get(identity(bc.g)) for bc in self.bcs]
        return [None if g is None else self.snapshot.field(g) for g in functions]

    @functools.cached_property
    def boundary(self) -> BoxBoundary | OutlineBoundary:
        finer = self.finer_conditions
        if self.magnitude != 1:
            finer = [data and formula(np.divide, [data, self.magnitude]) for data in finer]
        if not isinstance(self.nodal, NodalValues):
            return OutlineBoundary(self.nodal, self.u, self.conditions, finer)
        is_coarse = np.array([data is None for data in finer], bool)
        warn_of_jumps(self.nodal, self.conditions[is_coarse], self.snapshot.warn)
        if not is_coarse.all():
            return BoxBoundary(self.nodal, self.u, self.conditions, finer)
        key = self.u.tobytes(), self.conditions.tobytes()
        if key not in self.last_boundary:
            self.last_boundary.clear()
            self.last_boundary[key] = BoxBoundary(self.nodal, self.u, self.conditions, finer)
        return self.last_boundary[key]

    @functools.cached_property
    def _multiples_of_stand_in(self) -> dict[Any, tuple[Any, float]]:
        """Map a Function in the load G . grad v to `(k, s)` if it is s times the stand-in k."""
        k, scale = self.stand_in
        functions = functions_in(term for term in self.equation.right if term.test)
        candidates = [w for w in functions if k is not None and w not in self.snapshot.replace]
        return {w: (k, s / scale) for w in candidates if (s := multiple_of(w, self.snapshot.A))}
