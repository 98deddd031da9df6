"""Q1's operator with A constant on each cell. It keeps only A, so suits the finest grids."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import Setting, conductances
from ...grid.grid import DirichletNodes, Grid
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .grid_operator import GridOperator

__all__ = ["Q1Operator"]


class Q1Operator(GridOperator):
    """The operator of an image `A[y, x]` whose pixels a setting divides.

    A field may be set as `sink`. A load may have just three owned rows, of which the middle one
    stands for all between the strip's first and last.
    """

    def __init__(self, pixels: Grid, A: Array, setting: Setting, dirichlet: DirichletNodes) -> None:
        super().__init__(pixels.divided(setting.split), dirichlet, np.float64)
        padded = np.zeros((len(pixels.rows) + 2, self.cells[1] + 2))
        padded[1:-1, 1:-1] = np.repeat(A[pixels.rows.start : pixels.rows.stop], setting.rx, 1)
        self.pass_up(padded[-2], padded[0])
        # A with one row for each row of pixels; the rows of cells in one; a cell's conductances
        # for A = 1 along x, along y and diagonally; and the rows of nodes.
        element = tuple(conductances(setting.cell_lengths)[::2].tolist())
        self._cells = padded, setting.ry, element, self.shape[0]
        self.sink: Array | None = None

    def residual(self, u: Array, b: Array, out: Array) -> Array:
        self.exchange(u)
        self._each(_residual, self.sink, u, b, out)
        out.ravel()[self.fixed] = 0
        return out

    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Sweep each run of rows on its own. That spoils the seams, which are redone on copies."""
        if zero:
            threads.map_rows(lambda rows: rows.fill(0), u)
        spoilt = len(weights)
        runs = self._runs() if len(u) > 8 * spoilt * threads.count() else [range(len(u) - 2)]
        seams = [range(run.start - 2 * spoilt, run.start + 2 * spoilt) for run in runs[1:]]
        copies = [u[seam.start : seam.stop + 2].copy() for seam in seams]
        views = [u[run.start : run.stop + 2] for run in runs]

        def sweep(rows: range, part: Array) -> None:
            _sweeps(self._cells, rows.start, self.sink, self.fixed, part, b, weights)

        threads.map_tasks(sweep, runs + seams, views + copies)
        for seam, copy in zip(seams, copies, strict=True):
            u[1 + seam.start + spoilt : 1 + seam.stop - spoilt] = copy[1 + spoilt : -1 - spoilt]
        return u

    def energy(self, u: Array) -> float:
        """Compute u . K u, over Dirichlet nodes too, and without the sink."""
        self.exchange(u)
        return self.comm.allreduce(sum(self._each(_energy, u)))

    def roughness(self, u: Array, b: Array) -> float:
        """Sum the squared residuals, each over its diagonal: the energy of the rough error."""
        self.exchange(u)
        return self.comm.allreduce(sum(self._each(_roughness, self.sink, self.fixed, u, b)))

    def _runs(self) -> list[range]:
        return threads.split_rows(range(self.shape[0]), self.shape[1] / 2)

    def _each(self, kernel: Callable[..., Any], *arguments: Any) -> list:
        """Run a kernel on each thread's rows of nodes."""
        runs = self._runs()
        return threads.map_tasks(
            lambda run: kernel(self._cells, run.start, run.stop, *arguments), runs
        )


@jit
def _beside(cells: tuple, j: int) -> tuple[Array, Array]:
    """Return A in the cells below and above a row of nodes."""
    A, repeat, _, _ = cells
    return A[(j - 1) // repeat + 1], A[j // repeat + 1]


@jit
def _stencil(down: Array, up: Array, element: tuple, i: int) -> tuple[float, ...]:
    """Return a node's conductances to its neighbours, row by row from the south-west."""
    x, y, diagonal = element
    below = diagonal * down[i], y * (down[i] + down[i + 1]), diagonal * down[i + 1]
    above = diagonal * up[i], y * (up[i] + up[i + 1]), diagonal * up[i + 1]
    return (*below, x * (down[i] + up[i]), x * (down[i + 1] + up[i + 1]), *above)


@jit
def _row(
    cells: tuple, sink: Array | None, u: Array, b: Array, j: int, weight: float, out: Array
) -> None:
    """Write one row of a Jacobi sweep, or of the residual for weight 0. u starts below it."""
    element = cells[2]
    down, up = _beside(cells, j)
    below, row, above = u[0], u[1], u[2]
    right = b[len(b) - 2 if j == cells[3] - 1 else min(j + 1, len(b) - 3)]
    # Each of the four cells at a node gives it one conductance of each kind.
    size = abs(element[0]) + abs(element[1]) + abs(element[2])
    factor = weight / size
    half = 0.5 / size
    if sink is not None:
        held = sink[j + 1]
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
    cells: tuple, start: int, stop: int, sink: Array | None, u: Array, b: Array, out: Array
) -> None:
    for j in range(start, stop):
        _row(cells, sink, u[j:], b, j, 0.0, out[j + 1])


@jit
def _sweeps(
    cells: tuple, start: int, sink: Array | None, fixed: NDArray, u: Array, b: Array, weights: Array
) -> None:
    """Run all sweeps in one pass over memory: each follows two rows behind the one before.

    u has the rows from `start` on, with their margins.
    """
    rows = len(u) - 2
    width = u.shape[1]
    new = np.zeros((len(weights), 2, width))
    restored = np.full(len(weights), np.searchsorted(fixed, (start + 1) * width))
    for front in range(rows + 2 * len(weights)):
        for k, weight in enumerate(weights):
            j = front - 2 * k
            if 0 <= j < rows:
                _row(cells, sink, u[j:], b, start + j, weight, new[k, j % 2])
                while restored[k] < len(fixed) and fixed[restored[k]] < (start + j + 2) * width:
                    i = fixed[restored[k]] % width
                    new[k, j % 2, i] = u[j + 1, i]
                    restored[k] += 1
            # A row is replaced once the next has read its old values.
            if 0 < j <= rows:
                source = new[k, (j - 1) % 2]
                target = u[j]
                for i in range(width):
                    target[i] = source[i]


@jit
def _roughness(
    cells: tuple, start: int, stop: int, sink: Array | None, fixed: NDArray, u: Array, b: Array
) -> float:
    width = u.shape[1]
    row = np.zeros(width)
    totals = np.zeros(width - 2)
    seen = np.searchsorted(fixed, (start + 1) * width)
    for j in range(start, stop):
        _row(cells, sink, u[j:], b, j, 0.0, row)
        while seen < len(fixed) and fixed[seen] < (j + 2) * width:
            row[fixed[seen] - (j + 1) * width] = 0
            seen += 1
        down, up = _beside(cells, j)
        for i in range(width - 2):
            totals[i] += row[i + 1] ** 2 / ((down[i] + down[i + 1]) + (up[i] + up[i + 1]))
    return totals.sum() / sum(cells[2])


@jit
def _energy(cells: tuple, start: int, stop: int, u: Array) -> float:
    totals = np.zeros(u.shape[1] - 2)
    for j in range(start, stop):
        down, up = _beside(cells, j)
        row = u[j + 1]
        above = u[j + 2]
        for i in range(len(totals)):
            _, _, _, _, e, nw, n, ne = _stencil(down, up, cells[2], i)
            here = row[i + 1]
            ahead = e * (row[i + 2] - here) ** 2 + nw * (above[i] - here) ** 2
            totals[i] += ahead + n * (above[i + 1] - here) ** 2 + ne * (above[i + 2] - here) ** 2
    return totals.sum()
