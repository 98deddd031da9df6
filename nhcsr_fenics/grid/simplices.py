"""Simplices in the unit box: clipping segments and triangles by a grid, and point location.

Simplices are arrays `[simplex, vertex, axis]`. `lines` are the positions of a grid's planes along
each axis, in ascending order. They need not be equally spaced.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array
from ..runtime.compilation import jit, jit_inner

_BATCH_SIZE = 2**16
"""The most pieces in one batch, unless a single simplex has more."""
_ON_PLANE = 1e-11
"""A point that is closer than this to a plane of the grid counts as lying on it."""


class Pieces(NamedTuple):
    """Parts of simplices, each of which lies in one cell of a grid.

    Attributes:
        facet: The index of the simplex that each piece belongs to, `[piece]`.
        share: The fraction of that simplex's length or area that it has, `[piece]`.
        centre: The centroids, `[piece, axis]`.
    """

    facet: NDArray[np.int64]
    share: Array
    centre: Array

    def cells(self, lines: Sequence[Array], inward: Array | float = 0.0) -> tuple[NDArray, ...]:
        """Return the index of each piece's cell, as one array for each axis.

        Args:
            lines: The grid's planes.
            inward: Unit vectors, `[piece, axis]`. A piece that lies on a plane belongs to the cell
                that its vector points into.
        """
        at = self.centre + 10 * _ON_PLANE * inward
        return tuple(np.searchsorted(x[1:-1], t) for x, t in zip(lines, at.T, strict=True))


def area_vectors(facets: Array) -> Array:
    """Return each facet's unit normal times its length or area, `[facet, axis]`.

    The sign follows the order of the vertices.
    """
    edges = facets[:, 1:] - facets[:, :1]
    if facets.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def pieces(facets: Array, lines: Sequence[Array]) -> Iterator[Pieces]:
    """Cut segments or triangles by a grid, and yield the pieces in batches of bounded size."""
    for facet, share, centres in clipped(facets, lines, only_centres=True):
        yield Pieces(facet, share, centres[:, 0])


def clipped(
    facets: Array, lines: Sequence[Array], only_centres: bool = False
) -> Iterator[tuple[NDArray, Array, Array]]:
    """Cut as `pieces` does, and yield each piece's facet, share and `[vertex, axis]`.

    Args:
        facets: The segments or triangles.
        lines: The grid's planes.
        only_centres: Whether a piece is a facet's whole part in a cell, with its centroid as its
            one vertex. Otherwise such a part is divided into simplices.
    """
    planes = np.full((len(lines), max(map(len, lines))), np.inf)
    for row, x in zip(planes, lines, strict=True):
        row[: len(x)] = x
    facets = np.ascontiguousarray(facets)
    shape = 1 if only_centres else facets.shape[1], facets.shape[2]
    first = 0
    room = min(_BATCH_SIZE, 64 * len(facets) + 1024)
    while first < len(facets):
        out = np.empty(room, np.int64), np.empty(room), np.empty((room, *shape))
        done, count = _cut(facets, first, planes, *out)
        if done == first:  # The pieces of a single simplex did not fit.
            room *= 4
        else:
            yield out[0][:count], out[1][:count], out[2][:count]
        first = done


class Locator:
    """Finds the simplex that holds a point, or else the nearest one within a margin.

    The unit box is divided into equal bins, each of which lists the simplices that may be near.

    Args:
        simplices: `[simplex, vertex, axis]`. They may have a lower dimension than the space.
        margin: How far from a simplex a point is sure to be compared with it.
    """

    def __init__(self, simplices: Array, margin: float) -> None:
        self._simplices = np.ascontiguousarray(simplices)
        count, _, dim = simplices.shape
        self._inverses = np.ascontiguousarray(np.linalg.pinv(simplices[:, 1:] - simplices[:, :1]))
        self._bins = max(1, math.ceil((2 * count) ** (1 / dim)))
        low = ((simplices.min(1) - margin) * self._bins).astype(np.int64).clip(0, self._bins - 1)
        high = ((simplices.max(1) + margin) * self._bins).astype(np.int64).clip(0, self._bins - 1)
        # List every pair of a simplex and a bin of its bounding box, and sort the pairs by bin.
        shapes = high - low + 1
        sizes = shapes.prod(1)
        members = np.repeat(np.arange(count), sizes)
        rest = np.arange(len(members)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        bins = np.zeros(len(members), np.int64)
        for axis in range(dim):
            rest, step = np.divmod(rest, shapes[members, axis])
            bins = bins * self._bins + low[members, axis] + step
        self._members = members[np.argsort(bins, kind="stable")]
        self._starts = np.append(0, np.cumsum(np.bincount(bins, minlength=self._bins**dim)))

    def find(self, points: Array) -> tuple[NDArray[np.int64], Array, Array]:
        """Locate `points[point, axis]`.

        Returns:
            The index of each point's simplex; the barycentric coordinates `[point, vertex]` of a
            place in that simplex, which is the point itself if it lies inside; and the distance to
            that place. Where no simplex is near, the distance is infinite.
        """
        at = (points * self._bins).astype(np.int64).clip(0, self._bins - 1)
        bins = np.ravel_multi_index(tuple(at.T), (self._bins,) * points.shape[1])
        weights = np.zeros((len(points), self._simplices.shape[1]))
        weights[:, 0] = 1
        out = np.zeros(len(points), np.int64), weights, np.full(len(points), np.inf)
        table = self._starts, self._members, self._simplices, self._inverses
        _nearest(table, np.ascontiguousarray(points), bins, out)
        return out


@jit
def _cut(
    facets: Array, first: int, planes: Array, owners: NDArray, shares: Array, vertices: Array
) -> tuple[int, int]:
    """Cut segments or triangles by a grid, for as long as their pieces fit into the output.

    A facet is sliced along the first axis, each slice along the second axis, and so on. Every slice
    is a convex polygon (Sutherland and Hodgman, Commun. ACM 17, 1974), or again a segment.

    Args:
        facets: All facets.
        first: The index of the first one to cut.
        planes: The grid's planes, `[axis, plane]`, padded with infinity.
        owners, shares, vertices: Receive each piece's facet, its share, and its vertices. With
            room for one vertex, a piece is a whole polygon, and that vertex is its centroid.

    Returns:
        The index of the first facet that is not done, and the number of pieces written.
    """
    _, corners, dim = facets.shape
    # Polygon number `axis` is what remains to be sliced along that axis, and number `dim` is a
    # finished piece. A vertex has its place, and then its two coordinates within the facet.
    polygons = np.zeros((dim + 2, 16, 5))
    sizes = np.zeros(dim + 2, np.int64)
    spare = dim + 1
    count: Any = np.int64(0)  # For a plain 0, Numba would compile the helpers twice.
    for facet in range(first, len(facets)):
        before = count
        for k in range(corners):
            for i in range(dim):
                polygons[0, k, i] = facets[facet, k, i]
            polygons[0, k, 3] = k == 1
            polygons[0, k, 4] = k == 2
        sizes[0] = corners
        axis = np.int64(0)
        while axis >= 0:
            size = sizes[axis]
            if not size:
                axis -= 1
            elif axis < dim:
                _slice(polygons, sizes, axis, spare, planes)
                axis += 1
            elif count + size > len(owners):
                return facet, before
            else:
                end = _write(polygons[dim], size, count, shares, vertices)
                for piece in range(count, end):
                    owners[piece] = facet
                count = end
                axis -= 1
    return len(facets), count


@jit_inner
def _slice(polygons: Array, sizes: NDArray, axis: int, spare: int, planes: Array) -> None:
    """Move what lies below the first plane that crosses polygon number `axis` to the next one."""
    size = sizes[axis]
    low = np.inf
    high = -np.inf
    for k in range(size):
        x = polygons[axis, k, axis]
        low = x if x < low else low
        high = x if x > high else high
    start = 0
    stop = planes.shape[1] - 1
    while start < stop:
        middle = (start + stop) >> 1
        if planes[axis, middle] < low + _ON_PLANE:
            start = middle + 1
        else:
            stop = middle
    plane = planes[axis, start]
    is_crossed = low + _ON_PLANE <= plane < high - _ON_PLANE
    below = above = 0
    for k in range(size):
        following = k + 1 if k + 1 < size else 0
        here = polygons[axis, k, axis] - plane
        there = polygons[axis, following, axis] - plane
        if not is_crossed or here < _ON_PLANE / 2:
            for i in range(5):
                polygons[axis + 1, below, i] = polygons[axis, k, i]
            below += 1
        if is_crossed and here > -_ON_PLANE / 2:
            for i in range(5):
                polygons[spare, above, i] = polygons[axis, k, i]
            above += 1
        is_edge = size > 2 or k == 0
        if (
            is_crossed
            and is_edge
            and here * there < 0
            and min(abs(here), abs(there)) >= _ON_PLANE / 2
        ):
            t = here / (here - there)
            for i in range(5):
                x = polygons[axis, k, i]
                x += t * (polygons[axis, following, i] - x)
                polygons[axis + 1, below, i] = polygons[spare, above, i] = x
            below += 1
            above += 1
    for k in range(above):
        for i in range(5):
            polygons[axis, k, i] = polygons[spare, k, i]
    sizes[axis] = above
    sizes[axis + 1] = below


@jit_inner
def _write(polygon: Array, size: int, count: int, shares: Array, vertices: Array) -> int:
    """Write a polygon of `_cut` as a fan of simplices or as one piece. Return the new count."""
    _, corners, dim = vertices.shape
    start = count
    s, t = polygon[0, 3], polygon[0, 4]
    for last in range(1 + (size > 2), size):
        middle = last - 1
        if size == 2:
            share = abs(polygon[1, 3] - s)
        else:
            share = (polygon[middle, 3] - s) * (polygon[last, 4] - t)
            share = abs(share - (polygon[middle, 4] - t) * (polygon[last, 3] - s))
        if corners > 1:
            shares[count] = share
            for i in range(dim):
                vertices[count, 0, i] = polygon[0, i]
                vertices[count, 1, i] = polygon[middle, i]
                vertices[count, corners - 1, i] = polygon[last, i]
            count += 1
        elif share > 0:
            if count == start:
                shares[start] = 0
                count += 1
            weight = share / (shares[start] + share)
            for i in range(dim):
                centre = (polygon[0, i] + polygon[last, i]) / 2
                if size > 2:
                    centre = (2 * centre + polygon[middle, i]) / 3
                if weight < 1:
                    centre = vertices[start, 0, i] + weight * (centre - vertices[start, 0, i])
                vertices[start, 0, i] = centre
            shares[start] += share
    return count


@jit
def _nearest(table: tuple, points: Array, bins: NDArray, out: tuple) -> None:
    """Do the work of `Locator.find`, by trying every simplex in each point's bin.

    Negative barycentric coordinates are clipped to 0, which gives a nearby place in the simplex.
    """
    starts, members, simplices, inverses = table
    nearest, weights, distances = out
    _, corners, dim = simplices.shape
    barycentric = np.empty(corners)
    for p in range(len(points)):
        for member in range(starts[bins[p]], starts[bins[p] + 1]):
            s = members[member]
            barycentric[0] = 1
            for k in range(1, corners):
                barycentric[k] = 0
                for i in range(dim):
                    barycentric[k] += (points[p, i] - simplices[s, 0, i]) * inverses[s, i, k - 1]
                barycentric[0] -= barycentric[k]
            total = 0.0
            for k in range(corners):
                barycentric[k] = max(barycentric[k], 0)
                total += barycentric[k]
            squared_distance = 0.0
            for i in range(dim):
                gap = points[p, i]
                for k in range(corners):
                    gap -= barycentric[k] / total * simplices[s, k, i]
                squared_distance += gap * gap
            if squared_distance < distances[p] ** 2:
                nearest[p] = s
                distances[p] = np.sqrt(squared_distance)
                for k in range(corners):
                    weights[p, k] = barycentric[k] / total
                if distances[p] < 1e-14:
                    break
