"""Estimates of a solution's error that need no reference solve."""

import contextlib
import math

import numpy as np

from ..grid.interpolation import resampled
from ..runtime.arrays import relative_norm
from ..runtime.parallel import sum_over_ranks
from .cell_solve import solve_on_cells
from .discretisation import Cache
from .families import Family, wants_exact
from .fine_solve import fine_solve_error
from .nonlinear import solve_nonlinear
from .options import Options, Tolerance
from .plan import Plan, make_plan
from .problem import Problem
from .sampling import sample
from .solve import Answer, solve, solve_with


def estimate_error(problem: Problem, options: Options, cache: Cache) -> float:
    """Estimate the relative error that a solve with no tolerance leaves against its reference.

    The norm depends on the reference. For a fine solve it is the energy norm, for the exact
    solution it is L2, and for smooth interfaces the error is that of the dissipation.

    Args:
        problem: A linear or a nonlinear problem.
        options: The user's choices, with no tolerance.
        cache: Holds the set-up.
    """
    if problem.frozen_at is not None:
        problem = solve_nonlinear(problem, options, cache).problem
    plan = make_plan(problem, options)
    if plan.family.is_exact:
        error = _change_by_halving(solve(problem, options, cache))
    elif plan.family is Family.SMOOTH:
        error = solve(problem, options, cache).solution.resolution_error()
    else:
        error = _solver_error(cache.begin(plan, is_resampled=False), problem, cache)
    # The spread is an energy, and so the square of the flux's error.
    ignored = plan.spread if wants_exact(problem.A, options) else math.sqrt(plan.spread)
    return math.hypot(error, ignored)


def _change_by_halving(answer: Answer) -> float:
    """Measure the relative change in L2 when every cell is split in two along each axis."""
    solution = answer.solution
    with contextlib.closing(Cache(expects_reuse=False)) as cache:
        plan = cache.begin(answer.plan.halved(), is_resampled=False)
        finer = solve_with(plan, answer.problem, cache)[0].field
    grid = solution.field.grid
    magnitude = answer.problem.magnitude
    u = solution.field.values[grid.inner] / magnitude
    change = resampled(finer.values, finer.grid, grid) / magnitude - u
    where = True if solution.defined is None else solution.defined[grid.inner]
    squares = [np.sum(values**2, where=where) for values in (change, u)]
    return relative_norm(*sum_over_ranks(grid.comm, squares))


def _solver_error(plan: Plan, problem: Problem, cache: Cache) -> float:
    """Measure how far further iterations move a fine solve, in the energy norm."""
    samples = sample(plan.restated(problem), plan.grid(plan.reference))
    if plan.family.starts_fine_solve:
        return fine_solve_error(samples, plan, cache)
    solution = solve_on_cells(samples, plan, cache, Tolerance())
    change = solution.unknowns.copy()
    u = solve_on_cells(samples, plan, cache, Tolerance(), solution).unknowns
    change -= u
    links = solution.operator.links
    return relative_norm(links.form(change, change), links.form(u, u))
