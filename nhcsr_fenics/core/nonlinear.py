"""A nonlinear problem as the fixed point of linear ones: Picard's iteration, accelerated.

Each step evaluates the coefficients at the present u, and solves the linear problem that results.
Anderson's acceleration then mixes the last few results into the next u (Walker and Ni, "Anderson
acceleration for fixed-point iterations", SIAM J. Numer. Anal. 49, 2011).
"""

import dataclasses
import math

import numpy as np

from ..grid.grid import Grid
from ..grid.nodal import CellMeans, NodalField
from ..runtime.arrays import Array
from ..runtime.errors import UnsupportedTerm
from ..runtime.parallel import sum_over_ranks
from .discretisation import Cache
from .options import Options
from .problem import Problem
from .solve import Answer, solve

_DEFAULT_CHANGE = 1e-3
"""With no `tol`, the iteration ends once a step changes u by less than this, relative and in L2."""
_WARM_START_RTOL = 1e-2
"""The fraction of its guess's error that each step's linear solve may leave."""
_DEPTH = 5
"""The number of earlier results that are mixed."""
_MOST_STEPS = 60


def solve_nonlinear(problem: Problem, options: Options, cache: Cache) -> Answer:
    """Solve a problem that may be nonlinear. The answer is that of the last linear step.

    Args:
        problem: The problem, with any nonlinear coefficients evaluated at the coarse solution.
        options: The user's choices, and the tolerance.
        cache: Keeps the set-up from step to step.

    Raises:
        UnsupportedTerm: If the iteration does not converge, so that Newton's method is needed.
    """
    answer = solve(problem, options, cache)
    if problem.frozen_at is None:
        return answer
    bound = options.tol.bound
    goal = _DEFAULT_CHANGE
    if bound is not None:
        goal = min(goal, bound / 4)
    by_slopes = bound is not None
    tol = dataclasses.replace(options.tol, warm_start_rtol=_WARM_START_RTOL)
    options = options.with_tolerance(tol)
    mixer = Anderson()
    state = _copied(answer.solution.field)
    changes: list[float] = []
    abandoned: list[tuple[int, ...]] = []
    for _ in range(_MOST_STEPS):
        try:
            answer = solve(_frozen_at(state, answer.problem), options, cache, answer.solution)
        except (ValueError, RuntimeError) as error:
            # A mixture of several results can leave the range in which the terms are defined.
            if len(mixer.results) > 1:
                state = mixer.results[-1]
                mixer = Anderson()
                continue
            raise UnsupportedTerm(f"Picard's iteration on F= met an error: {error}") from None
        result = answer.solution.field
        if _layout(result) != _layout(state):
            if abandoned.count(result.grid.cells) > 1:  # The plans go round in a circle.
                break
            abandoned.append(state.grid.cells)
            mixer = Anderson()
            state = _copied(result)
            continue
        changes.append(distance(state, result, by_slopes))
        state = mixer.mixed(state, result)
        # Where the steps shrink slowly, the mixture lies further off than the last step was long.
        if max(changes[-1], distance(state, result, by_slopes)) <= goal:
            return answer
        if not changes[-1] < 1e3 * changes[0]:
            break
    raise UnsupportedTerm("Picard's iteration on F= does not converge")


def _frozen_at(state: NodalField, last: Problem) -> Problem:
    """State the linear problem of the next step."""
    assert last.frozen_at is not None
    problem = last.frozen_at(state)
    if problem.medium is None:
        return problem
    # The spread decides the plan, which must not switch back and forth.
    return dataclasses.replace(problem, spread=max(problem.spread, last.spread))


class Anderson:
    """Mixes the last results with the weights that make the mixture of their changes smallest."""

    def __init__(self) -> None:
        self.results: list[NodalField] = []
        self._changes: list[Array] = []
        self._gram = np.zeros((0, 0))

    def mixed(self, state: NodalField, result: NodalField) -> NodalField:
        """Record that a step from `state` gave `result`, and return the next state."""
        grid = result.grid
        change = (result.values - state.values)[grid.inner].ravel()
        self.results = [*self.results[1 - _DEPTH :], _copied(result)]
        self._changes = [*self._changes[1 - _DEPTH :], change]
        gram = np.pad(self._gram[1 - _DEPTH :, 1 - _DEPTH :], (0, 1))
        products = [earlier @ change for earlier in self._changes]
        gram[-1] = gram[:, -1] = sum_over_ranks(grid.comm, products)
        self._gram = gram
        sizes = np.sqrt(gram.diagonal()).clip(min=1e-150)
        regularised = gram / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes))
        weights = np.linalg.solve(regularised, sizes.min() / sizes) / sizes
        return _combined(weights / weights.sum(), self.results)


def _layout(field: NodalField) -> tuple:
    """Return what two fields must share for their arrays to be combined."""
    return field.grid.cells, tuple(field.grid.strips.counts), field.means and field.means.grid.cells


def _copied(field: NodalField) -> NodalField:
    return _combined(np.ones(1), [field])


def _combined(weights: Array, fields: list[NodalField]) -> NodalField:
    """Form a linear combination of fields, with their cell means if they have any."""

    def total(arrays: list[Array]) -> Array:
        return sum((w * array for w, array in zip(weights, arrays, strict=True)), np.zeros(()))

    first = fields[0]
    combined = dataclasses.replace(first, values=total([field.values for field in fields]))
    if first.means is not None:
        means = total([field.means.values for field in fields if field.means])
        combined.means = CellMeans(first.means.grid, means)
    return combined


def distance(state: NodalField, result: NodalField, by_slopes: bool) -> float:
    """Measure a change relative to u's own variation: in L2, or between neighbouring nodes."""
    grid = result.grid
    u = result.values[grid.inner]
    count, total, largest = sum_over_ranks(grid.comm, [u.size, u.sum(), np.abs(u).max(initial=0)])
    if by_slopes:
        squares = [_roughness(grid, result.values - state.values), _roughness(grid, result.values)]
    else:
        change = u - state.values[grid.inner]
        varying = u - total / count
        squares = [float(np.vdot(change, change)), float(np.vdot(varying, varying))]
    moved, size = sum_over_ranks(grid.comm, squares)
    rounding = count * (1e-9 * largest) ** 2
    if not moved:
        return 0.0
    return math.sqrt(moved / (size + rounding))


def _roughness(grid: Grid, values: Array) -> float:
    """Add up the squared differences between this rank's neighbouring nodes."""
    grid.exchange(values)
    nodes = values[grid.covered]
    return sum(float(np.sum(np.square(np.diff(nodes, axis=axis)))) for axis in range(grid.dim))
