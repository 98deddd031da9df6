"""The method of conjugate gradients (CG), and the loop that restarts it on the true residual.

`conjugate_gradients` runs one *pass*: it solves K x = r for a correction x to the iterate u, whose
residual is r = b - K u. `solve` repeats passes until u is as accurate as its `Goal` asks.

A pass has two measurements for free. The *residual norm* sqrt(r . M r) stands for the energy norm
of the error, which is at most that norm over the root of the smallest eigenvalue of M K. The *step
energy* x . K x is the amount by which the pass has lowered the energy of the error.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.errors import NotConverged
from ..runtime.interrupts import is_pending, uninterrupted
from .vectors import Vector, Vectors

Tick = Callable[[], None]
"""A function that is called at each iteration, to show progress."""
Apply = Callable[[Vector, Vector], None]
"""A function that applies an operator to its first argument, and writes into its second."""
Add = Callable[[float, Vector], None]
"""A function that adds a multiple of a vector to the iterate, wherever the caller keeps that."""
Target = Callable[[float, float], float]
"""From a pass's first residual norm and its step energy so far, to the norm at which it stops."""

MAX_UNKNOWNS = 2**35
"""The most unknowns on all ranks together. The aggregation multigrid packs a global and a local
number into 63 bits, and `runtime.parallel.check_size` keeps the local numbers within 28."""
MAX_ITERATIONS = 1000
FLOAT64_ROUNDING = 1e-12
"""The relative accuracy that a pass can reach with an operator in float64."""
ASSUMED_EIGENVALUE = 1 / 16
"""A bound on the error takes this for the smallest eigenvalue of M K, unless CG finds a smaller."""

_MAX_PASSES = 9
_ROUNDING_SLACK = 10
"""Rounding may exceed the wanted error by this factor before it is worth another pass."""
_FLUX_SLACK = 100
"""The flux in well-conducting islands may have a relative error of this many times `rtol`."""
_HARMLESS_TO_ENERGY = 3e-4
"""Rounding of this relative size changes a solution's energy by only its square, 1e-7."""


def silent() -> None:
    """Show no progress."""


class Goal(NamedTuple):
    """How accurate a solve must be. Errors are relative, and in the energy norm.

    Attributes:
        rtol: The error to aim at, relative to the solution or to the error of the first guess,
            whichever is smaller. A good guess therefore gives a more accurate solution.
        bound: The user's `tol`, if any. It is relative to the solution, and is checked on the true
            residual. A solve that cannot reach it raises `NotConverged`.
        is_energy_only: Whether only the solution's energy is wanted, and not its field or flux.
    """

    rtol: float
    bound: float | None = None
    is_energy_only: bool = False


class Convergence(NamedTuple):
    """What a solve reached: its estimated relative error in the energy norm, and its iterations."""

    error: float
    iterations: int


class Preconditioned(NamedTuple):
    """An operator together with its preconditioner.

    Attributes:
        multiply: Applies K.
        precondition: Applies M, which need not be linear.
        vectors: The operations on the vectors that those two take.
        fastest_rate: No iteration is trusted to leave less than this fraction of the error. Below
            1, a short pass may predict its last residual norm, which saves one application of M.
    """

    multiply: Apply
    precondition: Apply
    vectors: Vectors
    fastest_rate: float = 1.0


class Descent(NamedTuple):
    """The measurements of one pass.

    Attributes:
        first_norm, last_norm: The residual norms at its start and at its end.
        step_energy: x . K x, for the correction x that it has added to the iterate.
        iterations: The number of its steps.
        smallest_eigenvalue: Its estimate for M K, from above.
    """

    first_norm: float
    last_norm: float
    step_energy: float
    iterations: int
    smallest_eigenvalue: float = 1.0


