"""Solves with the operator of an earlier solution, for a load on the nodes of its field.

A functional J of a solution's field changes by `load . du`, where the *load* is a field of the
reference grid. The diffusion operator is symmetric, so the adjoint p solves a(p, v) = load . v with
the solution's own elements, and with p = 0 wherever u is prescribed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..elements.condensed import CondensedElements
from ..elements.corner_flows import repeated
from ..elements.interiors import WindowElements
from ..elements.samples import SampledProblem
from ..grid.boundary import Side, Trace
from ..grid.box import Axes, Scattered
from ..grid.fields import Analytic, Field, formula
from ..grid.grid import Grid
from ..grid.interpolation import along_axes, spread
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..linalg.pixel_solver import Goal
from ..runtime.arrays import Array, Mask
from ..runtime.mpi import MPI
from .cell_solve import decode
from .discretisation import Cache, scheme_on_cells
from .fine_solve import solve_fine
from .nonlinear import Anderson, distance
from .plan import Plan
from .problem import Problem
from .sampling import sample
from .solution import Solution

_CHANGE = 1e-3
"""The iteration on a nonlinear problem's adjoint ends at this relative change, or at `tol`."""
_MOST_STEPS = 100
_MANY_PIXELS = 100
"""The network sees only each pixel's mean load. On n x n ragged pixels that leaves its adjoint
about 25 / n percent off, so a smaller image always continues on the reference grid."""


@dataclasses.dataclass
class FieldLoad:
    """A linear functional of the fields on one grid, such as the derivative of J by a solution.

    Attributes:
        nodal: Its weights on the nodes. Those in the upper ghost row add to the rank above.
        sources: Functions on the unit box. It takes their integrals against the cell means.
        on_outline: Points on the Dirichlet part of an outline, each set with its weights. A
            solution has its prescribed values there, whatever its field is.
    """

    nodal: NodalField
    sources: list[Piecewise] = dataclasses.field(default_factory=list)
    on_outline: list[tuple[Axes, Array]] = dataclasses.field(default_factory=list)

    @classmethod
    def zero(cls, grid: Grid) -> "FieldLoad":
        return cls(NodalField(grid, grid.field()))

    def add_at(self, solution: Solution, points: Array, weights: Array) -> None:
        """Add the functional `weights . solution.at(points)`. Collective."""
        grid = self.nodal.grid
        outline = solution.samples.outline
        if outline is None or solution.defined is None:
            return self.nodal.add_at(Scattered(points), weights)
        is_held, held_points = outline.on_held(points, 0.02 / max(grid.cells))
        self.on_outline.append((held_points, weights[is_held]))
        defined = solution.defined.astype(float)
        grid.exchange(defined)
        share = NodalField(grid, defined).at(Scattered(points))
        load = NodalField(grid, grid.field())
        load.add_at(Scattered(points), weights * ~is_held / np.where(share > 0.5, share, 1))
        self.nodal.values += load.values * defined

    def on_nodes(self) -> Array:
        """Return the weights on the owned nodes, with the sources as loads there. Collective."""
        load = self.nodal.values.copy()
        for source in self.sources:
            source.add_load(self.nodal.grid, load)
        return self.nodal.grid.fold(load)

    def of(self, field: NodalField) -> float:
        """Return this rank's part of the functional's value, for a current field on its grid."""
        value = np.vdot(self.nodal.values, field.values)
        for source in self.sources:
            cells = field.grid.merged_to(source.cells)
            means = source.projected(cells.cells, 1, cells.rows)
            value += np.vdot(means, field.mean_on(cells)) / np.prod(cells.cells)
        return float(value)


