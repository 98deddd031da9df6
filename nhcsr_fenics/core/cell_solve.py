"""The linear solve on the corners of a plan's cells, and the field that follows from it."""

import numpy as np

from ..elements.operator import Operator
from ..elements.samples import SampledProblem
from ..grid.nodal import NodalField
from ..linalg.pixel_solver import Goal
from ..runtime.arrays import Array
from ..runtime.libraries import is_tensor
from ..runtime.timers import StageTimer
from .discretisation import Cache, scheme_on_cells
from .options import Tolerance
from .plan import Plan
from .solution import Solution

_HIDDEN_FRACTION = 0.03
"""In a conductivity, a solver's error of this fraction of the elements' own error does not show."""


def solve_on_cells(
    samples: SampledProblem, plan: Plan, cache: Cache, tol: Tolerance, guess: Solution | None = None
) -> Solution:
    """Find the unknowns on the corners of the cells. The field between them is left to `decode`.

    Args:
        samples: The problem, on the plan's reference grid.
        plan: The elements and the cells.
        cache: Holds the set-up.
        tol: The accuracy of the solve.
        guess: An earlier solution to start from, if it is on the same cells. It is overwritten.
    """
    (operator, solver), load, seen = cache.get(samples, scheme_on_cells(plan, cache.stages))
    grid = operator.grid
    rtol = tol.rtol
    with cache.stages("solve"):
        if guess is None or not guess.lies_on(grid):
            u = _first_guess(seen, operator)
        elif tol.warm_start_rtol is None:
            u = guess.unknowns
        else:
            u = guess.unknowns
            rtol = tol.warm_start_rtol
            seen.prescribe(u, grid)  # The guess had another medium, and so other solid pixels.
            grid.exchange(u)
        is_energy_only = samples.through is not None and not samples.wants_means
        if is_energy_only and tol.bound is None:
            rtol = max(rtol, _HIDDEN_FRACTION * min(operator.elements.error, 0.01))
        goal = Goal(rtol, tol.bound, is_energy_only)
        solver.solve(u, load.nodal, goal, cache.stages.tick)
        if operator.null_space is not None:
            operator.null_space.level(u, samples.mean)
    return Solution(samples, seen, operator, load, u, NodalField(grid, u))


def _first_guess(samples: SampledProblem, operator: Operator) -> Array:
    """Return a smooth field that has the Dirichlet values, where the elements' tables are."""
    grid = operator.grid
    table = operator.elements.diffusion.conductance
    if not is_tensor(table):
        return samples.first_guess(grid)
    # Tables stay on a device only for a flow through a sample, whose boundary values are linear.
    low, high = np.reshape([trace.values.mean() for trace in samples.traces], (-1, 2)).T
    centre = (low[0] + high[0]) / 2
    u = grid.ramp(0, np.linspace(low[0], high[0], grid.cells[0] + 1), table)
    for axis in range(1, grid.dim):
        u += grid.ramp(axis, np.linspace(low[axis], high[axis], grid.cells[axis] + 1) - centre, u)
    return u


def decode(solution: Solution, stages: StageTimer) -> None:
    """Replace a solution's field by the one that its elements give on the reference grid."""
    operator = solution.operator
    u = solution.unknowns
    with stages("decode"):
        if (cut := operator.geometry.cut) and solution.seen.cut_terms:
            u = cut.extended(solution.seen.cut_terms, u, operator.diffusion)
        decoded = operator.elements.decode(solution.samples, operator, solution.load, u)
    solution.field, solution.defined = decoded