class Restart(NamedTuple):
    """A pass that is ready to run, on the true residual of the present iterate.

    Attributes:
        run: Runs the pass down to a target, and updates the iterate in place.
        energy: From the step energy so far to the energy of the iterate. Collective.
    """

    run: Callable[[Target], Descent]
    energy: Callable[[float], float]


def reduction_by(rtol: float) -> Target:
    """Return the target of a pass that reduces its residual norm by the factor `rtol`."""
    return lambda first_norm, _: rtol * first_norm


def conjugate_gradients(
    operator: Preconditioned, residual: Vector, add: Add, target: Target, tick: Tick
) -> Descent:
    """Solve K x = r by flexible CG (Notay, 2000), which keeps one earlier direction. Collective.

    With a linear preconditioner this is the usual preconditioned CG. It allocates three vectors.

    Args:
        operator: K and M.
        residual: The right side r, which is overwritten.
        add: Receives each step of x, so that x itself needs no vector.
        target: Says at which residual norm to stop.
        tick: Is called at each iteration.
    """
    vectors = operator.vectors
    preconditioned, direction, product = (vectors.zeros_like(residual) for _ in range(3))
    norms: list[float] = []
    lengths: list[float] = []
    curvature = 1.0
    step_energy = 0.0
    with uninterrupted():
        while len(lengths) < MAX_ITERATIONS:
            tick()
            operator.precondition(residual, preconditioned)
            norm_squared, overlap = vectors.dots(preconditioned, residual, product)
            norms.append(math.sqrt(abs(norm_squared)))
            limit = target(norms[0], step_energy)
            if norms[-1] <= limit or is_pending():
                break
            vectors.scale_and_add(direction, -overlap / curvature, preconditioned)
            operator.multiply(direction, product)
            slope, curvature = vectors.dots(direction, residual, product)
            if not (curvature and math.isfinite(curvature)):
                raise NotConverged(f"CG did not converge: it broke down in iteration {len(norms)}")
            lengths.append(slope / curvature)
            add(lengths[-1], direction)
            step_energy += lengths[-1] * slope
            # The rate of the first step says more about the guess than about M. In a long pass the
            # rate is less steady, and one more application of M costs little.
            if len(lengths) in (3, 4, 5):
                predicted = norms[-1] * max(norms[-1] / norms[-2], operator.fastest_rate)
                if predicted <= limit:
                    norms.append(predicted)
                    break
            vectors.add(residual, -lengths[-1], product)
        else:
            raise NotConverged(f"CG did not converge in {MAX_ITERATIONS} iterations")
    eigenvalue = _smallest_ritz_value(norms, lengths)
    return Descent(norms[0], norms[-1], step_energy, len(lengths), eigenvalue)


def _smallest_ritz_value(norms: list[float], lengths: list[float]) -> float:
    """Estimate the smallest eigenvalue of M K from the Lanczos matrix B B^T that CG implies.

    B is bidiagonal, and follows from the residual norms and the lengths of the steps.
    """
    if not lengths:
        return 1.0
    diagonal = np.abs(np.array(lengths, float)) ** -0.5
    below = (diagonal * norms[1:] / norms[:-1])[:-1]
    return float(np.linalg.norm(np.diag(diagonal) + np.diag(below, -1), -2) ** 2)


def solve(
    restart: Callable[[], Restart],
    goal: Goal,
    rounding: float = FLOAT64_ROUNDING,
    relative_to_guess: bool = False,
) -> Convergence:
    """Run passes, each on a freshly computed residual, until the goal is met. Collective.

    One pass is usually enough. But rounding leaves an error in proportion to the pass's step, and
    at a high contrast that step can dwarf the solution: a linear guess has steep slopes in
    conducting islands, where the solution is flat. The pass then stops at the level of rounding,
    and the next pass starts from an iterate that has no such slopes.

    Args:
        restart: Computes the true residual, and returns the pass on it.
        goal: The accuracy to reach.
        rounding: The error that a pass leaves at best, relative to its step.
        relative_to_guess: Whether `goal.rtol` is relative to the error of the first guess alone.
    """
    rule = _StoppingRule(goal, rounding, relative_to_guess)
    if not any(rule.run_pass(restart()) for _ in range(_MAX_PASSES)) and goal.bound is not None:
        raise NotConverged(
            f"tol={goal.bound:g} was not reached, as it is below what float64 resolves on this "
            "medium: pass a larger tol="
        )
    return rule.convergence


