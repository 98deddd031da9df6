"""The conductances of the parts of graded cells.

A part's energy is integrated by a quadrature at its corners. At each corner, the gradient is made
of the differences of u along the edges that meet there. For a diagonal tensor this leaves only
positive links along the edges, as in finite volumes. The links that end at a singular corner of
the medium are then *narrowed*, by the amounts from `singular_corners`.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..runtime.arrays import Array, Single, strides
from ..runtime.compilation import jit
from .graded_cells import GradedCells


def tabulate(K: Array, at_points: Array, graded: GradedCells, out: Single) -> None:
    """Compute the conductances of all parts of this rank's cells.

    Args:
        K: `[axis, axis, *cells]`, with a margin of one cell. The upper triangle is that of the
            conductivity tensor. An entry below the diagonal is the narrowing at each cell's lowest
            corner, for the links in the plane of those two axes.
        at_points: `[*cells]`, with the same margin: the narrowing at that corner for all links.
        graded: The parts.
        out: `[part, pair]`: zeros, which receive the conductances. The parts are in C order.
    """
    dim = len(K)
    part_strides = strides(graded.grid.local_cells)
    indices = np.indices(graded.equal_grid.local_cells).reshape(dim, -1)
    cells = strides(at_points.shape) @ (indices + 1)
    first_rows = (part_strides * graded.counts) @ indices
    pair_of = np.zeros((2**dim, 2**dim), np.int64)
    pair_of[tuple(pairs(dim).T)] = pair_of[tuple(pairs(dim).T[::-1])] = range(len(pairs(dim)))
    # In this flat array, the narrowing at any corner of a cell lies at a fixed offset from the
    # cell's index. The zeros at its end serve the corners of parts that are not singular.
    narrowing = np.concatenate([K.ravel(), at_points.ravel(), np.zeros(at_points.size)])
    tensors = K.reshape(dim, dim, -1)
    for part in np.ndindex(*graded.counts):
        quadrature = *quadrature_of(graded, part, at_points.shape), pair_of
        _add_links(tensors, narrowing, cells, first_rows + part_strides @ part, quadrature, out)


def quadrature_of(graded: GradedCells, part: Sequence[int], shape: tuple) -> tuple[NDArray, ...]:
    """Describe the quadrature at the corners of one part of a cell.

    Args:
        graded: The parts.
        part, shape: As for `_narrowing_offsets`.

    Returns:
        The weights `[corner]`; the factors `[corner, axis]` that turn a difference along an edge
        into a slope; and the `_narrowing_offsets`.
    """
    bits = corners(len(part))
    sizes = np.array([graded.lengths(axis).flat[k] for axis, k in enumerate(part)])
    upper = np.array([graded.gradings[axis].upper[k] for axis, k in enumerate(part)])
    weights = np.where(bits, upper, 1 - upper).prod(1) * sizes.prod()
    return weights, (1 - 2 * bits) / sizes, _narrowing_offsets(part, graded.counts, shape)


def _narrowing_offsets(part: Sequence[int], counts: Sequence[int], shape: tuple) -> NDArray:
    """Return `[corner, axis, axis]`: where the narrowings at one part's corners lie, from its cell.

    Off the diagonal is the offset of the narrowing in that plane, and on it that for all links.

    Args:
        part: The index of the part within its cell.
        counts: The number of parts along each axis of a cell.
        shape: The shape of the array of cells, with its margin.
    """
    dim = len(part)
    size = math.prod(shape)
    bits = corners(dim)
    on_cell_face = np.equal(part, bits * np.subtract(counts, 1))
    shifts = bits * strides(shape)
    offsets = np.full((len(bits), dim, dim), (dim * dim + 1) * size)
    for i, j in itertools.combinations_with_replacement(range(dim), 2):
        axes, layer = [i, j], j * dim + i
        if i == j:
            axes, layer = list(range(dim)), dim * dim
        is_singular = on_cell_face[:, axes].all(1)
        offset = layer * size + shifts[is_singular][:, axes].sum(1)
        offsets[is_singular, i, j] = offsets[is_singular, j, i] = offset
    return offsets


@jit
def _add_links(
    K: Array, narrowing: Array, cells: NDArray, rows: NDArray, quadrature: tuple, out: Single
) -> None:
    """Write the conductances of the same part of every cell into `out[rows]`.

    `quadrature` holds the result of `quadrature_of`, and each two corners' number as a pair.
    """
    weights, slopes, offsets, pair_of = quadrature
    n, dim = slopes.shape
    kept = np.empty((n, dim))  # What the narrowing leaves of the edge at a corner along an axis.
    shifts = np.zeros(n)
    largest_shift = weights.min()
    for k in range(len(cells)):
        cell = cells[k]
        row = rows[k]
        if not K[0, 0, cell] > 0:
            continue
        # The diagonal of the tensor gives one link along each edge.
        is_full = False
        for i in range(dim):
            bit = n >> i + 1
            for c in range(n):
                if not c & bit:
                    total = 1.0
                    for j in range(dim):
                        here = narrowing[np.uint64(cell + offsets[c, i, j])]
                        total += max(here, narrowing[np.uint64(cell + offsets[c + bit, i, j])])
                    kept[c, i] = kept[c + bit, i] = 1 / total
                    link = (weights[c] + weights[c + bit]) * K[i, i, cell] * slopes[c, i] ** 2
                    out[row, pair_of[c, c + bit]] = link / total
            for j in range(i):
                is_full |= K[j, i, cell] != 0
        if not is_full:
            continue

        # For a full tensor, the quadrature's weight shifts to those corners whose two neighbours
        # are joined by a diagonal that runs along the tensor's strong direction.
        shifts[:] = 0
        total = 0.0
        for i in range(dim):
            for j in range(i):
                skew = K[j, i, cell] / np.sqrt(K[i, i, cell] * K[j, j, cell])
                total += abs(skew)
                for c in range(n):
                    shifts[c] -= skew * np.sign(slopes[c, i] * slopes[c, j])
        for c in range(n):
            shift = largest_shift * shifts[c] / max(total, 0.1)
            for i in range(dim):
                along_i = c ^ (n >> i + 1)
                edge = pair_of[c, along_i]
                out[row, edge] += shift * K[i, i, cell] * slopes[c, i] ** 2 * kept[c, i]
                for j in range(i):
                    along_j = c ^ (n >> j + 1)
                    link = (weights[c] + shift) * K[j, i, cell] * slopes[c, i] * slopes[c, j]
                    link *= np.sqrt(kept[c, i] * kept[c, j])
                    out[row, edge] += link
                    out[row, pair_of[c, along_j]] += link
                    out[row, pair_of[along_i, along_j]] -= link
