"""Segments, triangles and tetrahedra in the unit box: clipping by a grid, and point location.

Simplices are arrays `[simplex, vertex, axis]`. `lines` are the positions of a grid's planes along
each axis, in ascending order. They need not be equally spaced.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array
from ..runtime.compilation import jit

_BATCH_SIZE = 2**20
"""The most pieces in one batch, unless a single simplex has more."""
_ON_PLANE = 1e-11
"""A point that is closer than this to a plane of the grid counts as lying on it."""


class Pieces(NamedTuple):
    """Parts of simplices, each of which lies in one cell of a grid.

    Attributes:
        facet: The index of the simplex that each piece belongs to, `[piece]`.
        share: The fraction of that simplex's length, area or volume that it has, `[piece]`.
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
    """Cut simplices by the planes of a grid, and yield the pieces in batches of bounded size."""
    for facet, share, vertices in clipped(facets, lines):
        yield Pieces(facet, share, np.einsum("pvx->px", vertices) / vertices.shape[1])


def clipped(facets: Array, lines: Sequence[Array]) -> Iterator[tuple[NDArray, Array, Array]]:
    """Cut as `pieces` does, but yield the vertices `[piece, vertex, axis]` for the centres."""
    planes = np.full((len(lines), max(map(len, lines))), np.inf)
    for row, x in zip(planes, lines, strict=True):
        row[: len(x)] = x
    facets = np.ascontiguousarray(facets)
    first = 0
    room = min(_BATCH_SIZE, 64 * len(facets) + 1024)
    while first < len(facets):
        out = np.empty(room, np.int64), np.empty(room), np.empty((room, *facets.shape[1:]))
        done, count = _cut(facets, first, planes, out)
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
def _cut(facets: Array, first: int, planes: Array, out: tuple) -> tuple[int, int]:
    """Cut simplices by repeated bisection, for as long as their pieces fit into `out`.

    A piece that crosses a plane is split in two at the point where one of its edges meets that
    plane. Both halves are simplices again, and wait on a stack.

    Args:
        facets: All simplices.
        first: The index of the first one to cut.
        planes: The grid's planes, `[axis, plane]`, padded with infinity.
        out: The arrays that receive each piece's simplex, share and vertices.

    Returns:
        The index of the first simplex that is not done, and the number of pieces written.
    """
    owners, shares, vertices = out
    _, corners, dim = facets.shape
    stack = np.empty((512, corners, dim))
    parts = np.empty(512)
    count = 0
    for facet in range(first, len(facets)):
        before = count
        stack[0] = facets[facet]
        parts[0] = 1
        size = 1
        while size:
            top = size - 1
            for axis in range(dim):
                a = b = 0  # The lowest and the highest vertex along the axis.
                for k in range(1, corners):
                    if stack[top, k, axis] < stack[top, a, axis]:
                        a = k
                    if stack[top, k, axis] > stack[top, b, axis]:
                        b = k
                low = np.searchsorted(planes[axis], stack[top, a, axis] + _ON_PLANE)
                if low == planes.shape[1] or planes[axis, low] >= stack[top, b, axis] - _ON_PLANE:
                    continue
                high = np.searchsorted(planes[axis], stack[top, b, axis] - _ON_PLANE)
                # Split at the middle one of the planes that are crossed, to keep the stack short.
                t = planes[axis, (low + high - 1) // 2] - stack[top, a, axis]
                t /= stack[top, b, axis] - stack[top, a, axis]
                for i in range(dim):
                    for k in range(corners):
                        stack[size, k, i] = stack[top, k, i]
                    meeting = stack[top, a, i] + t * (stack[top, b, i] - stack[top, a, i])
                    stack[top, b, i] = stack[size, a, i] = meeting
                parts[size] = (1 - t) * parts[top]
                parts[top] *= t
                size += 1
                break
            else:
                if count == len(owners):
                    return facet, before
                owners[count] = facet
                shares[count] = parts[top]
                for k in range(corners):
                    for i in range(dim):
                        vertices[count, k, i] = stack[top, k, i]
                count += 1
                size -= 1
    return len(facets), count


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
