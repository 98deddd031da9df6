"""The input of the elements: a problem's data, sampled on its reference grid."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..grid.boundary import Trace
from ..grid.box import Box, edge, on_side
from ..grid.grid import DirichletNodes, Grid
from ..grid.nodal import NodalField
from ..grid.outline import Outline
from ..grid.piecewise import Piecewise
from ..grid.points import Points
from ..grid.sampling import Datum
from ..grid.variable_coefficient import Within
from ..media.image import Image
from ..runtime import threads
from ..runtime.arrays import Array, Mask, along, quotient
from ..runtime.compilation import jit
from .cut_cells import CutTerms, OnOutline


@dataclass(frozen=True, eq=False)
class SampledProblem:
    """The data of the following problem on the unit box, sampled on a grid and checked.

        -div(A grad u - G) + c u = f,    with u = g or (A grad u - G) . n + h u = q on the boundary

    The methods take any grid that `grid` refines.

    Attributes:
        A: The conductivity, as its mean on each pixel.
        box: Where the domain lies in the user's units.
        grid: The reference grid.
        pixels: The grid of the pixels.
        within: Evaluates the coefficient, or None if it is constant within each pixel.
        source, reaction: The terms of f and of c.
        drive: For each axis, the terms of that component of G. It is empty if G is zero.
        points: The point sources, which add to f.
        potential: A known part of the solution, if there is one. Then u is the rest.
        traces: For each side of the box, its Dirichlet nodes and the values g.
        inflow, transfer: For each side of the box, the terms of q and of h.
        inside: The Dirichlet nodes that this rank owns away from the sides, as flat indices into a
            field, and their values. It is None if no rank has such nodes.
        mean: The mean of u where no condition fixes its level.
        coarse: The user's coarse solution, at the corners of the box's cells.
        through: The axis of a flow through the sample, of which only the energy is wanted.
        outline, on_outline: The boundary and its data, or None if the domain is the whole box.
        cut_terms: The data on the outline, once `CellGeometry.restate` has put them on the cells.
        wants_means: Whether the cells' means of a flow `through` the sample are wanted too.
    """

    A: Image
    box: Box
    grid: Grid
    pixels: Grid
    within: Within | None
    source: Sequence[Datum]
    reaction: Sequence[Datum]
    drive: Sequence[Sequence[Datum]]
    points: Points | None
    potential: NodalField | None
    traces: Sequence[Trace]
    inflow: Sequence[Sequence[Piecewise]]
    transfer: Sequence[Sequence[Piecewise]]
    inside: tuple[NDArray, Array] | None
    mean: float
    coarse: Array | None
    through: int | None
    outline: Outline | None = None
    on_outline: OnOutline | None = None
    cut_terms: CutTerms | None = None
    wants_means: bool = False

    @property
    def offset(self) -> Array | None:
        """The values of the potential, as a field."""
        if self.potential is None:
            return None
        return self.potential.values

    @property
    def is_held(self) -> bool:
        """Whether a Dirichlet condition, a Robin condition or a reaction fixes the level of u."""
        on_sides = any(self.transfer) or any(trace.fixed.any() for trace in self.traces)
        return bool(on_sides or self.inside or self.reaction)

    @property
    def has_voids(self) -> bool:
        """Whether some cells may take no part, because A is zero or they are outside the domain."""
        return self.A.porosity < 1 or self.outline is not None

    @property
    def is_uniform(self) -> bool:
        """Whether f is a constant."""
        return self.points is None and all(term.level is not None for term in self.source)

    @property
    def is_patchy(self) -> bool:
        """Whether a Dirichlet region ends anywhere but at an edge of the box."""
        return self.inside is not None or any(trace.patchy for trace in self.traces)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether each side is closed, or has Dirichlet values that are linear on each pixel.

        A problem with G, point sources or inner Dirichlet nodes is never plain.
        """
        has_open_sides = any(self.inflow) or any(self.transfer)
        if self.is_patchy or self.drive or has_open_sides or self.points is not None:
            return False
        spread = max(np.ptp(trace.values) for trace in self.traces)
        if not spread:
            return True
        for side, trace in enumerate(self.traces):
            pixels = on_side(self.A.shape, side)
            cells = tuple(n - 1 for n in trace.values.shape)
            if trace.whole and cells > pixels:
                straight = Trace(trace.values_on(pixels), trace.fixed).values_on(cells)
                if np.abs(straight - trace.values).max() > 1e-4 * spread:
                    return False
        return True

    def dirichlet_nodes(self, grid: Grid) -> DirichletNodes:
        """Find the nodes of a grid at which u is prescribed."""
        masks = [trace.fixed_on(on_side(grid.cells, k)) for k, trace in enumerate(self.traces)]
        inside = self.inside and np.unique(self.grid.moved_to(grid, self.inside[0]))
        return DirichletNodes(tuple(masks), inside)

    def prescribe(self, u: Array, grid: Grid, defined: Mask | None = None) -> float:
        """Write the Dirichlet values into a field.

        Args:
            u: A field, which is changed in place.
            grid: The grid of u.
            defined: A field that marks the nodes that have a value. The others get a filler.

        Returns:
            The filler: the mean of the Dirichlet values on the sides, or `mean` if there are none.
        """
        sides = [
            (side, mask, self.traces[side].values_on(on_side(grid.cells, side)))
            for side, mask in enumerate(self.dirichlet_nodes(grid).on_sides)
            if mask.any()
        ]
        prescribed = np.concatenate([np.zeros(0), *(values[mask] for _, mask, values in sides)])
        filler = quotient(float(prescribed.sum()), len(prescribed), at_zero=self.mean)
        if defined is not None:
            u[grid.inner][~defined[grid.inner]] = filler
        for side, mask, values in sides:
            nodes, rows = grid.side(side)
            u.ravel()[nodes[mask[rows]]] = values[rows][mask[rows]]
        if self.inside is not None:
            nodes, first = np.unique(self.grid.moved_to(grid, self.inside[0]), return_index=True)
            u.ravel()[nodes] = self.inside[1][first]
        return filler

    def first_guess(self, grid: Grid) -> Array:
        """Return a smooth, current field that has the Dirichlet values. Collective.

        This is transfinite interpolation (Gordon and Hall, 1973). Along each axis in turn, it
        interpolates linearly what the axes before have left of the values on its two sides.
        """
        u = grid.field()
        shape = [n + 1 for n in grid.cells]
        rows = slice(grid.rows.start, grid.rows.stop + 1)
        remainders = [t.values_on(on_side(grid.cells, k)) for k, t in enumerate(self.traces)]
        for axis in reversed(range(grid.dim)):
            low = np.expand_dims(remainders[2 * axis], axis)
            rise = np.expand_dims(remainders[2 * axis + 1], axis) - low
            if not (low.any() or rise.any()):
                continue
            t = along(np.linspace(0, 1, shape[axis]), axis, grid.dim)
            low, rise, t = (np.broadcast_to(array, shape) for array in (low, rise, t))
            for side in range(2 * axis):
                at = edge(side)
                remainders[side] = remainders[side] - (low[at] + t[at] * rise[at])
            threads.map_rows(_add_blend, u[grid.covered], low[rows], t[rows], rise[rows])
        self.prescribe(u, grid)
        # On a periodic grid u jumps across the box, so its last nodes must not copy its first.
        if not grid.periodic:
            grid.exchange(u)
        return u


def inner_values(grid: Grid, u: Array) -> tuple[NDArray, Array]:
    """List the flat indices and the values of a field's nodes that are not NaN and on no side."""
    has_value = ~np.isnan(u).ravel()
    for side in range(2 * grid.dim):
        has_value[grid.side(side)[0]] = False
    return np.flatnonzero(has_value), u.ravel()[has_value]


@jit
def _add_blend(u: Array, low: Array, t: Array, rise: Array) -> None:
    """Compute u += low + t * rise, without a temporary array of the size of u."""
    for line in np.ndindex(u.shape[:-1]):
        for i in range(u.shape[-1]):
            at = (*line, i)
            u[at] += low[at] + t[at] * rise[at]
