"""What `gated` sees of a pixel's surroundings, and the gates of its corners.

Arrays run over many pixels along their last axis.
"""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray

from ...jit import jit
from ...pixel import Array, Single, strides

__all__ = ["REACH", "count", "features", "roots_and_logs", "window"]

REACH = {2: 2, 3: 1}
"""How many pixels the network sees to each side, by dimension."""
_SHUT = 1e-6
"""The gate between pixels that only touch. It is not 0, so that no matrix is singular."""


def count(dim: int) -> int:
    """The number of features."""
    return 2 * ((2 * REACH[dim] + 1) ** dim - 1 + 2**dim + dim * (dim - 1)) + dim


def window(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """From a pixel of a C-ordered array to those that it sees, as flat offsets."""
    reach = REACH[len(shape)]
    steps = np.indices((2 * reach + 1,) * len(shape)).reshape(len(shape), -1)
    return strides(shape) @ (steps - reach)


def features(
    root: Single, log: Single, at: NDArray[np.int64], sides: tuple[float, ...]
) -> tuple[Single, Single, Array]:
    """The inputs `[feature, pixel]`, the fade `[pixel]` and the gates `[corner, pixel]`.

    The fade multiplies the outputs. It is 0 where the window is uniform or layered: plain elements
    are exact there, and any learned asymmetry would be a flux across the layers.

    Args:
        root, log: The square root and the logarithm of an image, which is at most 1.
        at: Flat indices of pixels that are not zero, and at least `REACH` from its ends.
        sides: A pixel's size along each array axis, with product 1.
    """
    dim, offsets = root.ndim, window(root.shape)
    blocks, squares, steps = _tables(dim)
    out, fade = np.empty((count(dim), len(at)), np.float32), np.empty(len(at), np.float32)
    near, gates = np.empty((len(offsets), len(at)), np.float32), np.empty((2**dim, len(at)))
    seen = 2 * len(offsets) - 2
    _ratios(root.ravel(), log.ravel(), at, offsets, near, out)
    _fade(near, steps, fade)
    _gates(near, blocks, gates, out[seen:])
    _twists(near, squares, out[seen + 2 * len(gates) :])
    np.log(gates, out=out[seen : seen + len(gates)], dtype=np.float32)
    out[seen : seen + len(gates)] /= 6
    out[-dim:] = 4 * np.log(sides)[:, None]
    return out, fade, gates


def roots_and_logs(A: Array) -> tuple[Single, Single]:
    """The images that `features` takes. A singular exponent goes with the root of the contrast."""
    root = np.sqrt(A).astype(np.float32).clip(min=1e-18)
    return root, np.where(A > 0, np.log(root), np.float32(-1e6))


@functools.cache
def _tables(dim: int) -> tuple[NDArray[np.int64], ...]:
    """Places in a window: around each corner, around each edge, and neighbours along each axis."""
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
def _ratios(
    root: Single, log: Single, at: NDArray, offsets: NDArray, near: Single, out: Single
) -> None:
    """Each neighbour against the pixel itself, by roots and by logarithms."""
    centre, own, own_log = len(offsets) // 2, root[at], log[at]
    for k, offset in enumerate(offsets):
        other = near[k]
        for i in range(len(at)):
            other[i] = root[np.uint64(at[i] + offset)]
        if k != centre:
            first, second = out[2 * (k - (k > centre))], out[2 * (k - (k > centre)) + 1]
            for i in range(len(at)):
                second[i] = log[np.uint64(at[i] + offset)] - own_log[i]
            for i in range(len(at)):
                first[i] = (other[i] - own[i]) / (other[i] + own[i])
                second[i] /= abs(second[i]) + np.float32(3)


@jit
def _fade(near: Single, steps: NDArray, fade: Single) -> None:
    varied = np.zeros((3, len(fade)), np.float32)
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
    """How well a pixel reaches all others at a corner, by the best path through faces."""
    corners, size = gates.shape
    reach, least = np.empty((corners, size), np.float32), np.empty(size, np.float32)
    for corner, block in enumerate(blocks):
        own = near[block[0]]
        reach[:] = 0
        for i in range(size):
            reach[0, i], least[i] = own[i], 1
        # Paths turn back towards the pixel at most twice.
        for _ in range(2 if corners == 4 else 3):
            for k in range(1, corners):
                target, worst = reach[k], near[block[k]]
                for bit in (1, 2, 4):
                    source = reach[(k ^ bit) % corners]
                    for i in range(size * (bit < corners)):
                        target[i] = max(target[i], min(worst[i], source[i]))
        for k in range(3, corners):
            best, other = reach[k], near[block[k]]
            for i in range(size):
                least[i] = min(least[i], best[i] / min(own[i], other[i]))
        for i in range(size):
            gates[corner, i], out[corners + corner, i] = max(least[i], _SHUT), 1 - least[i]


@jit
def _twists(near: Single, squares: NDArray, out: Single) -> None:
    """cos(pi lambda / 2) with its sign, for the singular exponent lambda of four pixels."""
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
