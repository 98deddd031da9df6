"""Which cell of a mesh each point of a picture shows, with no cells or values gathered."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...grid.box import as_points
from ...grid.simplices import Locator
from ...runtime.arrays import Array
from ...runtime.parallel import sum_over_ranks
from ..meshes.any_cells import GeneralView
from ..meshes.cells import BoxView
from ..meshes.tessellation import sub_simplices
from ..meshes.view import MeshView

__all__ = ["Raster", "holding", "middles", "picks"]

_RESOLUTION = 1024
"""Finer grids are sampled at this many points a side."""
_LOCATED = 512
"""The points a side where they do not follow a grid."""
_MIDDLE = 0.5 + 1e-6
"""Where a volume is cut. Faces often lie at the very middle."""
_NEAR = 0.25 / _LOCATED
"""A point so near to a cell is in it. Flat simplices leave cracks between warped cells."""


class Raster:
    """A mesh's plane, or a volume's middle slice across an array axis. Collective.

    Attributes:
        outside: `[up, right]`: the points that lie in no cell.
    """

    def __init__(self, cells: MeshView, across: int | None) -> None:
        self.across = across
        self._comm = cells.comm
        if isinstance(cells, BoxView):
            shape, self._points, self._cells = _by_bricks(cells, across)
        else:
            assert isinstance(cells, GeneralView)
            shape, self._points, self._cells = _by_search(cells, across)
        self._shape = [n for axis, n in enumerate(shape) if axis != across]
        self._counts = self._total(np.ones(len(self._points)))
        self.outside = self._counts == 0

    def image(self, values: Array) -> Array:
        """Paint values on the owned cells. A brick gets the mean of its simplices. Collective."""
        return self._total(values[self._cells]) / self._counts.clip(min=1)

    def _total(self, values: Array) -> Array:
        sums = np.bincount(self._points, values, math.prod(self._shape))
        return sum_over_ranks(self._comm, sums).reshape(self._shape)


def holding(count: int, parts: int) -> NDArray:
    """Divide an axis into parts, and find which of `count` cells holds each one's midpoint."""
    return (2 * np.arange(parts) + 1) * count // (2 * parts)


def picks(counts: Sequence[int], across: int | None) -> list[NDArray]:
    """Choose the cells of a grid that a slice of all of it shows, along each axis."""
    parts = [1 if axis == across else min(n, _RESOLUTION) for axis, n in enumerate(counts)]
    return list(map(holding, counts, parts))


def middles(dim: int, across: int | None) -> list[Array]:
    """Place the points of a slice that follows no grid, along each axis of the unit box."""
    spread = (np.arange(_LOCATED) + 0.5) / _LOCATED
    return [np.array([_MIDDLE]) if axis == across else spread for axis in range(dim)]


def _by_bricks(cells: BoxView, across: int | None) -> tuple[list[int], NDArray, NDArray]:
    """Return the points along each axis, and pairs of a point's flat index and an owned cell."""
    picked = picks(cells.box.cells, across)
    shape = [len(each) for each in picked]
    bricks = cells.bricks[: cells.owned].T
    shown = np.flatnonzero(np.all(list(map(np.isin, bricks, picked)), axis=0))
    places = tuple(map(np.searchsorted, picked, bricks[:, shown]))
    return shape, np.asarray(np.ravel_multi_index(places, shape)), shown


def _by_search(cells: GeneralView, across: int | None) -> tuple[list[int], NDArray, NDArray]:
    """Do the same for any mesh. A point goes to the rank whose cell is nearest. Collective."""
    dim = cells.box.dim
    axes = middles(dim, across)
    points = as_points(axes).reshape(-1, dim)
    near = np.arange(cells.owned)
    if across is not None:
        heights = cells.nodes[: cells.owned, :, across] - _MIDDLE
        reach = _NEAR + cells.is_curved * np.ptp(heights, axis=1) / 2
        near = near[(heights.min(1) < reach) & (heights.max(1) > -reach)]

    parts = 4 if cells.is_curved else 1
    reference = sub_simplices(cells.kind, parts) / parts
    simplex = np.zeros(len(points), np.int64)
    distance = np.full(len(points), np.inf)
    if len(near):
        simplices = cells.in_box(reference, near).reshape(-1, dim + 1, dim)
        simplex, _, distance = Locator(simplices, _NEAR).find(points)
    least = distance.copy()
    cells.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    mine = np.flatnonzero((distance == least) & (distance < _NEAR))
    return [len(x) for x in axes], mine, near[simplex[mine] // len(reference)]
