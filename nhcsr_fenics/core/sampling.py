"""Samples the data of a `Problem` on a grid, and checks their signs."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ..elements.cut_cells import OnOutline
from ..elements.samples import SampledProblem, inner_values
from ..grid.boundary import OutlineConditions
from ..grid.box import Axes, Scattered
from ..grid.fields import Product
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..grid.sampling import Datum, Sampler
from ..media.image import Image
from ..runtime.arrays import Array
from ..runtime.errors import UnsupportedTerm
from ..runtime.mpi import MPI
from .problem import Problem, Sum


def sample(problem: Problem, grid: Grid) -> SampledProblem:
    """Sample a problem on its reference grid, which must refine the pixels. Collective.

    Raises:
        UnsupportedTerm: If the reaction or a Robin coefficient is negative.
    """
    sampler = sampler_for(problem, grid)
    potential = None
    for factor, (field,), name in problem.potential:
        term = sampler.nodal(field, name)
        potential = (potential or NodalField(grid, grid.field())).plus(factor, term)

    pixels = Grid.even(grid.comm, problem.A.shape, grid.periodic)
    sides = list(enumerate(problem.sides))
    data = sampler.data([*problem.source, *problem.reaction])
    samples = SampledProblem(
        A=problem.A,
        box=problem.box,
        grid=grid,
        pixels=pixels,
        within=None if problem.medium is None else problem.medium.within(grid),
        source=data[: len(problem.source)],
        reaction=_checked_reaction(problem, data[len(problem.source) :], pixels),
        drive=list(map(sampler.data, problem.drive)),
        points=problem.points,
        potential=potential,
        traces=[side.sampled(k, sampler, potential) for k, side in sides],
        inflow=[_on_side(sampler, k, side.inflow) for k, side in sides],
        transfer=[_on_side(sampler, k, side.transfer) for k, side in sides],
        inside=_inner_dirichlet_nodes(problem, sampler, potential),
        mean=problem.mean,
        coarse=problem.coarse,
        through=problem.through,
        wants_means=problem.wants_means,
    )
    if problem.outline is not None:
        on_outline = _on_outline(problem.outline, sampler, potential)
        samples = dataclasses.replace(samples, outline=problem.outline.shape, on_outline=on_outline)
    for terms in filter(None, samples.transfer):
        _checked_maximum(grid, sum(np.asarray(term.values) for term in terms), "Robin coefficient")
    return samples


def sampler_for(problem: Problem, grid: Grid) -> Sampler:
    """Prepare to evaluate a problem's terms on a grid, wherever they are sure to be defined.

    They may be undefined where A is zero, and in pixels that are not wholly inside the domain.
    """
    A = problem.A
    if problem.outline is not None:
        A = Image((problem.outline.shape.coverage(A.shape) == 1) & (A.values > 0))
    return Sampler(A, problem.box, grid)


def _on_side(sampler: Sampler, side: int, terms: Sum) -> list[Piecewise]:
    """Sample the terms of a sum on a side, and leave out those that are zero."""
    sampled = [sampler.on_side(side, term) for term in terms]
    return [term for term in sampled if np.asarray(term.values).any()]


def _inner_dirichlet_nodes(
    problem: Problem, sampler: Sampler, potential: NodalField | None
) -> tuple[NDArray, Array] | None:
    """Find the Dirichlet nodes away from the sides, as `SampledProblem.inside` holds them."""
    if not problem.inside:
        return None
    grid = sampler.grid
    u = np.full(grid.padded, np.nan)
    for condition in problem.inside:
        condition.lay_over(sampler, u[grid.inner])
    if potential is not None:
        u -= potential.values
    nodes, values = inner_values(grid, u)
    if not grid.comm.allreduce(len(nodes)):
        return None
    return (nodes, values)


def _on_outline(data: OutlineConditions, sampler: Sampler, known: NodalField | None) -> OnOutline:
    """Bind the data on an outline to this rank, less the `known` part of the solution."""
    dirichlet = sampler.at_points(Product(1.0, [data.values], "replace"))

    def potential(points: Axes) -> Array | float:
        if known is None or not len(points[0]):
            return 0.0
        return known.at(points)

    return OnOutline(
        list(map(sampler.at_points, data.inflow)),
        list(map(sampler.at_points, data.transfer)),
        lambda points: dirichlet(points) - potential(points) if len(points[0]) else np.zeros(0),
        lambda pins: data.at_pins[pins] - potential(Scattered(data.shape.pins[pins])),
    )


def _checked_reaction(problem: Problem, terms: list[Datum], pixels: Grid) -> list[Datum]:
    """Check the sum of the sampled terms of c on this rank's rows of pixels.

    The result is empty if the sum is zero everywhere.
    """
    rows = pixels.rows
    if not terms:
        return []
    c = sum(term.projected(problem.A.shape, 1, rows) for term in terms)
    if problem.outline is not None:  # Outside the domain, c may have any sign.
        is_inside = problem.outline.shape.coverage(problem.A.shape)[rows.start : rows.stop] == 1
        c = np.where(is_inside, c, np.maximum(c, 0))
    largest = _checked_maximum(pixels, c, "reaction, as in the Helmholtz equation")
    if not largest:
        return []
    return terms


def _checked_maximum(grid: Grid, values: Array | float, name: str) -> float:
    """Return the largest value on any rank. A negative value is refused on all ranks."""
    low = grid.comm.allreduce(np.min(values, initial=0), MPI.MIN)
    high = grid.comm.allreduce(np.max(values, initial=0), MPI.MAX)
    if low < -1e-9 * high:
        raise UnsupportedTerm(f"a= has a term that is not supported: a negative {name}")
    return high
