"""The tape of a solve on the pixel grid.

The residual is a sum of terms, each the integral of a coefficient times (a slope of) u times (a
slope of) p. The derivative by a variable has the coefficient's derivative in its place. Its values
at quadrature points are summed for a Constant, added up in the pixels for an image, and spread to
the nodes for a result.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ...core.adjoint import AdjointSolver, FieldLoad
from ...core.discretisation import Cache
from ...core.gradients import check_differentiable, residual_gradient
from ...core.problem import Problem
from ...core.solution import Solution
from ...core.solve import Answer
from ...grid.box import OUTLINE, Axes, Scattered
from ...grid.fields import Field, Interpolant, Iterate
from ...grid.grid import Grid
from ...grid.interpolation import spread
from ...grid.nodal import NodalField
from ...grid.piecewise import Piecewise, gauss_points
from ...grid.sampling import Sampler
from ...media.image import blocks
from ...runtime.arrays import Array
from ...runtime.parallel import raise_collectively
from ..forms.expressions import product
from ..forms.recording import RecordedTerm
from ..forms.sources import ConstantSource, ImageSource, ResultSource, Variable
from ..meshes.spaces import box_of, by_rows
from ..results.output import GridPoints
from .tape import Tape
from .totals import Totals

_PIXELS = -2
"""The place of the terms that are integrated by one point in each pixel."""


class GridLoad(FieldLoad):
    """A load on a solution of the pixel grid, which can be given on the dofs of any space."""

    def add(self, by_dof: fem.Function, pieces: Any = None) -> None:
        """Add the functional `by_dof . (the solution, interpolated)`, by its owned dofs."""
        V = by_dof.function_space
        grid = self._solution.field.grid
        has_our_nodes = box_of(V) == self._solution.samples.box._replace(cells=grid.cells)
        if has_our_nodes and grid.has_same_partition(Grid.even(grid.comm, grid.cells)):
            self.nodal[grid.inner] += by_rows(by_dof)
            return
        (dofs,) = np.nonzero(by_dof.x.array[: V.dofmap.index_map.size_local])
        self.add_points(V.tabulate_dof_coordinates()[dofs], by_dof.x.array[dofs])

    def add_points(self, x: Array, weights: Array) -> None:
        """Add the functional `weights . u(x)`, for any of the user's points `[point, xyz]`."""
        points = GridPoints(x, self._solution.samples.box)
        self.add_at(*points.sent_with(self._solution.field.grid, weights))

    def add_field(self, load: NodalField, solution: Solution) -> None:
        """Add a load on the nodes of a later solution, which has read this one."""
        grid = load.grid
        ours = self._solution.field.grid
        if grid.cells == ours.cells and grid.has_same_partition(ours):
            self.nodal += load.values
            return
        weights = grid.fold(load.values)[grid.inner]
        nodes = np.argwhere(weights) + np.eye(grid.dim, dtype=int)[0] * grid.rows.start
        x = solution.samples.box.coordinates(Scattered(nodes / grid.cells))
        self.add_points(np.transpose(x), weights[weights != 0])


class _Integrand(NamedTuple):
    """The derivative of one term by one variable, as a product of fields that are bound."""

    variable: Variable
    factors: list[Any]


