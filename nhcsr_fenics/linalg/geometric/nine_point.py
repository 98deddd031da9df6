"""The nine-point operator of a 2D grid, with any conductances between each cell's corners."""

import numpy as np
import scipy
from numpy.typing import DTypeLike

from ...grid.grid import DirichletNodes, Grid
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .grid_operator import GridOperator, Solver

_EAST, _NORTH_WEST, _NORTH, _NORTH_EAST = range(4)
"""A node stores its links to these four neighbours. The other four store their links to it."""
_EDGES = (_EAST, 0, 0), (_EAST, 1, 0), (_NORTH, 0, 0), (_NORTH, 0, 1)
_LINK_OF_PAIR = (*_EDGES, (_NORTH_EAST, 0, 0), (_NORTH_WEST, 0, 1))
"""For each pair of a cell's corners: its direction, and y and x of the corner that stores it."""


class NinePoint(GridOperator):
    """An operator that stores its links as four fields, one for each direction.

    A sweep is then one loop over memory, however short the rows are.

    Args:
        grid, dirichlet, dtype: As for `GridOperator`.
        conductance: `[pair, y, x]` on this rank's cells.
        sink: A field that is added to the diagonal.
    """

    def __init__(
        self,
        grid: Grid,
        conductance: Array,
        dirichlet: DirichletNodes,
        sink: Array | None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        super().__init__(grid, dirichlet, dtype)
        self._runs = threads.split_rows(range(self.shape[0]), self.shape[1])
        self._spare = self.field()
        self._inverse = self.field()
        self._links = links = np.zeros((4, *self._spare.shape), dtype)
        for values, (direction, *corner) in zip(conductance, _LINK_OF_PAIR, strict=True):
            links[direction][self.at(np.array(corner))] += values
        if grid.strips.neighbours:
            received = np.zeros_like(links[:, :2])
            self.pass_up(links[:, -2:].copy(), received)
            links[:, :2] += received
        self.sink = None if sink is None else sink.astype(dtype)
        width = self.padded[1]
        self._steps = 1, width - 1, width, width + 1  # To the four neighbours, in a flat field.
        # `_inverse` is 1 / D for the Jacobi sweeps, and is zero at nodes that are not unknowns.
        sizes = np.abs(links).reshape(4, -1)
        total = sizes.sum(0)
        if self.sink is not None:
            total += self.sink.ravel() / 2
        for size, step in zip(sizes, self._steps, strict=True):
            total[step:] += size[:-step]
        total[self.fixed] = np.inf
        np.reciprocal(total.reshape(self.padded)[self.inner], out=self._inverse[self.inner])
        self._flat = links.reshape(4, -1), self._inverse.ravel()

    def residual(self, u: Array, b: Array, out: Array) -> Array:
        self.exchange(u)
        self._pass(u, b, 0.0, out)
        return out

    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Sweep into a spare field and back. So `smooth` needs an even number of weights."""
        for k, weight in enumerate(weights.tolist()):
            if zero and not k:
                np.multiply(self._inverse, b, out=self._spare)
                self._spare *= weight
            else:
                self._pass(u, b, weight, self._spare)
            u, self._spare = self._spare, u
        return u

    def _pass(self, u: Array, b: Array, weight: float, out: Array) -> None:
        """Write one Jacobi sweep into `out`, or the residual if the weight is 0."""
        fields = *self._flat, u.ravel(), b.ravel(), out.ravel(), u.shape[1]
        sink = None if self.sink is None else self.sink.ravel()
        if len(self._runs) == 1:  # Most levels are so small that the cost of each call counts.
            _sweep_rows(fields, sink, weight, 0, self.shape[0])
        else:
            threads.map_tasks(
                lambda run: _sweep_rows(fields, sink, weight, run.start, run.stop), self._runs
            )

    def factorised(self) -> Solver:
        """Return an exact solver, by banded Cholesky, for a small grid that lies on one rank."""
        width = self.padded[1]
        free = self._inverse.ravel() > 0
        band = np.zeros((width + 2, len(free)))
        band[0] = 0 if self.sink is None else self.sink.ravel()
        for links, step in zip(self._links.reshape(4, -1), self._steps, strict=True):
            band[0] += links
            band[0, step:] += links[:-step]
            band[step, :-step] -= links[:-step] * (free[:-step] & free[step:])
        band[0, ~free] = 1
        factor = scipy.linalg.cholesky_banded(band[:, width:-width], lower=True, check_finite=False)
        u = self.field()

        def substitute(b: Array) -> Array:
            u[1:-1].ravel()[:] = scipy.linalg.lapack.dpbtrs(factor, b[1:-1].ravel(), lower=True)[0]
            return u

        return substitute


@jit
def _sweep_rows(fields: tuple, sink: Array | None, weight: float, first_row: int, end: int) -> None:
    """Write a Jacobi sweep, or the residual for weight 0, between two owned rows.

    All fields are flat. The indices are unsigned, which lets the loop be vectorised.
    """
    links, inverse, u, b, out, width = fields
    factor = u.dtype.type(weight)
    zero = u.dtype.type(0)
    along_x = np.uint64(1)
    along_y = np.uint64(width)
    for i in range(np.uint64((first_row + 1) * width + 1), np.uint64((end + 1) * width - 1)):
        w, e, s, n = i - along_x, i + along_x, i - along_y, i + along_y
        sw, se, nw, ne = s - along_x, s + along_x, n - along_x, n + along_x
        here = u[i]
        r = b[i] + links[_EAST, w] * (u[w] - here) + links[_EAST, i] * (u[e] - here)
        r += links[_NORTH_EAST, sw] * (u[sw] - here) + links[_NORTH, s] * (u[s] - here)
        r += links[_NORTH_WEST, se] * (u[se] - here) + links[_NORTH_WEST, i] * (u[nw] - here)
        r += links[_NORTH, i] * (u[n] - here) + links[_NORTH_EAST, i] * (u[ne] - here)
        if sink is not None:
            r -= sink[i] * here
        if weight:
            out[i] = here + factor * inverse[i] * r
        else:
            out[i] = r if inverse[i] else zero
