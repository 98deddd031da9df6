"""The operator of Q1 elements on a grid that divides each pixel of an image.

It stores only A and computes each stencil when it is needed, so it suits the finest grids.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import Setting, conductances
from ...grid.grid import DirichletNodes, Grid
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit, jit_inner
from .grid_operator import GridOperator

MASS_LINKS = -1 / 18, -1 / 18, -1 / 36
"""Minus the entries of the unit cell's mass matrix: along x, along y and diagonally."""


class Q1Operator(GridOperator):
    """The operator of an image whose pixels are all divided alike.

    A load that is the same in all inner rows may be given with just three owned rows: the strip's
    first, one that stands for all the inner rows, and the strip's last.

    Args:
        pixels: The grid of the pixels.
        A: `[y, x]`: the whole image.
        setting: How this grid divides a pixel.
        dirichlet: The nodes of this grid at which u is prescribed.
        element: A cell's conductances for A = 1, along x, along y and diagonally. By default they
            are those of diffusion.

    Attributes:
        sink: A field that is added to the diagonal. The caller may set it.
    """

    def __init__(
        self,
        pixels: Grid,
        A: Array,
        setting: Setting,
        dirichlet: DirichletNodes,
        element: tuple[float, ...] = (),
    ) -> None:
        super().__init__(pixels.divided(setting.split), dirichlet, np.float64)
        padded = np.zeros((len(pixels.rows) + 2, self.cells[1] + 2))
        padded[1:-1, 1:-1] = np.repeat(A[pixels.rows.start : pixels.rows.stop], setting.rx, 1)
        self.pass_up(padded[-2], padded[0])
        # The kernels get, as `cells`: A as `[pixel y, cell x]` with a margin; the rows of cells in
        # a pixel; the element; and the number of owned rows of nodes.
        element = element or tuple(conductances(setting.cell_lengths)[::2].tolist())
        self._cells = padded, setting.ry, element, self.shape[0]
        self.sink: Array | None = None

    def residual(self, u: Array, b: Array, out: Array, plus: "Q1Operator | None" = None) -> Array:
        """Compute b - K u, where K includes the links of the operator `plus`, if one is given."""
        self.exchange(u)
        self._map_runs(_residual, self.sink, plus and plus._cells, u, b, out)
        out.ravel()[self.fixed] = 0
        return out

    def _sweep(self, u: Array, b: Array, weights: Array, zero: bool) -> Array:
        """Let each thread run all sweeps on its run of rows, without waiting for the others.

        Each sweep then spoils one more row on either side of a seam between two runs. So the rows
        around each seam are also swept on a copy, whose middle replaces the spoilt rows.
        """
        if zero:
            threads.map_rows(lambda rows: rows.fill(0), u)
        spoilt = len(weights)
        runs = self._runs() if len(u) > 8 * spoilt * threads.count() else [range(len(u) - 2)]
        seams = [range(run.start - 2 * spoilt, run.start + 2 * spoilt) for run in runs[1:]]
        copies = [u[seam.start : seam.stop + 2].copy() for seam in seams]
        views = [u[run.start : run.stop + 2] for run in runs]

        def sweep(rows: range, part: Array) -> None:
            fixed = self.fixed[np.searchsorted(self.fixed, (rows.start + 1) * u.shape[1]) :]
            work = weights, np.zeros((spoilt, 2, u.shape[1])), np.zeros(spoilt, np.int64)
            _sweeps(self._cells, rows.start, self.sink, fixed, part, b, work)

        threads.map_tasks(sweep, runs + seams, views + copies)
        for seam, copy in zip(seams, copies, strict=True):
            u[1 + seam.start + spoilt : 1 + seam.stop - spoilt] = copy[1 + spoilt : -1 - spoilt]
        return u

    def energy(self, u: Array) -> float:
        """Return u . K u without the sink. The Dirichlet nodes contribute too."""
        self.exchange(u)
        return self.comm.allreduce(sum(self._map_runs(_energy, u)))

    def roughness(self, u: Array, b: Array) -> float:
        """Return the sum of residual² / diagonal, which is the energy of the oscillatory error."""
        self.exchange(u)
        return self.comm.allreduce(sum(self._map_runs(_roughness, self.sink, self.fixed, u, b)))

    def _runs(self) -> list[range]:
        """Cut the owned rows of nodes into one run for each thread."""
        return threads.split_rows(range(self.shape[0]), self.shape[1] / 2)

    def _map_runs(self, kernel: Callable[..., Any], *arguments: Any) -> list:
        """Call `kernel(cells, start, stop, *arguments)` on each thread's run of rows."""
        return threads.map_tasks(
            lambda run: kernel(self._cells, run.start, run.stop, *arguments), self._runs()
        )


