"""Exact integrals of an image over triangles and tetrahedra."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...grid.piecewise import Readable
from ...runtime.arrays import Array, strides
from ...runtime.compilation import jit

__all__ = ["monomials", "simplex_moments"]


def monomials(points: Array) -> Array:
    """Evaluate those up to degree 2, as `[monomial, point]`."""
    padded = np.vstack([np.ones(len(points)), points.T])
    return np.array([a * b for a, b in itertools.combinations_with_replacement(padded, 2)])


def simplex_moments(cells: Any, A: Readable, rule: tuple) -> Array:
    """Integrate A times `monomials` over each reference cell, as `[cell, monomial]`."""
    counts = cells.box.cells
    rows = cells.rows_of(A.shape[0])
    block = np.ascontiguousarray(A[rows.start : rows.stop], np.float64)
    first, offset = np.divmod(cells.bricks * A.shape, counts)
    first[:, 0] -= rows.start
    # Cells that cut the pixels alike share their weights, which on a nested mesh is nearly all.
    pattern = cells.shape + len(cells.shapes) * (offset @ strides(counts))
    order = np.argsort(pattern, kind="stable")
    vertices = cells.shapes * A.shape / counts
    extent = vertices.max((0, 1), initial=0).astype(int) + 2
    steps = strides(A.shape) @ np.indices(extent).reshape(len(extent), -1)
    places = order, pattern, cells.shape, offset / counts, first @ strides(A.shape)
    out = np.zeros((len(order), len(monomials(rule[0]))))
    _moments(block.ravel(), extent, steps, vertices, places, rule, out)
    return out


@jit
def _moments(
    A: Array, extent: NDArray, steps: NDArray, vertices: Array, at: tuple, rule: tuple, out: Array
) -> None:
    """Sum over the pixels that a cell may reach: `extent` of them, `steps` from its first."""
    order, pattern, shape, offset, first = at
    parts = np.zeros((len(steps), out.shape[1]))
    used = np.zeros(0, np.int64)
    known = -1
    for cell in order:
        if pattern[cell] != known:
            known = pattern[cell]
            _cut(vertices[shape[cell]], offset[cell], extent, rule, parts)
            used = np.flatnonzero(parts[:, 0] > 1e-15)
        for pixel in used:
            value = A[first[cell] + steps[pixel]]
            for k in range(out.shape[1]):
                out[cell, k] += value * parts[pixel, k]


@jit
def _cut(vertices: Array, offset: Array, extent: NDArray, rule: tuple, parts: Array) -> None:
    """Integrate the monomials over each pixel's part of a simplex.

    A piece that crosses a plane between pixels is split where one of its edges meets that plane.
    Each vertex carries its position among the pixels, and then its reference coordinates.
    """
    dim = len(extent)
    stack = np.zeros((256, dim + 1, 2 * dim))
    size = 1
    point = np.ones(dim + 1)
    parts[:] = 0
    for axis in range(dim):
        stack[0, axis + 1, dim + axis] = 1
        for vertex in range(dim + 1):
            stack[0, vertex, axis] = vertices[vertex, axis] + offset[axis]
    while size:
        piece = stack[size - 1]
        pixel = 0
        for axis in range(dim):
            a = piece[:, axis].argmin()
            b = piece[:, axis].argmax()
            low = int(piece[a, axis] + 1e-9)
            high = int(np.ceil(piece[b, axis] - 1e-9))
            pixel = pixel * extent[axis] + low
            if high > low + 1:
                t = ((low + high) // 2 - piece[a, axis]) / (piece[b, axis] - piece[a, axis])
                for k in range(2 * dim):
                    for vertex in range(dim + 1):
                        stack[size, vertex, k] = piece[vertex, k]
                    piece[b, k] = stack[size, a, k] = piece[a, k] + t * (piece[b, k] - piece[a, k])
                size += 1
                break
        else:
            size -= 1
            _integrate(piece, rule, point, parts[pixel])


@jit
def _integrate(piece: Array, rule: tuple, point: Array, out: Array) -> None:
    points, weights = rule
    dim = points.shape[1]
    volume = abs(_determinant(piece, dim))
    for q, weight in enumerate(weights):
        for axis in range(dim):
            point[axis + 1] = piece[0, dim + axis]
            for vertex in range(dim):
                rise = piece[vertex + 1, dim + axis] - piece[0, dim + axis]
                point[axis + 1] += points[q, vertex] * rise
        k = 0
        for i in range(dim + 1):
            for j in range(i, dim + 1):
                out[k] += weight * volume * point[i] * point[j]
                k += 1


@jit
def _determinant(piece: Array, dim: int) -> float:
    o, p, q, r = piece[0, dim:], piece[1, dim:], piece[2, dim:], piece[dim, dim:]
    total = 0.0
    for k in range(3 if dim == 3 else 1):
        j = (k + 1) % 3
        minor = (p[k] - o[k]) * (q[j] - o[j]) - (p[j] - o[j]) * (q[k] - o[k])
        total += minor * (r[k - 1] - o[k - 1] if dim == 3 else 1)
    return total
