"""How the pixels are divided: for the reference grid, and for the lift of the exact solution."""

import itertools
import math

import numpy as np

from ..image import Image
from ..network.gated.choking import choked_part

__all__ = ["near_square"]

_ASPECT = 1.5
"""The longest side over the shortest that `gated` is trained for."""
_FEWEST = {2: 64**2, 3: 24**3}
"""Smaller images are split up to this many cells, on which smooth fields are resolved."""
_CHOKED = 0.02
"""A volume is split if more of its conductors are choked. Random voxels have up to 0.014."""


def near_square(A: Image, lengths: tuple[float, ...]) -> tuple[int, ...]:
    """The fewest cells a pixel, by array axis, that are nearly square and resolve the image."""
    for parts in itertools.count(1):
        ratios = np.divide(lengths, min(lengths)) * parts
        options = itertools.product(*({math.floor(x + 1e-9), math.ceil(x - 1e-9)} for x in ratios))
        for split in sorted(options, key=math.prod):
            sides = np.divide(lengths, split)
            if (
                A.size * math.prod(split) >= _FEWEST[A.ndim]
                and sides.max() <= _ASPECT * sides.min() * (1 + 1e-9)
                and (A.ndim == 2 or choked_part(A, split) < _CHOKED)
            ):
                return split
    raise AssertionError
