"""The tape of a solve on the pixel grid."""

import dataclasses
from typing import Any

import numpy as np
from dolfinx import fem

from ...core.adjoint import AdjointSolver, FieldLoad, diffusion_load
from ...core.discretisation import Cache
from ...core.gradients import check_differentiable
from ...core.problem import Problem
from ...core.solution import Solution
from ...core.solve import Answer
from ...grid.box import OUTLINE, Scattered
from ...grid.grid import Grid
from ...grid.sampling import Sampler
from ...runtime.arrays import Array
from ..forms.expressions import product
from ..forms.recording import RecordedTerm
from ..forms.sources import ResultSource, Variable
from ..meshes.spaces import box_of, by_rows
from ..results.output import GridPoints
from .quadrature import Quadrature
from .tape import Tape
from .totals import Totals


class GridLoad:
    """The derivative of J by a solution of the pixel grid. Its methods are collective.

    Attributes:
        total: The sum of all that has been added.
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.total = FieldLoad.zero(solution.field.grid)

    def add(self, by_dof: fem.Function, pieces: Any = None) -> None:
        """Add the functional `by_dof . (the solution, interpolated)`, by its owned dofs."""
        V = by_dof.function_space
        grid = self._solution.field.grid
        has_our_nodes = box_of(V) == self._solution.samples.box._replace(cells=grid.cells)
        if has_our_nodes and grid.has_same_partition(Grid.even(grid.comm, grid.cells)):
            self.total.nodal.values[grid.inner] += by_rows(by_dof)
            return
        (dofs,) = np.nonzero(by_dof.x.array[: V.dofmap.index_map.size_local])
        self._add_points(V.tabulate_dof_coordinates()[dofs], by_dof.x.array[dofs])

    def add_load(self, load: FieldLoad, factor: float) -> None:
        """Add a multiple of a load on the grid of a later solution, which has read this one."""
        field = self._solution.field
        grid = load.nodal.grid
        refines = not any(np.mod(field.grid.cells, part.cells).any() for part in load.sources)
        if field.means is not None and refines and grid.has_same_partition(field.grid):
            self.total.sources += [source.scaled(factor) for source in load.sources]
            load = FieldLoad(load.nodal)
        weights = factor * load.on_nodes()[grid.inner]
        if grid.cells == field.grid.cells and grid.has_same_partition(field.grid):
            self.total.nodal.values[grid.inner] += weights
            return
        nodes = np.argwhere(weights) + np.eye(grid.dim, dtype=int)[0] * grid.rows.start
        x = self._solution.samples.box.coordinates(Scattered(nodes / grid.cells))
        self._add_points(np.transpose(x), weights[weights != 0])

    def _add_points(self, x: Array, weights: Array) -> None:
        """Add the functional `weights . u(x)`, for any of the user's points `[point, xyz]`."""
        solution = self._solution
        points = GridPoints(x, solution.samples.box)
        self.total.add_at(solution, *points.sent_with(solution.field.grid, weights))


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

    def check(self, totals: Totals) -> None:
        check_differentiable(self._plan)
        super().check(totals)

    def no_load(self, solution: Solution) -> GridLoad:
        return GridLoad(solution)

    def pull_back(self, solution: Solution, totals: Totals, cache: Cache) -> None:
        terms = self._call.terms
        # Each solve evaluates the Robin coefficient of an outline again.
        robin = [term for term in terms if term.side == OUTLINE and ((), ()) in term.products]
        self._check_callables(term.coefficient for term in robin)
        variables = self._variables(term.coefficient for term in terms)
        of_unknown = [variable for variable in variables if variable.source is None]
        wanted = [variable for variable in variables if totals.wants(variable.source)]
        grid = solution.field.grid
        load = totals.loads[solution].total
        solver = AdjointSolver(solution, self._plan, self._boundary, cache)

        def feedback(p: Solution) -> Array:
            loads = self._derivatives(solution, p, terms, of_unknown).values()
            return sum((part.on_nodes() for part in loads), grid.field())

        p = solver.fixed_point(load, feedback) if of_unknown else solver.adjoint(load)
        for variable, change in self._derivatives(solution, p, terms, wanted).items():
            if isinstance(source := variable.source, ResultSource):
                totals.loads[source.solution()].add_load(change, source.factor)
            else:
                totals.add(variable, change)
        if self._plan.family.is_exact:
            self._correct_potentials(solution, p, totals)
        for variable, changes in self._dirichlet_changes(totals):
            totals.add(variable, solver.by_dirichlet(changes, load))
        box = solution.samples.box
        for x, variable in self._wanted_rates(solution.samples.points, totals):
            (at_well,) = GridPoints((box.low + x * box.size)[:, ::-1], box).values(p)
            totals.add(variable, self._call.sign * at_well / self.comm.size)

    def _derivatives(
        self, u: Solution, p: Solution, terms: list[RecordedTerm], variables: list[Variable]
    ) -> dict[Variable, Any]:
        """Return this rank's part of -dR/dm for some terms, as in `Quadrature.sums`."""
        quadrature = Quadrature(u, p, variables)
        for term in terms:
            for variable in self._variables([term.coefficient]):
                if variable in variables:
                    change = self._derivative(term.coefficient, variable)
                    quadrature.add(term._replace(coefficient=product(-1.0, change)), variable)
        return quadrature.sums()

    def _correct_potentials(self, u: Solution, p: Solution, totals: Totals) -> None:
        """Replace the quadrature of each load s K grad w . grad p by what the elements make of it.

        Such a load is the explicit part of a time step, and the solve has taken s w off its
        unknown. The slopes of an exact solution's field w are far off at singular corners.
        """
        for potential in self._call.potentials:
            w = Sampler(u.samples.A, u.samples.box, u.field.grid).nodal(potential.field, "w")
            variables = self._variables(term.coefficient for term in potential.terms)
            slopes = [variable for variable in variables if variable.axis is not None]
            by_quadrature = self._derivatives(u, p, potential.terms, slopes).values()
            change = diffusion_load(p)
            for load in by_quadrature:
                change.nodal.values -= load.nodal.values / potential.factor
            if totals.wants(source := potential.source):
                totals.loads[source.solution()].add_load(change, source.factor * potential.factor)
            for variable in self._variables([potential.factor]):
                if totals.wants(variable.source):
                    totals.add(
                        variable, self._derivative(potential.factor, variable) * change.of(w)
                    )