class _StoppingRule:
    """Decides when a pass ends, and whether another must follow. Its arguments are `solve`'s."""

    def __init__(self, goal: Goal, rounding: float, relative_to_guess: bool) -> None:
        self._goal = goal
        self._rounding = rounding
        self._relative_to_guess = relative_to_guess
        self._passes: list[Descent] = []
        self._eigenvalue = 1.0
        self.convergence = Convergence(1.0, 0)

    def run_pass(self, restart: Restart) -> bool:
        """Run one pass, update `convergence`, and tell whether the goal is met."""

        def target(first_norm: float, step_energy: float) -> float:
            wanted = self._wanted(first_norm, step_energy, self._size(restart, step_energy))
            return max(wanted, self._rounding * math.sqrt(step_energy))

        last = restart.run(target)
        size = self._size(restart, last.step_energy)
        wanted = self._wanted(last.first_norm, last.step_energy, size)
        self._passes.append(last)
        self._eigenvalue = min(self._eigenvalue, last.smallest_eigenvalue)
        step = math.sqrt(last.step_energy)
        error = last.last_norm / math.sqrt(self._eigenvalue) + self._rounding * step
        iterations = self.convergence.iterations + last.iterations
        self.convergence = Convergence(error and error / max(size, error), iterations)
        harmless = self._goal.is_energy_only * _HARMLESS_TO_ENERGY * size
        if self._rounding * step > max(_ROUNDING_SLACK * wanted, harmless):
            return False
        # CG's own residual drifts below the true one. So a bound holds only if the iterate at the
        # start of a pass has met it, whose error is at most the step plus what was left.
        bound = self._goal.bound
        return bound is None or step + last.last_norm / self._safety() <= bound / (1 + bound) * size

    def _size(self, restart: Restart, step_energy: float) -> float:
        """Return a lower bound of the iterate's energy norm, in the present pass.

        The energy is a difference, in which the step energy's rounding may be all that is left.
        A constant solution has no energy, so it gets the least that float64 tells from the steps'.
        """
        energy = restart.energy(step_energy) - self._rounding * step_energy
        return math.sqrt(max(energy, sys.float_info.epsilon * self._all_steps(step_energy)))

    def _wanted(self, first_norm: float, step_energy: float, size: float) -> float:
        """Return the residual norm that meets the goal, for an iterate of energy norm `size`."""
        scale = self._passes[0].first_norm if self._passes else first_norm
        if not self._relative_to_guess:
            scale = min(scale, size)
            # Where the steps have flattened conducting islands, the error of the flux in those
            # exceeds the error in the energy norm by the factor `moved / size`.
            moved = math.sqrt(self._all_steps(step_energy))
            if moved > _FLUX_SLACK * size and not self._goal.is_energy_only:
                scale = min(scale, _FLUX_SLACK * size**2 / moved)
        wanted = max(self._goal.rtol * scale, FLOAT64_ROUNDING * size)
        if (bound := self._goal.bound) is not None:
            wanted = min(wanted, bound / (1 + bound) * size * self._safety())
        return wanted

    def _all_steps(self, step_energy: float) -> float:
        """Add the step energies of the earlier passes to that of the present one."""
        return step_energy + sum(descent.step_energy for descent in self._passes)

    def _safety(self) -> float:
        """Return the least ratio of a residual norm to its error that a bound reckons with."""
        return math.sqrt(min(ASSUMED_EIGENVALUE, self._eigenvalue / 2))
