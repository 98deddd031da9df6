"""The product of the cells' matrices with the unknowns, where a graph only stands in for them."""

import numpy as np
from numpy.typing import NDArray

from ...grid.cell_flows import ahead, cell_flows, prefetch, registers
from ...runtime import threads
from ...runtime.arrays import Array, Index
from ...runtime.compilation import jit
from ..cell_matrices import CellMatrices
from .numbering import count_off


class CellProduct:
    """Writes K x into its second argument, with no field and no stored link. Collective.

    Args:
        nodes: The unknowns, as flat indices into a field.
        sink: A field to add to the diagonal.
    """

    def __init__(self, matrices: CellMatrices, nodes: Index, sink: Array | None) -> None:
        self._matrices = matrices
        self._grid = grid = matrices.grid
        self._sink = None if sink is None else sink.ravel()[nodes]
        # After the unknowns come the row above, which another rank may own, and one zero.
        size = len(nodes)
        above = np.prod(grid.padded[1:])
        self._number = number = np.empty(grid.padded, np.uint32)
        threads.map_rows(lambda part: part.fill(size + above), number)
        runs = threads.split_rows(range(size))
        threads.map_tasks(lambda run: count_off(nodes, run.start, run.stop, number.ravel()), runs)
        grid.exchange(number)
        number[-1] = (size + np.arange(above)).reshape(number.shape[1:])
        self._in_first = np.flatnonzero(number[1] < size)
        self._first = number[1].take(self._in_first)
        self._beyond = np.zeros(above + 1)

    def __call__(self, x: Array, out: Array) -> None:
        grid = self._grid
        row = np.zeros(len(self._beyond) - 1)
        row[self._in_first] = x[self._first]
        grid.pass_down(row, self._beyond[:-1])
        if self._sink is None:
            threads.map_rows(lambda part: part.fill(0), out)
        else:
            threads.map_rows(np.multiply, self._sink, x, out)
        lost = np.zeros_like(self._beyond)
        self._matrices.each_run(_add_flows, self._number.ravel(), (x, self._beyond), (out, lost))
        row[:] = 0
        grid.pass_up(lost[:-1], row)
        np.add.at(out, self._first, row[self._in_first])


@jit
def _add_flows(cells: tuple, number: NDArray, given: tuple, found: tuple) -> None:
    span, lines, conductance, starts, offsets = cells
    x, beyond = given
    out, lost = found
    size = np.uint64(len(x))
    values = registers(np.float64)
    flows = registers(np.float64)
    places = registers(np.uint32)
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            prefetch(conductance, ahead(lines, line, i))
            if not row:
                continue
            first = np.uint64(starts[line] + i)
            for a in range(len(offsets)):
                j = places[a] = number[first + offsets[a]]
                values[a] = x[j] if j < size else beyond[j - size]
            cell_flows(conductance, row, offsets, values, flows)
            for a in range(len(offsets)):
                j = places[a]
                if j < size:
                    out[j] += flows[a]
                else:
                    lost[j - size] += flows[a]
