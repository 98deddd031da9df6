"""The method that suits each problem, kept for as long as the problems' medium stays the same."""

import dataclasses
import math

from ..grid.box import Box
from ..grid.grid import Grid
from ..media.image import Image
from ..networks.device import Device
from ..runtime.diagnostics import ResolutionWarning, warn
from ..runtime.mpi import MPI
from .base import Method, Tolerance
from .choice import Model, choose, is_exact
from .nonlinear import fixed_point
from .problem import Problem
from .solution import Solution

__all__ = ["Chosen"]

_FINE_SPREAD = 4e-4
"""Up to this spread, the pixels' means are within 2% in energy of a fine solve's coefficient."""
_EXACT_SPREADS = (1e-3, 300_000), (5e-3, 2_200_000)
"""The exact solution takes finer pixels down to each spread, for as long as they are so few."""
_NOTICED_SPREAD = 2e-2


class Chosen:
    """Solves problems, linear or not, for one result mesh. The arguments are `choose`'s."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        fine: Box,
        r: float | None,
        model: Model,
        device: Device,
        reused: bool,
    ) -> None:
        self._comm = comm
        self._options = fine, r, model, device
        self._r = r
        self._reused = reused
        self._last: tuple[Image, bool, bool] | None = None
        self._method: Method | None = None
        self._finer: tuple[Image, Image] | None = None

    def method(self, A: Image, varies: bool = False) -> Method:
        """Choose for an image. Only the first, or one that comes twice, pays for more set-up."""
        reused = self._reused and (self._last is None or self._last[0] is A)
        if self._method is None or self._last != (A, varies, reused):
            self.close()
            self._method = None
            self._method = choose(Grid.even(self._comm, A.shape), A, *self._options, reused, varies)
            self._last = A, varies, reused
        return self._method

    def check(self, A: Image) -> None:
        """Refuse at once what `choose` would refuse of this image. Collective."""
        if self._reused:
            choose(Grid.even(self._comm, A.shape), A, *self._options, False)

    def solve(self, problem: Problem, tol: Tolerance) -> Solution:
        """Solve a problem, and warn of any doubt. Collective."""
        _, solution, doubts = fixed_point(self._judged, problem, tol)
        for doubt in filter(None, doubts):
            warn(ResolutionWarning, doubt)
        return solution

    def estimate(self, problem: Problem) -> float:
        """Estimate the relative error of `solve` with no bound. Collective."""
        if problem.frozen_at is not None:
            problem, _, _ = fixed_point(self._judged, problem, Tolerance())
        method, problem = self._suited(problem, Tolerance())
        ignored = 0.0 if problem.medium else problem.spread
        # The spread is an energy: the square of the flux's error.
        error = ignored if is_exact(problem.A, self._r) else math.sqrt(ignored)
        return math.hypot(method.estimate(problem), error)

    def close(self) -> None:
        if self._method is not None:
            self._method.close()

    def _judged(
        self, problem: Problem, tol: Tolerance, guess: Solution | None
    ) -> tuple[Solution, list[str]]:
        method, problem = self._suited(problem, tol)
        solution, doubts = method.judged(problem, tol, guess)
        if problem.medium is None and problem.spread > _NOTICED_SPREAD:
            doubts.append(
                "the coefficient varies within the finest pixels that we can afford, as in a thin "
                "wall or beside an axis. They take its means, so a rate may be "
                f"{problem.spread:.0%} too high, or more: give it as an image, or a smaller domain"
            )
        return solution, doubts

    def _suited(self, problem: Problem, tol: Tolerance) -> tuple[Method, Problem]:
        """Choose, and leave out of the problem what the method cannot see within pixels."""
        if problem.medium is None:
            return self.method(problem.A), problem
        if is_exact(problem.A, self._r):
            problem = self._on_finer_pixels(problem)
        elif tol.bound is not None or problem.spread > _FINE_SPREAD or problem.A.has_tensors:
            return self.method(problem.A, varies=True), problem
        return self.method(problem.A), dataclasses.replace(problem, medium=None)

    def _on_finer_pixels(self, problem: Problem) -> Problem:
        """Divide the pixels until the coefficient hardly varies in them, or they are too many."""
        medium = problem.medium
        assert medium is not None
        A = problem.A
        spread = problem.spread
        while any(spread > bar and A.size * 2**A.ndim <= most for bar, most in _EXACT_SPREADS):
            A, seen = medium.on_pixels(self._comm, tuple(2 * n for n in A.shape), rough=True)
            spread = max(seen, spread / 4)  # A jump may have fallen between the samples.
        if self._finer is None or self._finer[0] is not problem.A or not self._finer[1].equals(A):
            self._finer = problem.A, A
        return dataclasses.replace(problem, A=self._finer[1], spread=spread)
