"""What every method offers: the way from a problem to its solution."""

import abc
import functools
from typing import NamedTuple

import numpy as np

from ..elements.samples import SampledProblem
from ..grid.clusters import Clusters
from ..grid.grid import Grid
from ..grid.null_space import NullSpace
from ..runtime.diagnostics import ResolutionWarning, warn
from ..runtime.parallel import sum_over_ranks
from ..runtime.timers import StageTimer
from . import doubts
from .problem import Problem
from .solution import Solution

__all__ = ["RTOL", "Method", "Tolerance"]

RTOL = 1e-6


class Tolerance(NamedTuple):
    """Relative errors in the energy norm.

    Attributes:
        bound: The user's `tol`, which is checked. With None, the method's own accuracy will do.
        rtol: What each solve on the pixel grid aims at.
        again: What one from a guess aims at, beside that guess's error, if that may be more.
    """

    bound: float | None = None
    rtol: float = RTOL
    again: float | None = None


class Method(abc.ABC):
    """Solves problems on images of one shape, for one reference grid. Collective."""

    def __init__(self, grid: Grid, stages: StageTimer) -> None:
        self.grid = grid
        self.stages = stages

    def solve(self, problem: Problem, tol: Tolerance, guess: Solution | None = None) -> Solution:
        """Solve a problem, and warn of any doubt. A guess is changed in place into the solution."""
        solution, found = self.judged(problem, tol, guess)
        for doubt in filter(None, found):
            warn(ResolutionWarning, doubt)
        return solution

    def judged(
        self, problem: Problem, tol: Tolerance, guess: Solution | None
    ) -> tuple[Solution, list[str]]:
        """Solve a problem, and say what may be wrong with the solution."""
        solution, found = self._checked(problem, self.solution(problem, tol, guess), tol)
        found += [doubts.solid_sides(solution), doubts.moved_conditions(problem, solution)]
        return solution, found

    def solution(self, problem: Problem, tol: Tolerance, guess: Solution | None = None) -> Solution:
        """Solve a problem once, and ask no questions."""
        with self.stages("sample"):
            samples = SampledProblem(problem, self.grid)
        solution = self.approximate(samples, tol, guess)
        if problem.through is None:
            self.decode(samples, solution)
            _complete(samples, solution)
            solution.field = solution.field.scaled(problem.magnitude)
            solution.units = problem.conductivity, problem.magnitude
        return solution

    def _checked(
        self, problem: Problem, solution: Solution, tol: Tolerance
    ) -> tuple[Solution, list[str]]:
        """Return the solution to stand by, and what may be wrong with it."""
        inflows = functools.cache(solution.inflows)
        leaks = doubts.leaks(solution, inflows)
        return solution, [
            doubts.quadrature(problem),
            leaks,
            doubts.thin_contacts(solution, inflows),
        ]

    @abc.abstractmethod
    def approximate(
        self, samples: SampledProblem, tol: Tolerance, guess: Solution | None
    ) -> Solution:
        """Find the unknowns."""

    def decode(self, samples: SampledProblem, solution: Solution) -> None:
        """Find the field on the reference grid, still less the potential."""
        operator = solution.operator
        u = solution.unknowns
        with self.stages("decode"):
            if (cut := operator.elements.cut) is not None:
                u = cut.extended(solution.seen.cut_terms, u, operator.diffusion)
            decoded = operator.elements.decode(samples, operator, solution.load, u)
        solution.field, solution.defined = decoded

    @abc.abstractmethod
    def estimate(self, problem: Problem) -> float:
        """Estimate the relative error of `solve` with no bound."""

    @abc.abstractmethod
    def close(self) -> None:
        """Free the solvers now. A later solve sets them up again."""


def _complete(samples: SampledProblem, solution: Solution) -> None:
    """Add the potential. For a pure Neumann problem, shift u to the mean of u_h."""
    grid = samples.grid
    if samples.potential is not None:
        means = solution.field.means
        solution.field = solution.field.plus(1, samples.potential)
        if means is None:
            solution.field.means = None
    if samples.outline is not None:
        _level_in_outline(samples, solution)
    elif samples.A.porosity == 1 and not samples.is_held:
        field = solution.field
        everywhere = Clusters(grid, np.ones(grid.local_cells, bool))
        grid.exchange(field.values)
        _, shift = NullSpace.of(everywhere, np.zeros(2, bool)).level(field.values, samples.mean)
        if field.means is not None:
            field.means.values[0] += shift


def _level_in_outline(samples: SampledProblem, solution: Solution) -> None:
    """Shift u to the mean of u_h, if the whole domain floats."""
    null_space = solution.operator.null_space
    if null_space is None or samples.A.porosity < 1 or not null_space.floating[1:].all():
        return
    inside = solution.inside()
    own = [np.vdot(inside, solution.field.mean_on(solution.grid)), inside.sum()]
    total, volume = sum_over_ranks(samples.grid.comm, own)
    solution.field = solution.field.scaled(1, samples.mean - total / volume)
