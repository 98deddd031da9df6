"""Running a network on tiles of bounded size, and turning its answers back into the image's frame.

The gated and smooth networks see the *window* of pixels around a cell. Each window is first
mirrored and rotated into a standard orientation, and a *turn* is the number of that symmetry.
"""

import functools
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..grid.cell_flows import prefetch
from ..runtime import threads
from ..runtime.arrays import Array, Index, Single
from ..runtime.compilation import jit

WINDOWS_PER_TILE = 1024
"""So many windows are encoded at once, which keeps all their arrays in the processor's cache."""

_Items = TypeVar("_Items", range, list, np.ndarray)


def tiles(items: _Items, size: int = WINDOWS_PER_TILE) -> list[_Items]:
    """Cut a sequence, or an array along its first axis, into tiles of at most `size` items."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def turned_back(
    table: Single, columns: NDArray, rows: Index, turns: Index, factors: Array | None = None
) -> Single:
    """Return `[element, column]`: the values of turned elements, in the image's own orientation.

    Args:
        table: `[row, column]`: the values in the standard orientation.
        columns: `[turn, column]`: the column of the table that each column of the result takes.
        rows, turns: `[element]`: each element's row of the table, and its turn.
        factors: `[element]`: what each element is multiplied by, if anything.
    """
    out = np.empty((len(rows), columns.shape[1]), table.dtype)
    if factors is None:
        factors = np.ones(len(out))
    kernel = functools.partial(_gather, np.ascontiguousarray(table), columns)
    threads.map_rows(kernel, out, rows, turns, factors)
    return out


@jit
def _gather(
    table: Single, columns: NDArray, out: Single, rows: Index, turns: Index, factors: Array
) -> None:
    for i in range(len(out)):
        prefetch(table, rows[min(i + 8, len(out) - 1)])
        row = rows[i]
        turn = turns[i]
        factor = out.dtype.type(factors[i])
        for k in range(out.shape[1]):
            out[i, k] = table[row, columns[turn, k]] * factor
