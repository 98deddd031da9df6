"""Find the cell of a mesh behind each point of a picture, without gathering cells or values.

A picture shows a 2D mesh whole, and of a volume the middle slice across one array axis. Throughout
this module, `across` is a tuple that holds that axis, and is empty in 2D.
"""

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

Across = tuple[int, ...]

_MAX_GRID_POINTS = 1024
"""A grid with more cells along an axis is sampled at this many points."""
_SEARCH_POINTS = 512
"""The points along each axis of a picture whose points do not follow a grid."""
_MIDDLE = 0.5 + 1e-6
"""Where a volume is cut, in the unit cube. Faces of cells often lie at exactly 0.5."""
_TOLERANCE = 0.25 / _SEARCH_POINTS
"""A point this near to a cell counts as inside. Flat simplices leave cracks in warped cells."""


class Raster:
    """The points of a picture, with the cells of this rank that they show. Collective.

    Attributes:
        across: The one array axis that a volume is cut across, or no axis in 2D.
        outside: `[up, right]`: whether each point lies in no cell of any rank.
    """

    def __init__(self, view: MeshView, across: Across) -> None:
        self.across = across
        self._comm = view.comm
        if isinstance(view, BoxView):
            shape, self._points, self._cells = _pairs_on_grid(view, across)
        else:
            assert isinstance(view, GeneralView)
            shape, self._points, self._cells = _pairs_by_search(view, across)
        self._shape = [n for axis, n in enumerate(shape) if axis not in across]
        self._cell_counts = self._sum_at_points(np.ones(len(self._points)))
        self.outside = self._cell_counts == 0

    def image(self, values: Array) -> Array:
        """Turn `values[owned cell]` into the whole picture `[up, right]`. The call is collective.

        A point that shows several cells, as in a box that is cut into simplices, gets their mean.
        """
        return self._sum_at_points(values[self._cells]) / self._cell_counts.clip(min=1)

    def _sum_at_points(self, values: Array) -> Array:
        """Add up all ranks' values, one for each pair of a point and a cell, as `[up, right]`."""
        sums = np.bincount(self._points, values, math.prod(self._shape))
        return sum_over_ranks(self._comm, sums).reshape(self._shape)


def nearest_cells(cell_count: int, point_count: int) -> NDArray:
    """Spread points evenly over a row of equal cells, and return the cell that holds each point."""
    return (2 * np.arange(point_count) + 1) * cell_count // (2 * point_count)


def shown_cells(shape: Sequence[int], across: Across) -> list[NDArray]:
    """Return for each axis the indices of the cells that a picture of a whole grid shows."""
    counts = [1 if axis in across else min(n, _MAX_GRID_POINTS) for axis, n in enumerate(shape)]
    return list(map(nearest_cells, shape, counts))


def search_points(dim: int, across: Across) -> list[Array]:
    """Return for each axis the positions in [0, 1] of a picture's points, if it follows no grid."""
    spread = (np.arange(_SEARCH_POINTS) + 0.5) / _SEARCH_POINTS
    return [np.array([_MIDDLE]) if axis in across else spread for axis in range(dim)]


def _pairs_on_grid(view: BoxView, across: Across) -> tuple[list[int], NDArray, NDArray]:
    """Pair the points of a picture with the owned cells of a box that they show.

    Returns:
        The number of points along each axis, each pair's flat point index, and each pair's cell.
    """
    indices = shown_cells(view.box.cells, across)
    shape = list(map(len, indices))
    bricks = view.bricks[: view.owned].T  # [axis, cell]
    cells = np.flatnonzero(np.all(list(map(np.isin, bricks, indices)), axis=0))
    points = tuple(map(np.searchsorted, indices, bricks[:, cells]))
    return shape, np.asarray(np.ravel_multi_index(points, shape)), cells


def _pairs_by_search(view: GeneralView, across: Across) -> tuple[list[int], NDArray, NDArray]:
    """Do as `_pairs_on_grid` for any mesh. A point goes to the nearest rank's cell. Collective."""
    dim = view.box.dim
    axes = search_points(dim, across)
    points = as_points(axes).reshape(-1, dim)
    cells = np.arange(view.owned)
    for axis in across:
        # Keep the cells that reach the slice. A curved cell can bulge beyond its nodes.
        heights = view.nodes[: view.owned, :, axis] - _MIDDLE
        reach = _TOLERANCE + view.is_curved * np.ptp(heights, axis=1) / 2
        cells = cells[(heights.min(1) < reach) & (heights.max(1) > -reach)]

    # The search is among flat simplices, which approximate the cells.
    parts = 4 if view.is_curved else 1
    reference = sub_simplices(view.kind, parts) / parts
    simplex = np.zeros(len(points), np.int64)
    distance = np.full(len(points), np.inf)
    if len(cells):
        simplices = view.in_box(reference, cells).reshape(-1, dim + 1, dim)
        simplex, _, distance = Locator(simplices, _TOLERANCE).find(points)
    least_distance = distance.copy()
    view.comm.Allreduce(MPI.IN_PLACE, least_distance, MPI.MIN)
    ours = np.flatnonzero((distance == least_distance) & (distance < _TOLERANCE))
    return list(map(len, axes)), ours, cells[simplex[ours] // len(reference)]
