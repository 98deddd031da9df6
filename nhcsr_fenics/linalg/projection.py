"""A guess for K u = b from the solutions for earlier loads, as in a time loop.

The guess is the last solution, plus the combination of the last few changes of the solution that
has the least error in the energy norm (Fischer, "Projection techniques for iterative solution of
Ax = b with successive right-hand sides", Comput. Methods Appl. Mech. Engrg. 163, 1998).
"""

import functools
from collections.abc import Callable

import numpy as np

from ..runtime import threads
from ..runtime.arrays import Array
from ..runtime.parallel import sum_over_ranks
from .geometric.q1_operator import Q1Operator

_DEPTH = 5
"""The number of changes that are kept."""


class Projection:
    """The last solutions of one operator. All methods are collective.

    Args:
        level: The grid, with its Dirichlet nodes.
        residual: Writes b - K u, as `Q1Operator.residual` does.
    """

    def __init__(self, level: Q1Operator, residual: Callable[..., Array]) -> None:
        self._count = 0
        self._level = level
        self._residual = residual
        # `[field, y, x]`: the last solution, and then the changes, which are zero where u is fixed.
        self._fields = np.zeros((1 + _DEPTH, *level.padded))
        self._by_node = self._fields.reshape(1 + _DEPTH, -1).T
        self._gram = np.zeros((_DEPTH, _DEPTH))

    @property
    def is_ready(self) -> bool:
        """Whether it knows enough solutions for a guess to be worth a try."""
        return self._count > 2

    def remember(self, u: Array) -> None:
        """Keep a solution, in place of the oldest."""
        last = self._fields[0]
        if self._count:
            slot = (self._count - 1) % _DEPTH
            change = np.subtract(u, last, out=self._fields[1 + slot])
            change.ravel()[self._level.fixed] = 0
            self._gram[slot] = self._gram[:, slot] = self._energy_products(change)
        last[...] = u
        self._products_of_last = self._energy_products(last)
        self._count += 1

    def guess(self, b: Array, prescribe: Callable[..., object]) -> Array:
        """Return a new field for the load b. `prescribe` gives a field the Dirichlet values."""
        level = self._level
        last = self._fields[0]
        values_before = last.ravel()[level.fixed]
        prescribe(last, level)
        if level.comm.allreduce((last.ravel()[level.fixed] != values_before).any()):
            self._products_of_last = self._energy_products(last)
        sizes = np.sqrt(np.abs(self._gram.diagonal())).clip(min=1e-150)
        regularised = self._gram / np.outer(sizes, sizes) + 1e-13 * np.eye(_DEPTH)
        slopes = self._products(b) - self._products_of_last
        weights = np.linalg.solve(regularised, slopes / sizes) / sizes
        u = np.empty(level.padded)
        combine = functools.partial(np.matmul, np.append(1, weights))
        threads.map_rows(lambda rows, out: combine(rows.T, out=out), self._by_node, u.ravel())
        return u

    def _products(self, b: Array) -> Array:
        """Return `[change]`: the dot product of each change with a field."""
        changes = self._by_node[b.shape[1] : -b.shape[1], 1:]
        by_thread = threads.map_rows(lambda rows, load: load @ rows, changes, b[1:-1].ravel())
        return sum_over_ranks(self._level.comm, sum(by_thread))

    def _energy_products(self, u: Array) -> Array:
        """Return `[change]`: the dot product of each change with K u."""
        no_load = np.zeros((5, u.shape[1]))  # A `Q1Operator` repeats the middle row of a load.
        return -self._products(self._residual(u, no_load, self._level.unfilled_field()))
