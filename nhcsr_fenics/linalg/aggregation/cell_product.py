"""The product of the element matrices with a vector of unknowns, without assembling them."""

import numpy as np
from numpy.typing import NDArray

from ...grid.cell_flows import ahead, cell_flows, prefetch, registers
from ...runtime import threads
from ...runtime.arrays import Array, Index
from ...runtime.compilation import jit
from ..cell_matrices import CellMatrices
from .numbering import write_numbers


class CellProduct:
    """A function that writes K x into its second argument. It is collective.

    CG needs it where the graph only approximates K. It stores no link and no float64 field.

    Args:
        matrices: The element matrices.
        nodes: The unknowns, as flat indices into a field.
        sink: A field that is added to the diagonal.
    """

    def __init__(self, matrices: CellMatrices, nodes: Index, sink: Array | None) -> None:
        self._matrices = matrices
        grid = matrices.grid
        self._sink = None if sink is None else sink.ravel()[nodes]
        # Every node gets a number: first the unknowns, then the ghost row above, which another
        # rank may own, and last one number for all nodes where x is zero.
        size = len(nodes)
        above = np.prod(grid.padded[1:])
        self._number = number = np.empty(grid.padded, np.uint32)
        threads.map_rows(lambda part: part.fill(size + above), number)
        write_numbers(nodes, number.ravel())
        grid.exchange(number)
        number[-1] = (size + np.arange(above)).reshape(number.shape[1:])
        # These are the unknowns of the first row, which the rank below has as its ghost row.
        self._first_row_nodes = np.flatnonzero(number[1] < size)
        self._first_row_unknowns = number[1].take(self._first_row_nodes)
        self._ghosts = np.zeros(above + 1)

    def __call__(self, x: Array, out: Array) -> None:
        grid = self._matrices.grid
        row = np.zeros(len(self._ghosts) - 1)
        row[self._first_row_nodes] = x[self._first_row_unknowns]
        grid.pass_down(row, self._ghosts[:-1])
        if self._sink is None:
            threads.map_rows(lambda part: part.fill(0), out)
        else:
            threads.map_rows(np.multiply, self._sink, x, out)
        to_ghosts = np.zeros_like(self._ghosts)
        self._matrices.each_run(_add_flows, self._number.ravel(), x, self._ghosts, out, to_ghosts)
        row[:] = 0
        grid.pass_up(to_ghosts[:-1], row)
        np.add.at(out, self._first_row_unknowns, row[self._first_row_nodes])


@jit
def _add_flows(
    cells: tuple, number: NDArray, x: Array, ghosts: Array, out: Array, to_ghosts: Array
) -> None:
    """Add K x to `out`. Nodes whose numbers lie beyond x use `ghosts` and `to_ghosts` instead."""
    span, lines, conductance, starts, offsets = cells
    size = np.uint64(len(x))
    values = registers(np.float64)
    flows = registers(np.float64)
    numbers = registers(np.uint32)
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            prefetch(conductance, ahead(lines, line, i))
            if not row:
                continue
            first = np.uint64(starts[line] + i)
            for a in range(len(offsets)):
                j = numbers[a] = number[first + offsets[a]]
                values[a] = x[j] if j < size else ghosts[j - size]
            cell_flows(conductance, row, offsets, values, flows)
            for a in range(len(offsets)):
                j = numbers[a]
                if j < size:
                    out[j] += flows[a]
                else:
                    to_ghosts[j - size] += flows[a]
