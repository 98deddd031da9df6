"""The Q1 element on one cell, and the Q1 solution inside one pixel, where A is constant.

A cell's corners are numbered in C order, so the bits of a corner's number are its position along
the array axes. In 2D the order is south-west, south-east, north-west, north-east.

The rows of a diffusion matrix K add up to zero, so K is held as one *conductance* -K[a, b] for
each pair of corners, also called a *link*. `lengths` are a cell's sizes along the array axes, and
an `aspect` is a width divided by a height.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array

PAIRS = ((0, 1), (2, 3), (0, 2), (1, 3), (0, 3), (1, 2))
"""The six pairs of corners in 2D: the south, north, west and east edges, and the two diagonals."""


class Setting(NamedTuple):
    """How the reference mesh divides a 2D pixel. Data sets store the fields in this order.

    Attributes:
        rx: The number of cells across the pixel along x.
        ry: The number along y.
        aspect: The pixel's width divided by its height.
    """

    rx: int
    ry: int
    aspect: float

    @property
    def split(self) -> tuple[int, int]:
        """The numbers of cells in array order."""
        return self.ry, self.rx

    @property
    def cell_aspect(self) -> float:
        return self.aspect * self.ry / self.rx

    @property
    def cell_lengths(self) -> tuple[float, ...]:
        """A cell's height and width, scaled to the area 1."""
        return relative_lengths((1, self.cell_aspect))

    def transposed(self) -> "Setting":
        """Swap x and y."""
        return Setting(self.ry, self.rx, 1 / self.aspect)


@functools.cache
def corners(dim: int) -> NDArray[np.int64]:
    """Return the positions, 0 or 1, of a cell's corners as `[corner, axis]`."""
    return np.array(list(np.ndindex((2,) * dim)))


def face_corners(dim: int, side: int) -> NDArray[np.int64]:
    """List the corners on a cell's face. Faces are numbered as the sides of a box are."""
    axis, end = divmod(side, 2)
    return np.flatnonzero(corners(dim)[:, axis] == end)


@functools.cache
def pairs(dim: int) -> NDArray[np.int64]:
    """Return all pairs of corners as `[pair, 2]`, grouped by direction. In 2D they are `PAIRS`."""
    return np.array(sorted(itertools.combinations(range(2**dim), 2), key=lambda p: p[0] ^ p[1]))


@functools.lru_cache(maxsize=64)
def conductances(lengths: tuple[float, ...]) -> Array:
    """Return the conductances `[pair]` of the Q1 element, for A = 1 in a cell of volume 1.

    The element matrix is a sum over the axes. Each term is the tensor product of the 1D stiffness
    matrix along that axis with the 1D mass matrices along the others.
    """
    ends = corners(len(lengths))[pairs(len(lengths))]
    apart = ends[:, 0] != ends[:, 1]
    mass = np.where(apart, 1 / 6, 1 / 3)
    minus_stiffness = np.where(apart, 1.0, -1.0) / np.square(lengths)
    links = (minus_stiffness / mass).sum(1) * mass.prod(1)
    return np.where(np.abs(links) < 1e-15, 0, links)


def relative_lengths(lengths: Sequence[float] | Array) -> tuple[float, ...]:
    """Scale a cell's lengths to the volume 1. They are rounded, to serve as a cache's key."""
    ratios = np.asarray(lengths, float) / np.max(lengths)
    return tuple(np.round(ratios / ratios.prod() ** (1 / len(ratios)), 14).tolist())


def extend(values: Array, setting: Setting, source: float = 0.0) -> Array:
    """Solve -laplace(u) = f with Q1 elements in a pixel of area 1, given u on its boundary.

    The discrete sine transform diagonalises the matrix, so no system has to be solved.

    Args:
        values: u on the pixel's nodes, `[..., y, x]`. Only the outer ring of nodes is read.
        setting: The pixel's mesh.
        source: The constant f.

    Returns:
        A copy of `values` with the solution on the inner nodes.
    """
    u = values.copy()
    u[..., 1:-1, 1:-1] = 0
    along_x, _, along_y, _, diagonal, _ = conductances(setting.cell_lengths)
    rows = u[..., :-2, :] + u[..., 2:, :]
    load = 2 * along_x * (u[..., 1:-1, :-2] + u[..., 1:-1, 2:]) + 2 * along_y * rows[..., 1:-1]
    load += diagonal * (rows[..., :-2] + rows[..., 2:])
    load += source / (setting.rx * setting.ry)
    sine_x, cos_x = _sine_transform(setting.rx)
    sine_y, cos_y = _sine_transform(setting.ry)
    cos_y = cos_y[:, None]
    symbol = along_x * (1 - cos_x) + along_y * (1 - cos_y) + diagonal * (1 - cos_x * cos_y)
    u[..., 1:-1, 1:-1] = sine_y @ (sine_y @ load @ sine_x / (4 * symbol)) @ sine_x
    return u


def _sine_transform(cells: int) -> tuple[Array, Array]:
    """Return the orthonormal sine transform on the inner nodes, and each frequency's cosine."""
    k = np.arange(1, cells)
    return np.sqrt(2 / cells) * np.sin(np.pi * np.outer(k, k) / cells), np.cos(np.pi * k / cells)
