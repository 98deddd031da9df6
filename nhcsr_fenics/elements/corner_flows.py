"""The flows at the elements' corners, and helpers for arrays over a rank's cells.

A conservative flux is made from these flows. Some of its arrays have a margin of one cell, whose
first and last rows hold the cells of the neighbouring ranks. An array of faces has the axes
`[axis, *cells with that margin]`, and holds each cell's lower face across that axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners
from ..grid.grid import Grid
from ..runtime.arrays import Array, Mask


class Inflows(NamedTuple):
    """The flows into the elements of a solution, scaled for cells of volume 1.

    Attributes:
        grid: The grid of the elements.
        stiffness: For each axis, a number or `[*cells]`: the conductance between a cell's two
            faces across that axis, divided by its A.
        A: `[*cells]`: the conductivity, which is 0 in the cells that take no part in the solve.
        source: `[*cells]`: the integral of f - c u.
        at_corners: `[*cells, corner]`: the element's residual K u - b, less the flow that a
            Neumann or Robin condition brings.
        on_sides: For each side that has such a condition, two arrays over this rank's faces: the
            flow that enters through the face, and the face's integral of h.
        fixed: A current field that marks the Dirichlet nodes.
        stiff: `[*cells]`: the cells in which u is held as by a Dirichlet condition, because the
            reaction is very strong or a Dirichlet part of the outline cuts them.
        u: The unknowns, as a current field.
        whole: The same plus the problem's potential, which is the u that the user has prescribed.
        drive: For each axis along which G is not zero, `[*cells]`: A times the rise of u across
            the cell at which A grad u equals G.
        on_outline: `[piece]`: the flow that enters through each of this rank's pieces of the
            outline, or None if there is no outline. `source` includes these flows.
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
    whole: Array
    drive: dict[int, Array]
    on_outline: Array | None


def with_margins(grid: Grid, values: NDArray) -> NDArray:
    """Give `values[*cells, ...]` a margin of one cell, with the neighbours' rows. Collective."""
    padded = np.pad(values, [(1, 1)] * grid.dim + [(0, 0)] * (values.ndim - grid.dim))
    grid.exchange_cells(padded)
    return padded


def shifted(grid: Grid, axis: int, step: int) -> tuple[slice, ...]:
    """Index, in an array with margins, a neighbour of each of this rank's cells.

    Args:
        grid: The grid of the cells.
        axis, step: The neighbour lies `step` cells further along `axis`, where `step` is 1 or -1.
    """
    return grid.at(step * np.eye(grid.dim, dtype=int)[axis])


def layer(grid: Grid, axis: int, index: int) -> tuple:
    """Index one layer of an array with margins, leaving out the margins of the other axes.

    Args:
        grid: The grid of the cells.
        axis, index: The layer is the one at `index` along `axis`, where the margin counts.
    """
    return (*grid.inner[:axis], index, *grid.inner[axis + 1 :])


def corner_values(grid: Grid, u: Array) -> Array:
    """Return `[*cells, corner]`: the values of a current field at the corners of each cell."""
    return np.stack([u[grid.at(corner)] for corner in corners(grid.dim)], -1)


def repeated(values: NDArray, counts: Sequence[int]) -> NDArray:
    """Split each cell into `counts[axis]` along each axis, all of which take the cell's value."""
    for axis, count in enumerate(counts):
        values = np.repeat(values, count, axis)
    return values
