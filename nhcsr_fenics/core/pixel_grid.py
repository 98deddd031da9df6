"""The pixel-grid solve: a problem solved on the pixels' nodes, with elements that know the rest."""

import functools
import math

import numpy as np

from ..elements.operator import Operator
from ..elements.samples import SampledProblem
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..linalg.krylov import MAX_UNKNOWNS
from ..linalg.pixel_solver import Goal, PixelSolver
from ..media.image import Image
from ..runtime.arrays import Array
from ..runtime.parallel import check_size
from ..runtime.timers import StageTimer
from .base import Method, Tolerance
from .cache import Cache, MakeElements
from .problem import Problem
from .solution import Solution

__all__ = ["PixelGrid", "check_fits", "too_large"]

_HIDDEN = 0.03
"""In a conductivity, a solver's error of this part of the elements' own does not show."""
_FEW_PHASES = 4


class PixelGrid(Method):
    """Solves on the pixels, each split into the same cells, and decodes to the reference grid.

    Args:
        reused: Whether enough problems will follow to pay for a factorisation.
    """

    def __init__(
        self,
        elements: MakeElements,
        split: tuple[int, ...],
        grid: Grid,
        stages: StageTimer,
        reused: bool,
    ) -> None:
        super().__init__(grid, stages)
        self._elements = elements
        self._split = split
        self._reused = reused
        self._cache = Cache(elements, functools.partial(_solver, reused=reused), stages)

    def approximate(
        self, samples: SampledProblem, tol: Tolerance, guess: Solution | None
    ) -> Solution:
        operator, load, solver, seen = self._cache.set_up(samples, self._split_for(samples))

        with self.stages("solve"):
            if guess is not None and guess.lies_on(operator.grid):
                u = guess.unknowns
                rtol = tol.again or tol.rtol
            else:
                u = seen.first_guess(operator.grid)
                rtol = tol.rtol
            if samples.through is not None and tol.bound is None:
                rtol = max(rtol, _HIDDEN * min(operator.elements.error, 0.01))
            if guess is not None and tol.again:  # Its medium, and so its solid, was another.
                seen.prescribe(u, operator.grid)
                operator.grid.exchange(u)
            solution = Solution(samples, seen, operator, load, u, NodalField(operator.grid, u))
            is_energy_only = samples.through is not None
            goal = Goal(rtol, tol.bound, samples.A.smallest, is_energy_only, rtol == tol.again)
            solver.solve(u, load.nodal, goal, self.stages.tick)
            if operator.null_space is not None:
                operator.null_space.level(u, samples.mean)
        return solution

    def estimate(self, problem: Problem) -> float:
        """Estimate the solver's error, by what a second solve changes in the energy norm."""
        samples = SampledProblem(problem, self.grid)
        solution = self.approximate(samples, Tolerance(), None)
        before = solution.unknowns.copy()
        return _distance(self.approximate(samples, Tolerance(), solution), before)

    def close(self) -> None:
        self._cache.close()

    def _split_for(self, samples: SampledProblem) -> tuple[int, ...]:
        return self._split


def check_fits(grid: Grid, A: Image, split: tuple[int, ...]) -> None:
    """Refuse a pixel-grid solve that would not fit. A few more nodes are active than pixels."""
    active = min(1, 1.3 * A.porosity)
    unknowns = active * math.prod(float(n * k + 1) for n, k in zip(A.shape, split, strict=True))
    if unknowns > MAX_UNKNOWNS:
        raise ValueError(
            f"{too_large(A)} has about {unknowns:.3g} unknowns, which is too large for PETSc's "
            "32-bit indices: use a PETSc that was built with 64-bit ones"
        )
    node_bytes = 40 + (150 if A.ndim == 2 else 230) * active
    is_segmented = len(np.unique(A.values[(slice(None, None, 13),) * A.ndim])) <= _FEW_PHASES
    if A.ndim == 3 and is_segmented and max(split) == 1:  # Its links are thinned, and classes few.
        node_bytes = 25 + 125 * active
    check_size(grid.comm, np.multiply(split, A.shape), too_large(A), node_bytes)


def too_large(A: Image) -> str:
    return f"an image of {'x'.join(map(str, A.shape[::-1]))} pixels at this resolution"


def _solver(operator: Operator, reused: bool) -> PixelSolver:
    return PixelSolver(operator.system(), reused=reused, prefix="nhcsr_")


def _distance(solution: Solution, u: Array) -> float:
    """Measure a field's relative distance from the unknowns in the energy norm. It is used up."""
    u -= solution.unknowns
    moved = solution.operator.links.form(u, u)
    energy = solution.operator.links.form(solution.unknowns, solution.unknowns)
    return math.sqrt(moved / max(energy, moved)) if moved > 0 else 0.0
