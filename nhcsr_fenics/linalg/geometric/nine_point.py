"""An operator with any conductances between the corners of each cell."""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from ...grid.grid import DirichletNodes, Grid
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .grid_operator import GridOperator, Solver

__all__ = ["NinePoint"]

_EAST, _NORTH_WEST, _NORTH, _NORTH_EAST = range(4)
"""The four neighbours whose links a node keeps."""
_EDGES = (_EAST, 0, 0), (_EAST, 1, 0), (_NORTH, 0, 0), (_NORTH, 0, 1)
_PLACES = (*_EDGES, (_NORTH_EAST, 0, 0), (_NORTH_WEST, 0, 1))


class NinePoint(GridOperator):
    """The operator of conductances `[pair, y, x]` on this rank's cells, and a field of sinks.

    Links are laid out as fields, so that a sweep is one loop over memory however short the rows.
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
        _link(conductance, links)
        if grid.strips.neighbours:
            received = np.zeros_like(links[:, :2])
            self.pass_up(links[:, -2:].copy(), received)
            links[:, :2] += received
        self.sink = sink = None if sink is None else sink.astype(dtype)
        # One over the sum of a node's absolute conductances; zero where it is not an unknown.
        sizes = np.abs(links).reshape(4, -1)
        width = self.padded[1]
        self._steps = 1, width - 1, width, width + 1
        total = sizes.sum(0) if sink is None else sizes.sum(0) + sink.ravel() / 2
        for size, step in zip(sizes, self._steps, strict=True):
            total[step:] += size[:-step]
        total[self.fixed] = np.inf
        np.reciprocal(total.reshape(self.padded)[self.inner], out=self._inverse[self.inner])

    def residual(self, u: Array, b: Array, out: Array) -> Array:
        self.exchange(u)
        self._pass(u, b, 0.0, out)
        return out

    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Sweep to a spare field and back, so `smooth` needs an even number of weights."""
        for k, weight in enumerate(weights.tolist()):
            if zero and not k:
                np.multiply(self._inverse, b, out=self._spare)
                self._spare *= weight
            else:
                self._pass(u, b, weight, self._spare)
            u, self._spare = self._spare, u
        return u

    def _pass(self, u: Array, b: Array, weight: float, out: Array) -> None:
        given = self._links, self.sink, self._inverse, u, b, weight
        if len(self._runs) == 1:  # Most levels are so small that each call counts.
            _sweep(*given, (0, self.shape[0]), out)
        else:
            threads.map_tasks(lambda rows: _sweep(*given, (rows.start, rows.stop), out), self._runs)

    def factorised(self) -> Solver:
        """Factorise a small grid on one rank, by banded Cholesky."""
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
def _link(conductance: Array, links: Array) -> None:
    for j in range(conductance.shape[1]):
        for pair, (neighbour, up, right) in enumerate(_PLACES):
            source, target = conductance[pair, j], links[neighbour, j + 1 + up, 1 + right :]
            for i in range(len(source)):
                target[i] += source[i]


@jit
def _sweep(
    links: Array,
    sink: Array | None,
    inverse: Array,
    u: Array,
    b: Array,
    weight: float,
    rows: tuple[int, int],
    out: Array,
) -> None:
    """Write a Jacobi sweep, or the residual for weight 0, from one owned row to another."""
    flat = links.reshape(4, -1)
    width = u.shape[1]
    start = rows[0] * width
    first = start + width + 1
    sw = flat[_NORTH_EAST, start:]
    s = flat[_NORTH, start + 1 :]
    se = flat[_NORTH_WEST, start + 2 :]
    w = flat[_EAST, first - 1 :]
    e, nw, n, ne = flat[0, first:], flat[1, first:], flat[2, first:], flat[3, first:]
    factor = u.dtype.type(weight)
    zero = u.dtype.type(0)
    below, row, above = (
        u.ravel()[start:],
        u.ravel()[start + width :],
        u.ravel()[start + 2 * width :],
    )
    owned = slice(first, (rows[1] + 1) * width - 1)
    scale = inverse.ravel()[owned]
    load = b.ravel()[owned]
    target = out.ravel()[owned]
    if sink is not None:
        held = sink.ravel()[owned]
    for i in range(len(target)):
        here = row[i + 1]
        r = load[i] + w[i] * (row[i] - here) + e[i] * (row[i + 2] - here)
        r += sw[i] * (below[i] - here) + s[i] * (below[i + 1] - here)
        r += se[i] * (below[i + 2] - here) + nw[i] * (above[i] - here)
        r += n[i] * (above[i + 1] - here) + ne[i] * (above[i + 2] - here)
        if sink is not None:
            r -= held[i] * here
        if weight:
            target[i] = here + factor * scale[i] * r
        else:
            target[i] = r if scale[i] else zero
