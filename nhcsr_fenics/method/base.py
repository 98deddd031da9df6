"""What every method offers: the way from a problem to its solution."""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..elements.base import Load
from ..elements.operator import Operator
from ..grid.clusters import Clusters
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.null_space import NullSpace
from ..pixel import Array, Mask
from ..problem.equation import Problem
from ..problem.samples import Samples
from ..stages import Stages

__all__ = ["RTOL", "Method", "Solution", "Tolerance"]

RTOL = 1e-6


class Tolerance(NamedTuple):
    """Relative errors in the energy norm.

    Attributes:
        bound: The user's `tol`, which is checked. With None, the method's own accuracy will do.
        rtol: What each solve on the pixel grid aims at.
    """

    bound: float | None = None
    rtol: float = RTOL


@dataclass
class Solution:
    """Arrays on a rank's cells. It keeps no solver alive.

    Attributes:
        unknowns: The current field on the operator's grid, less the problem's potential.
        field: u on the reference grid. Of a flow through a sample, just the unknowns.
        defined: The nodes of `field` that some conductor reaches, if those are not all.
    """

    operator: Operator
    load: Load
    unknowns: Array
    field: NodalField
    defined: Mask | None = None

    def energy(self, v: Array) -> float:
        """Integrate A grad u . grad v over the unit box, for a field like the unknowns."""
        return self.operator.diffusion.form(self.unknowns, v) / self.operator.grid.unit


class Method(abc.ABC):
    """Solves problems on images of one shape, for one reference grid. Collective."""

    def __init__(self, grid: Grid, stages: Stages) -> None:
        self.grid = grid
        self.stages = stages

    def solve(self, problem: Problem, tol: Tolerance, guess: Solution | None = None) -> Solution:
        """Solve a problem. A guess is a solution to go on from, which is changed in place."""
        with self.stages("sample"):
            samples = Samples(problem, self.grid)
        solution = self.approximate(samples, tol, guess)
        if problem.through is None:
            self.decode(samples, solution)
            _complete(samples, solution)
        return solution

    @abc.abstractmethod
    def approximate(self, samples: Samples, tol: Tolerance, guess: Solution | None) -> Solution:
        """Find the unknowns."""

    def decode(self, samples: Samples, solution: Solution) -> None:
        """Find the field on the reference grid, still less the potential."""
        operator = solution.operator
        with self.stages("decode"):
            decoded = operator.elements.decode(samples, operator, solution.load, solution.unknowns)
        solution.field, solution.defined = decoded

    @abc.abstractmethod
    def estimate(self, problem: Problem) -> float:
        """Estimate the relative error of `solve` with no bound."""

    @abc.abstractmethod
    def close(self) -> None:
        """Free the solvers now. A later solve sets them up again."""


def _complete(samples: Samples, solution: Solution) -> None:
    """Add the potential. For a pure Neumann problem, shift u to the mean of u_h."""
    grid = samples.grid
    if samples.potential is not None:
        means = solution.field.means
        solution.field = solution.field.plus(1, samples.potential)
        if means is None:
            solution.field.means = None
    if samples.A.porosity == 1 and not samples.is_held:
        field = solution.field
        everywhere = Clusters(grid, np.ones(grid.own_cells, bool))
        grid.exchange(field.values)
        _, shift = NullSpace.of(everywhere, np.zeros(2, bool)).level(
            field.values, samples.problem.mean
        )
        if field.means is not None:
            field.means.values[0] += shift
