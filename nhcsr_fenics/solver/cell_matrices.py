"""An operator given cell by cell, as conductances between each cell's corners. Any dimension."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.grid import Grid
from ..jit import jit
from ..pixel import Array, Index, Single, pairs

__all__ = ["CellMatrices"]


class CellMatrices(NamedTuple):
    """The cells of a slab. Methods are collective.

    Attributes:
        kind: `[*cells]`: rows of `conductance`. Kind 0 is an absent cell, with a row of zeros.
        conductance: `[kind, pair]`.
    """

    grid: Grid
    kind: Index
    conductance: NDArray

    @classmethod
    def of(cls, grid: Grid, by_cell: Array) -> "CellMatrices":
        """From conductances `[pair, *cells]`."""
        table = np.zeros((by_cell[0].size + 1, len(by_cell)))
        table[1:] = by_cell.reshape(len(by_cell), -1).T
        return cls(grid, np.arange(1, len(table), dtype=np.uint32).reshape(grid.own_cells), table)

    def _loops(self) -> tuple[NDArray, ...]:
        grid = self.grid
        kinds = self.kind.reshape(-1, grid.cells[0])
        return kinds, self.conductance, grid.line_starts, grid.corner_offsets[pairs(grid.dim)]

    def subtract_flows(self, u: Array, b: Array) -> float:
        """b -= K u, for a u that is current on this rank's cells. Returns their part of u . K u."""
        b[-1] = 0
        energy = _subtract_flows(*self._loops(), u.ravel(), b.ravel())
        self.grid.fold(b)
        return energy

    def form(self, u: Array, v: Array) -> float:
        """v . K u, over Dirichlet nodes too."""
        return self.grid.strips.comm.allreduce(_form(*self._loops(), u.ravel(), v.ravel()))

    def plus(self, cells: NDArray[np.int64], conductance: Array) -> "CellMatrices":
        """With `conductance[cell, pair]` added on some cells, given by distinct flat indices."""
        kind, table = self.kind.copy(), self.conductance
        more = (table[kind.ravel()[cells]] + conductance).astype(table.dtype)
        kind.ravel()[cells] = len(table) + np.arange(len(cells))
        return CellMatrices(self.grid, kind, np.concatenate([table, more]))

    def by_cell(self) -> Array:
        """The conductances as `[pair, *cells]`."""
        out = np.empty((self.conductance.shape[1], *self.kind.shape))
        _spread(self.kind.ravel(), self.conductance, out.reshape(len(out), -1))
        return out


@jit
def _spread(kind: Index, conductance: Single, out: Array) -> None:
    for i, row in enumerate(kind):
        for pair in range(len(out)):
            out[pair, i] = conductance[row, pair]


@jit
def _subtract_flows(
    kinds: Index, conductance: Single, starts: NDArray, ends: NDArray, u: Array, out: Array
) -> float:
    energy = 0.0
    for line, start in enumerate(starts):
        for i, kind in enumerate(kinds[line]):
            for pair in range(len(ends) if kind else 0):
                a, b = np.uint64(start + i + ends[pair, 0]), np.uint64(start + i + ends[pair, 1])
                fall = u[a] - u[b]
                flow = conductance[kind, pair] * fall
                if flow:
                    out[a] -= flow
                    out[b] += flow
                    energy += flow * fall
    return energy


@jit
def _form(
    kinds: Index, conductance: Single, starts: NDArray, ends: NDArray, u: Array, v: Array
) -> float:
    total = 0.0
    for line, start in enumerate(starts):
        for i, kind in enumerate(kinds[line]):
            part = 0.0
            for pair in range(len(ends) if kind else 0):
                a, b = np.uint64(start + i + ends[pair, 0]), np.uint64(start + i + ends[pair, 1])
                part += conductance[kind, pair] * (u[a] - u[b]) * (v[a] - v[b])
            total += part
    return total
