"""A problem's load and its terms in u itself, integrated against Q1's functions on a grid."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..adapter.sampling import Datum
from ..grid.grid import Grid, edge
from ..grid.piecewise import Piecewise, gauss
from ..image import Image
from ..pixel import Array, corners, pairs, strides
from ..problem.equation import Problem
from ..solver.cell_matrices import CellMatrices
from ..solver.reference import Mass

__all__ = ["add_on_sides", "load", "mass", "means", "on_side", "short_load"]


def means(terms: Sequence[Datum], grid: Grid, k: int = 1) -> Array | None:
    """A sum's mean over each of this rank's cells or, for k = 2, its Gauss values. None for 0."""
    found = [term.projected(grid.cells, k, grid.strips.rows) for term in terms if term.level != 0]
    return functools.reduce(np.add, found) if found else None


def on_side(terms: Sequence[Piecewise], side: int, grid: Grid, A: Image) -> Piecewise:
    """A sum on a grid's side, left out where A is zero."""
    cells = grid.cells[: side // 2] + grid.cells[side // 2 + 1 :]
    values = functools.reduce(np.add, [term.projected(cells, 2) for term in terms])
    if A.porosity < 1:
        values = values * Piecewise(np.sign(A[edge(side, A.ndim)])).projected(cells, 2)
    return Piecewise(values, 2)


def add_on_sides(sums: Sequence[Sequence[Piecewise]], grid: Grid, A: Image, b: Array) -> Array:
    """Add the load of a sum on each side to a field."""
    for side, terms in enumerate(sums):
        if terms:
            datum = on_side(terms, side, grid, A)
            grid.add_on_side(b, side, datum.load(datum.cells) * grid.unit)
    return b


def load(problem: Problem, grid: Grid, A: Image, active: NDArray | None = None) -> Array:
    """The load as a field, without that of the cells that are not `live`. Collective."""
    b, hats = grid.field(), _hats(grid.dim)
    if active is None:
        for term in problem.source:
            if term.level != 0:
                term.add_load(grid, b)
        grid.fold(b)
    elif (values := means(problem.source, grid, 2)) is not None:
        b = _shared(grid, _by_cell(values) * active[..., None] @ hats)
    for axis, terms in enumerate(problem.drive):
        if (values := means(terms, grid, 2)) is not None:
            # Along its own axis, a hat's slope is its mean over both points, times 2 or -2.
            flipped = hats[np.arange(len(hats)) ^ 2 ** (grid.dim - 1 - axis)]
            slopes = (hats + flipped) * (2 * corners(grid.dim)[:, axis] - 1) * grid.cells[-1 - axis]
            b += _shared(
                grid, _by_cell(values) * (1 if active is None else active[..., None]) @ slopes
            )
    if grid.unit != 1:
        b *= grid.unit
    return add_on_sides([side.inflow for side in problem.sides], grid, A, b)


def short_load(problem: Problem, grid: Grid, A: Image) -> Array:
    """The load for a `Q1`: of three rows if the inner ones are equal, which spares a field."""
    (rows, columns), levels = grid.shape, [term.level for term in problem.source]
    if rows <= 3 or None in levels or problem.drive or any(side.inflow for side in problem.sides):
        return load(problem, grid, A)
    b, first = np.zeros((5, columns + 2)), grid.strips.start
    source = Piecewise.constant(sum(level or 0 for level in levels), 2)
    source.load_rows(grid.cells, first, b[1:3, 1:-1])
    source.load_rows(grid.cells, first + rows - 1, b[3:4, 1:-1])
    return b


def mass(problem: Problem, grid: Grid, A: Image, active: NDArray | None = None) -> Mass | None:
    """The matrix of c and h, if there are any. Collective."""
    if not problem.reaction and not any(side.transfer for side in problem.sides):
        return None
    dim, sink = grid.dim, grid.field()
    links = CellMatrices(grid, np.zeros(grid.own_cells, np.uint32), np.zeros((1, len(pairs(dim)))))
    if (values := means(problem.reaction, grid, 2)) is not None:
        values = _by_cell(values * grid.unit) * (1 if active is None else active[..., None])
        sink = _shared(grid, values @ _hats(dim))
        links = links.plus(np.arange(links.kind.size), _links(values, dim) / math.prod(grid.cells))
    for number, side in enumerate(problem.sides):
        if side.transfer and len(grid.on_sides()[number][0]):
            datum, across = on_side(side.transfer, number, grid, A), dim - 1 - number // 2
            values = (
                _by_cell(np.asarray(datum.values))[grid.strips.start : grid.strips.stop]
                if across
                else _by_cell(np.asarray(datum.values))
            )
            bits = corners(dim)[pairs(dim), across]
            added = np.zeros((values[..., 0].size, len(bits)))
            added[:, (bits == number % 2).all(1)] = (
                _links(values, dim - 1) * grid.unit / math.prod(datum.cells)
            )
            at = np.indices(values.shape[:-1]).reshape(dim - 1, -1)
            at = np.insert(at, across, number % 2 * (grid.own_cells[across] - 1), 0)
            links = links.plus(strides(grid.own_cells) @ at, added)
    return Mass(add_on_sides([side.transfer for side in problem.sides], grid, A, sink), links)


@functools.cache
def _hats(dim: int) -> Array:
    """`[Gauss point, corner]`: each corner's function, times the point's weight."""
    t = gauss(2)[0][corners(dim)][:, None]
    return np.where(corners(dim), t, 1 - t).prod(-1) / 2**dim


def _by_cell(values: Array) -> Array:
    """`[*cells, Gauss point]`, from two values a cell along each axis."""
    dim, cells = values.ndim, [n // 2 for n in values.shape]
    split = values.reshape([k for n in cells for k in (n, 2)])
    return split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)).reshape(*cells, 2**dim)


def _links(values: Array, dim: int) -> Array:
    """`[cell, pair]`: minus the off-diagonal entries of the mass matrix, for cells of volume 1."""
    first, second = _hats(dim).T[pairs(dim).T]
    return values.reshape(-1, 2**dim) @ (-(2**dim) * first * second).T


def _shared(grid: Grid, at_corners: Array) -> Array:
    return grid.shared(np.moveaxis(at_corners, -1, 0) / math.prod(grid.cells))
