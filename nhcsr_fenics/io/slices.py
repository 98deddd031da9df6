"""Small images of a Function, or of A: the plane itself, or a volume's three middle slices."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..adapter.cells import Cells, locate
from ..adapter.origins import match
from ..grid.box import Box
from ..grid.parallel import summed
from ..image import Image
from ..pixel import Array, Mask
from .fields import sample

__all__ = ["Slice", "function_slices", "medium_slices"]

_RESOLUTION = 1024
"""Finer grids are sampled at this many points a side, so that no fine field is gathered."""


class Slice(NamedTuple):
    values: np.ma.MaskedArray
    """`[up, right]`, masked where there is no solution."""
    extent: tuple[float, float, float, float]
    axes: str
    """The names of the axes to the right and up, and of the one that a volume is cut across."""


def medium_slices(A: Image, box: Box) -> list[Slice]:
    """Slice an image that spans a box, with its zeros masked."""
    found = []
    for across in _cuts(box.dim):
        values = _plane(A[np.ix_(*_picks(A.shape, across))], across)
        found.append(_slice(np.ma.masked_equal(values, 0), box, across))
    return found


def function_slices(u: fem.Function, A: Image | None) -> list[Slice]:
    """Slice u at its cells' midpoints, or a vector's length. Collective.

    The zeros of A are masked, and so is all that a result knows to hold no solution.
    """
    cells = locate(u.function_space.mesh)
    values = sample(u, at_cells=True).values
    if values.ndim > 1:
        values = np.linalg.norm(values, axis=1)
    origin = match(u, or_twin=False)
    operator = origin and getattr(origin.source, "operator", None)

    found = []
    for across in _cuts(cells.box.dim):
        masks = []
        if A is not None and A.porosity < 1:
            masks.append(_plane(A[np.ix_(*_picks(A.shape, across))], across) == 0)
        if operator is not None and operator.active is not None:
            grid = operator.grid
            masks.append(_of_rows(cells.comm, ~operator.active, grid.rows, grid.cells, across))
        image = _of_cells(cells, values, across)
        found.append(_slice(_masked(image, masks), cells.box, across))
    return found


def _cuts(dim: int) -> Sequence[int | None]:
    """List the array axes to cut across. A plane needs no cut."""
    return (None,) if dim == 2 else range(3)


def _midpoints(count: int, parts: int) -> NDArray:
    """Divide an axis into parts, and find which of `count` cells holds each one's midpoint."""
    return (2 * np.arange(parts) + 1) * count // (2 * parts)


def _picks(counts: Sequence[int], across: int | None) -> list[NDArray]:
    """Choose the cells that a slice shows, along each axis."""
    parts = [1 if axis == across else min(n, _RESOLUTION) for axis, n in enumerate(counts)]
    return list(map(_midpoints, counts, parts))


def _plane(values: NDArray, across: int | None) -> NDArray:
    return values if across is None else values.squeeze(across)


def _of_cells(cells: Cells, values: Array, across: int | None) -> Array:
    """Slice values on the ranks' cells. A brick gets the mean of its simplices. Collective."""
    picks = _picks(cells.box.cells, across)
    shape = [len(picked) for picked in picks]
    bricks = cells.bricks[: cells.owned].T
    shown = np.all(list(map(np.isin, bricks, picks)), axis=0)
    places = tuple(map(np.searchsorted, picks, bricks[:, shown]))
    sums = np.bincount(np.ravel_multi_index(places, shape), values[shown], np.prod(shape))
    return _plane(summed(cells.comm, sums).reshape(shape), across) / cells.per_brick


def _of_rows(
    comm: MPI.Comm, mask: Mask, rows: range, counts: Sequence[int], across: int | None
) -> Mask:
    """Slice a mask of which each rank has some rows. Collective."""
    first, *others = picks = _picks(counts, across)
    mine = (first >= rows.start) & (first < rows.stop)
    found = np.zeros([len(picked) for picked in picks])
    found[mine] = mask[np.ix_(first[mine] - rows.start, *others)]
    return _plane(summed(comm, found), across) > 0


def _masked(values: Array, masks: list[Mask]) -> np.ma.MaskedArray:
    """Mask an image at the resolution of the finest of them all, so that pores keep their shape."""
    shape = np.max([each.shape for each in (values, *masks)], axis=0)
    masked = np.zeros(shape, bool)
    for mask in masks:
        masked |= _resampled(mask, masked.shape)
    return np.ma.masked_array(_resampled(values, masked.shape), masked)


def _resampled(image: NDArray, shape: tuple[int, ...]) -> NDArray:
    return image[np.ix_(*map(_midpoints, image.shape, shape))]


def _slice(values: np.ma.MaskedArray, box: Box, across: int | None) -> Slice:
    up, right = (axis for axis in range(box.dim) if axis != across)
    names = "zyx"[-box.dim :]
    cut = "" if across is None else names[across]
    extent = box.low[right], box.high[right], box.low[up], box.high[up]
    return Slice(values, extent, names[right] + names[up] + cut)
