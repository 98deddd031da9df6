"""What `gated` sees of a pixel's surroundings, and the gates of its corners.

Arrays run over many pixels along their last axis.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit
from ..window import Window

__all__ = ["REACH", "SHUT", "WINDOW", "Seen", "count", "features", "roots"]

REACH = {2: 2, 3: 1}
"""How many pixels the network sees to each side, by dimension."""
WINDOW = {dim: Window(dim, reach) for dim, reach in REACH.items()}
_ZERO = np.float32(1e-18)
SHUT = 1e-6
"""The gate between pixels that only touch. It is not 0, so that no matrix is singular."""


class Seen(NamedTuple):
    """Some pixels, each as it was turned.

    Attributes:
        inputs: `[feature, pixel]`.
        fade: The factor on the outputs. It is 0 where the window is uniform or layered: plain
            elements are exact there, and any learned asymmetry would be a flux across the layers.
        gates: `[corner, pixel]`.
    """

    inputs: Single
    fade: Single
    gates: Array


def count(dim: int) -> int:
    """Count the features."""
    return 2 * ((2 * REACH[dim] + 1) ** dim - 1 + 2**dim + dim * (dim - 1)) + dim


def features(near: Single, lengths: tuple[float, ...]) -> Seen:
    """Return what the network sees of turned windows."""
    dim = len(lengths)
    size = near.shape[1]
    seen = 2 * len(near) - 2
    blocks, squares, steps = _tables(dim)
    out = np.empty((count(dim), size), near.dtype)
    fade = np.empty(size, near.dtype)
    gates = np.empty((2**dim, size))
    _ratios(near, np.log(near), out)
    _fade(near, steps, fade)
    _gates(near, blocks, gates, out[seen:])
    _twists(near, squares, out[seen + 2 * len(gates) :])
    np.log(gates, out=out[seen : seen + len(gates)], dtype=near.dtype)
    out[seen : seen + len(gates)] /= 6
    out[-dim:] = 4 * np.log(lengths)[:, None]
    return Seen(out, fade, gates)


def roots(A: Array, dtype: DTypeLike = np.float32) -> Single:
    """Make the image for a `Window`. A singular exponent goes with the root of the contrast."""
    return np.sqrt(A).astype(dtype).clip(min=_ZERO)


@functools.cache
def _tables(dim: int) -> tuple[NDArray[np.int64], ...]:
    """List places in a window: around each corner and edge, and neighbours along each axis."""
    reach = REACH[dim]
    places = np.arange((2 * reach + 1) ** dim).reshape((2 * reach + 1,) * dim)
    bits = np.array(list(np.ndindex((2,) * dim)))
    blocks = np.array([places[tuple((reach + bits * (2 * corner - 1)).T)] for corner in bits])
    squares = {
        tuple(block[[0, 1 << a, 1 << a | 1 << b, 1 << b]])
        for block in blocks
        for a, b in itertools.combinations(range(dim), 2)
    }
    steps = [[np.delete(places, end, axis).ravel() for end in (0, -1)] for axis in range(dim)]
    return blocks, np.array(sorted(squares)), np.array(steps)


@jit
def _ratios(near: Single, logs: Single, out: Single) -> None:
    """Compare each neighbour with the pixel itself, by roots and by logarithms."""
    centre = len(near) // 2
    own, own_log = near[centre], logs[centre]
    for k in range(len(near) - 1):
        other, log = near[k + (k >= centre)], logs[k + (k >= centre)]
        first, second = out[2 * k], out[2 * k + 1]
        for i in range(len(own)):
            first[i] = (other[i] - own[i]) / (other[i] + own[i])
        for i in range(len(own)):
            step = log[i] - own_log[i] if other[i] > _ZERO else np.float32(-1e6)
            second[i] = step / (abs(step) + np.float32(3))


@jit
def _fade(near: Single, steps: NDArray, fade: Single) -> None:
    varied = np.zeros((3, len(fade)), near.dtype)
    for axis in range(len(steps)):
        total = varied[axis]
        for k in range(steps.shape[2]):
            a, b = near[steps[axis, 0, k]], near[steps[axis, 1, k]]
            for i in range(len(fade)):
                total[i] += abs(a[i] - b[i]) / (a[i] + b[i])
    for i in range(len(fade)):
        a, b, c = varied[0, i], varied[1, i], varied[2, i]
        second = max(min(a, b), min(max(a, b), c))
        fade[i] = second / (second + np.float32(0.25))


@jit
def _gates(near: Single, blocks: NDArray, gates: Array, out: Single) -> None:
    """Measure how well a pixel reaches all others at a corner, by the best path through faces."""
    corners, size = gates.shape
    reach = np.empty((corners, size), near.dtype)
    least = np.empty(size, near.dtype)
    for corner, block in enumerate(blocks):
        own = near[block[0]]
        reach[:] = 0
        for i in range(size):
            reach[0, i] = own[i]
            least[i] = 1
        # Paths turn back towards the pixel at most twice.
        for _ in range(2 if corners == 4 else 3):
            for k in range(1, corners):
                target, worst = reach[k], near[block[k]]
                x, y, z = reach[k ^ 1], reach[k ^ 2], reach[k ^ (corners // 2)]
                for i in range(size):
                    target[i] = min(worst[i], max(x[i], y[i], z[i]))
        for k in range(3, corners):
            best, other = reach[k], near[block[k]]
            for i in range(size):
                least[i] = min(least[i], best[i] / min(own[i], other[i]))
        for i in range(size):
            gates[corner, i] = max(least[i], SHUT)
            out[corners + corner, i] = 1 - least[i]


@jit
def _twists(near: Single, squares: NDArray, out: Single) -> None:
    """Write cos(pi lambda / 2) with its sign, for the singular exponent lambda of four pixels."""
    for k, square in enumerate(squares):
        first, second, third, fourth = (
            near[square[0]],
            near[square[1]],
            near[square[2]],
            near[square[3]],
        )
        target = out[k]
        for i in range(len(target)):
            a, b = np.float64(first[i]) ** 2, np.float64(second[i]) ** 2
            c, d = np.float64(third[i]) ** 2, np.float64(fourth[i]) ** 2
            target[i] = (a * c - b * d) / np.sqrt((a + b) * (b + c) * (c + d) * (d + a))
