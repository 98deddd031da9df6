"""Q1 elements inside one pixel, where A is constant and everything has a closed form.

The four corners of a cell or pixel are ordered `[y, x]`: south-west, south-east, north-west,
north-east. `aspect` is width over height, and `lengths` are a cell's, along the array axes.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array

__all__ = [
    "PAIRS",
    "Setting",
    "conductances",
    "corners",
    "extend",
    "face_corners",
    "pairs",
    "relative_lengths",
]


PAIRS = ((0, 1), (2, 3), (0, 2), (1, 3), (0, 3), (1, 2))
"""The six pairs of corners: south, north, west, east, and the two diagonals."""


class Setting(NamedTuple):
    """How the reference mesh divides a pixel. Data sets store its fields in this order."""

    rx: int
    ry: int
    aspect: float

    @property
    def split(self) -> tuple[int, int]:
        return self.ry, self.rx

    @property
    def cell_aspect(self) -> float:
        return self.aspect * self.ry / self.rx

    @property
    def cell_lengths(self) -> tuple[float, ...]:
        return relative_lengths((1, self.cell_aspect))

    def transposed(self) -> "Setting":
        return Setting(self.ry, self.rx, 1 / self.aspect)


@functools.cache
def corners(dim: int) -> NDArray[np.int64]:
    """Return `[corner, array axis]`: the corners of a cell, in C order."""
    return np.array(list(np.ndindex((2,) * dim)))


def face_corners(dim: int, side: int) -> NDArray[np.int64]:
    """List the corners on a cell's face: side 2 x axis is at the low end, the next at the high."""
    axis, end = divmod(side, 2)
    return np.flatnonzero(corners(dim)[:, axis] == end)


@functools.cache
def pairs(dim: int) -> NDArray[np.int64]:
    """Return `[pair, 2]`: all pairs of corners. In 2D these are `PAIRS`."""
    return np.array(sorted(itertools.combinations(range(2**dim), 2), key=lambda p: p[0] ^ p[1]))


@functools.lru_cache(maxsize=64)
def conductances(lengths: tuple[float, ...]) -> Array:
    """Return minus Q1's off-diagonal entries `[pair]`, for A = 1 in a cell of volume 1."""
    bits = corners(len(lengths))[pairs(len(lengths))]
    apart = bits[:, 0] != bits[:, 1]
    mass = np.where(apart, 1 / 6, 1 / 3)
    slopes = np.where(apart, 1.0, -1.0) / np.square(lengths)
    found = (slopes / mass).sum(1) * mass.prod(1)
    return np.where(np.abs(found) < 1e-15, 0, found)


def relative_lengths(lengths: Sequence[float] | Array) -> tuple[float, ...]:
    """Return the lengths of a cell of that shape and volume 1."""
    ratios = np.asarray(lengths, float) / np.max(lengths)
    return tuple(np.round(ratios / ratios.prod() ** (1 / len(ratios)), 14).tolist())


def extend(values: Array, setting: Setting, source: float = 0.0) -> Array:
    """Solve inside a pixel with A = 1 and unit area, by sine transforms.

    Args:
        values: `[..., y, x]` on the pixel's nodes. Only the outer ring is read.
        setting: The pixel's mesh.
        source: A constant f.

    Returns:
        `values` with the Q1 solution on the inner nodes.
    """
    rx, ry, _ = setting
    u = values.copy()
    u[..., 1:-1, 1:-1] = 0
    along_x, _, along_y, _, diagonal, _ = conductances(setting.cell_lengths)
    rows = u[..., :-2, :] + u[..., 2:, :]
    load = (
        2 * along_x * (u[..., 1:-1, :-2] + u[..., 1:-1, 2:])
        + 2 * along_y * rows[..., 1:-1]
        + diagonal * (rows[..., :-2] + rows[..., 2:])
        + source / (rx * ry)
    )
    sine_x, cos_x = _sines(rx)
    sine_y, cos_y = _sines(ry)
    cos_y = cos_y[:, None]
    eigenvalues = 4 * (
        along_x * (1 - cos_x) + along_y * (1 - cos_y) + diagonal * (1 - cos_x * cos_y)
    )
    u[..., 1:-1, 1:-1] = sine_y @ (sine_y @ load @ sine_x / eigenvalues) @ sine_x
    return u


def _sines(cells: int) -> tuple[Array, Array]:
    k = np.arange(1, cells)
    return np.sqrt(2 / cells) * np.sin(np.pi * np.outer(k, k) / cells), np.cos(np.pi * k / cells)
