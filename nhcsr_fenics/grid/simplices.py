"""Segments, triangles and tetrahedra in the unit square or cube, as `[simplex, vertex, axis]`."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array
from ..runtime.compilation import jit

__all__ = ["Locator", "Pieces", "area_vectors", "pieces"]

_CHUNK = 2**20
_HAIR = 1e-11
"""Nearer than this to a plane of the grid, a point lies on it."""


class Pieces(NamedTuple):
    """Parts of facets that each lie in one cell.

    Attributes:
        facet, share: Which facet each is of, and how much of it.
        centre: `[piece, axis]`.
    """

    facet: NDArray[np.int64]
    share: Array
    centre: Array

    def cells(self, lines: Sequence[Array], inward: Array | float = 0.0) -> tuple[NDArray, ...]:
        """Index the cells between these planes. A piece on a plane is on its `inward` side."""
        at = self.centre + 10 * _HAIR * inward
        found = (np.searchsorted(x, t) - 1 for x, t in zip(lines, at.T, strict=True))
        return tuple(k.clip(0, len(x) - 2) for k, x in zip(found, lines, strict=True))


def area_vectors(facets: Array) -> Array:
    """Return `[facet, axis]`: the normal times the length or area, signed by the vertices."""
    edges = facets[:, 1:] - facets[:, :1]
    if facets.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def pieces(facets: Array, lines: Sequence[Array]) -> Iterator[Pieces]:
    """Cut facets by the planes at `lines` along each axis, in batches of bounded memory."""
    for facet, share, vertices in clipped(facets, lines):
        yield Pieces(facet, share, np.einsum("pvx->px", vertices) / vertices.shape[1])


def clipped(facets: Array, lines: Sequence[Array]) -> Iterator[tuple[NDArray, Array, Array]]:
    """Cut facets as `pieces` does, but yield `[piece, vertex, axis]` in place of the centres."""
    planes = np.full((len(lines), max(map(len, lines))), np.inf)
    for row, x in zip(planes, lines, strict=True):
        row[: len(x)] = x
    facets = np.ascontiguousarray(facets)
    first = 0
    room = min(_CHUNK, 64 * len(facets) + 1024)
    while first < len(facets):
        out = np.empty(room, np.int64), np.empty(room), np.empty((room, *facets.shape[1:]))
        done, count = _cut(facets, first, planes, out)
        if done == first:
            room *= 4
        else:
            yield out[0][:count], out[1][:count], out[2][:count]
        first = done


class Locator:
    """Finds the simplex that holds a point, or the nearest within a margin."""

    def __init__(self, simplices: Array, margin: float) -> None:
        self._simplices = np.ascontiguousarray(simplices)
        count, _, dim = simplices.shape
        self._inverses = np.ascontiguousarray(np.linalg.pinv(simplices[:, 1:] - simplices[:, :1]))
        self._bins = max(1, math.ceil((2 * count) ** (1 / dim)))
        low = ((simplices.min(1) - margin) * self._bins).astype(np.int64).clip(0, self._bins - 1)
        high = ((simplices.max(1) + margin) * self._bins).astype(np.int64).clip(0, self._bins - 1)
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
        """Return for `[point, axis]` the simplex, the weights of its vertices, and the distance.

        Where none is near, the distance is infinite.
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
    """Cut facets for as long as there is room. Return the next one, and the number of pieces.

    A piece that crosses a plane is split where one of its edges meets that plane.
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
                a = b = 0
                for k in range(1, corners):
                    a = k if stack[top, k, axis] < stack[top, a, axis] else a
                    b = k if stack[top, k, axis] > stack[top, b, axis] else b
                low = np.searchsorted(planes[axis], stack[top, a, axis] + _HAIR)
                if low == planes.shape[1] or planes[axis, low] >= stack[top, b, axis] - _HAIR:
                    continue
                high = np.searchsorted(planes[axis], stack[top, b, axis] - _HAIR)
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
    starts, members, simplices, inverses = table
    found, weights, distances = out
    _, corners, dim = simplices.shape
    own = np.empty(corners)
    for p in range(len(points)):
        for member in range(starts[bins[p]], starts[bins[p] + 1]):
            s = members[member]
            own[0] = 1
            for k in range(1, corners):
                own[k] = 0
                for i in range(dim):
                    own[k] += (points[p, i] - simplices[s, 0, i]) * inverses[s, i, k - 1]
                own[0] -= own[k]
            total = 0.0
            for k in range(corners):
                own[k] = max(own[k], 0)
                total += own[k]
            squares = 0.0
            for i in range(dim):
                gap = points[p, i]
                for k in range(corners):
                    gap -= own[k] / total * simplices[s, k, i]
                squares += gap * gap
            if squares < distances[p] ** 2:
                found[p] = s
                distances[p] = np.sqrt(squares)
                for k in range(corners):
                    weights[p, k] = own[k] / total
                if distances[p] < 1e-14:
                    break
