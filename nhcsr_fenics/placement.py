"""From a `Scan` to the equal pixels that cover a box."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from . import checks
from .pixel import Array
from .scan import Scan

__all__ = ["masked", "on_box", "planes"]

_SLACK = 1e-3
"""How far apart, in pixels, two planes may be that count as one."""
_ENOUGH = {2: 400, 3: 64}
"""With so many cells along an axis, moving a plane to the nearest does little harm."""
_AFFORDABLE = 5_000_000
_NOTICED = 0.1
"""A change of a layer's thickness that is worth a warning."""


def masked(scan: Scan) -> NDArray:
    """Return the values, with 0 outside the sample."""
    inside = scan.inside()
    if inside is None:
        return scan.values
    inside = inside.reshape(*inside.shape, *[1] * (scan.values.ndim - inside.ndim))
    return np.where(inside, scan.values, np.zeros((), scan.values.dtype))


def planes(scan: Scan) -> list[Array]:
    """Place the planes between the pixels of a scan that has sizes, by array axis."""
    assert scan.pixel_size is not None
    origin = scan.origin or (0.0,) * len(scan.pixel_size)
    each = zip(origin[::-1], scan.pixel_size[::-1], scan.values.shape, strict=False)
    return [low + np.append(0, np.cumsum(np.broadcast_to(size, n))) for low, size, n in each]


def on_box(scan: Scan, low: Sequence[float], high: Sequence[float]) -> NDArray:
    """Cut out the part between two corners in array order, splitting pixels to make them equal."""
    values = masked(scan)
    if scan.pixel_size is None or len(scan.pixel_size) != len(low):
        return values
    lines = planes(scan)
    spans = []
    for x, start, stop in zip(lines, low, high, strict=True):
        slack = _SLACK * np.diff(x).min()
        if start < x[0] - slack or stop > x[-1] + slack:
            ours = tuple(tuple(float(f"{x[end]:.12g}") for x in lines[::-1]) for end in (0, -1))
            raise ValueError(
                f"the mesh spans {tuple(low[::-1]), tuple(high[::-1])}, and sticks out of the "
                f"scan, which spans {ours}: check its pixel_size and origin, and the mesh's units"
            )
        first = np.searchsorted(x, start + slack) - 1
        spans.append(slice(first, max(np.searchsorted(x, stop - slack), first + 1)))
    values = values[tuple(spans)]

    # The planes in the part, on a scale from 0 to 1 along each axis.
    each = zip(lines, spans, low, high, strict=True)
    lines = [((x[s.start : s.stop + 1] - a) / (b - a)).clip(0, 1) for x, s, a, b in each]
    is_equal = [np.abs(x * (len(x) - 1) - np.arange(len(x))).max() <= _SLACK for x in lines]
    room = max(_AFFORDABLE / math.prod(values.shape[: len(low)]), 1)
    factor = room ** (1 / max(is_equal.count(False), 1))
    for axis in np.flatnonzero(np.logical_not(is_equal)).tolist():
        x = lines[axis]
        count = _division(x, _changes(values, axis), factor, len(low), "xyz"[len(low) - 1 - axis])
        values = values.take(np.searchsorted(x, (np.arange(count) + 0.5) / count) - 1, axis)
    return values


def _changes(values: NDArray, axis: int) -> NDArray[np.bool_]:
    """Mark the planes across an axis at which any value changes, and the two ends."""
    layers = np.moveaxis(values, axis, 0)
    changes = (layers[1:] != layers[:-1]).any(tuple(range(1, values.ndim)))
    return np.pad(changes, 1, constant_values=True)


def _division(x: Array, changes: NDArray[np.bool_], factor: float, dim: int, name: str) -> int:
    """Count equal cells that nest with the planes, or else that come near enough to them."""
    pixels = len(x) - 1
    most = int(pixels * factor)
    widths = np.diff(x)[1:-1] if pixels > 2 else np.diff(x)
    is_graded = np.ptp(widths) > _SLACK * widths.min() or pixels < 4
    wanted = max(_ENOUGH[dim], 1 / widths.min() * (1 / _NOTICED if is_graded else 1))
    planes = x[changes]
    for count in range(pixels, min(most, math.ceil(2 * wanted)) + 1):
        if np.abs(planes * count - np.rint(planes * count)).max() <= _SLACK:
            return count
    # A whole number of cells in the thinnest pixel keeps equal pixels equal.
    parts = max(1, math.floor(min(wanted * widths.min() + 1 - _SLACK, most * widths.min())))
    count = min(round(parts / widths.min()), most)
    thickness = np.diff(planes)
    change = np.abs(np.diff(np.rint(planes * count)) / count / thickness - 1)
    # Cutting the outermost pixels at a box's side changes little, whatever is left of them.
    worst = change[thickness > 0.99 * np.sort(widths)[0]].max(initial=0)
    if is_graded and worst > _NOTICED:
        checks.warn(
            f"the scan's unequal pixels along {name} are laid onto {count} equal ones, which "
            f"changes a layer's thickness by {worst:.0%}: take a smaller part, or merge thin layers"
        )
    return count
