"""Q1's operator with A constant on each cell. It keeps only A, so suits the finest grids."""

import numpy as np
from numpy.typing import NDArray

from ...grid.grid import Walls
from ...grid.parallel import Strips
from ...jit import jit
from ...pixel import Array, conductances
from .grid_operator import GridOperator

__all__ = ["Q1Operator"]

Element = tuple[float, float, float]
"""A cell's conductances for A = 1: along x, along y and diagonally."""


class Q1Operator(GridOperator):
    """The operator of A on this rank's cells `[y, x]`, where a row may stand for several.

    A field may be set as `sink`. A load may have just three owned rows, of which the
    middle one stands for all between the strip's first and last.
    """

    def __init__(
        self,
        strips: Strips,
        A: Array,
        walls: Walls,
        lengths: tuple[float, ...],
        pins: NDArray | None = None,
    ) -> None:
        rows, nx = A.shape
        super().__init__(strips, nx, walls, np.float64, pins)
        padded = np.zeros((rows + 2, nx + 2))
        padded[1:-1, 1:-1] = A
        self.pass_up(padded[-2], padded[0])
        repeat = (strips.stop - strips.start) // rows if rows else 1
        self._operator = padded, repeat, tuple(conductances(lengths)[::2].tolist())
        self.sink: Array | None = None

    def residual(self, u: Array, b: Array, out: Array) -> Array:
        self.exchange(u)
        _residual(*self._operator, self.sink, self.fixed, u, b, out)
        return out

    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        if zero:
            u.fill(0)
        _sweeps(*self._operator, self.sink, self.fixed, u, b, weights)
        return u

    def energy(self, u: Array) -> float:
        """u . K u, over Dirichlet nodes too, and without the sink."""
        return self.form(u, u)

    def form(self, u: Array, v: Array) -> float:
        """The same for v . K u, where v is current or is u."""
        self.exchange(u)
        return self.strips.comm.allreduce(_form(*self._operator, u, v))

    def roughness(self, u: Array, b: Array) -> float:
        """The sum of squared residuals, each over its diagonal: the energy of the rough error."""
        self.exchange(u)
        return self.strips.comm.allreduce(_roughness(*self._operator, self.sink, self.fixed, u, b))


@jit
def _stencil(down: Array, up: Array, element: Element, i: int) -> tuple[float, ...]:
    """A node's conductances to its neighbours, row by row from the south-west."""
    (x, y, d), sw, se, nw, ne = element, down[i], down[i + 1], up[i], up[i + 1]
    below, above = (d * sw, y * (sw + se), d * se), (d * nw, y * (nw + ne), d * ne)
    return (*below, x * (sw + nw), x * (se + ne), *above)


@jit
def _row(
    A: Array,
    repeat: int,
    element: Element,
    sink: Array | None,
    u: Array,
    b: Array,
    j: int,
    weight: float,
    out: Array,
) -> None:
    """One row of a Jacobi sweep, or of the residual for weight 0."""
    down, up = A[(j - 1) // repeat + 1], A[j // repeat + 1]
    below, row, above = u[j], u[j + 1], u[j + 2]
    right = b[len(b) - 2 if j == len(u) - 3 else min(j + 1, len(b) - 3)]
    # Each of the four cells at a node gives it one conductance of each kind.
    factor = weight / (abs(element[0]) + abs(element[1]) + abs(element[2]))
    if sink is not None:
        held, half = sink[j + 1], 0.5 / (abs(element[0]) + abs(element[1]) + abs(element[2]))
    for i in range(u.shape[1] - 2):
        sw, s, se, w, e, nw, n, ne = _stencil(down, up, element, i)
        here = row[i + 1]
        r = right[i + 1] + w * (row[i] - here) + e * (row[i + 2] - here)
        r += sw * (below[i] - here) + s * (below[i + 1] - here) + se * (below[i + 2] - here)
        r += nw * (above[i] - here) + n * (above[i + 1] - here) + ne * (above[i + 2] - here)
        around = (down[i] + down[i + 1]) + (up[i] + up[i + 1])
        if sink is not None:
            r -= held[i + 1] * here
            around += held[i + 1] * half
        if weight:
            r = here + factor * r / around
        out[i + 1] = r


@jit
def _residual(
    A: Array,
    repeat: int,
    element: Element,
    sink: Array | None,
    fixed: NDArray,
    u: Array,
    b: Array,
    out: Array,
) -> None:
    for j in range(len(u) - 2):
        _row(A, repeat, element, sink, u, b, j, 0.0, out[j + 1])
    flat = out.ravel()
    for node in fixed:
        flat[node] = 0


@jit
def _sweeps(
    A: Array,
    repeat: int,
    element: Element,
    sink: Array | None,
    fixed: NDArray,
    u: Array,
    b: Array,
    weights: Array,
) -> None:
    """All sweeps in one pass over memory: each follows two rows behind the one before."""
    rows, width = len(u) - 2, u.shape[1]
    new, restored = np.zeros((len(weights), 2, width)), np.zeros(len(weights), np.int64)
    for front in range(rows + 2 * len(weights)):
        for k, weight in enumerate(weights):
            j = front - 2 * k
            if 0 <= j < rows:
                _row(A, repeat, element, sink, u, b, j, weight, new[k, j % 2])
                while restored[k] < len(fixed) and fixed[restored[k]] < (j + 2) * width:
                    i = fixed[restored[k]] - (j + 1) * width
                    new[k, j % 2, i] = u[j + 1, i]
                    restored[k] += 1
            # A row is replaced once the next has read its old values.
            if 0 < j <= rows:
                source, target = new[k, (j - 1) % 2], u[j]
                for i in range(width):
                    target[i] = source[i]


@jit
def _roughness(
    A: Array, repeat: int, element: Element, sink: Array | None, fixed: NDArray, u: Array, b: Array
) -> float:
    width, seen = u.shape[1], 0
    row, totals = np.zeros(width), np.zeros(width - 2)
    for j in range(len(u) - 2):
        _row(A, repeat, element, sink, u, b, j, 0.0, row)
        while seen < len(fixed) and fixed[seen] < (j + 2) * width:
            row[fixed[seen] - (j + 1) * width] = 0
            seen += 1
        down, up = A[(j - 1) // repeat + 1], A[j // repeat + 1]
        for i in range(width - 2):
            totals[i] += row[i + 1] ** 2 / ((down[i] + down[i + 1]) + (up[i] + up[i + 1]))
    return totals.sum() / sum(element)


@jit
def _form(A: Array, repeat: int, element: Element, u: Array, v: Array) -> float:
    totals = np.zeros(u.shape[1] - 2)
    for j in range(len(u) - 2):
        down, up = A[(j - 1) // repeat + 1], A[j // repeat + 1]
        row, above, other, other_above = u[j + 1], u[j + 2], v[j + 1], v[j + 2]
        for i in range(len(totals)):
            _, _, _, _, e, nw, n, ne = _stencil(down, up, element, i)
            a, b = row[i + 1], other[i + 1]
            ahead = e * (row[i + 2] - a) * (other[i + 2] - b)
            ahead += nw * (above[i] - a) * (other_above[i] - b)
            ahead += n * (above[i + 1] - a) * (other_above[i + 1] - b)
            totals[i] += ahead + ne * (above[i + 2] - a) * (other_above[i + 2] - b)
    return totals.sum()
