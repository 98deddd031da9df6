"""Sums of a problem's terms, integrated over a grid's cells and sides."""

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
from ..runtime.arrays import Array, Mask

__all__ = ["add_on_sides", "by_cell", "hats", "means", "on_conductors", "on_faces"]


@functools.cache
def hats(dim: int) -> Array:
    """Tabulate `[Gauss point, corner]`: each corner's function, times the point's weight."""
    t = gauss(2)[0][corners(dim)][:, None]
    return np.where(corners(dim), t, 1 - t).prod(-1) / 2**dim


def by_cell(values: Array, active: Mask | None = None) -> Array:
    """Sort two values a cell along each axis into `[*cells, Gauss point]`, on the active cells."""
    dim = values.ndim
    cells = [n // 2 for n in values.shape]
    split = values.reshape([k for n in cells for k in (n, 2)])
    values = split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(*cells, 2**dim)
    return values if active is None else values * active[..., None]


def means(terms: Sequence[Datum], grid: Grid, k: int = 1) -> Array | None:
    """Average a sum over each of this rank's cells. k = 2 gives Gauss values. None for zero."""
    found = [term.projected(grid.cells, k, grid.rows) for term in terms if term.level != 0]
    return functools.reduce(np.add, found) if found else None


def on_conductors(terms: Sequence[Piecewise], side: int, grid: Grid, A: Image) -> Piecewise:
    """Project a sum onto a grid's side, and leave it out where A is zero."""
    cells = on_side(grid.cells, side)
    values = sum((term.projected(cells, 2) for term in terms), np.zeros([2 * n for n in cells]))
    if A.porosity < 1:
        values = values * Piecewise(A.conducting()[edge(side)]).projected(cells, 2)
    return Piecewise(values, 2)


def on_faces(terms: Sequence[Piecewise], side: int, grid: Grid, A: Image) -> Array:
    """Sample a sum as `[*faces, Gauss point]` on this rank's faces of a side, times their area."""
    datum = on_conductors(terms, side, grid, A)
    values = by_cell(np.asarray(datum.values)) * grid.unit / math.prod(datum.cells)
    return values[grid.rows.start : grid.rows.stop] if side > 1 else values


def add_on_sides(sums: Sequence[Sequence[Piecewise]], grid: Grid, A: Image, b: Array) -> Array:
    """Add the load of a sum on each side to a field."""
    for side, terms in enumerate(sums):
        if terms:
            nodes, rows = grid.side(side)
            datum = on_conductors(terms, side, grid, A)
            b.ravel()[nodes] += datum.load(datum.cells)[rows] * grid.unit
    return b
