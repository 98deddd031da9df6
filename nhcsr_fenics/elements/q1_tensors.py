"""Q1's conductances for a coefficient that is a tensor, or that varies within pixels.

Each function takes A on some cells. It returns a table `[1 + cell, pair]` whose first row is zero,
and each cell's mean tensor over its A.
"""

import functools
import math

import numpy as np

from ..grid.cell import corners, pairs
from ..grid.piecewise import gauss
from ..media.image import FLOOR, Components, blocks
from ..runtime.arrays import Array
from .base import Layout

__all__ = ["on_pixels", "within_cells"]


def on_pixels(layout: Layout, A: Array, rows: range) -> tuple[Array, Components]:
    """Integrate tensors that are constant on each of some rows of pixels."""
    table = np.zeros((1 + A.size, len(pairs(A.ndim))))
    means = {}
    for at, entry in layout.A.anisotropy.items():
        means[at] = np.broadcast_to(entry, layout.A.shape)[rows.start : rows.stop]
        table[1:] += np.outer(A * means[at], _unit_links(layout.sizes, at).sum(0))
    return table, means


def within_cells(layout: Layout, A: Array, rows: range) -> tuple[Array, Components]:
    """Integrate the coefficient at two Gauss points along each axis of some rows of cells."""
    assert layout.within is not None
    dim = A.ndim
    table = np.zeros((1 + A.size, len(pairs(dim))))
    by_cell = table[1:].reshape(*A.shape, len(pairs(dim)))
    means: Components = {(i, i): np.zeros(A.shape) for i in range(dim)}
    for run in blocks(rows, 2**dim * math.prod(A.shape[1:])):
        own = slice(run.start - rows.start, run.stop - rows.start)
        samples = layout.within(run, list(gauss(2)[0][corners(dim)]))
        for at in [at for at in samples[0] if at[0] <= at[1]]:
            values = np.stack([np.broadcast_to(each[at], A[own].shape) for each in samples], -1)
            if at[0] == at[1]:  # A pixel that conducts must do so in all its cells.
                values = np.maximum(values, FLOOR * A[own, ..., None])
            values *= A[own, ..., None] > 0
            by_cell[own] += values @ _unit_links(layout.sizes, at)
            mean = means.setdefault(at, np.zeros(A.shape))
            mean[own] = values @ np.full(2**dim, 0.5**dim) / A[own].clip(min=1e-300)
    return table, means


@functools.lru_cache(maxsize=64)
def _unit_links(sizes: tuple[float, ...], at: tuple[int, int]) -> Array:
    """Tabulate `[Gauss point, pair]`, for a 1 in one entry of the tensor and its mirror image."""
    bits = corners(len(sizes))
    t = gauss(2)[0][bits][:, None]
    factors = np.where(bits, t, 1 - t)
    slopes = factors.prod(-1, keepdims=True) / factors * (2 * bits - 1) / sizes
    first, second = pairs(len(sizes)).T
    products = sum(slopes[:, first, i] * slopes[:, second, j] for i, j in {at, at[::-1]})
    return -np.asarray(products) / len(bits)