class GridTape(Tape):
    """The residual of a solve on the pixel grid, as formulas that hold nothing of DOLFINx."""

    def __init__(self, answer: Answer) -> None:
        problem = answer.problem
        assert problem.record is not None
        super().__init__(answer.plan.options.comm, problem.record(answer.solution.field))
        self._plan = answer.plan
        sides = [
            dataclasses.replace(side, inflow=(), transfer=())
            for side in self._call.sides or problem.sides
        ]
        self._boundary = Problem(
            answer.plan.A, problem.box, sides, inside=problem.inside, outline=problem.outline
        )

    def check(self) -> None:
        check_differentiable(self._plan)
        super().check()

    def no_load(self, solution: Solution) -> GridLoad:
        return GridLoad(solution)

    def pull_back(self, solution: Solution, totals: Totals, cache: Cache) -> None:
        terms = self._call.terms
        # The elements and the outline evaluate the operator's terms again.
        self._check_callables(term.coefficient for term in terms if term.trial is not None)
        variables = self._variables(term.coefficient for term in terms)
        of_unknown = [variable for variable in variables if variable.source is None]
        wanted = [variable for variable in variables if totals.wants(variable.source)]
        grid = solution.field.grid
        load = totals.loads[solution]
        nodal = grid.fold(load.nodal)
        solver = AdjointSolver(solution, self._plan, self._boundary, cache)

        def feedback(p: Solution) -> Array:
            parts = self._derivatives(solution, p, of_unknown).values()
            return grid.fold(functools.reduce(np.add, parts, grid.field()))

        if of_unknown:
            p, nodal = solver.fixed_point(nodal, feedback)
        else:
            p = solver.adjoint(nodal)
        for variable, values in self._derivatives(solution, p, wanted).items():
            source = variable.source
            if isinstance(source, ResultSource):
                earlier = totals.loads[source.solution()]
                earlier.add_field(NodalField(grid, source.factor * values), solution)
            else:
                totals.add(variable, values)
        for variable, changes in self._dirichlet_changes(totals):
            totals.add(variable, solver.by_dirichlet(changes, nodal, load))
        box = solution.samples.box
        for x, variable in self._wanted_rates(solution.samples.points, totals):
            (at_well,) = GridPoints((box.low + x * box.size)[:, ::-1], box).values(p)
            totals.add(variable, self._call.sign * at_well / self.comm.size)

    def _derivatives(self, u: Solution, p: Solution, variables: list[Variable]) -> dict:
        """Return this rank's part of -dR/dm: a number, an image or a load for each variable."""
        quadrature = _Quadrature(u, p, self._plan.family.is_exact)
        by_place: dict[int | None, list[_Integrand]] = {}
        for term in self._call.terms:
            for variable in self._variables([term.coefficient]):
                if variable in variables:
                    change = product(-1.0, self._derivative(term.coefficient, variable))
                    for place, factors in quadrature.integrands(term, change, variable):
                        by_place.setdefault(place, []).append(_Integrand(variable, factors))
        sums = {variable: quadrature.zero(variable) for variable in variables}
        with raise_collectively(self.comm):
            for place, integrands in by_place.items():
                quadrature.integrate(place, integrands, sums)
        return sums


