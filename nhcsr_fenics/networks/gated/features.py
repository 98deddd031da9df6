"""The inputs of `gated`, and the gates of each pixel's corners.

All of them are computed from turned windows `near[place, pixel]` that hold the square root of A.
Arrays run over many pixels along their last axis.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners
from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit, jit_inner
from ...runtime.libraries import is_tensor
from ..window import Window

REACH = {2: 2, 3: 1}
"""How many pixels the network sees to each side, by dimension."""
WINDOW = {dim: Window(dim, reach) for dim, reach in REACH.items()}
ZERO = np.float32(1e-18)
"""The root that stands for A = 0, so that ratios and logarithms stay finite."""
SHUT = 1e-6
"""The gate of a pixel that only touches another. It is not 0, so that no matrix is singular."""
ROUNDING = 0.02
"""For a smooth answer, the features' kinks are rounded between values that differ by this part."""
_FAINT_CONTRAST = 1.3


class GatedInputs(NamedTuple):
    """What the elements of some turned pixels are computed from.

    Attributes:
        inputs: The network's inputs, `[feature, pixel]`.
        fade: The factor on the network's outputs, `[pixel]`. It is 0 where the window is uniform or
            layered. The plain element is exact there, and any asymmetry that the network has
            learned would cause a flux across the layers.
        gates: How open each corner is, from `SHUT` to 1, `[corner, pixel]`.
    """

    inputs: Any
    fade: Any
    gates: Any


class PlaceTables(NamedTuple):
    """The groups of places in a window that the features compare.

    A *square* is a cycle of four pixels around a corner in 2D, or around an edge in 3D. It starts
    at the middle pixel.

    Attributes:
        squares: `[square, 4]`: all of them.
        routes: `[3, square, corner]`: the last three pixels of the squares at each corner.
        opposites: `[corner]`: the pixel that touches the middle one only in that corner.
        steps: `[axis, 2, pair]`: all pairs of pixels that are adjacent along each axis.
    """

    squares: NDArray[np.int64]
    routes: NDArray[np.int64]
    opposites: NDArray[np.int64]
    steps: NDArray[np.int64]


def count(dim: int) -> int:
    """Count the features.

    In their order, there are two for each neighbour, two for each corner, one for each square of
    four pixels that holds the middle one, and one for the pixel's size along each axis.
    """
    return 2 * ((2 * REACH[dim] + 1) ** dim - 1 + 2**dim + dim * (dim - 1)) + dim


def features(
    near: Single, lengths: tuple[float, ...], rounding: float | None = None
) -> GatedInputs:
    """Compute the features of turned windows.

    Args:
        near: The windows, `[place, pixel]`.
        lengths: A pixel's size along each axis, with the product 1.
        rounding: The fade and the gates have kinks where two values are equal, which in a segmented
            image is everywhere. If this is given, the kinks are rounded off over that relative
            difference. Equal values, and values that differ by more, give the same as before.
    """
    dim = len(lengths)
    size = near.shape[1]
    squares, routes, opposites, steps = place_tables(dim)
    out = np.empty((count(dim), size), near.dtype)
    log_gates, gate_gaps, twists = np.split(out[2 * len(near) - 2 :], [2**dim, 2 * 2**dim])
    fade = np.empty(size, near.dtype)
    gates = np.empty((2**dim, size))
    _contrasts(near, np.log(near), out)
    _fade(near, steps, rounding, fade)
    _gates(near, routes, opposites, rounding, gates, gate_gaps)
    _twists(near, squares, twists)
    np.log(gates, out=log_gates, dtype=near.dtype)
    log_gates /= 6
    out[-dim:] = 4 * np.log(lengths)[:, None]
    return GatedInputs(out, fade, gates)


def strength(contrast: float) -> float:
    """Return a number below 1 for an image so faint that its gates and outputs should fade out.

    Plain elements are right to first order in the contrast, and the gates are not.
    """
    return (math.log(contrast) / math.log(_FAINT_CONTRAST)) ** 2


def roots(A: Any, dtype: Any = np.float32) -> Any:
    """Return the image that the windows are taken from, which is the square root of A.

    The exponent of a corner singularity depends on the square root of the contrast. For a tensor,
    `dtype` must be one of torch's. Its derivative is 0 where A is 0.
    """
    if is_tensor(A):
        return A.clamp(min=float(ZERO) ** 2 / 4).sqrt().to(dtype).clamp(min=float(ZERO))
    return np.sqrt(A).astype(dtype).clip(min=ZERO)


@functools.cache
def place_tables(dim: int) -> PlaceTables:
    """List the groups of places in a window that the features compare."""
    reach = REACH[dim]
    places = np.arange((2 * reach + 1) ** dim).reshape((2 * reach + 1,) * dim)
    bits = corners(dim)
    blocks = np.array([places[tuple((reach + bits * (2 * corner - 1)).T)] for corner in bits])
    cycles = [
        [0, 1 << a, 1 << a | 1 << b, 1 << b] for a, b in itertools.combinations(range(dim), 2)
    ]
    by_corner = blocks[:, cycles]
    squares = np.unique(by_corner.reshape(-1, 4), axis=0)
    steps = [[np.delete(places, end, axis).ravel() for end in (0, -1)] for axis in range(dim)]
    return PlaceTables(squares, by_corner.T[1:].copy(), blocks[:, -1].copy(), np.array(steps))


