"""The conductances of graded parts: a quadrature at their corners, of gradients along the edges."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..runtime.arrays import Array, Single, strides
from ..runtime.compilation import jit

__all__ = ["tabulate"]


def tabulate(
    K: Array,
    points: Array,
    counts: Sequence[int],
    lengths: Sequence[Array],
    upper: Sequence[Array],
    out: Single,
) -> None:
    """Write `[part, pair]`, for cells that are each cut into `counts` parts.

    Args:
        K: `[axis, axis, *cells]`, with a margin of one cell. Its upper triangle is the tensor's.
            Below the diagonal is the narrowing at each cell's lowest corner, in that plane.
        points: Likewise, the narrowing at that corner for all links.
        lengths, upper: Along each axis, the parts' lengths and `Grading.upper`.
    """
    dim = len(counts)
    shape = tuple(map(len, lengths))
    steps = strides(points.shape)
    inner = tuple(np.subtract(points.shape, 2))
    cells = steps @ (np.indices(inner).reshape(dim, -1) + 1)
    first_rows = (strides(shape) * counts) @ np.indices(inner).reshape(dim, -1)
    number = np.zeros((2**dim, 2**dim), np.int64)
    number[tuple(pairs(dim).T)] = number[tuple(pairs(dim).T[::-1])] = range(len(pairs(dim)))
    # In one flat array, the narrowing at any corner of a cell lies at a fixed offset from it.
    narrowing = np.concatenate([K.ravel(), points.ravel(), np.zeros(points.size)])
    tensors = K.reshape(dim, dim, -1)
    for part in np.ndindex(*counts):
        sizes = np.array([each[k] for each, k in zip(lengths, part, strict=True)])
        shares = np.array([each[k] for each, k in zip(upper, part, strict=True)])
        weights = np.where(corners(dim), shares, 1 - shares).prod(1) * sizes.prod()
        slopes = (1 - 2 * corners(dim)) / sizes
        offsets = _offsets(part, counts, points.shape)
        rows = first_rows + strides(shape) @ part
        _add_links(tensors, narrowing, cells, rows, (weights, slopes, offsets, number), out)


def _offsets(part: tuple[int, ...], counts: Sequence[int], shape: tuple[int, ...]) -> NDArray:
    """Find `[corner, axis, axis]`: each plane's narrowing, and on the diagonal a point's."""
    dim = len(part)
    size = math.prod(shape)
    bits = corners(dim)
    on_face = np.equal(part, bits * np.subtract(counts, 1))
    shifts = bits * strides(shape)
    offsets = np.full((len(bits), dim, dim), (dim * dim + 1) * size)
    for i, j in itertools.combinations_with_replacement(range(dim), 2):
        axes = list(range(dim)) if i == j else [i, j]
        layer = dim * dim if i == j else j * dim + i
        is_singular = on_face[:, axes].all(1)
        found = layer * size + shifts[is_singular][:, axes].sum(1)
        offsets[is_singular, i, j] = offsets[is_singular, j, i] = found
    return offsets


@jit
def _add_links(
    K: Array, narrowing: Array, cells: NDArray, rows: NDArray, part: tuple, out: Single
) -> None:
    weights, slopes, offsets, number = part
    n, dim = slopes.shape
    narrowed = np.empty((n, dim))
    shifts = np.zeros(n)
    room = weights.min()
    for k in range(len(cells)):
        cell = cells[k]
        row = rows[k]
        if not K[0, 0, cell] > 0:
            continue
        is_full = False
        for i in range(dim):
            bit = n >> i + 1
            for c in range(n):
                if not c & bit:
                    total = 1.0
                    for j in range(dim):
                        here = narrowing[np.uint64(cell + offsets[c, i, j])]
                        total += max(here, narrowing[np.uint64(cell + offsets[c + bit, i, j])])
                    narrowed[c, i] = narrowed[c + bit, i] = 1 / total
                    link = (weights[c] + weights[c + bit]) * K[i, i, cell] * slopes[c, i] ** 2
                    out[row, number[c, c + bit]] = link / total
            for j in range(i):
                is_full |= K[j, i, cell] != 0
        if not is_full:
            continue

        # Weight goes to the corners whose far diagonals run along the strong direction.
        shifts[:] = 0
        total = 0.0
        for i in range(dim):
            for j in range(i):
                skew = K[j, i, cell] / np.sqrt(K[i, i, cell] * K[j, j, cell])
                total += abs(skew)
                for c in range(n):
                    shifts[c] -= skew * np.sign(slopes[c, i] * slopes[c, j])
        for c in range(n):
            shift = room * shifts[c] / max(total, 0.1)
            for i in range(dim):
                other = c ^ (n >> i + 1)
                out[row, number[c, other]] += (
                    shift * K[i, i, cell] * slopes[c, i] ** 2 * narrowed[c, i]
                )
                for j in range(i):
                    third = c ^ (n >> j + 1)
                    link = (weights[c] + shift) * K[j, i, cell] * slopes[c, i] * slopes[c, j]
                    link *= np.sqrt(narrowed[c, i] * narrowed[c, j])
                    out[row, number[c, other]] += link
                    out[row, number[c, third]] += link
                    out[row, number[other, third]] -= link
