"""An operator given cell by cell, as conductances between each cell's corners. Any dimension."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners
from ..grid.cell_flows import ahead, cell_flows, prefetch, registers
from ..grid.grid import Grid
from ..runtime.arrays import Array, Index
from ..runtime.compilation import jit

__all__ = ["CellMatrices"]


class CellMatrices(NamedTuple):
    """The element matrices of a rank's cells. Methods are collective.

    Attributes:
        classes: `[*cells]`: rows of `conductance`. Class 0 is an absent cell, with a row of zeros.
        conductance: `[class, pair]`.
    """

    grid: Grid
    classes: Index
    conductance: NDArray

    @classmethod
    def of(cls, grid: Grid, by_cell: Array) -> "CellMatrices":
        """Take conductances `[pair, *cells]`, or with the cells in one line."""
        table = np.zeros((by_cell[0].size + 1, len(by_cell)))
        table[1:] = by_cell.reshape(len(by_cell), -1).T
        return cls(grid, np.arange(1, len(table), dtype=np.uint32).reshape(grid.local_cells), table)

    def subtract_flows(self, u: Array, b: Array) -> float:
        """Take K u off b, for a u that is current. Return this rank's part of u . K u."""
        b[-1] = 0
        energy = sum(self.each_run(_subtract_flows, u.ravel(), b.ravel()))
        self.grid.fold(b)
        return energy

    def form(self, u: Array, v: Array) -> float:
        """Compute v . K u, over Dirichlet nodes too."""
        parts = self.each_run(_form, u.ravel(), v.ravel(), np.zeros(0))
        return self.grid.comm.allreduce(sum(parts))

    def energies(self, u: Array) -> Array:
        """Add up u . K u over this rank's cells of each class."""
        by_class = np.zeros(len(self.conductance))
        _form(self._cells(range(len(self.classes))), u.ravel(), u.ravel(), by_class)
        return by_class

    def inflows(self, u: Array, slopes: Array | None = None) -> Array:
        """Compute `[*cells, corner]`: each cell's K u, once it loses `slopes[axis, *cells]`."""
        dim = self.grid.dim
        out = np.zeros((*self.classes.shape, 2**dim))
        slopes = np.zeros((dim, 0)) if slopes is None else slopes.reshape(dim, -1)
        self.each_run(_inflows, corners(dim), slopes, u.ravel(), out.reshape(-1, 2**dim))
        return out

    def plus(self, cells: NDArray[np.int64], conductance: Array) -> "CellMatrices":
        """Add `conductance[cell, pair]` on some cells, given by distinct flat indices."""
        return self.replaced(cells, self.conductance[self.classes.ravel()[cells]] + conductance)

    def replaced(self, cells: NDArray[np.int64], conductance: Array) -> "CellMatrices":
        """Put `conductance[cell, pair]` on some cells, given by distinct flat indices."""
        table = self.conductance
        classes = self.classes.copy()
        more = conductance.astype(table.dtype)
        classes.ravel()[cells] = len(table) + np.arange(len(cells))
        return CellMatrices(self.grid, classes, np.concatenate([table, more]))

    def by_cell(self) -> Array:
        """Return the conductances as `[pair, *cells]`."""
        return np.moveaxis(self.conductance.take(self.classes, 0), -1, 0).astype(float, order="C")

    def each_run(self, kernel: Callable[..., Any], *arguments: Any) -> list:
        """Run a kernel on all cells. Those that run at once share no node. Sends no message."""
        return self.grid.each_run(lambda layers: kernel(self._cells(layers), *arguments))

    def _cells(self, layers: range) -> tuple:
        """List for a kernel: the first and last line, all lines, the table, and their nodes."""
        grid = self.grid
        count = math.prod(grid.local_cells[1:-1])
        lines = self.classes.reshape(-1, grid.cells[-1])
        offsets = tuple(grid.corner_offsets.astype(np.uint64))
        span = layers.start * count, layers.stop * count
        return span, lines, np.ascontiguousarray(self.conductance), grid.line_starts, offsets


@jit
def _subtract_flows(cells: tuple, u: Array, out: Array) -> float:
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    energy = 0.0
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            prefetch(conductance, ahead(lines, line, i))
            if not row:
                continue
            first = np.uint64(starts[line] + i)
            for a in range(len(offsets)):
                values[a] = u[first + offsets[a]]
            cell_flows(conductance, row, offsets, values, flows)
            own = 0.0
            for a in range(len(offsets)):
                out[first + offsets[a]] -= flows[a]
                own += flows[a] * (values[a] - values[0])
            energy += own
    return energy


@jit
def _inflows(cells: tuple, bits: NDArray, slopes: Array, u: Array, out: Array) -> None:
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            prefetch(conductance, ahead(lines, line, i))
            if not row:
                continue
            cell = line * lines.shape[1] + i
            first = np.uint64(starts[line] + i)
            for a in range(len(offsets)):
                values[a] = u[first + offsets[a]] - u[first]
            for axis in range(len(slopes) if slopes.size else 0):
                for a in range(len(offsets)):
                    values[a] -= bits[a, axis] * slopes[axis, cell]
            cell_flows(conductance, row, offsets, values, flows)
            for a in range(len(offsets)):
                out[cell, a] = flows[a]


@jit
def _form(cells: tuple, u: Array, v: Array, by_class: Array) -> float:
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    total = 0.0
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            prefetch(conductance, ahead(lines, line, i))
            if not row:
                continue
            first = np.uint64(starts[line] + i)
            for a in range(len(offsets)):
                values[a] = u[first + offsets[a]]
            cell_flows(conductance, row, offsets, values, flows)
            own = 0.0
            for a in range(1, len(offsets)):
                own += flows[a] * (v[first + offsets[a]] - v[first])
            total += own
            if len(by_class):
                by_class[row] += own
    return total
