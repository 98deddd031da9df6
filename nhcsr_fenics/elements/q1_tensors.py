"""The conductances of Q1 elements for a coefficient that is a tensor, or varies within pixels.

Both public functions return a table `[1 + cell, pair]` whose first row is zero, and the mean tensor
of each cell divided by that cell's A.
"""

import functools
import math

import numpy as np

from ..grid.cell import corners, pairs
from ..grid.piecewise import gauss
from ..media.image import FLOOR, Components, blocks
from ..runtime.arrays import Array
from .base import Layout


def on_pixels(layout: Layout, A: Array, rows: range) -> tuple[Array, Components]:
    """Integrate tensors that are constant on each pixel. One row serves all cells of a pixel.

    Args:
        layout: Has the tensors and the shape of a cell.
        A: `[*pixels]`: the scalar conductivity in `rows`.
        rows: Some rows of pixels.
    """
    table = np.zeros((1 + A.size, len(pairs(A.ndim))))
    means = {}
    for axes, entry in layout.A.anisotropy.items():
        means[axes] = np.broadcast_to(entry, layout.A.shape)[rows.start : rows.stop]
        table[1:] += np.outer(A * means[axes], unit_links(layout.sizes, axes).sum(0))
    return table, means


def within_cells(layout: Layout, A: Array, rows: range) -> tuple[Array, Components]:
    """Integrate a coefficient that varies within pixels, by two Gauss points along each axis.

    Args:
        layout: Has the coefficient and the shape of a cell.
        A: `[*cells]`: the scalar conductivity of each cell's pixel, in `rows`.
        rows: Some rows of cells.
    """
    assert layout.within is not None
    dim = A.ndim
    table = np.zeros((1 + A.size, len(pairs(dim))))
    by_cell = table[1:].reshape(*A.shape, len(pairs(dim)))
    means: Components = {(i, i): np.zeros(A.shape) for i in range(dim)}
    for block in blocks(rows, 2**dim * math.prod(A.shape[1:])):
        local = slice(block.start - rows.start, block.stop - rows.start)
        tensors = layout.within(block, list(gauss(2)[0][corners(dim)]))
        for i, j in [(i, j) for i, j in tensors[0] if i <= j]:
            values = np.stack([np.broadcast_to(K[i, j], A[local].shape) for K in tensors], -1)
            if i == j:  # A pixel that conducts must do so in all its cells.
                values = np.maximum(values, FLOOR * A[local, ..., None])
            values *= A[local, ..., None] > 0
            by_cell[local] += values @ unit_links(layout.sizes, (i, j))
            mean = means.setdefault((i, j), np.zeros(A.shape))
            mean[local] = values @ np.full(2**dim, 0.5**dim) / A[local].clip(min=1e-300)
    return table, means


@functools.lru_cache(maxsize=64)
def unit_links(sizes: tuple[float, ...], axes: tuple[int, int]) -> Array:
    """Return `[Gauss point, pair]`: each point's share of the conductances of a cell.

    The tensor is symmetric, with 1 in the entry for `axes` and 0 in the others.
    """
    bits = corners(len(sizes))
    points = gauss(2)[0][bits][:, None]
    factors = np.where(bits, points, 1 - points)
    gradients = factors.prod(-1, keepdims=True) / factors * (2 * bits - 1) / sizes
    first, second = pairs(len(sizes)).T
    products = sum(gradients[:, first, i] * gradients[:, second, j] for i, j in {axes, axes[::-1]})
    return -np.asarray(products) / len(bits)
