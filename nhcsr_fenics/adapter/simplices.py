"""Exact integrals of an image over triangles and tetrahedra."""

import itertools

import basix
import numpy as np
from numpy.typing import NDArray

from ..grid.piecewise import Readable
from ..jit import jit
from ..pixel import Array
from .cells import Cells

__all__ = ["monomials", "simplex_moments"]


def monomials(points: Array) -> Array:
    """`[monomial, point]`, up to degree 2."""
    padded = np.vstack([np.ones(len(points)), points.T])
    return np.array([a * b for a, b in itertools.combinations_with_replacement(padded, 2)])


def simplex_moments(cells: Cells, A: Readable) -> Array:
    """`[cell, monomial]`: the integrals of A times `monomials` over each reference cell."""
    dim, counts, pixels = cells.box.dim, np.array(cells.box.cells), np.array(A.shape[::-1])
    first, offset = np.divmod(cells.bricks * pixels, counts)
    low, high = (
        cells.rows.start * pixels[-1] // counts[-1],
        -(-cells.rows.stop * pixels[-1] // counts[-1]),
    )
    block = np.ascontiguousarray(A[low:high], np.float64)
    first[:, -1] -= low
    strides = np.cumprod([1, *pixels[:-1]])
    # Cells that cut the pixels alike share their weights, which on a nested mesh is nearly all.
    pattern = cells.shape + len(cells.shapes) * (offset @ np.cumprod([1, *counts[:-1]]))
    order = np.argsort(pattern, kind="stable")
    rule = map(np.asarray, basix.make_quadrature(cells.mesh.basix_cell(), 2))
    out = np.zeros((len(order), (dim + 1) * (dim + 2) // 2))
    corners = cells.shapes * pixels / counts
    where = order, pattern, cells.shape, offset / counts, first @ strides
    _moments(block.ravel(), strides, corners, *where, *rule, out)
    return out


@jit
def _moments(
    A: Array,
    strides: NDArray,
    corners: Array,
    order: NDArray,
    pattern: NDArray,
    shape: NDArray,
    offset: Array,
    first: NDArray,
    points: Array,
    weights: Array,
    out: Array,
) -> None:
    dim, known = len(strides), -1
    extent = np.array([int(corners[:, :, axis].max()) + 2 for axis in range(dim)])
    shares, steps = np.zeros((extent.prod(), out.shape[1])), np.zeros(extent.prod(), np.int64)
    for place in range(len(steps)):
        rest = np.int64(place)
        for axis in range(dim):
            steps[place] += rest % extent[axis] * strides[axis]
            rest //= extent[axis]
    used = np.zeros(0, np.int64)
    for cell in order:
        if pattern[cell] != known:
            known = pattern[cell]
            _share_out(corners[shape[cell]], offset[cell], extent, points, weights, shares)
            used = np.flatnonzero(shares[:, 0] > 1e-15)
        for pixel in used:
            value = A[first[cell] + steps[pixel]]
            for k in range(out.shape[1]):
                out[cell, k] += value * shares[pixel, k]


@jit
def _share_out(
    corners: Array, offset: Array, extent: NDArray, points: Array, weights: Array, shares: Array
) -> None:
    """The monomials' integrals over each pixel's part of a simplex.

    A piece that crosses a plane between pixels is split where one of its edges meets that plane.
    Each vertex carries its position among the pixels, and then its reference coordinates.
    """
    dim, size = len(extent), 1
    stack, at = np.zeros((256, dim + 1, 2 * dim)), np.ones(dim + 1)
    shares[:] = 0
    for axis in range(dim):
        stack[0, axis + 1, dim + axis] = 1
        for vertex in range(dim + 1):
            stack[0, vertex, axis] = corners[vertex, axis] + offset[axis]
    while size:
        piece, place, split = stack[size - 1], 0, False
        for axis in range(dim - 1, -1, -1):
            a, b = piece[:, axis].argmin(), piece[:, axis].argmax()
            low, high = int(piece[a, axis] + 1e-9), int(np.ceil(piece[b, axis] - 1e-9))
            place = place * extent[axis] + low
            if high > low + 1:
                part = ((low + high) // 2 - piece[a, axis]) / (piece[b, axis] - piece[a, axis])
                for k in range(2 * dim):
                    for vertex in range(dim + 1):
                        stack[size, vertex, k] = piece[vertex, k]
                    piece[b, k] = stack[size, a, k] = piece[a, k] + part * (
                        piece[b, k] - piece[a, k]
                    )
                size, split = size + 1, True
                break
        if split:
            continue
        size, volume = size - 1, abs(_determinant(piece, dim))
        for q, weight in enumerate(weights):
            for axis in range(dim):
                at[axis + 1] = piece[0, dim + axis]
                for vertex in range(dim):
                    rise = piece[vertex + 1, dim + axis] - piece[0, dim + axis]
                    at[axis + 1] += points[q, vertex] * rise
            k = 0
            for i in range(dim + 1):
                for j in range(i, dim + 1):
                    shares[place, k] += weight * volume * at[i] * at[j]
                    k += 1


@jit
def _determinant(piece: Array, dim: int) -> float:
    o, p, q, r = piece[0, dim:], piece[1, dim:], piece[2, dim:], piece[dim, dim:]
    total = 0.0
    for k in range(3 if dim == 3 else 1):
        i, j = k, (k + 1) % 3
        minor = (p[i] - o[i]) * (q[j] - o[j]) - (p[j] - o[j]) * (q[i] - o[i])
        total += minor * (r[k - 1] - o[k - 1] if dim == 3 else 1)
    return total
