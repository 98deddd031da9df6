"""From the terms of one call's forms to a `Problem`, with any nonlinear ones frozen at a state."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ...core.problem import Problem
from ...grid.box import OUTLINE
from ...grid.fields import Field, Iterate, Product, formula
from ...grid.nodal import NodalField
from ...grid.points import Points
from ...grid.probes import Probes
from ...media.image import Image
from ...runtime.arrays import Array
from ..functions.dof_values import DofValues
from ..functions.nodal_values import NodalValues
from .box_boundary import BoxBoundary, finer_data
from .diffusion import Diffusion, potential, rough_quadrature
from .medium_reader import MediumReader, StandIn
from .outline_boundary import OutlineBoundary
from .regions import Regions
from .residual import Forms, linearised
from .snapshot import Snapshot
from .stand_in import multiple_of
from .terms import Term, functions_in

__all__ = ["ProblemBuilder"]


@dataclass
class ProblemBuilder:
    """What has been read of one call. Its methods are collective.

    Attributes:
        conditions, wells, u: The Dirichlet values, the point sources and u_h, over `magnitude`.
        sign: -1 if the user has negated the whole equation.
    """

    nodal: DofValues
    regions: Regions
    medium: MediumReader
    forms: Forms
    parts: list[Diffusion]
    stand_in: StandIn
    snapshot: Snapshot
    bcs: Sequence[fem.DirichletBC]
    conditions: Array
    wells: Points | None
    u_h: fem.Function
    u: Array
    magnitude: float
    sign: float

    def at_coarse(self) -> Problem:
        """State the problem. A nonlinear one is frozen at u_h, and can be frozen anew."""
        if not any(each is self.u_h for each in functions_in(self.forms.terms)):
            return self._problem(self.snapshot)
        return self._at(self.snapshot.field(self.u_h, name="u_h"))

    def _at(self, state: Field) -> Problem:
        iterate = Iterate(state) if isinstance(state, NodalField) else state
        problem = self._problem(self.snapshot.with_state(self.u_h, iterate))
        return dataclasses.replace(problem, frozen_at=self._at)

    def _problem(self, snapshot: Snapshot) -> Problem:
        nodal = self.nodal
        box = nodal.box
        magnitude = self.magnitude
        outline = self._boundary.outline
        (A, spread), medium, conductivity = self.medium.read(
            self.parts, self.stand_in, snapshot, self.regions, self.sign, outline, self._probes
        )
        # The equation is divided so that A is at most 1.
        unit = box.length**2 / conductivity
        load_unit = unit / magnitude
        masses = [term for term in self.forms.left if not term.test]
        right, known = potential(self.forms.right, self.parts, self._multiples, nodal.cells.mesh)
        sources = [term for term in right if not term.test]

        def products(terms: list[Term], unit: float, name: str, side: int | None) -> list[Product]:
            """Read the terms that lie inside the domain, or on one side."""
            found = []
            for term in terms:
                if (where := self._where(term, side)) is not None:
                    depth = 1 if side is None or side == OUTLINE else box.size[side // 2]
                    factor = term.factor * unit / depth
                    name = name if snapshot.state is None else "F"
                    found.append(snapshot.product(factor, [*term.fields, *where], name, side))
            return found

        def reaction_and_source(side: int | None) -> tuple[list[Product], list[Product]]:
            reacting, brought = self._linearised(snapshot, side)
            reacting += masses
            brought += sources
            brought += [m.applied_to(part, -size) for m in reacting for part, size in known.items()]
            return products(reacting, unit, "a", side), products(brought, load_unit, "L", side)

        boundary = self._boundary.fields(reaction_and_source)
        reaction, source = reaction_and_source(None)
        drive = []
        for axis, length in enumerate(box.size):
            terms = [term for term in right if term.test == (box.dim - 1 - axis,)]
            drive.append(products(terms, load_unit / length, "L", None))
        wells = self.wells
        return Problem(
            A,
            box,
            source=source,
            reaction=reaction,
            drive=drive if any(drive) else (),
            potential=[
                snapshot.product(size / magnitude, [part], "L") for part, size in known.items()
            ],
            points=wells and wells._replace(rates=wells.rates * unit / box.size.prod()),
            conductivity=abs(conductivity),
            magnitude=magnitude,
            quadrature=rough_quadrature(self.forms.left, nodal.degree, nodal.cells.per_brick == 1),
            medium=medium,
            spread=spread,
            **boundary,
        )

    def _where(self, term: Term, side: int | None) -> list | None:
        """Return the factors that cut a term down to its region, or None if it is elsewhere."""
        if term.on_sides != (side is not None):
            return None
        if side is None:
            return self.regions.cells(term.region)
        return self._boundary.facets(term.region, side)

    def _linearised(self, snapshot: Snapshot, side: int | None) -> tuple[list[Term], list[Term]]:
        """Stand a mass term and a source in for each nonlinear reaction."""
        size = self.magnitude * (float(np.abs(self.u).max()) or 1)
        masses = []
        sources = []
        for group in self.forms.reactions:
            if self._where(group[0], side) is not None:
                c, f = linearised(group, snapshot, self.u_h, size, self.sign, side)
                masses.append(group[0]._replace(trial=(), constants=(), fields=(c,)))
                sources.append(group[0]._replace(constants=(), fields=(f,)))
        return masses, sources

    @functools.cached_property
    def _probes(self) -> Callable[[], Probes | None]:
        return functools.cache(functools.partial(self.nodal.probes, self.u))

    @functools.cached_property
    def _boundary(self) -> BoxBoundary | OutlineBoundary:
        finer = finer_data(self.bcs, self.snapshot.replace, self.snapshot)
        if self.magnitude != 1:
            finer = [each and formula(np.divide, [each, self.magnitude]) for each in finer]
        if isinstance(self.nodal, NodalValues):
            return BoxBoundary(self.nodal, self.u, self.conditions, finer)
        return OutlineBoundary(self.nodal, self.u, self.conditions, finer)

    @functools.cached_property
    def _multiples(self) -> dict[Any, tuple[Any, float]]:
        """The Functions in G that are multiples of the one that stands for A."""
        k, scale = self.stand_in
        A: Image = self.snapshot.A
        found = {}
        for other in functions_in([term for term in self.forms.right if term.test]):
            is_free = k is not None and other not in self.snapshot.replace
            if is_free and (multiple := multiple_of(other, A)):
                found[other] = k, multiple / scale
        return found
