"""What a conservative flux is made from.

Arrays of this folder are over a rank's cells, some with a margin of one, whose first and last rows
are the neighbours'. An array of faces is `[axis, *those]`, and holds each cell's lower face.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.grid import Grid
from ..runtime.arrays import Array, Mask

__all__ = ["Inflows", "layer", "shifted", "with_margins"]


class Inflows(NamedTuple):
    """What a solution's elements take in, for cells of volume 1.

    Attributes:
        stiffness: By axis, a number or `[*cells]`: the conductance from face to face, over A.
        A: `[*cells]`, and 0 where a cell takes no part.
        source: `[*cells]`: the integral of f - c u.
        at_corners: `[*cells, corner]`: K u - b, less what a side's own condition brings.
        on_sides: For the sides that have such a condition: what it brings through each of this
            rank's faces, and the face's integral of h.
        fixed: A current field that marks the Dirichlet nodes.
        stiff: `[*cells]`: where a reaction is so strong that it holds u, as a Dirichlet value does.
        u: The current field.
        drive: For the axes that have one, `[*cells]`: A times the rise of u across a cell that
            balances G.
        on_outline: What each of this rank's pieces of an outline brings. It is in `source` too.
    """

    grid: Grid
    stiffness: list
    A: Array
    source: Array
    at_corners: Array
    on_sides: dict[int, tuple[Array, Array]]
    fixed: Mask
    stiff: Mask
    u: Array
    drive: dict[int, Array]
    on_outline: Array | None


def with_margins(grid: Grid, values: NDArray) -> NDArray:
    """Pad an array over this rank's cells, and fill in the neighbours' rows. Collective."""
    padded = np.pad(values, [(1, 1)] * grid.dim + [(0, 0)] * (values.ndim - grid.dim))
    grid.exchange_cells(padded)
    return padded


def shifted(grid: Grid, axis: int, step: int) -> tuple[slice, ...]:
    """Index the neighbours of this rank's cells, that many steps along an axis."""
    return grid.at(step * np.eye(grid.dim, dtype=int)[axis])


def layer(grid: Grid, axis: int, index: int) -> tuple:
    """Index one layer across an axis, without the other axes' margins."""
    return (*grid.inner[:axis], index, *grid.inner[axis + 1 :])
