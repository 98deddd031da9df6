"""A problem's data on its reference grid, from which those on any coarser grid follow."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.errors import UnsupportedTerm
from ..core.problem import Problem, Sum
from ..grid.boundary import OutlineConditions, Trace
from ..grid.box import Axes, Scattered, edge, on_side
from ..grid.fields import Product
from ..grid.grid import DirichletNodes, Grid
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..grid.sampling import Sampler
from ..media.image import Image
from ..runtime import threads
from ..runtime.arrays import Array, Mask, along
from ..runtime.compilation import jit
from ..runtime.mpi import MPI

__all__ = ["OnOutline", "SampledProblem"]


class OnOutline(NamedTuple):
    """`OutlineConditions`, which a rank can evaluate at points in its own cells.

    The Dirichlet values are less the potential, and `at_pins` takes the pins' numbers.
    """

    inflow: list[Callable[[Axes], Array]]
    transfer: list[Callable[[Axes], Array]]
    values: Callable[[Axes], Array]
    at_pins: Callable[[NDArray], Array]


class SampledProblem:
    """What a `Problem` holds, sampled and checked. Its methods take any grid that this one divides.

    Attributes:
        pixels: The grid of the pixels.
        traces, inflow, transfer: By side.
        within: The coefficient, if it varies within pixels.
        outline, on_outline: The domain's boundary and its data, unless the domain is the box.
        cut_terms: Those data on the cells, once elements have seen them.
        inside: The owned Dirichlet nodes inside the domain and their values, if any rank has some.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.outline = None if problem.outline is None else problem.outline.shape
        sampler = Sampler(_surely_inside(problem), problem.box, grid)
        self.box = problem.box
        self.points = problem.points
        self.mean = problem.mean
        self.coarse = problem.coarse
        self.through = problem.through
        self.A = problem.A
        self.grid = grid
        self.pixels = Grid.even(grid.comm, problem.A.shape, grid.periodic)
        self.within = None if problem.medium is None else problem.medium.within(grid)
        self.source = [sampler.datum(term) for term in problem.source]
        self.reaction = [sampler.datum(term) for term in problem.reaction]
        self.drive = [[sampler.datum(term) for term in terms] for terms in problem.drive]

        self.potential: NodalField | None = None
        for factor, (field,), name in problem.potential:
            part = sampler.nodal(field, name)
            self.potential = (self.potential or NodalField(grid, grid.field())).plus(factor, part)

        sides = list(enumerate(problem.sides))
        self.traces = [side.sampled(k, sampler, self.potential) for k, side in sides]
        self.inflow = [_on_side(sampler, k, side.inflow) for k, side in sides]
        self.transfer = [_on_side(sampler, k, side.transfer) for k, side in sides]
        self.inside = self._inside(problem, sampler) if problem.inside else None
        self.on_outline: OnOutline | None = None
        if problem.outline is not None:
            self.on_outline = self._on_outline(problem.outline, sampler)
        self.cut_terms: Any = None
        self._check_signs()

    @property
    def offset(self) -> Array | None:
        """The potential's field."""
        return None if self.potential is None else self.potential.values

    @property
    def is_held(self) -> bool:
        """Whether anything fixes the level of u."""
        on_sides = any(self.transfer) or any(trace.fixed.any() for trace in self.traces)
        return bool(on_sides or self.inside or self.reaction)

    @property
    def has_voids(self) -> bool:
        """Whether some cells may take no part: zero pixels, or those outside the domain."""
        return self.A.porosity < 1 or self.outline is not None

    @property
    def is_uniform(self) -> bool:
        """Whether f is a constant."""
        return self.points is None and all(term.level is not None for term in self.source)

    @property
    def is_patchy(self) -> bool:
        """Whether a Dirichlet region ends anywhere but at an edge of the domain."""
        return self.inside is not None or any(trace.patchy for trace in self.traces)

    def dirichlet_nodes(self, grid: Grid) -> DirichletNodes:
        masks = [trace.fixed_on(on_side(grid.cells, k)) for k, trace in enumerate(self.traces)]
        inside = self.inside and np.unique(self.grid.moved_to(grid, self.inside[0]))
        return DirichletNodes(tuple(masks), inside)

    def prescribe(self, u: Array, grid: Grid, defined: Mask | None = None) -> float:
        """Set a field's Dirichlet nodes. Return what those not `defined` get: the sides' mean."""
        masks = self.dirichlet_nodes(grid).on_sides
        sides = list(zip(masks, self._boundary(grid), strict=True))
        given = np.concatenate([values[mask] for mask, values in sides])
        mean = float(given.mean()) if len(given) else self.mean
        if defined is not None:
            u[grid.inner][~defined[grid.inner]] = mean
        for k, (mask, values) in enumerate(sides):
            nodes, rows = grid.side(k)
            u.ravel()[nodes[mask[rows]]] = values[rows][mask[rows]]
        if self.inside is not None:
            nodes, first = np.unique(self.grid.moved_to(grid, self.inside[0]), return_index=True)
            u.ravel()[nodes] = self.inside[1][first]
        return mean

    def first_guess(self, grid: Grid) -> Array:
        """Blend the sides' values smoothly into a current field that has the Dirichlet values."""
        u = grid.field()
        shape = [n + 1 for n in grid.cells]
        own = slice(grid.rows.start, grid.rows.stop + 1)
        rests = self._boundary(grid)
        # Transfinite interpolation: each axis takes what those before have left of its two sides.
        for axis in reversed(range(grid.dim)):
            low = np.expand_dims(rests[2 * axis], axis)
            rise = np.expand_dims(rests[2 * axis + 1], axis) - low
            if not (low.any() or rise.any()):
                continue
            t = along(np.linspace(0, 1, shape[axis]), axis, grid.dim)
            low, rise, t = (np.broadcast_to(each, shape) for each in (low, rise, t))
            for side in range(2 * axis):
                at = edge(side)
                rests[side] = rests[side] - (low[at] + t[at] * rise[at])
            threads.map_rows(_add_blend, u[grid.covered], low[own], t[own], rise[own])
        self.prescribe(u, grid)
        # A periodic u jumps, so its last nodes are no copies of its first.
        if not grid.periodic:
            grid.exchange(u)
        return u

    def is_plain(self) -> bool:
        """Tell whether each side is closed, or has values that do not bend within a pixel."""
        on_sides = any(self.inflow) or any(self.transfer)
        if self.is_patchy or self.drive or on_sides or self.points is not None:
            return False
        spread = max(np.ptp(trace.values) for trace in self.traces)
        for k, trace in enumerate(self.traces):
            pixels = on_side(self.A.shape, k)
            cells = tuple(n - 1 for n in trace.values.shape)
            if trace.whole and cells > pixels:
                straight = Trace(trace.values_on(pixels), trace.fixed).values_on(cells)
                if np.abs(straight - trace.values).max() > 1e-4 * spread:
                    return False
        return True

    def _inside(self, problem: Problem, sampler: Sampler) -> tuple[NDArray, Array] | None:
        u = np.full(self.grid.padded, np.nan)
        for condition in problem.inside:
            condition.lay_over(sampler, u[self.grid.inner])
        for side in range(2 * self.grid.dim):
            u.ravel()[self.grid.side(side)[0]] = np.nan
        nodes = np.flatnonzero(~np.isnan(u))
        if not self.grid.comm.allreduce(len(nodes)):
            return None
        if self.potential is not None:
            u -= self.potential.values
        return nodes, u.ravel()[nodes]

    def _on_outline(self, stated: OutlineConditions, sampler: Sampler) -> OnOutline:
        given = sampler.at_points(Product(1.0, [stated.values], "replace"))
        potential = self.potential

        def known(points: Axes) -> Array | float:
            return 0.0 if potential is None or not len(points[0]) else potential.at(points)

        return OnOutline(
            [sampler.at_points(term) for term in stated.inflow],
            [sampler.at_points(term) for term in stated.transfer],
            lambda points: given(points) - known(points) if len(points[0]) else np.zeros(0),
            lambda pins: stated.at_pins[pins] - known(Scattered(stated.shape.pins[pins])),
        )

    def _boundary(self, grid: Grid) -> list[Array]:
        return [trace.values_on(on_side(grid.cells, k)) for k, trace in enumerate(self.traces)]

    def _check_signs(self) -> None:
        if self.reaction:
            c = sum(term.projected(self.A.shape, 1, self.pixels.rows) for term in self.reaction)
            if self.outline is not None:  # Outside, it may be anything.
                rows = self.pixels.rows
                is_inside = self.outline.coverage(self.A.shape)[rows.start : rows.stop] == 1
                c = np.where(is_inside, c, np.maximum(c, 0))
            if not self._largest(c, "reaction, as in the Helmholtz equation"):
                self.reaction = []
        for terms in filter(None, self.transfer):
            self._largest(sum(np.asarray(term.values) for term in terms), "Robin coefficient")

    def _largest(self, values: Array | float, name: str) -> float:
        low = self.grid.comm.allreduce(np.min(values, initial=0), MPI.MIN)
        high = self.grid.comm.allreduce(np.max(values, initial=0), MPI.MAX)
        if low < -1e-9 * high:
            raise UnsupportedTerm(f"a= has a term that is not supported: a negative {name}")
        return high


def _surely_inside(problem: Problem) -> Image:
    """Return an image that is zero wherever a problem's data may be undefined."""
    if problem.outline is None:
        return problem.A
    is_inside = problem.outline.shape.coverage(problem.A.shape) == 1
    return Image(is_inside & (problem.A.values > 0))


def _on_side(sampler: Sampler, side: int, terms: Sum) -> Sequence[Piecewise]:
    found = [sampler.on_side(side, term) for term in terms]
    return [each for each in found if np.asarray(each.values).any()]


@jit
def _add_blend(u: Array, low: Array, t: Array, rise: Array) -> None:
    for line in np.ndindex(u.shape[:-1]):
        for i in range(u.shape[-1]):
            at = (*line, i)
            u[at] += low[at] + t[at] * rise[at]
