"""A problem's samples in the coordinates in which graded cells are equal."""

import copy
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
from ..runtime.arrays import Array, along, strides
from .samples import SampledProblem

__all__ = ["graded_samples"]


def graded_samples(
    samples: SampledProblem, cells: Grid, gradings: Sequence[Grading]
) -> SampledProblem:
    """Restate samples for a grid whose cells are each cut by the gradings. Collective.

    Every integral keeps its value, so the data take up the parts' widths.
    """
    fine = samples.grid
    grid = cells.divided(grading.parts for grading in gradings)
    r = np.floor_divide(fine.cells, cells.cells).tolist()
    densities = [grading.densities(n) for grading, n in zip(gradings, r, strict=True)]
    nodes = [grading.nodes(n) for grading, n in zip(gradings, cells.cells, strict=True)]
    in_fine_cells = [at * n for at, n in zip(nodes, r, strict=True)]

    def inside(terms: Sequence[Datum], factor: Array | float = 1.0) -> list[Datum]:
        found = [_gauss_values(term, fine) for term in terms if term.level != 0]
        if not found:
            return []
        values = cellwise(densities, functools.reduce(np.add, found))
        return [Piecewise.of_rows(grid, values * factor)]

    def on_a_side(side: int, terms: Sequence[Piecewise]) -> Sequence[Piecewise]:
        matrices = [_lumped(*pair) for pair in zip(gradings, densities, strict=True)]
        del matrices[side // 2]
        values = [term.projected(on_side(fine.cells, side), 2) for term in terms]
        return [Piecewise(cellwise(matrices, each), 2) for each in values]

    def trace_on(side: int, trace: Trace) -> Trace:
        at = [x for axis, x in enumerate(in_fine_cells) if axis != side // 2]
        fixed = between(trace.fixed_on(on_side(fine.cells, side)).astype(float), at) == 1
        corners = tuple(slice(None, None, n) for n in on_side(_counts(gradings), side))
        fixed[corners] |= trace.fixed_on(on_side(cells.cells, side))
        return Trace(between(trace.values_on(on_side(fine.cells, side)), at), fixed)

    graded = copy.copy(samples)
    graded.grid = grid
    graded.potential = None
    graded.source = inside(samples.source)
    graded.reaction = inside(samples.reaction)
    graded.drive = []
    for axis, terms in enumerate(samples.drive):
        widths = np.tile(gradings[axis].widths * gradings[axis].parts, cells.local_cells[axis])
        graded.drive.append(inside(terms, 1 / along(widths, axis, grid.dim)))
    graded.inflow = [on_a_side(*each) for each in enumerate(samples.inflow)]
    graded.transfer = [on_a_side(*each) for each in enumerate(samples.transfer)]
    graded.traces = [trace_on(*each) for each in enumerate(samples.traces)]
    if samples.points is not None:
        each = zip(samples.points.x.T, nodes, strict=True)
        x = [np.interp(x * at[-1], at, np.linspace(0, 1, len(at))) for x, at in each]
        graded.points = samples.points._replace(x=np.transpose(x))
    if samples.inside is not None:
        graded.inside = _inner_nodes(samples, cells, grid, in_fine_cells)
    return graded


def _counts(gradings: Sequence[Grading]) -> tuple[int, ...]:
    return tuple(grading.parts for grading in gradings)


def _gauss_values(term: Datum, grid: Grid) -> Array:
    """Take two values along each axis of this rank's cells, with a solution's own means."""
    values = term.projected(grid.cells, 2, grid.rows)
    if isinstance(term, Weighted) and term.field.means is not None:
        means = term.projected(grid.cells, 1, grid.rows)
        lack = means - cellwise([np.full((1, 2), 0.5)] * grid.dim, values)
        values += cellwise([np.ones((2, 1))] * grid.dim, lack)
    return values


def _lumped(grading: Grading, densities: Array) -> Array:
    """Extend `densities` to Gauss values whose load goes to each part's nodes as it is owned."""
    tilt = np.sqrt(12) * (grading.upper[:, None] - 0.5) * [-1, 1]
    return ((1 + tilt)[..., None] * densities[:, None]).reshape(2 * grading.parts, -1)


def _inner_nodes(
    samples: SampledProblem, cells: Grid, grid: Grid, at: list[Array]
) -> tuple[NDArray, Array]:
    """Find the Dirichlet nodes inside the domain, and their values."""
    fine = samples.grid
    values = fine.field()
    samples.prescribe(values, fine)
    fine.exchange(values)
    own = [at[0][grid.strips.nodes] - fine.rows.start, *at[1:]]
    is_fixed = samples.dirichlet_nodes(fine).field(fine).astype(float)
    u = np.full(grid.padded, np.nan)
    spanned = between(is_fixed[fine.covered], own) == 1
    u[grid.inner][spanned] = between(values[fine.covered], own)[spanned]
    # A region that is thinner than a part keeps the nodes that it has on the uncut cells.
    assert samples.inside is not None
    nodes, given = samples.inside
    before = np.transpose(np.unravel_index(fine.moved_to(cells, nodes), cells.padded)) - 1
    kept = (before * np.floor_divide(grid.cells, cells.cells) + 1) @ strides(grid.padded)
    kept, first = np.unique(kept, return_index=True)
    u.ravel()[kept] = given[first]
    for side in range(2 * grid.dim):
        u.ravel()[grid.side(side)[0]] = np.nan
    found = np.flatnonzero(~np.isnan(u))
    return found, u.ravel()[found]
