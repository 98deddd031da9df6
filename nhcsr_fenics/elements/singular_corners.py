"""How much a lumped element overrates the links that end at a singular corner between pixels.

Where four unequal pixels meet, u behaves as r^p with p < 1, and a linear element conducts too
well. Dividing its links by 1 plus a *narrowing* corrects that. The functions take the
conductivity on cells with a margin of one, as an array or a tensor, and return the narrowing at
each cell's lowest corner.
"""

import functools
import itertools
from typing import Any

import numpy as np

from ..grid.cell import corners
from ..runtime.libraries import library

_CLOSED = 1e6
"""The narrowing between cells that only touch. It is finite, so that no matrix is singular."""


def with_narrowings(K: Any, A: Any, has_tensors: bool) -> tuple[Any, Any]:
    """Compute the first two arguments of `graded_links.tabulate`.

    Args:
        K: `[axis, axis, *cells]`: the upper triangle of the conductivity tensors.
        A: `[*cells]`: the geometric mean of their diagonal.
        has_tensors: Whether their anisotropy varies, or has entries off the diagonal.
    """
    narrowed = 1 * K
    for i, j in itertools.combinations(range(len(K)), 2):
        geometric_mean = (K[i, i] * K[j, j] - K[i, j] ** 2).clip(min=1e-300) ** 0.5
        narrowing = at_edges(geometric_mean, (i, j))
        if has_tensors:
            by_axis = at_edges(K[i, i], (i, j)) + at_edges(K[j, j], (i, j))
            narrowing = library(K).maximum(narrowing, by_axis / 2)
        narrowed[j, i] = narrowing
    if len(K) == 2:
        return narrowed, 0 * A
    return narrowed, at_points(A)


def at_edges(conductivity: Any, axes: tuple[int, int]) -> Any:
    """Return the narrowing for the four cells a, b, c, d around a node, in the plane of two axes.

    Their singular function has the exponent p with

        tan(p pi / 2) = sqrt((a + b + c + d) (abc + bcd + cda + dab)) / |ac - bd|.

    Its flux is known, and the narrowed links carry just that flux.
    """
    xp = library(conductivity)
    first, second = axes
    a = conductivity
    b = xp.roll(a, 1, first)
    c = xp.roll(b, 1, second)
    d = xp.roll(a, 1, second)
    largest = xp.maximum(xp.maximum(a, b), xp.maximum(c, d)).clip(min=1e-300)
    a, b, c, d = ((value / largest).clip(min=1e-30) for value in (a, b, c, d))
    regular = xp.sqrt((a + b + c + d) * (a * c * (b + d) + b * d * (a + c)))
    angle = xp.arctan2(regular, xp.abs(a * c - b * d)) / 2  # This is p pi / 4.
    narrowing = 2 ** (2 * angle / np.pi - 1) / xp.sin(angle) - 1
    return narrowing.clip(0, _CLOSED)


def at_points(conductivity: Any) -> Any:
    """Return the narrowing where two voxels meet in one point, and outdo the six others there."""
    xp = library(conductivity)
    around = [xp.roll(conductivity, corner, (0, 1, 2)) for corner in corners(3).tolist()]
    opposites = list(zip(around[:4], around[:3:-1], strict=True))
    best_pair = functools.reduce(xp.maximum, [xp.minimum(*pair) for pair in opposites])
    # The second largest of four numbers is the largest of the minima of any two.
    rivals = itertools.combinations([xp.maximum(*pair) for pair in opposites], 2)
    best_other = functools.reduce(xp.maximum, [xp.minimum(*two) for two in rivals]).clip(min=1e-300)
    return (xp.minimum(best_pair, (1 + _CLOSED) * best_other) / best_other - 1).clip(min=0)
