"""Turns a sampled problem into a linear system on some elements: an operator and a load."""

import enum
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..grid.box import edge
from ..grid.cell import corners
from ..grid.nodal import Weighted
from ..grid.null_space import NullSpace
from ..grid.piecewise import Piecewise
from ..linalg.cell_matrices import CellMatrices
from ..linalg.pixel_solver import System
from ..runtime.arrays import Array, Mask
from ..runtime.libraries import is_tensor
from .base import Load
from .corner_flows import corner_values
from .geometry import CellGeometry
from .integrals import add_on_sides, on_faces
from .samples import SampledProblem

_FAR_BETTER = 4
"""The ratio of the mean A around a node to a cell's A from which the cell is a poor conductor."""


class MassRule(enum.Enum):
    """How condensed elements integrate c u.

    A time step has c u on the left, and c times the old state on the right. Both must be integrated
    by one rule, or every step would smooth the state, however short it is.
    """

    MEANS = enum.auto()
    """Through each cell's mean of u, as any source is. u may overshoot within a thin layer."""
    LUMPED = enum.auto()
    """At the corners, which keeps u within its bounds. The sources are constant on each pixel."""
    NODAL = enum.auto()
    """The same, where a source is a Q1 function. That is then taken at the corners too."""


def _mass(samples: SampledProblem, is_monotone: bool) -> MassRule:
    if not (is_monotone and samples.reaction):
        return MassRule.MEANS
    if any(isinstance(term, Weighted) for term in samples.source):
        return MassRule.NODAL
    if all(isinstance(term, Piecewise) and term.k == 1 for term in samples.source):
        return MassRule.LUMPED
    return MassRule.MEANS


class Operator:
    """The left-hand side of a problem, which is all that the set-up of a solver depends on.

    Nothing is assembled until it is asked for. The first access to a property may be collective.

    Attributes:
        geometry, elements, grid: The cells, their elements, and the grid of the unknowns.
        dirichlet: The nodes at which u is prescribed.
        reaction: The terms of c.
        mass: How the reaction is integrated.
        transfer: For each side of the box, the terms of the Robin coefficient h.
        on_outline: `[piece, corner]`: the integrals of h, or None if there is no outline.
        active: `[*cells]`: the cells that take part in the solve, or None if all conductors do.
        null_space: The active clusters on which nothing fixes the level of u, if there are any.
    """

    def __init__(self, samples: SampledProblem, geometry: CellGeometry) -> None:
        self.geometry = geometry
        self.elements = geometry.elements
        self.grid = geometry.grid
        self.dirichlet = samples.dirichlet_nodes(self.grid)
        self.reaction = samples.reaction
        self.mass = _mass(samples, self.elements.is_monotone)
        self.transfer = samples.transfer
        self.on_outline = None if samples.cut_terms is None else samples.cut_terms.transfer
        self.active: Mask | None = None
        self.null_space: NullSpace | None = None

    @property
    def is_singular(self) -> bool:
        """Whether the matrix has a null space."""
        return self.grid.periodic or self.null_space is not None

    @functools.cached_property
    def diffusion(self) -> CellMatrices:
        """The elements' matrices, with the inactive cells moved to class 0."""
        whole = self.elements.diffusion
        if self.active is None:
            return whole
        return whole._replace(classes=whole.classes * self.active)

    @functools.cached_property
    def links(self) -> CellMatrices:
        """`diffusion` as the outline cuts it. Its classes do not index the elements' tables."""
        cut = self.geometry.cut
        if cut is None:
            return self.diffusion
        return cut.applied(self.diffusion)

    def conductivity(self) -> Array:
        """Return `[*cells]`: A on the active cells, and 0 on the others."""
        return self.elements.conductivity[self.diffusion.classes]

    @functools.cached_property
    def uptake(self) -> Array | None:
        """`[*cells]`: the integral of c over each cell, or None if there is no reaction."""
        uptake = self.geometry.integrals(self.reaction)
        if uptake is None or self.geometry.cut is None:
            return uptake
        return uptake.clip(min=0)  # A cut cell reaches outside the domain, where c may be negative.

    @functools.cached_property
    def without_interior(self) -> Mask | bool:
        """`[*cells]` or False: the cells that store all of u at their corners, with no bubble.

        A cell beside a far better conductor keeps its interior, which would otherwise follow that
        conductor at once. A cell that is partly solid is no such case.
        """
        if self.mass is not MassRule.NODAL or self.uptake is None:
            return False
        if self.elements.layout.A.has_part_solids:
            return self.uptake > 0
        A = self.conductivity()
        at_nodes = self.grid.assemble(A)
        self.grid.exchange(at_nodes)
        best = corner_values(self.grid, at_nodes).max(-1) / 2**self.grid.dim
        return (self.uptake > 0) & (best < _FAR_BETTER * A)

    @functools.cached_property
    def robin(self) -> Array | None:
        """The lumped Robin term as a field of diagonal entries, or None if h is zero."""
        if self.geometry.cut is not None and self.on_outline is not None:
            on_any_rank = self.grid.comm.allreduce(self.on_outline.any())
            if not on_any_rank:
                return None
            return self.geometry.cut.at_nodes(self.on_outline)
        if not any(self.transfer):
            return None
        return add_on_sides(self.transfer, self.grid, self.elements.layout.A, self.grid.field())

    def system_of(self, matrices: CellMatrices, sink: Array | None) -> System:
        """Describe for a solver the matrix made of these cell matrices and the diagonal `sink`."""
        layout = self.elements.layout
        is_graded = self.geometry.graded is not None
        # Thin parts and slivers of cut cells give the links a contrast that the image lacks.
        is_irregular = is_graded or self.geometry.cut is not None
        contrast = math.inf if is_irregular else layout.A.contrast * layout.A.turning
        system = System(matrices, self.dirichlet, layout.lengths, contrast, sink, self.is_singular)
        return system._replace(is_anisotropic=is_graded)

    def equals(self, other: "Operator") -> bool:
        """Tell whether two operators have the same elements and the same values on this rank."""
        ours = self._contents()
        theirs = other._contents()
        is_alike = self.elements is other.elements and len(ours) == len(theirs)
        return is_alike and all(map(_are_equal, ours, theirs))

    def _contents(self) -> list:
        """List the arrays and numbers that define the operator, apart from its elements."""
        contents = [*self.dirichlet.on_sides, self.dirichlet.inside, self.active, self.on_outline]
        terms = itertools.chain(self.reaction, *self.transfer)
        of_terms = [part for term in terms for part in term.contents]
        counts = list(map(len, self.transfer))
        return [*contents, self.is_singular, self.mass.value, *counts, *of_terms]


