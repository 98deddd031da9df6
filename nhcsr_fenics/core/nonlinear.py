"""A nonlinear problem as the fixed point of linear ones, by Anderson's acceleration."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from ..grid.grid import Grid
from ..grid.nodal import CellMeans, NodalField
from ..runtime.arrays import Array
from ..runtime.parallel import sum_over_ranks
from .base import Tolerance
from .problem import Problem
from .solution import Solution

__all__ = ["Solve", "fixed_point"]

Solve = Callable[[Problem, Tolerance, Solution | None], tuple[Solution, list[str]]]
"""From a linear problem and a guess to the solution, and what may be wrong with it."""

_SETTLED = 1e-3
"""With no `tol`, the relative change in L2 at which u stands."""
_FROM_A_GUESS = 1e-2
"""What a step's solve leaves of the last one's error."""
_DEPTH = 5
_MOST_STEPS = 60


def fixed_point(
    solve: Solve, problem: Problem, tol: Tolerance
) -> tuple[Problem, Solution, list[str]]:
    """Freeze u in the terms and solve, until that gives the same u. Collective.

    Returns:
        The last linear problem, its solution, and the doubts of that.
    """
    solution, doubts = solve(problem, tol, None)
    if problem.frozen_at is None:
        return problem, solution, doubts
    goal = _SETTLED if tol.bound is None else min(tol.bound / 4, _SETTLED)
    mixer = _Anderson()
    state = _copied(solution.field)
    history: list[float] = []
    for _ in range(_MOST_STEPS):
        try:
            problem, solution, doubts = _step(solve, problem, state, solution, tol)
        except ValueError as error:
            if mixer.has_mixed:  # A mixture can leave the range in which the terms are defined.
                state = mixer.restart()
                continue
            if not history and "finite" not in str(error):
                raise ValueError(f"{error}, for the u of the fine medium") from None
            raise RuntimeError(f"{_report(history, goal)} Then {error}") from None
        result = solution.field
        if _layout(result) != _layout(state):
            mixer = _Anderson()
            state = _copied(result)
            continue
        history.append(_distance(state, result, by_slopes=tol.bound is not None))
        state = mixer.mixed(state, result)
        # Where steps shrink slowly, the mixture is further off than the last one was long.
        if max(history[-1], _distance(state, result, tol.bound is not None)) <= goal:
            return problem, solution, doubts
        if not history[-1] < 1e3 * history[0] or math.isnan(history[-1]):
            break
    raise RuntimeError(f"{_report(history, goal)} Take a shorter time step, or a milder form")


def _report(history: list[float], goal: float) -> str:
    changes = ", ".join(f"{change:.1e}" for change in history) or "too much to go on"
    return f"the iteration on F= did not converge to {goal:.1e}. Its steps changed u by {changes}."


def _step(
    solve: Solve, last: Problem, state: NodalField, guess: Solution, tol: Tolerance
) -> tuple[Problem, Solution, list[str]]:
    assert last.frozen_at is not None
    problem = last.frozen_at(state)
    if problem.medium is not None:  # The method must not switch back and forth.
        problem.spread = max(problem.spread, last.spread)
    return problem, *solve(problem, tol._replace(again=_FROM_A_GUESS), guess)


class _Anderson:
    """Mixes the last results so that their changes, were they linear, would be least."""

    def __init__(self) -> None:
        self._results: list[NodalField] = []
        self._changes: list[Array] = []
        self._products = np.zeros((0, 0))

    @property
    def has_mixed(self) -> bool:
        return len(self._results) > 1

    def restart(self) -> NodalField:
        """Forget all, and return the last result."""
        last = self._results[-1]
        self._results.clear()
        self._changes.clear()
        self._products = np.zeros((0, 0))
        return last

    def mixed(self, state: NodalField, result: NodalField) -> NodalField:
        grid = result.grid
        change = (result.values - state.values)[grid.inner].ravel()
        self._results = [*self._results[1 - _DEPTH :], _copied(result)]
        self._changes = [*self._changes[1 - _DEPTH :], change]
        products = np.pad(self._products[1 - _DEPTH :, 1 - _DEPTH :], (0, 1))
        products[-1] = products[:, -1] = sum_over_ranks(
            grid.comm, [c @ change for c in self._changes]
        )
        self._products = products
        sizes = np.sqrt(products.diagonal()).clip(min=1e-150)
        scaled = products / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes))
        weights = np.linalg.solve(scaled, sizes.min() / sizes) / sizes
        return _combined(weights / weights.sum(), self._results)


def _layout(field: NodalField) -> tuple:
    return field.grid.cells, tuple(field.grid.strips.counts), field.means and field.means.grid.cells


def _copied(field: NodalField) -> NodalField:
    return _combined(np.ones(1), [field])


def _combined(weights: Array, fields: list[NodalField]) -> NodalField:
    def total(arrays: list[Array]) -> Array:
        return sum((w * array for w, array in zip(weights, arrays, strict=True)), np.zeros(()))

    first = fields[0]
    combined = dataclasses.replace(first, values=total([field.values for field in fields]))
    if first.means is not None:
        means = total([field.means.values for field in fields if field.means])
        combined.means = CellMeans(first.means.grid, means)
    return combined


def _distance(state: NodalField, result: NodalField, by_slopes: bool) -> float:
    """Measure a change beside u's own variation: in L2, or between neighbouring nodes."""
    grid = result.grid
    u = result.values[grid.inner]
    change = u - state.values[grid.inner]
    count, total, largest = sum_over_ranks(grid.comm, [u.size, u.sum(), np.abs(u).max(initial=0)])
    if by_slopes:
        squares = [_roughness(grid, result.values - state.values), _roughness(grid, result.values)]
    else:
        squares = [np.sum(np.square(change)), np.sum(np.square(u - total / count))]
    moved, size = sum_over_ranks(grid.comm, squares)
    return math.sqrt(moved / (size + count * (1e-9 * largest) ** 2)) if moved else 0.0


def _roughness(grid: Grid, values: Array) -> float:
    grid.exchange(values)
    own = values[grid.covered]
    return sum(float(np.sum(np.square(np.diff(own, axis=axis)))) for axis in range(grid.dim))
