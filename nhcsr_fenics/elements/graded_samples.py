"""Restates a problem's data in graded coordinates, in which the parts of graded cells are equal."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..grid.boundary import Trace
from ..grid.box import on_side
from ..grid.grading import Grading, cellwise
from ..grid.grid import Grid
from ..grid.interpolation import between
from ..grid.nodal import Weighted
from ..grid.piecewise import Piecewise
from ..grid.sampling import Datum
from ..runtime.arrays import Array, strides
from .graded_cells import GradedCells
from .samples import SampledProblem, inner_values


def graded_samples(samples: SampledProblem, graded: GradedCells) -> SampledProblem:
    """Move a problem from its reference grid to the grid of the parts. Collective.

    Every integral keeps its value, so the data take up the Jacobian of the change of coordinates.
    """
    fine = samples.grid
    gradings = graded.gradings
    equal_cells = graded.equal_grid.cells
    r = np.floor_divide(fine.cells, equal_cells).tolist()
    # For each axis: the map from a cell's Gauss values to its parts, and the positions of the
    # parts' nodes, counted in equal cells and in reference cells.
    densities = list(map(Grading.densities, gradings, r))
    nodes = list(map(Grading.nodes, gradings, equal_cells))
    fine_places = list(map(np.multiply, nodes, r))

    def in_volume(terms: Sequence[Datum], factor: Array | float = 1.0) -> list[Datum]:
        gauss_values = [_gauss_values(term, fine) for term in terms if term.level != 0]
        if not gauss_values:
            return []
        values = cellwise(densities, functools.reduce(np.add, gauss_values))
        return [Piecewise.of_rows(graded.grid, values * factor)]

    def drive_along(axis: int, terms: Sequence[Datum]) -> list[Datum]:
        """G multiplies a gradient, so it also takes up the stretch of its own axis."""
        return in_volume(terms, 1 / graded.tiled(axis, gradings[axis].widths * graded.counts[axis]))

    def on_a_side(side: int, terms: Sequence[Piecewise]) -> list[Piecewise]:
        matrices = list(map(_lumped_densities, gradings, densities))
        del matrices[side // 2]
        gauss_values = [term.projected(on_side(fine.cells, side), 2) for term in terms]
        return [Piecewise(cellwise(matrices, values), 2) for values in gauss_values]

    def trace_on(side: int, trace: Trace) -> Trace:
        places = [x for axis, x in enumerate(fine_places) if axis != side // 2]
        fixed = between(trace.fixed_on(on_side(fine.cells, side)).astype(float), places) == 1
        # A patch that is narrower than a part keeps the nodes that it has on the equal cells.
        cell_corners = tuple(slice(None, None, n) for n in on_side(graded.counts, side))
        fixed[cell_corners] |= trace.fixed_on(on_side(equal_cells, side))
        return Trace(between(trace.values_on(on_side(fine.cells, side)), places), fixed)

    points = samples.points
    if points is not None:
        by_axis = zip(points.x.T, nodes, strict=True)
        moved = [np.interp(x * at[-1], at, np.linspace(0, 1, len(at))) for x, at in by_axis]
        points = points._replace(x=np.transpose(moved))
    return dataclasses.replace(
        samples,
        grid=graded.grid,
        potential=None,
        source=in_volume(samples.source),
        reaction=in_volume(samples.reaction),
        drive=[drive_along(axis, terms) for axis, terms in enumerate(samples.drive)],
        inflow=[on_a_side(side, terms) for side, terms in enumerate(samples.inflow)],
        transfer=[on_a_side(side, terms) for side, terms in enumerate(samples.transfer)],
        traces=[trace_on(side, trace) for side, trace in enumerate(samples.traces)],
        points=points,
        inside=samples.inside and _inner_dirichlet_nodes(samples, graded, fine_places),
    )


def _gauss_values(term: Datum, grid: Grid) -> Array:
    """Take a term's Gauss values on this rank's cells.

    An earlier solution may know its cell means better than its nodal values tell. The Gauss values
    are then shifted to those means.
    """
    values = term.projected(grid.cells, 2, grid.rows)
    if isinstance(term, Weighted) and term.field.means is not None:
        means = term.projected(grid.cells, 1, grid.rows)
        defect = means - cellwise([np.full((1, 2), 0.5)] * grid.dim, values)
        values += cellwise([np.ones((2, 1))] * grid.dim, defect)
    return values


def _lumped_densities(grading: Grading, densities: Array) -> Array:
    """Extend `densities` to give two Gauss values on each part instead of its mean.

    The two are tilted so that the part's load goes to its nodes in the shares `grading.upper`.
    """
    tilt = np.sqrt(12) * (grading.upper[:, None] - 0.5) * [-1, 1]
    return ((1 + tilt)[..., None] * densities[:, None]).reshape(2 * grading.parts, -1)


def _inner_dirichlet_nodes(
    samples: SampledProblem, graded: GradedCells, fine_places: list[Array]
) -> tuple[NDArray, Array]:
    """Restate `samples.inside`: a part's node is fixed if the reference nodes around it are."""
    fine = samples.grid
    grid = graded.grid
    values = fine.field()
    samples.prescribe(values, fine)
    fine.exchange(values)
    places = [fine_places[0][grid.strips.nodes] - fine.rows.start, *fine_places[1:]]
    is_fixed = samples.dirichlet_nodes(fine).field(fine).astype(float)
    u = np.full(grid.padded, np.nan)
    is_spanned = between(is_fixed[fine.covered], places) == 1
    u[grid.inner][is_spanned] = between(values[fine.covered], places)[is_spanned]
    # A region that is thinner than a part keeps the nodes that it has on the equal cells.
    assert samples.inside is not None
    fine_nodes, prescribed = samples.inside
    equal_nodes = fine.moved_to(graded.equal_grid, fine_nodes)
    indices = np.transpose(np.unravel_index(equal_nodes, graded.equal_grid.padded)) - 1
    kept, first = np.unique((indices * graded.counts + 1) @ strides(grid.padded), return_index=True)
    u.ravel()[kept] = prescribed[first]
    return inner_values(grid, u)