class _Quadrature:
    """Integrates the derivatives of terms, for one solution u and its adjoint p.

    A *place* is None for the volume, the number of a side, `OUTLINE` or `_PIXELS`.

    Args:
        u, p: The two solutions.
        is_exact: Whether they stand for the exact solution. Their fields then do not hold the
            slopes at singular corners, and only the elements know the products of those.
    """

    def __init__(self, u: Solution, p: Solution, is_exact: bool) -> None:
        self._u = u
        self._p = p
        self._is_exact = is_exact
        samples = u.samples
        self._grid = samples.grid
        self._box = samples.box
        self._sampler = Sampler(samples.A, samples.box, samples.grid)
        self._bound: dict[tuple, Any] = {}

    def integrands(
        self, term: RecordedTerm, coefficient: Any, variable: Variable
    ) -> Iterator[tuple[int | None, list[Any]]]:
        """Yield products that add up to a term with a new coefficient, and where each lies."""
        on_pixels, finer = self._sampler.by_scale([coefficient])
        factors = on_pixels + finer
        trial: Any = self._u.field
        is_diffusion = bool(term.trial and term.test) and term.side is None
        needs_nodes = finer or not isinstance(variable.source, ConstantSource | ImageSource)
        has_plain_pixels = self._u.samples.within is None and not needs_nodes
        if is_diffusion and (self._is_exact or has_plain_pixels):
            assert term.trial is not None
            density = Piecewise(self._slope_products[..., *term.trial, *term.test])
            yield None if needs_nodes else _PIXELS, [*factors, density]
            trial = self._potential
            if trial is None:
                return
        if term.trial is not None:
            factors = [*factors, self._of(trial, term.trial)]
        factors = [*factors, self._of(self._p.field, term.test)]
        if self._u.samples.has_voids and term.side != OUTLINE:
            factors.append(self._conducting)
        yield term.side, factors

    def zero(self, variable: Variable) -> Array:
        """Return the array that the derivative by a variable is added up in."""
        if isinstance(variable.source, ConstantSource):
            return np.zeros(())
        if isinstance(variable.source, ImageSource):
            return np.zeros(variable.source.shape)
        return self._grid.field()

    def integrate(self, place: int | None, integrands: list[_Integrand], sums: dict) -> None:
        """Add the integrals over one place to `sums[variable]`. This does not communicate."""
        for axes, weights in self._rules(place):
            values: dict[int, Any] = {}
            for variable, factors in integrands:
                for factor in factors:
                    if id(factor) not in values:
                        values[id(factor)] = factor.at(axes) if hasattr(factor, "at") else factor
                with np.errstate(all="ignore"):
                    at_points = math.prod((values[id(factor)] for factor in factors), start=weights)
                if self._u.samples.has_voids:  # Terms need not be defined outside the conductor.
                    at_points = np.nan_to_num(at_points, nan=0, posinf=0, neginf=0)
                self._add(variable, axes, at_points, sums[variable])

    def _add(self, variable: Variable, axes: Axes, at_points: Array, total: Array) -> None:
        """Do the transpose of evaluating a variable at some points."""
        source, _, axis = variable
        if isinstance(source, ConstantSource):
            total += at_points.sum()
        elif isinstance(source, ImageSource):
            by_axis = zip(axes, total.shape, strict=True)
            pixels = [(x * n + 1e-9).astype(int).clip(0, n - 1) for x, n in by_axis]
            total += spread(at_points, pixels, total.shape, isinstance(axes, Scattered))
        else:
            length = 1.0 if axis is None else self._box.size[axis]
            NodalField(self._grid, total).add_at(axes, at_points / length, axis)

    def _rules(self, place: int | None) -> Iterator[tuple[Axes, Any]]:
        """Yield this rank's quadrature points in a place, and their weights in the user's units."""
        volume = self._box.size.prod()
        if place == OUTLINE:
            cut = self._u.operator.geometry.cut
            assert cut is not None
            points, areas = cut.free_pieces()
            if len(areas):
                yield points, areas * volume / self._u.operator.grid.unit
            return
        grid, k = (self._u.samples.pixels, 1) if place == _PIXELS else (self._grid, 2)
        ranges = [grid.rows, *map(range, grid.cells[1:])]
        axes = [gauss_points(cells, k) / n for cells, n in zip(ranges, grid.cells, strict=True)]
        weight = volume / math.prod(k * n for n in grid.cells)
        if place is None or place == _PIXELS:
            for rows in blocks(grid.rows, 8 * k * math.prod(map(len, axes[1:]))):
                yield [gauss_points(rows, k) / grid.cells[0], *axes[1:]], weight
        elif grid.touches(place):
            axis, end = divmod(place, 2)
            axes[axis] = np.array([end * (1 - 1e-8 / grid.cells[axis])])
            yield axes, weight * k * grid.cells[axis] / self._box.size[axis]

    def _of(self, field: NodalField, axes: tuple[int, ...]) -> Any:
        """Bind a field, or its slope along an axis. An exact field's cell means count."""
        key = id(field), axes
        if key not in self._bound:
            value: Field = Interpolant(field, "u", *axes) if axes else Iterate(field)
            if axes and field.means is not None:
                slopes = field.means.values[1 + axes[0]] / self._box.size[axes[0]]
                value = Piecewise.of_rows(field.means.grid, slopes)
            self._bound[key] = self._sampler.bind(value), value
        return self._bound[key][0]

    @functools.cached_property
    def _slope_products(self) -> Array:
        """`[*pixels, axis, axis]`: the means of grad u grad p, where u is less its potential."""
        integrals = residual_gradient([(self._u, self._p)], by_entries=True)
        return integrals * (self._u.samples.A.size / self._box.size.prod())

    @functools.cached_property
    def _potential(self) -> NodalField | None:
        potential = self._u.samples.potential
        return potential and potential.scaled(self._u.units[1])

    @functools.cached_property
    def _conducting(self) -> Piecewise:
        """The part of each cell that conducts and lies in the domain."""
        return Piecewise.of_rows(self._u.grid, self._u.conducting() * self._u.inside())