def _are_equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if is_tensor(first):
        return is_tensor(second) and first.equal(second)
    return np.array_equal(first, second)


def discretise(
    samples: SampledProblem,
    geometry: CellGeometry,
    reuse: Callable[[Operator], Operator] = lambda operator: operator,
) -> tuple[Operator, Load]:
    """Build the operator and the load of a problem. Collective.

    Args:
        samples: The problem, as `geometry.restate` returns it.
        geometry: The cells, with their elements.
        reuse: May exchange the operator for an equal one, whose tables are computed already.

    Raises:
        ValueError: If the sources in a floating cluster have no steady state.
    """
    operator = Operator(samples, geometry)
    axis = samples.through
    excess = None
    if geometry.grid.periodic:
        if samples.has_voids:  # Only a cluster that wraps around the box can carry a flow.
            operator.active = geometry.clusters.spread(geometry.clusters.wraps.any(1))
    elif axis is not None:
        if samples.has_voids:
            spanning = geometry.clusters.touch(2 * axis) & geometry.clusters.touch(2 * axis + 1)
            operator.active = geometry.clusters.spread(spanning)
        if not samples.wants_means:
            geometry.forget_clusters()
    elif samples.has_voids or not samples.is_held:
        excess = _balance_floating_clusters(samples, operator)
    operator = reuse(operator)
    return operator, geometry.elements.load(samples, operator, excess)


def _balance_floating_clusters(samples: SampledProblem, operator: Operator) -> Array | None:
    """Set the operator's null space, and deactivate the floating clusters that nothing drives.

    Returns:
        `[*cells]`: what to subtract from the load so that it sums to zero over each floating
        cluster, or None if no such cluster stays active.
    """
    held = _held_cells(operator)
    conducts = operator.elements.diffusion.classes > 0
    if not operator.grid.comm.allreduce((conducts & ~held).any()):  # As in a time step.
        operator.active = conducts if samples.has_voids else None
        return None
    clusters = operator.geometry.clusters
    is_held = clusters.total(held) > 0
    null_space = NullSpace.of(clusters, is_held, operator.geometry.volumes())
    load = _cell_loads(samples, operator.geometry)
    null_space.check(load)
    if samples.has_voids:
        is_idle = null_space.floating & (clusters.total(np.abs(load)) == 0) & (not samples.drive)
        is_idle[0] = True  # Cluster 0 is that of the cells that do not conduct.
        null_space.floating[is_idle] = False
        operator.active = clusters.spread(~is_idle)
    if not null_space.floating.any():
        return None
    operator.null_space = null_space
    return null_space.means(load)


def _held_cells(operator: Operator) -> Mask:
    """Mark the cells that have a reaction, or a corner with a Dirichlet or Robin condition."""
    grid = operator.grid
    held_nodes = operator.dirichlet.field(grid)
    if operator.robin is not None:
        held_nodes |= operator.robin > 0
        grid.exchange(held_nodes)
    held = np.zeros(grid.local_cells, bool)
    if operator.uptake is not None:
        held |= operator.uptake > 0
    for corner in corners(grid.dim):
        held |= held_nodes[grid.at(corner)]
    return held


def _cell_loads(samples: SampledProblem, geometry: CellGeometry) -> Array:
    """Return `[*cells]`: the flow that the sources and the boundary data q bring into each cell."""
    grid = geometry.grid
    load = geometry.sources(samples)
    if load is None:
        load = np.zeros(grid.local_cells)
    if geometry.cut and samples.cut_terms:
        load += geometry.cut.in_cells(samples.cut_terms.inflow.sum(1))
    for side, terms in enumerate(samples.inflow):
        if terms and grid.touches(side):
            load[edge(side)] += on_faces(terms, side, grid, samples.A).mean(-1)
    return load