class AdjointSolver:
    """Solves with the operator of one solution. Its methods are collective.

    Args:
        solution: The solution.
        plan: Its plan.
        boundary: Its problem, of which only the Dirichlet conditions are read.
        cache: Holds the set-up, which the steps of a time loop share.
    """

    def __init__(self, solution: Solution, plan: Plan, boundary: Problem, cache: Cache) -> None:
        self._solution = solution
        self._boundary = boundary
        self._cache = cache
        self._plan = cache.begin(plan, is_resampled=False)

    def adjoint(self, load: FieldLoad) -> Solution:
        """Solve a(v, p) = load(v).

        Here a is the user's form with the sign that makes it positive, and p is in the same units.
        """
        grid = load.nodal.grid
        box = self._solution.samples.box
        nodal = load.on_nodes() if load.sources else load.nodal.values
        size = grid.comm.allreduce(max(nodal.max(), -nodal.min()), MPI.MAX) or 1.0
        sources = [source.scaled(1 / size) for source in load.sources]
        samples = dataclasses.replace(self._unloaded, source=sources)
        p = self._solve(samples, grid.fold(load.nodal.values / size))
        conductivity, _ = self._solution.units
        magnitude = size * box.length ** (2 - box.dim) / conductivity
        p.field = p.field.scaled(magnitude)
        p.units = conductivity, magnitude
        return p

    def fixed_point(self, load: FieldLoad, feedback: Callable[[Solution], Array]) -> Solution:
        """Solve a(v, p) = load(v) + feedback(p) . v, which is the adjoint of Picard's iteration.

        The last feedback is added to the load.
        """
        grid = load.nodal.grid
        goal = min(self._plan.options.tol.bound or 1, _CHANGE)
        mixer = Anderson()
        given = grid.fold(load.nodal.values)
        p = self.adjoint(load)
        for _ in range(_MOST_STEPS):
            load.nodal = mixer.mixed(load.nodal, NodalField(grid, given + feedback(p)))
            last, p = p, self.adjoint(load)
            if distance(last.field, p.field, by_slopes=False) <= goal:
                return p
        raise RuntimeError(
            "the iteration for the adjoint of F= does not converge, so there is no gradient: take "
            "a shorter time step, or a milder nonlinearity"
        )

    def by_dirichlet(self, changes: Sequence[Field | float], load: FieldLoad) -> float:
        """Return this rank's part of a load's value, for a change of each Dirichlet condition."""
        samples = self._prescribing(changes)
        field = self._solve(samples, samples.grid.field()).field
        samples.grid.exchange(field.values)
        change = load.of(field)
        for points, weights in load.on_outline:
            assert samples.on_outline is not None
            change += float(weights @ samples.on_outline.values(points))
        return change

    @functools.cached_property
    def _unloaded(self) -> SampledProblem:
        return self._prescribing(())

    def _prescribing(self, values: Sequence[Field | float]) -> SampledProblem:
        """Return the solution's problem with no load, and with these Dirichlet values or with 0."""
        samples = self._solution.samples
        fixed = sample(_with_values(self._boundary, values), samples.grid)
        on_outline = fixed.on_outline
        if on_outline is not None and samples.on_outline is not None:
            on_outline = on_outline._replace(transfer=samples.on_outline.transfer)
        return dataclasses.replace(
            fixed,
            within=samples.within,
            reaction=samples.reaction,
            transfer=samples.transfer,
            on_outline=on_outline,
        )

    def _solve(self, samples: SampledProblem, load: Array) -> Solution:
        """Solve a problem with the solution's operator and a further load, in scaled units."""
        plan = self._plan
        cache = self._cache
        grid = samples.grid
        if plan.family.starts_fine_solve:
            source: Any = _NodalSource(grid, self._balanced(load))
            samples = dataclasses.replace(samples, source=[source])
            is_dense = 2 * grid.comm.allreduce(np.count_nonzero(load)) > grid.nodes
            can_stand = is_dense and min(samples.A.shape) >= _MANY_PIXELS
            p, _ = solve_fine(samples, plan, cache, can_stand=can_stand)
            if p.operator.null_space is not None:
                p.operator.null_space.level(p.unknowns, 0.0)
            return p
        operator = self._solution.operator
        solver = cache.with_solver(operator, scheme_on_cells(plan, cache.stages)).solver
        on_corners, in_cells = self._on_cells(load)
        samples = dataclasses.replace(samples, source=[*samples.source, *in_cells])
        seen = operator.geometry.restate(samples)
        of_data = operator.elements.load(seen, operator, None)
        b = on_corners * operator.grid.unit
        if of_data.nodal is not None:
            b += of_data.nodal
        u = seen.first_guess(operator.grid)
        solver.solve(u, self._balanced(b), Goal(plan.options.tol.rtol, plan.options.tol.bound))
        if operator.null_space is not None:
            operator.null_space.level(u, 0.0)
        p = Solution(samples, seen, operator, of_data, u, NodalField(operator.grid, u))
        decode(p, cache.stages)
        return p

    def _on_cells(self, load: Array) -> tuple[Array, list[Piecewise]]:
        """Transpose `decode`, as far as it is the same in every cell.

        Inside a cell the field interpolates the corners. In a learned element, a quadratic bulge
        adds what the cell's mean of u has beyond that of its corners.

        Returns:
            A field of loads on the operator's grid, and the source that loads the cells' means.
        """
        operator = self._solution.operator
        fine = self._solution.samples.grid
        grid = operator.grid
        places = []
        for axis, count in enumerate(fine.cells):
            nodes = operator.geometry.positions(axis)
            places.append(
                np.interp(np.linspace(0, 1, count + 1), nodes, range(len(nodes))).round(9)
            )
        places[0] = places[0][fine.strips.nodes] - grid.rows.start
        on_corners = grid.field()
        on_corners[grid.covered] = spread(load[fine.inner], places, on_corners[grid.covered].shape)
        grid.fold(on_corners)
        r = operator.elements.layout.r
        if not isinstance(operator.elements, WindowElements) or max(r) == 1:
            return on_corners, []
        # A node on a face has the mean of its cells' values, weighted by A.
        A = operator.conductivity()
        shared = load / fine.assemble(repeated(A, r)).clip(min=1e-300)
        fine.exchange(shared)
        in_cells = np.zeros(A.shape)
        for axis in range(grid.dim):
            matrices = [_cell_sums(n, r[k], k == axis) for k, n in enumerate(grid.local_cells)]
            in_cells += A * along_axes(matrices, shared[fine.covered]) / grid.dim
        on_corners -= grid.assemble(in_cells / 2**grid.dim)
        return on_corners, [Piecewise.of_rows(grid, in_cells * np.prod(grid.cells))]

    def _balanced(self, b: Array) -> Array:
        """Take from a load on the operator's grid its mean in each cluster that floats.

        The solution's mean there is held fixed, so that part of the load changes nothing.
        """
        operator = self._solution.operator
        if operator.null_space is None:
            return b
        grid = operator.grid
        conducts = operator.diffusion.classes > 0
        excess = operator.null_space.means(_shared_out(grid, b, conducts))
        return b - grid.assemble(excess / 2**grid.dim)


