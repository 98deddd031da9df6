"""Sums of a problem's terms, integrated over a grid's cells and sides."""

import functools
from collections.abc import Sequence

import numpy as np

from ..grid.box import edge, on_side
from ..grid.grid import Grid
from ..grid.piecewise import Piecewise
from ..grid.sampling import Datum
from ..image import Image
from ..pixel import Array

__all__ = ["add_on_sides", "means", "on_conductors"]


def means(terms: Sequence[Datum], grid: Grid, k: int = 1) -> Array | None:
    """Average a sum over each of this rank's cells. k = 2 gives Gauss values. None for zero."""
    found = [term.projected(grid.cells, k, grid.rows) for term in terms if term.level != 0]
    return functools.reduce(np.add, found) if found else None


def on_conductors(terms: Sequence[Piecewise], side: int, grid: Grid, A: Image) -> Piecewise:
    """Project a sum onto a grid's side, and leave it out where A is zero."""
    cells = on_side(grid.cells, side)
    values = functools.reduce(np.add, [term.projected(cells, 2) for term in terms])
    if A.porosity < 1:
        values = values * Piecewise(np.sign(A[edge(side)])).projected(cells, 2)
    return Piecewise(values, 2)


def add_on_sides(sums: Sequence[Sequence[Piecewise]], grid: Grid, A: Image, b: Array) -> Array:
    """Add the load of a sum on each side to a field."""
    for side, terms in enumerate(sums):
        if terms:
            nodes, rows = grid.side(side)
            datum = on_conductors(terms, side, grid, A)
            b.ravel()[nodes] += datum.load(datum.cells)[rows] * grid.unit
    return b
