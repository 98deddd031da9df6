"""The whole method for a linear problem: plan, solve, measure the error, and refine."""

import math
from dataclasses import dataclass

import numpy as np

from ..grid.clusters import Clusters
from ..grid.null_space import NullSpace
from ..runtime.diagnostics import Diagnostic
from ..runtime.parallel import sum_over_ranks
from .cell_solve import decode, solve_on_cells
from .diagnose import diagnose
from .discretisation import Cache
from .fine_solve import solve_fine
from .indicators import CellErrors, cell_errors
from .options import Options
from .plan import Plan, make_plan
from .problem import Problem
from .reactions import reacting, unresolved
from .requirements import TARGET_ERROR
from .sampling import sample
from .solution import Solution


@dataclass(frozen=True, eq=False)
class Answer:
    """A solution, with the linear problem and the plan that gave it, and any reason to doubt it."""

    problem: Problem
    plan: Plan
    solution: Solution
    diagnostics: list[Diagnostic]

    def warned(self) -> Solution:
        """Issue the diagnostics as warnings, and return the solution."""
        for diagnostic in self.diagnostics:
            diagnostic.warn()
        return self.solution


def solve(
    problem: Problem, options: Options, cache: Cache, guess: Solution | None = None
) -> Answer:
    """Solve a linear problem, on finer cells for as long as the solution shows that it needs them.

    Args:
        problem: The equation and its boundary conditions.
        options: The user's choices, and the tolerance.
        cache: Keeps the set-up for the next problem.
        guess: An earlier solution to start from. Its unknowns may be overwritten.
    """
    plan = make_plan(problem, options, cache.plan)
    plan = cache.begin(plan, is_resampled=plan.A is not problem.A)
    coarser = None
    while True:
        solution, diagnostics = solve_with(plan, problem, cache, guess)
        error = _reaction_error(solution, coarser) if plan.family.is_exact else 0.0
        # The indicators are calibrated on the shipped weights, and say nothing of other ones.
        of_cells = cell_errors(solution) if options.network is None else CellErrors()
        finer = plan.refined(error) or plan.refined(math.inf, of_cells.budget)
        if finer is None:
            diagnostics += diagnose(plan, problem, solution, error, of_cells)
            return Answer(problem, plan, solution, diagnostics)
        plan = finer
        coarser = solution


def solve_with(
    plan: Plan, problem: Problem, cache: Cache, guess: Solution | None = None
) -> tuple[Solution, list[Diagnostic]]:
    """Solve a problem once, on the cells of a given plan.

    Args:
        plan: The elements and the cells.
        problem: The equation and its boundary conditions.
        cache: Holds the set-up.
        guess: An earlier solution to start from.

    Returns:
        The solution in the user's units, and any doubts that arose on the way.
    """

    def attempt() -> tuple[Solution, list[Diagnostic]]:
        if plan.device_network is None or cache.fallback.may_use(plan.device_network):
            return _solve_once(plan, problem, cache, guess)
        return _solve_once(plan.on_cpu(), problem, cache, guess)

    return cache.fallback.run(attempt)


def _solve_once(
    plan: Plan, problem: Problem, cache: Cache, guess: Solution | None
) -> tuple[Solution, list[Diagnostic]]:
    with cache.stages("sample"):
        samples = sample(plan.restated(problem), plan.grid(plan.reference))
    if plan.family.starts_fine_solve:
        solution, diagnostics = solve_fine(samples, plan, cache, guess)
    else:
        solution = solve_on_cells(samples, plan, cache, plan.options.tol, guess)
        diagnostics = []
        if problem.through is None:
            decode(solution, cache.stages)
    if problem.through is None:
        _add_potential(solution)
        _fix_level(solution)
        solution.field = solution.field.scaled(problem.magnitude)
        solution.units = problem.conductivity, problem.magnitude
    return solution, diagnostics


def _reaction_error(solution: Solution, coarser: Solution | None) -> float:
    """Measure how well the cells resolve the layers in which a reaction or a time step acts.

    The error is the relative change of each pixel's net source since the coarser solution. With no
    coarser solution it is 0 if a cheap indicator is small, and otherwise infinite.
    """
    indicator = unresolved(solution)
    if coarser is None and indicator > 2 * TARGET_ERROR:
        return math.inf
    if coarser is None or indicator <= TARGET_ERROR:
        return 0.0
    net_source = reacting(solution)
    change = np.abs(net_source - reacting(coarser)).sum()
    change, size = sum_over_ranks(solution.grid.comm, [change, np.abs(net_source).sum()])
    return change / size


def _add_potential(solution: Solution) -> None:
    """Add the part of the solution that was known in advance to the field."""
    if (potential := solution.samples.potential) is not None:
        had_means = solution.field.means is not None
        solution.field = solution.field.plus(1, potential)
        if not had_means:
            solution.field.means = None


def _fix_level(solution: Solution) -> None:
    """Shift u to the mean of u_h, if no condition anywhere in the domain fixes its level."""
    samples = solution.samples
    grid = samples.grid
    field = solution.field
    if samples.A.porosity < 1:
        return
    if samples.outline is not None:
        null_space = solution.operator.null_space
        if null_space is not None and null_space.floating[1:].all():
            inside = solution.inside()
            sums = [np.vdot(inside, field.mean_on(solution.grid)), inside.sum()]
            total, volume = sum_over_ranks(grid.comm, sums)
            solution.field = field.scaled(1, samples.mean - total / volume)
    elif not samples.is_held:
        everywhere = Clusters(grid, np.ones(grid.local_cells, bool))
        grid.exchange(field.values)
        _, shift = NullSpace.of(everywhere, np.zeros(2, bool)).level(field.values, samples.mean)
        if field.means is not None:
            field.means.values[0] += shift
