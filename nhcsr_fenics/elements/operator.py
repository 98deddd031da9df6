"""A problem on the cells of a grid: its operator and its load."""

import functools
import itertools
import math

import numpy as np

from ..grid.box import edge
from ..grid.cell import corners
from ..grid.null_space import NullSpace
from ..linalg.cell_matrices import CellMatrices
from ..linalg.pixel_solver import System
from ..runtime.arrays import Array, Mask
from . import integrals
from .base import Elements, Load
from .samples import SampledProblem

__all__ = ["Operator", "discretise"]


class Operator:
    """All that a solver's set-up depends on. Nothing is assembled until it is asked for.

    Attributes:
        reaction, transfer: The terms of c, and of each side's h.
        on_outline: `[piece, corner]`: the integrals of h, if there is an outline.
        active: `[*cells]`: which take part, if not all that conduct.
        null_space: Of the active clusters that are held nowhere, if there are such.
    """

    def __init__(self, samples: SampledProblem, elements: Elements) -> None:
        self.elements = elements
        self.grid = elements.grid
        self.dirichlet = samples.dirichlet_nodes(self.grid)
        self.reaction = samples.reaction
        self.transfer = samples.transfer
        self.on_outline: Array | None = samples.cut_terms and samples.cut_terms.transfer
        self.active: Mask | None = None
        self.null_space: NullSpace | None = None

    @property
    def is_singular(self) -> bool:
        return self.grid.periodic or self.null_space is not None

    @functools.cached_property
    def diffusion(self) -> CellMatrices:
        """The elements' matrices, on the active cells."""
        whole = self.elements.diffusion
        return whole if self.active is None else whole._replace(classes=whole.classes * self.active)

    @functools.cached_property
    def links(self) -> CellMatrices:
        """The same, as an outline cuts them. Their classes are not the elements'."""
        cut = self.elements.cut
        return self.diffusion if cut is None else cut.applied(self.diffusion)

    def conductivity(self) -> Array:
        """Return A on the active cells, and 0 on the others."""
        return self.elements.conductivity[self.diffusion.classes]

    @functools.cached_property
    def uptake(self) -> Array | None:
        """`[*cells]`: each cell's integral of c."""
        uptake = self.elements.integrals(self.reaction)
        return uptake if uptake is None or self.elements.cut is None else uptake.clip(min=0)

    @functools.cached_property
    def robin(self) -> Array | None:
        """A field of each node's part of h."""
        if self.elements.cut is not None and self.on_outline is not None:
            is_any = self.grid.comm.allreduce(self.on_outline.any())
            return self.elements.cut.at_nodes(self.on_outline) if is_any else None
        if not any(self.transfer):
            return None
        A = self.elements.layout.A
        return integrals.add_on_sides(self.transfer, self.grid, A, self.grid.field())

    def system(self) -> System:
        """Assemble the operator. Collective."""
        elements = self.elements
        A = elements.layout.A
        matrices, sink = elements.matrices(self)
        return System(
            matrices,
            self.dirichlet,
            elements.layout.lengths,
            math.inf if elements.is_graded or elements.cut else A.contrast * A.turning,
            sink,
            self.is_singular,
            is_anisotropic=elements.is_graded,
            proxy=functools.partial(elements.proxy, self),
            may_be_thinned=elements.may_be_thinned and self.uptake is None,
        )

    def equals(self, other: "Operator") -> bool:
        """Compare this rank's parts, value by value."""
        ours = self._contents()
        theirs = other._contents()
        alike = self.elements is other.elements and len(ours) == len(theirs)
        return alike and all(map(np.array_equal, ours, theirs))

    def _contents(self) -> list:
        contents: list = [
            *self.dirichlet.on_sides,
            self.dirichlet.inside,
            self.active,
            self.on_outline,
        ]
        contents += [self.is_singular, [len(terms) for terms in self.transfer]]
        for term in itertools.chain(self.reaction, *self.transfer):
            contents += term.contents
        return contents


def discretise(samples: SampledProblem, elements: Elements) -> tuple[Operator, Load]:
    """Put a problem on some elements. A source that has no steady state is refused. Collective."""
    operator = Operator(samples, elements)
    porous = samples.has_voids
    through = samples.through
    excess = None
    if porous and operator.grid.periodic:
        operator.active = elements.clusters.spread(elements.clusters.wraps.any(1))
    elif porous and through is not None:
        spanning = elements.clusters.touch(2 * through) & elements.clusters.touch(2 * through + 1)
        operator.active = elements.clusters.spread(spanning)
    elif porous or not (samples.is_held or operator.grid.periodic):
        excess = _balance(samples, operator)
    if through is not None and not operator.grid.periodic:
        elements.keep_matrices_only()
    return operator, elements.load(samples, operator, excess)


def _balance(samples: SampledProblem, operator: Operator) -> Array | None:
    """Find the floating clusters, and leave out the idle ones. Return their load's excess."""
    clusters = operator.elements.clusters
    held = clusters.total(_held_cells(operator)) > 0
    null_space = NullSpace.of(clusters, held, operator.elements.volumes())
    load = _cell_loads(samples, operator.elements)
    null_space.check(load)
    if samples.has_voids:
        idle = null_space.floating & (clusters.total(np.abs(load)) == 0) & (not samples.drive)
        idle[0] = True
        null_space.floating[idle] = False
        operator.active = clusters.spread(~idle)
    if not null_space.floating.any():
        return None
    operator.null_space = null_space
    return null_space.means(load)


def _held_cells(operator: Operator) -> Mask:
    """Mark the cells that have a reaction, or a corner with a Dirichlet or Robin condition."""
    grid = operator.grid
    holding = operator.dirichlet.field(grid)
    if operator.robin is not None:
        holding |= operator.robin > 0
        grid.exchange(holding)
    held = np.zeros(grid.local_cells, bool) if operator.uptake is None else operator.uptake > 0
    for corner in corners(grid.dim):
        held |= holding[grid.at(corner)]
    return held


def _cell_loads(samples: SampledProblem, elements: Elements) -> Array:
    """Add up what the source and the inflows bring each cell."""
    grid = elements.grid
    load = elements.sources(samples)
    if load is None:
        load = np.zeros(grid.local_cells)
    if elements.cut is not None:
        load += elements.cut.in_cells(samples.cut_terms.inflow.sum(1))
    for side, terms in enumerate(samples.inflow):
        if terms and grid.touches(side):
            load[edge(side)] += integrals.on_faces(terms, side, grid, samples.A).mean(-1)
    return load
