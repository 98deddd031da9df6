"""An operator given cell by cell, as conductances between each cell's corners. Any dimension."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.grid import Grid
from ..jit import jit
from ..pixel import Array, Index, corners, pairs

__all__ = ["CellMatrices"]


class CellMatrices(NamedTuple):
    """The element matrices of a rank's cells. Methods are collective.

    Attributes:
        classes: `[*cells]`: rows of `conductance`. Class 0 is an absent cell, with a row of zeros.
        conductance: `[class, pair]`.
        linked: The pairs that may have a conductance, if not all.
    """

    grid: Grid
    classes: Index
    conductance: NDArray
    linked: NDArray[np.int64] | None = None

    @classmethod
    def of(cls, grid: Grid, by_cell: Array) -> "CellMatrices":
        """Take conductances `[pair, *cells]`."""
        table = np.zeros((by_cell[0].size + 1, len(by_cell)))
        table[1:] = by_cell.reshape(len(by_cell), -1).T
        return cls(grid, np.arange(1, len(table), dtype=np.uint32).reshape(grid.own_cells), table)

    def subtract_flows(self, u: Array, b: Array) -> float:
        """Take K u off b, for a u that is current. Return this rank's part of u . K u."""
        b[-1] = 0
        energy = _subtract_flows(self._lines(), u.ravel(), b.ravel())
        self.grid.fold(b)
        return energy

    def form(self, u: Array, v: Array) -> float:
        """Compute v . K u, over Dirichlet nodes too."""
        return self.grid.comm.allreduce(_form(self._lines(), u.ravel(), v.ravel(), np.zeros(0)))

    def energies(self, u: Array) -> Array:
        """Add up u . K u over this rank's cells of each class."""
        by_class = np.zeros(len(self.conductance))
        _form(self._lines(), u.ravel(), u.ravel(), by_class)
        return by_class

    def inflows(self, u: Array, slopes: Array | None = None) -> Array:
        """Compute `[*cells, corner]`: each cell's K u, once it loses `slopes[axis, *cells]`."""
        dim = self.grid.dim
        out = np.zeros((*self.classes.shape, 2**dim))
        rises = np.diff(corners(dim)[pairs(dim)], axis=1)[:, 0]
        slopes = np.zeros((dim, 0)) if slopes is None else slopes.reshape(dim, -1)
        _inflows(self._lines(), pairs(dim), rises, slopes, u.ravel(), out.reshape(-1, 2**dim))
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

    def _lines(self) -> tuple[NDArray, ...]:
        grid = self.grid
        lines = self.classes.reshape(-1, grid.cells[-1])
        ends = grid.corner_offsets[pairs(grid.dim)]
        linked = np.arange(len(ends)) if self.linked is None else self.linked
        return lines, self.conductance, grid.line_starts, ends, linked


@jit
def _subtract_flows(cells: tuple, u: Array, out: Array) -> float:
    lines, conductance, starts, ends, linked = cells
    energy = 0.0
    for line, start in enumerate(starts):
        for i, row in enumerate(lines[line]):
            for k in range(len(linked) if row else 0):
                pair = np.uint64(linked[k])
                a = np.uint64(start + i + ends[pair, 0])
                b = np.uint64(start + i + ends[pair, 1])
                fall = u[a] - u[b]
                flow = conductance[row, pair] * fall
                if flow:
                    out[a] -= flow
                    out[b] += flow
                    energy += flow * fall
    return energy


@jit
def _inflows(
    cells: tuple, pairs: NDArray, rises: NDArray, slopes: Array, u: Array, out: Array
) -> None:
    lines, conductance, starts, ends, linked = cells
    for line, start in enumerate(starts):
        for i, row in enumerate(lines[line]):
            cell = line * lines.shape[1] + i
            for k in range(len(linked) if row else 0):
                pair = np.uint64(linked[k])
                fall = u[start + i + ends[pair, 0]] - u[start + i + ends[pair, 1]]
                for axis in range(len(slopes) if slopes.size else 0):
                    fall += rises[pair, axis] * slopes[axis, cell]
                out[cell, pairs[pair, 0]] += conductance[row, pair] * fall
                out[cell, pairs[pair, 1]] -= conductance[row, pair] * fall


@jit
def _form(cells: tuple, u: Array, v: Array, by_class: Array) -> float:
    lines, conductance, starts, ends, linked = cells
    total = 0.0
    for line, start in enumerate(starts):
        for i, row in enumerate(lines[line]):
            part = 0.0
            for k in range(len(linked) if row else 0):
                pair = np.uint64(linked[k])
                a = np.uint64(start + i + ends[pair, 0])
                b = np.uint64(start + i + ends[pair, 1])
                part += conductance[row, pair] * (u[a] - u[b]) * (v[a] - v[b])
            total += part
            if len(by_class):
                by_class[row] += part
    return total
