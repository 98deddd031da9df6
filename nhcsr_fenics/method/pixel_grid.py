"""The lift: a problem solved on the pixels' nodes, with the operator that a model gave them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..elements import q1_terms
from ..elements.base import Table
from ..grid.clusters import Clusters
from ..grid.grid import Grid, edge
from ..grid.parallel import fingerprint
from ..image import Image
from ..jit import jit
from ..pixel import Array, Index, Single, corners, pairs
from ..problem.equation import Problem
from ..solver.aggregation.graph_solver import NOISE
from ..solver.cell_matrices import CellMatrices
from ..solver.pixel_solver import PixelSolver, System

__all__ = ["Lifted", "Lifter"]

Tick = Callable[[], None]


class Lifted(NamedTuple):
    """`u` is a field. The others are as in a model's `Lift`, on this rank's cells."""

    u: Array
    load: Array | None
    slopes: Array | None
    active: NDArray[np.bool_] | None


class Lifter:
    """Keeps its solver for as long as the problems have the same operator. Collective.

    Args:
        slab: The lift's grid.
        reference: The grid that the problems' pins are on.
        table: From the model.
        A: The image, at most 1.
        sides: A cell's size along each array axis.
        reused: Whether many problems will be solved.

    Attributes:
        elements: The diffusion's part of the operator, on the cells that take part.
        clusters: Those of the last problem, if some could have been held nowhere.
    """

    def __init__(
        self,
        grid: Grid,
        reference: Grid,
        table: Table,
        A: Image,
        sides: tuple[float, ...],
        reused: bool,
    ) -> None:
        self.grid, self._reference, self._table, self._A = grid, reference, table, A
        self._sides, self._reused = sides, reused
        self._volume = grid.unit / math.prod(grid.cells)
        self._key: object = None
        self.solver: PixelSolver | None = None
        self.clusters: Clusters | None = None
        self.elements = CellMatrices(grid, table.kind, table.conductance)

    def __call__(self, problem: Problem, rtol: float, tick: Tick) -> Lifted:
        """The solution, to a relative energy error of about `rtol`."""
        grid, table = self.grid, self._table
        walls, pins = problem.walls(grid), self._pins(problem)
        source, c = (self._integrals(terms) for terms in (problem.source, problem.reaction))
        transfer = [side.transfer for side in problem.sides]
        sink = (
            q1_terms.add_on_sides(transfer, grid, self._A, grid.field()) if any(transfer) else None
        )
        active, floating, excess = self._survey(problem, walls, pins, source, c, sink)

        parts = [*walls, pins and pins[0], c, sink, active]
        key = rtol, self._reused and [part if part is None else fingerprint(part) for part in parts]
        if not self._reused or grid.strips.comm.allreduce(key != self._key):
            self.close()
            self._set_up(
                problem,
                System(
                    self.elements,
                    walls,
                    self._sides,
                    self._A.contrast,
                    pins and pins[0],
                    sink,
                    floating is not None,
                ),
                c,
                active,
                rtol,
            )
            self._key = key
        assert self.solver is not None

        if excess is not None:
            source = -excess if source is None else source - excess
        slopes = self._slopes(problem)
        self._load = self._nodal_load(problem, source, excess, c, slopes, active)
        u = problem.guess(grid)
        grid.prescribe(u, walls, problem.boundary(grid))
        if pins is not None:
            u.ravel()[pins[0]] = pins[1]
        if not grid.periodic:
            grid.exchange(u)
        self.solver.improve(u, self._load, tick)
        if floating is not None and not grid.periodic:
            self._level(u, floating, problem.mean)
        if c is not None and table.share is not None and table.bubble is not None:
            load = 0 if source is None else source
            source = (load - c * self._means(u, slopes)) / (1 + c * table.bubble[table.kind])
        return Lifted(u, source, slopes, active)

    def change(self, u: Array, tick: Tick) -> float:
        """Solve the last problem again from u, in place. Returns the change in energy norm."""
        assert self.solver is not None
        if not self.grid.periodic:
            self.grid.exchange(u)
        step = -u
        self.solver.improve(u, self._load, tick)
        step += u
        moved, energy = self.elements.form(step, step), self.elements.form(u, u)
        return math.sqrt(moved / max(energy, moved)) if moved > 0 else 0.0

    def refine(self, u: Array, tol: float, tick: Tick) -> None:
        """Go on from the last solution until a further solve changes it by less than `tol`."""
        if tol < NOISE or not any(self.change(u, tick) <= tol for _ in range(6)):
            raise RuntimeError(
                f"tol={tol:g} was not reached: it is below what float64 resolves on this medium"
            )

    def close(self) -> None:
        if self.solver is not None:
            self.solver.close()
        self.solver = self._key = self._load = None

    def _integrals(self, terms: list) -> Array | None:
        values = q1_terms.means(terms, self.grid)
        if values is not None:
            values *= self._volume
            if self._A.porosity < 1:
                values *= self._table.kind > 0
        return values

    def _pins(self, problem: Problem) -> tuple[NDArray[np.int64], Array] | None:
        if problem.pins is None:
            return None
        nodes, first = np.unique(
            self._reference.moved_to(self.grid, problem.pins[0]), return_index=True
        )
        return nodes, problem.pins[1][first]

    def _survey(
        self,
        problem: Problem,
        walls: tuple,
        pins: tuple | None,
        source: Array | None,
        c: Array | None,
        sink: Array | None,
    ) -> tuple[NDArray[np.bool_] | None, NDArray[np.bool_] | None, Array | None]:
        """The cells that take part, the clusters that are held nowhere, and their load's excess."""
        grid, whole = self.grid, self._A.porosity == 1
        if whole and (pins or problem.reaction or sink is not None or any(w.any() for w in walls)):
            return None, None, None
        clusters = self.clusters = self.clusters or Clusters(grid, self._table.kind > 0)
        if grid.periodic:
            kept = clusters.wraps.any(1)
            return None if whole else clusters.spread(kept), kept, None
        if problem.through is not None:
            first = 2 * (grid.dim - 1 - problem.through)
            ends = [
                clusters.total(np.array([len(grid.on_sides()[k][0])]), self._edge(k))
                for k in (first, first + 1)
            ]
            return (
                clusters.spread((ends[0] > 0) & (ends[1] > 0) & (np.arange(clusters.count) > 0)),
                None,
                None,
            )

        holding = grid.field() if sink is None else sink.copy()
        holding.ravel()[grid.pinned(walls, pins[0] if pins else None)] = 1
        grid.exchange(holding)
        held = np.zeros(grid.own_cells, bool) if c is None else c > 0
        for corner in corners(grid.dim):
            held |= holding[grid.at(corner)] > 0
        floating = clusters.total(held) == 0
        floating[0] = False

        load = np.zeros(grid.own_cells) if source is None else source.copy()
        for k, side in enumerate(problem.sides):
            if side.inflow and len(grid.on_sides()[k][0]):
                inflow = q1_terms.on_side(side.inflow, k, grid, self._A)
                rows = grid.strips.rows if k // 2 < grid.dim - 1 else None
                load[self._edge(k)] += (
                    inflow.projected(inflow.cells, 1, rows) * grid.unit / math.prod(inflow.cells)
                )
        excess = clusters.balanced(load, floating)
        idle = floating & (clusters.total(np.abs(load)) == 0) & (not (problem.drive or whole))
        idle[0] = True
        floating &= ~idle
        active = None if whole else clusters.spread(~idle)
        return (active, floating, excess) if floating.any() else (active, None, None)

    def _edge(self, side: int) -> tuple:
        return edge(side, self.grid.dim) if self.grid.own_cells[0] else ()

    def _set_up(
        self, problem: Problem, system: System, c: Array | None, active: NDArray | None, rtol: float
    ) -> None:
        grid, table, sink = self.grid, self._table, system.sink
        kind = table.kind if active is None else table.kind * active
        self.elements = elements = CellMatrices(grid, kind, table.conductance)
        if table.share is None or table.bubble is None:
            if mass := q1_terms.mass(problem, grid, self._A, active):
                cells = np.flatnonzero(mass.links.kind * (kind > 0))
                sink = mass.sink
                elements = elements.plus(
                    cells, mass.links.conductance[mass.links.kind.ravel()[cells]]
                )
        elif c is not None:
            # c acts on each cell's mean, with the cell's bubble condensed out.
            c = c / (1 + c * table.bubble[kind])
            cells, (a, b) = np.flatnonzero(kind), pairs(grid.dim).T
            share = table.share[kind.ravel()[cells]]
            elements = elements.plus(cells, -c.ravel()[cells, None] * share[:, a] * share[:, b])
            sink = self._shared(c) + (0 if sink is None else sink)
        system = system._replace(elements=elements, sink=sink)
        self.solver = PixelSolver(system, reused=self._reused, prefix="nhcsr_", rtol=rtol)

    def _slopes(self, problem: Problem) -> Array | None:
        if not problem.drive or self._table.share is None:
            return None
        grid, split = self.grid, tuple(np.divide(self.grid.cells[::-1], self._A.shape).astype(int))
        A, slopes = (
            self._A.around(split, grid.strips.rows, 0),
            np.zeros((grid.dim, *grid.own_cells)),
        )
        for axis, terms in enumerate(problem.drive):
            if (G := self._integrals(terms)) is not None:
                G *= grid.cells[-1 - axis] * self._sides[axis] ** 2
                np.divide(G, A, out=slopes[axis], where=A > 0)
        return slopes

    def _nodal_load(
        self,
        problem: Problem,
        source: Array | None,
        excess: Array | None,
        c: Array | None,
        slopes: Array | None,
        active: NDArray | None,
    ) -> Array | None:
        grid, table, inflow = self.grid, self._table, [side.inflow for side in problem.sides]
        if source is None and not problem.drive and not any(inflow):
            return None
        if table.share is None or table.bubble is None:
            b = q1_terms.load(problem, grid, self._A, active)
            return (
                b
                if excess is None
                else b - grid.shared(np.array([excess / 2**grid.dim] * 2**grid.dim))
            )
        load = np.zeros(grid.own_cells) if source is None else source
        if c is not None:
            load = (load - c * self._means(grid.field(), slopes)) / (
                1 + c * table.bubble[table.kind]
            )
        b = self._shared(load)
        if slopes is not None:
            rises, pushed = (
                np.tensordot(corners(grid.dim), slopes, 1),
                np.zeros((2**grid.dim, *grid.own_cells)),
            )
            for pair, (first, second) in enumerate(pairs(grid.dim)):
                flow = table.conductance[self.elements.kind, pair] * (rises[first] - rises[second])
                pushed[first] += flow
                pushed[second] -= flow
            b += grid.shared(pushed)
        return q1_terms.add_on_sides(inflow, grid, self._A, b)

    def _loops(self) -> tuple[NDArray, ...]:
        grid, share = self.grid, self._table.share
        assert share is not None
        return (
            self.elements.kind.reshape(-1, grid.cells[0]),
            share,
            grid.line_starts,
            grid.corner_offsets,
        )

    def _shared(self, load: Array) -> Array:
        """The field of what the cells' corners get of a load."""
        _share_out(*self._loops(), load.ravel(), (b := self.grid.field()).ravel())
        return self.grid.fold(b)

    def _means(self, u: Array, slopes: Array | None) -> Array:
        """Each cell's mean, but for its bubble."""
        _weigh(*self._loops(), u.ravel(), (means := np.zeros(self.grid.own_cells)).ravel())
        if slopes is not None and self._table.share is not None:
            lever = (self._table.share @ (corners(self.grid.dim) - 0.5))[self.elements.kind]
            means -= np.einsum("...k,k...->...", lever, slopes)
        return means

    def _level(self, u: Array, floating: NDArray[np.bool_], mean: float) -> None:
        """Shift each cluster that is held nowhere to that mean."""
        grid, clusters = self.grid, self.clusters
        assert clusters is not None
        total = sum(clusters.total(u[grid.at(corner)]) for corner in corners(grid.dim))
        shift = mean - total / 2**grid.dim / clusters.total(np.ones(1)).clip(min=1)
        shifts, counts = (
            grid.shared(np.array([clusters.spread(floating * v)] * 2**grid.dim))
            for v in (shift, 1.0)
        )
        u += shifts / counts.clip(min=1)
        grid.exchange(u)


@jit
def _share_out(
    lines: Index, share: Single, starts: NDArray, offsets: NDArray, load: Array, b: Array
) -> None:
    for line, start in enumerate(starts):
        for i, kind in enumerate(lines[line]):
            # Shares in float32 miss 1 by rounding, and a floating cluster must stay in balance.
            rest = own = load[line * lines.shape[1] + i] if kind else 0.0
            for corner in range(1, len(offsets)):
                b[np.uint64(start + i + offsets[corner])] += share[kind, corner] * own
                rest -= share[kind, corner] * own
            b[start + i] += rest


@jit
def _weigh(
    lines: Index, share: Single, starts: NDArray, offsets: NDArray, u: Array, out: Array
) -> None:
    for line, start in enumerate(starts):
        for i, kind in enumerate(lines[line]):
            total = first = u[start + i]
            for corner in range(1, len(offsets)):
                total += share[kind, corner] * (u[np.uint64(start + i + offsets[corner])] - first)
            out[line * lines.shape[1] + i] = total
