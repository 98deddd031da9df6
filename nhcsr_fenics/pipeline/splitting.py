"""How the pixels are divided: for the reference grid, and for the lift of the exact solution."""

import itertools
import math

import numpy as np

__all__ = ["near_square"]

_ASPECT = 1.5
"""The longest side over the shortest that `gated` is trained for."""
_FEWEST = {2: 64**2, 3: 24**3}
"""Smaller images are split up to this many cells, on which smooth fields are resolved."""


def near_square(shape: tuple[int, ...], lengths: tuple[float, ...]) -> tuple[int, ...]:
    """The fewest cells a pixel, by array axis, that are nearly square and resolve the domain."""
    for parts in itertools.count(1):
        ratios = np.divide(lengths, min(lengths)) * parts
        options = itertools.product(*({math.floor(x + 1e-9), math.ceil(x - 1e-9)} for x in ratios))
        for split in sorted(options, key=math.prod):
            sides = np.divide(lengths, split)
            enough = math.prod(shape) * math.prod(split) >= _FEWEST[len(shape)]
            if enough and sides.max() <= _ASPECT * sides.min() * (1 + 1e-9):
                return split
    raise AssertionError