def diffusion_load(p: Solution) -> FieldLoad:
    """Return the functional w -> (k grad w, grad p), as condensed elements have it. Collective.

    It is the flow into the elements at their corners, and their net source on their means.
    """
    operator = p.operator
    grid = operator.grid
    elements = operator.elements
    assert isinstance(elements, CondensedElements)
    box = p.samples.box
    unit = np.prod(p.units) * box.length ** (box.dim - 2) / grid.unit
    source = elements.net_source(operator, p.load, p.unknowns)
    shares = elements.weights[operator.diffusion.classes] * source[..., None]
    flows = grid.assemble(np.moveaxis(operator.links.inflows(p.unknowns) - shares, -1, 0))
    nodes = [operator.geometry.positions(axis) for axis in range(grid.dim)]
    load = FieldLoad.zero(p.field.grid)
    load.nodal.add_at([nodes[0][grid.strips.nodes], *nodes[1:]], unit * flows[grid.inner])
    density = Piecewise.of_rows(grid, unit * np.prod(grid.cells) * source)
    load.sources.append(Piecewise.of_rows(p.grid, density.projected(p.grid.cells, 1, p.grid.rows)))
    return load


class _NodalSource(NamedTuple):
    """A source whose load on a grid is given. It has the methods that a `Piecewise` source has."""

    grid: Grid
    load: Array
    level: None = None

    def add_load(self, grid: Grid, b: Array) -> None:
        b += self.load

    def projected(self, cells: tuple[int, ...], k: int, rows: range) -> Array:
        """Return the means on a coarser grid, whose cells take equal shares of the nodes' loads."""
        grid = self.grid
        load = self.load.copy()
        for side in range(2 * grid.dim):  # A node on a side has half as many cells.
            load.ravel()[grid.side(side)[0]] *= 2
        grid.exchange(load)
        counts = grid.merged_to(cells).local_cells
        splits = np.floor_divide(grid.cells, cells)
        matrices = [_cell_sums(n, r) / 2 for n, r in zip(counts, splits, strict=True)]
        return along_axes(matrices, load[grid.covered]) * np.prod(cells)


