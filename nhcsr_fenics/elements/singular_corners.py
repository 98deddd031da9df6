"""How much a lumped element overrates the links that end at a singular corner between pixels.

Where four unequal pixels meet, u behaves as r^p with p < 1, and a linear element conducts too
well. Dividing its links by 1 plus a *narrowing* corrects that. Both functions take the
conductivity on cells with a margin of one, and return the narrowing at each cell's lowest corner.
"""

import numpy as np

from ..grid.cell import corners
from ..runtime.arrays import Array

_CLOSED = 1e6
"""The narrowing between cells that only touch. It is finite, so that no matrix is singular."""


def at_edges(conductivity: Array, axes: tuple[int, int]) -> Array:
    """Return the narrowing for the four cells a, b, c, d around a node, in the plane of two axes.

    Their singular function has the exponent p with

        tan(p pi / 2) = sqrt((a + b + c + d) (abc + bcd + cda + dab)) / |ac - bd|.

    Its flux is known, and the narrowed links carry just that flux.
    """
    first, second = axes
    a = conductivity
    b = np.roll(a, 1, first)
    c = np.roll(b, 1, second)
    d = np.roll(a, 1, second)
    largest = np.maximum(np.maximum(a, b), np.maximum(c, d)).clip(min=1e-300)
    a, b, c, d = (np.maximum(value / largest, 1e-30) for value in (a, b, c, d))
    regular = np.sqrt((a + b + c + d) * (a * c * (b + d) + b * d * (a + c)))
    angle = np.arctan2(regular, np.abs(a * c - b * d)) / 2  # This is p pi / 4.
    narrowing = 2 ** (2 * angle / np.pi - 1) / np.sin(angle) - 1
    return narrowing.clip(0, _CLOSED)


def at_points(conductivity: Array) -> Array:
    """Return the narrowing where two voxels meet in one point, and outdo the six others there."""
    around = [np.roll(conductivity, tuple(corner), (0, 1, 2)) for corner in corners(3)]
    opposites = list(zip(around[:4], around[:3:-1], strict=True))
    best_pair = np.max([np.minimum(*pair) for pair in opposites], axis=0)
    best_other = np.sort([np.maximum(*pair) for pair in opposites], axis=0)[-2].clip(min=1e-300)
    return (np.minimum(best_pair, (1 + _CLOSED) * best_other) / best_other - 1).clip(min=0)
