"""Integrals of a problem's data over the cells and the sides of a grid.

Each datum is a sum of terms. Its *Gauss values* are the values, at the two Gauss points along each
axis of each cell, of its L2 projection onto the multilinear functions on that cell.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..grid.box import edge, on_side
from ..grid.cell import corners
from ..grid.grid import Grid
from ..grid.piecewise import Piecewise, gauss
from ..grid.sampling import Datum
from ..media.image import Image
from ..runtime.arrays import Array


def hats_at(points: Array) -> Array:
    """Evaluate the Q1 basis of the unit cell at `points[point, axis]`, as `[point, corner]`."""
    return np.where(corners(points.shape[1]), points[:, None], 1 - points[:, None]).prod(-1)


@functools.cache
def hats(dim: int) -> Array:
    """Return `[Gauss point, corner]`: the Q1 basis of the unit cell, times the Gauss weights."""
    points, _ = gauss(2)
    return hats_at(points[corners(dim)]) / 2**dim


def mass_times(weight: Array, u: Array) -> Array:
    """Apply each cell's mass matrix for `weight[..., Gauss point]` to `u[..., corner]`."""
    corner_count = u.shape[-1]
    table = hats(corner_count.bit_length() - 1)
    return weight * (u @ (corner_count * table).T) @ table


def by_cell(values: Array) -> Array:
    """Rearrange Gauss values, two for each cell along each axis, as `[*cells, Gauss point]`."""
    dim = values.ndim
    cells = [n // 2 for n in values.shape]
    split = values.reshape([k for n in cells for k in (n, 2)])
    return split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(*cells, 2**dim)


def means(terms: Sequence[Datum], grid: Grid, k: int = 1) -> Array | None:
    """Project a sum onto this rank's cells, or return None if the sum is zero.

    Args:
        terms: The terms of the sum.
        grid: The grid of the cells.
        k: The number of values along each axis of a cell: 1 for means, and 2 for Gauss values.
    """
    projected = [term.projected(grid.cells, k, grid.rows) for term in terms if term.level != 0]
    if not projected:
        return None
    return functools.reduce(np.add, projected)


def on_faces(terms: Sequence[Piecewise], side: int, grid: Grid, A: Image) -> Array:
    """Return `[*faces, Gauss point]` on this rank's faces of a side, times the area of a face.

    Args:
        terms: The terms of a sum on that side.
        side: The number of the side.
        grid: The grid whose cells have the faces.
        A: The image. The sum counts as zero where the image is zero.
    """
    datum = _on_conductors(terms, side, grid, A)
    values = by_cell(np.asarray(datum.values)) * grid.unit / math.prod(datum.cells)
    # The first two sides lie across the rows, so one rank has all of their faces.
    if side > 1:
        return values[grid.rows.start : grid.rows.stop]
    return values


def add_on_sides(sums: Sequence[Sequence[Piecewise]], grid: Grid, A: Image, b: Array) -> Array:
    """Integrate data on the sides against the Q1 basis, add the result to b, and return b.

    Args:
        sums: For each side, the terms of a sum.
        grid: The grid of b.
        A: The image. The sums count as zero where the image is zero.
        b: A field, which is changed in place.
    """
    for side, terms in enumerate(sums):
        if terms:
            nodes, rows = grid.side(side)
            datum = _on_conductors(terms, side, grid, A)
            b.ravel()[nodes] += datum.load(datum.cells)[rows] * grid.unit
    return b


def _on_conductors(terms: Sequence[Piecewise], side: int, grid: Grid, A: Image) -> Piecewise:
    """Take the Gauss values of a sum on all faces of a side, with zeros where A is zero."""
    cells = on_side(grid.cells, side)
    values = sum((term.projected(cells, 2) for term in terms), np.zeros([2 * n for n in cells]))
    if A.porosity < 1:
        values = values * Piecewise(A.conducting()[edge(side)]).projected(cells, 2)
    return Piecewise(values, 2)