def _shared_out(grid: Grid, b: Array, conducts: Mask) -> Array:
    """Return `[*cells]`: the nodes' loads, shared equally among the conductors around each."""
    shares = b / grid.assemble(conducts).clip(min=1)
    grid.exchange(shares)
    matrices = [_cell_sums(n, 1) for n in grid.local_cells]
    return along_axes(matrices, shares[grid.covered]) * conducts


def _cell_sums(count: int, r: int, has_bulge: bool = False) -> scipy.sparse.csr_array:
    """Return the matrix that sums both ends of the r parts of each cell along one axis.

    Args:
        count: The number of cells.
        r: The number of parts of a cell.
        has_bulge: Whether to weigh the nodes by the parabola whose mean over the cell is 1.
    """
    t = np.linspace(0, 1, r + 1)
    weights = np.where((t > 0) & (t < 1), 2.0, 1.0)
    if has_bulge:
        weights *= 6 * t * (1 - t)
    columns = np.add.outer(r * np.arange(count), np.arange(r + 1)).ravel()
    starts = (r + 1) * np.arange(count + 1)
    return scipy.sparse.csr_array(
        (np.tile(weights, count), columns, starts), (count, count * r + 1)
    )


def _with_values(problem: Problem, values: Sequence[Field | float]) -> Problem:
    """State only a problem's Dirichlet conditions, with new values for each or else with 0."""

    def field(number: int) -> Field:
        value = values[number] if values else 0.0
        return value if isinstance(value, Field) else Piecewise.constant(value, problem.box.dim)

    sides = []
    for side in problem.sides:
        trace = Trace(np.zeros((2,) * side.trace.fixed.ndim), side.trace.fixed)
        numbered = zip(side.conditions, side.numbers, strict=True)
        sides.append(Side(trace, [(nodes, field(k)) for (nodes, _), k in numbered if values]))
    inside = [dataclasses.replace(inner, finer=field(inner.number)) for inner in problem.inside]
    outline = problem.outline
    if outline is not None:
        on_facets: Field = Piecewise.constant(0.0, problem.box.dim)
        for number in range(len(values)):
            is_chosen = np.equal(outline.numbers, number)
            where = Analytic(lambda points, is_chosen=is_chosen: is_chosen[points.facets])  # type: ignore
            on_facets = formula(np.where, [where, field(number), on_facets])
        # A pin has the value of its coarse node, which no finer data replace.
        at_pins = np.array([getattr(field(k), "level", None) or 0.0 for k in outline.pin_numbers])
        outline = dataclasses.replace(
            outline, inflow=(), transfer=(), values=on_facets, at_pins=at_pins
        )
    return Problem(problem.A, problem.box, sides, inside=inside, outline=outline)