@jit_inner
def _a_around(cells: tuple, j: int) -> tuple[Array, Array]:
    """Return A in the row of cells below, and in the one above, the owned row j of nodes."""
    A, repeat, _, _ = cells
    return A[(j - 1) // repeat + 1], A[j // repeat + 1]


@jit_inner
def _stencil(down: Array, up: Array, element: tuple, i: int) -> tuple[float, ...]:
    """Return the conductances of node i to its eight neighbours, by rows from the south-west."""
    x, y, diagonal = element
    below = diagonal * down[i], y * (down[i] + down[i + 1]), diagonal * down[i + 1]
    above = diagonal * up[i], y * (up[i] + up[i + 1]), diagonal * up[i + 1]
    return (*below, x * (down[i] + up[i]), x * (down[i + 1] + up[i + 1]), *above)


@jit_inner
def _sweep_row(
    cells: tuple, sink: Array | None, u: Array, b: Array, j: int, weight: float, out: Array
) -> None:
    """Write the owned row j of a Jacobi sweep, or of the residual for weight 0, into `out[x]`.

    `u` starts one row below that row, while `sink` and `b` are whole fields.
    """
    element = cells[2]
    down, up = _a_around(cells, j)
    below, row, above = u[0], u[1], u[2]
    load = b[len(b) - 2 if j == cells[3] - 1 else min(j + 1, len(b) - 3)]
    # Each of the four cells at a node gives it one conductance of each kind.
    # So D is `size` times the sum of their A, plus half the sink.
    size = abs(element[0]) + abs(element[1]) + abs(element[2])
    factor = weight / size
    half = 0.5 / size
    if sink is not None:
        sinks = sink[j + 1]
    for i in range(u.shape[1] - 2):
        sw, s, se, w, e, nw, n, ne = _stencil(down, up, element, i)
        here = row[i + 1]
        r = load[i + 1] + w * (row[i] - here) + e * (row[i + 2] - here)
        r += sw * (below[i] - here) + s * (below[i + 1] - here) + se * (below[i + 2] - here)
        r += nw * (above[i] - here) + n * (above[i + 1] - here) + ne * (above[i + 2] - here)
        around = (down[i] + down[i + 1]) + (up[i] + up[i + 1])
        if sink is not None:
            r -= sinks[i + 1] * here
            around += sinks[i + 1] * half
        if weight:
            r = here + factor * r / around
        out[i + 1] = r


@jit
def _residual(
    cells: tuple,
    start: int,
    stop: int,
    sink: Array | None,
    plus: Any,
    u: Array,
    b: Array,
    out: Array,
) -> None:
    """Write some owned rows of the residual. `plus` is None, or the `cells` of further links."""
    if plus is not None:
        no_load = np.zeros((3, u.shape[1]))
        row = np.zeros(u.shape[1])
    for j in range(start, stop):
        target = out[j + 1]
        _sweep_row(cells, sink, u[j:], b, j, 0.0, target)
        if plus is not None:
            _sweep_row(plus, None, u[j:], no_load, j, 0.0, row)
            for i in range(len(row)):
                target[i] += row[i]


@jit
def _sweeps(
    cells: tuple, start: int, sink: Array | None, fixed: NDArray, u: Array, b: Array, work: tuple
) -> None:
    """Run all sweeps in one pass over memory: each sweep follows two rows behind the one before.

    `u` holds the owned rows from `start` on, with their margins, and `fixed` the Dirichlet nodes
    from there on. `new[sweep, 2, x]` buffers each sweep's two latest rows, and `restored[sweep]`
    counts the Dirichlet nodes that it has put back.
    """
    rows = len(u) - 2
    width = u.shape[1]
    weights, new, restored = work
    for front in range(rows + 2 * len(weights)):
        for k, weight in enumerate(weights):
            j = front - 2 * k
            if 0 <= j < rows:
                _sweep_row(cells, sink, u[j:], b, start + j, weight, new[k, j % 2])
                while restored[k] < len(fixed) and fixed[restored[k]] < (start + j + 2) * width:
                    i = fixed[restored[k]] % width
                    new[k, j % 2, i] = u[j + 1, i]
                    restored[k] += 1
            # A row is replaced once the next row has read its old values.
            if 0 < j <= rows:
                source = new[k, (j - 1) % 2]
                target = u[j]
                for i in range(width):
                    target[i] = source[i]


@jit
def _roughness(
    cells: tuple, start: int, stop: int, sink: Array | None, fixed: NDArray, u: Array, b: Array
) -> float:
    """Sum residual² / diagonal over the unknowns in some owned rows."""
    width = u.shape[1]
    row = np.zeros(width)
    totals = np.zeros(width - 2)
    next_fixed = np.searchsorted(fixed, (start + 1) * width)
    for j in range(start, stop):
        _sweep_row(cells, sink, u[j:], b, j, 0.0, row)
        while next_fixed < len(fixed) and fixed[next_fixed] < (j + 2) * width:
            row[fixed[next_fixed] - (j + 1) * width] = 0
            next_fixed += 1
        down, up = _a_around(cells, j)
        for i in range(width - 2):
            totals[i] += row[i + 1] ** 2 / ((down[i] + down[i + 1]) + (up[i] + up[i + 1]))
    return totals.sum() / sum(cells[2])


@jit
def _energy(cells: tuple, start: int, stop: int, u: Array) -> float:
    """Sum conductance * difference² over the links that lead east or north from some rows."""
    totals = np.zeros(u.shape[1] - 2)
    for j in range(start, stop):
        down, up = _a_around(cells, j)
        row = u[j + 1]
        above = u[j + 2]
        for i in range(len(totals)):
            _, _, _, _, e, nw, n, ne = _stencil(down, up, cells[2], i)
            here = row[i + 1]
            ahead = e * (row[i + 2] - here) ** 2 + nw * (above[i] - here) ** 2
            totals[i] += ahead + n * (above[i + 1] - here) ** 2 + ne * (above[i + 2] - here) ** 2
    return totals.sum()
