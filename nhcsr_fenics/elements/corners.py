"""How much a lumped element overrates the links at a singular corner between pixels.

Each function takes cells with a margin of one, and answers at each cell for its lowest corner. The
links that end at a corner are to be divided by 1 plus the answers.
"""

import numpy as np

from ..grid.cell import corners
from ..runtime.arrays import Array

__all__ = ["at_edges", "at_points"]

_SHUT = 1e6
"""The answer between cells that only touch. It is finite, so that no matrix is singular."""


def at_edges(conductivity: Array, axes: tuple[int, int]) -> Array:
    """Answer for the four cells around a node in the plane of two axes.

    Their singular function r^power has a known flux, and the narrowed links carry just that.
    """
    first, second = axes
    a = conductivity
    b = np.roll(a, 1, first)
    c = np.roll(b, 1, second)
    d = np.roll(a, 1, second)
    largest = np.maximum(np.maximum(a, b), np.maximum(c, d)).clip(min=1e-300)
    a, b, c, d = (np.maximum(each / largest, 1e-30) for each in (a, b, c, d))
    twist = np.abs(a * c - b * d)
    regular = np.sqrt((a + b + c + d) * (a * c * (b + d) + b * d * (a + c)))
    angle = np.arctan2(regular, twist) / 2
    narrowing = 2 ** (2 * angle / np.pi - 1) / np.sin(angle) - 1
    return narrowing.clip(0, _SHUT)


def at_points(conductivity: Array) -> Array:
    """Answer for two voxels that meet in one point, and are better than the six around them."""
    around = [np.roll(conductivity, tuple(corner), (0, 1, 2)) for corner in corners(3)]
    pairs = list(zip(around[:4], around[:3:-1], strict=True))
    worse = np.array([np.minimum(*pair) for pair in pairs])
    better = np.sort([np.maximum(*pair) for pair in pairs], axis=0)
    others = better[-2].clip(min=1e-300)
    return (np.minimum(worse.max(0), (1 + _SHUT) * others) / others - 1).clip(min=0)