@jit
def _contrasts(near: Single, logs: Single, out: Single) -> None:
    """Write two measures in [-1, 1] of each neighbour's contrast with the middle pixel.

    The first saturates at a moderate contrast. The second is logarithmic, and resolves high ones.
    """
    middle = len(near) // 2
    centre, centre_log = near[middle], logs[middle]
    for k in range(len(near) - 1):
        other, log = near[k + (k >= middle)], logs[k + (k >= middle)]
        first, second = out[2 * k], out[2 * k + 1]
        for i in range(len(centre)):
            first[i] = (other[i] - centre[i]) / (other[i] + centre[i])
        for i in range(len(centre)):
            step = log[i] - centre_log[i] if other[i] > ZERO else np.float32(-1e6)
            second[i] = step / (abs(step) + np.float32(3))


@jit_inner
def _fillet(a: float, b: float, width: float) -> float:
    """Return what, added to min(a, b), makes it differentiable. It is 0 if a equals b."""
    gap = abs(a - b)
    if gap >= width:
        return 0.0
    return gap * (1 - gap / width) ** 2 / 2


@jit_inner
def _min(a: float, b: float, rounding: float | None) -> float:
    if rounding is None:
        return min(a, b)
    return min(a, b) + _fillet(a, b, rounding * (a + b))


@jit_inner
def _max(a: float, b: float, rounding: float | None) -> float:
    if rounding is None:
        return max(a, b)
    return max(a, b) - _fillet(a, b, rounding * (a + b))


@jit_inner
def _flattened(x: float, rounding: float | None) -> float:
    """Return x, which should not be negative, with the slope 0 at 0."""
    if rounding is None:
        return x
    return max(x - 2 * _fillet(x, 0.0, rounding), 0.0)


@jit_inner
def _capped(x: float, rounding: float | None) -> float:
    """Return min(x, 1), with the slope 0 at 1."""
    if rounding is None:
        return min(x, 1.0)
    return min(x + 2 * _fillet(x, 1.0, rounding), 1.0)


@jit
def _fade(near: Single, steps: NDArray, rounding: float | None, fade: Single) -> None:
    """Write the fade from the second largest of a window's variations along the axes.

    That variation is 0 exactly if the window varies along one axis at most.
    """
    varied = np.zeros((3, len(fade)), near.dtype)
    for axis in range(len(steps)):
        total = varied[axis]
        for k in range(steps.shape[2]):
            a, b = near[steps[axis, 0, k]], near[steps[axis, 1, k]]
            for i in range(len(fade)):
                total[i] += _flattened(abs(a[i] - b[i]) / (a[i] + b[i]), rounding)
    for i in range(len(fade)):
        a, b, c = varied[0, i], varied[1, i], varied[2, i]
        second = _max(_min(a, b, rounding), _min(_max(a, b, rounding), c, rounding), rounding)
        fade[i] = second / (second + np.float32(0.25))


@jit
def _gates(
    near: Single,
    routes: NDArray,
    opposites: NDArray,
    rounding: float | None,
    gates: Array,
    gaps: Single,
) -> None:
    """Write each corner's gate, and 1 - gate into `gaps`.

    This is a widest path problem among the pixels around the corner. A path leads through faces,
    and is as wide as its worst pixel. The gate is the least, over those pixels, of the widest path
    from the middle pixel, relative to the worse of the path's two ends. A pixel across an edge is
    reached through one of the two beside it, or in 3D through the pixel opposite the corner.
    """
    size = gates.shape[1]
    count = routes.shape[1]
    centre = near[len(near) // 2]
    widths = np.empty((count, size), near.dtype)
    ends = np.empty((count, size), near.dtype)
    least = np.empty(size, near.dtype)
    for corner in range(len(gates)):
        for k in range(count):
            left, right = near[routes[0, k, corner]], near[routes[2, k, corner]]
            across = near[routes[1, k, corner]]
            for i in range(size):
                widths[k, i] = _max(left[i], right[i], rounding)
            for i in range(size):
                ends[k, i] = _min(centre[i], across[i], rounding)
        if count == 1:
            for i in range(size):
                least[i] = widths[0, i] / ends[0, i]
        else:
            opposite = near[opposites[corner]]
            for i in range(size):
                a = _min(ends[0, i], widths[0, i], rounding)
                b = _min(ends[1, i], widths[1, i], rounding)
                c = _min(ends[2, i], widths[2, i], rounding)
                to_opposite = _max(_max(a, b, rounding), c, rounding)
                opposite_end = _min(centre[i], opposite[i], rounding)
                detour = _min(opposite_end, to_opposite, rounding)
                ratio = to_opposite / opposite_end
                for k in range(3):
                    ratio = _min(ratio, _max(widths[k, i], detour, rounding) / ends[k, i], rounding)
                least[i] = ratio
        for i in range(size):
            gate = _capped(least[i], rounding)
            gates[corner, i] = max(gate, SHUT)
            gaps[corner, i] = 1 - gate


@jit
def _twists(near: Single, squares: NDArray, out: Single) -> None:
    """Write a signed cos(pi lambda / 2) for each square of four pixels.

    Near the point where they meet, the solution behaves as distance^lambda. The sign says which of
    the two diagonals conducts better.
    """
    for k, square in enumerate(squares):
        first, second = near[square[0]], near[square[1]]
        third, fourth = near[square[2]], near[square[3]]
        target = out[k]
        for i in range(len(target)):
            a, b = np.float64(first[i]) ** 2, np.float64(second[i]) ** 2
            c, d = np.float64(third[i]) ** 2, np.float64(fourth[i]) ** 2
            target[i] = (a * c - b * d) / np.sqrt((a + b) * (b + c) * (c + d) * (d + a))
