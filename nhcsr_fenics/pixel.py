"""Q1 elements inside one pixel, where A is constant and everything has a closed form.

The four corners of a cell or pixel are ordered `[y, x]`: south-west, south-east, north-west,
north-east. `aspect` is width over height.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

__all__ = ["PAIRS", "Array", "Setting", "conductances", "extend", "unit"]

Array = NDArray[np.float64]

PAIRS = ((0, 1), (2, 3), (0, 2), (1, 3), (0, 3), (1, 2))
"""The six pairs of corners: south, north, west, east, and the two diagonals."""


class Setting(NamedTuple):
    """How the reference mesh divides a pixel."""

    rx: int
    ry: int
    aspect: float

    @property
    def cell_aspect(self) -> float:
        return self.aspect * self.ry / self.rx

    def transposed(self) -> "Setting":
        return Setting(self.ry, self.rx, 1 / self.aspect)


def conductances(aspect: float) -> Array:
    """Minus the off-diagonal Q1 stiffness entries for A = 1, as `[pair]`."""
    along_x = 1 / (3 * aspect) - aspect / 6
    along_y = aspect / 3 - 1 / (6 * aspect)
    return np.repeat([along_x, along_y, (aspect + 1 / aspect) / 6], 2)


def unit(largest: float) -> float:
    """A power of two that brings values up to `largest` into float32's range, rounding nothing."""
    return 2.0 ** math.frexp(largest)[1]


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
    along_x, _, along_y, _, diagonal, _ = conductances(setting.cell_aspect)
    rows = u[..., :-2, :] + u[..., 2:, :]
    load = (
        2 * along_x * (u[..., 1:-1, :-2] + u[..., 1:-1, 2:])
        + 2 * along_y * rows[..., 1:-1]
        + diagonal * (rows[..., :-2] + rows[..., 2:])
        + source / (rx * ry)
    )
    (sine_x, cos_x), (sine_y, cos_y) = _sines(rx), _sines(ry)
    cos_y = cos_y[:, None]
    eigenvalues = 4 * (
        along_x * (1 - cos_x) + along_y * (1 - cos_y) + diagonal * (1 - cos_x * cos_y)
    )
    u[..., 1:-1, 1:-1] = sine_y @ (sine_y @ load @ sine_x / eigenvalues) @ sine_x
    return u


def _sines(cells: int) -> tuple[Array, Array]:
    k = np.arange(1, cells)
    return np.sqrt(2 / cells) * np.sin(np.pi * np.outer(k, k) / cells), np.cos(np.pi * k / cells)
