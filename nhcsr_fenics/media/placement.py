"""From a `Scan` to the equal pixels that cover a box."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array
from ..runtime.budget import CELL_BUDGET
from ..runtime.diagnostics import ResolutionWarning, warn
from .scan import Scan

__all__ = ["masked", "on_box", "planes"]

_SLACK = 1e-3
"""How far apart, in pixels, two planes may be that count as one."""
_ENOUGH = {2: 400, 3: 64}
"""With so many cells along an axis, moving a plane to the nearest does little harm."""
_TRIED = 1000
"""So many counts of cells are tried in a row along an axis."""
_CLOSE = 0.01
"""A change of a layer's thickness that is accepted to save cells."""
_NOTICED = 0.02
"""One that is worth a warning."""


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
    return [low + _offsets(size, count) for low, size, count in each]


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
        first = np.searchsorted(x, start + slack, "right").clip(1, len(x) - 1) - 1
        spans.append(slice(first, max(np.searchsorted(x, stop - slack), first + 1)))
    values = values[tuple(spans)]

    # The planes in the part, on a scale from 0 to 1 along each axis.
    each = zip(lines, spans, low, high, strict=True)
    uncut = [(x[s.start : s.stop + 1] - a) / (b - a) for x, s, a, b in each]
    lines = [x.clip(0, 1) for x in uncut]
    is_equal = [np.abs(x * (len(x) - 1) - np.arange(len(x))).max() <= _SLACK for x in lines]
    room = max(CELL_BUDGET / math.prod(values.shape[: len(low)]), 1)
    factor = room ** (1 / max(is_equal.count(False), 1))
    for axis in np.flatnonzero(np.logical_not(is_equal)).tolist():
        most = int(values.shape[axis] * factor)
        name = "xyz"[len(low) - 1 - axis]
        if scan.pixels == "blocks":
            count = _division(uncut[axis], _changes(values, axis), most, _ENOUGH[len(low)], name)
        else:  # A split pixel would look like a block, so each moves by up to half its width.
            count = max(1, round(1 / np.diff(uncut[axis])[0]))
        middles = (np.arange(count) + 0.5) / count
        values = values.take(np.searchsorted(lines[axis], middles) - 1, axis)
    return values


def _offsets(size: float | Array, count: int) -> Array:
    if isinstance(size, np.ndarray):
        return np.append(0, np.cumsum(size))
    return np.linspace(0, size * count, count + 1)


def _changes(values: NDArray, axis: int) -> NDArray[np.bool_]:
    """Mark the planes across an axis at which any value changes, and the two ends."""
    layers = np.moveaxis(values, axis, 0)
    changes = (layers[1:] != layers[:-1]).any(tuple(range(1, values.ndim)))
    return np.pad(changes, 1, constant_values=True)


def _division(x: Array, changes: NDArray[np.bool_], most: int, enough: int, name: str) -> int:
    """Count equal cells from 0 to 1 that nest with the planes, or else come near enough to them.

    Args:
        x: The pixels' planes. The outermost may lie beyond 0 and 1.
    """
    widths = np.diff(x)
    planes = x[changes].clip(0, 1)
    thickness = np.diff(planes)
    # Little may be left of a pixel that the box cuts, so its change is measured by all of it.
    scale = thickness.copy()
    scale[0] = max(scale[0], min(widths[0], 1))
    scale[-1] = max(scale[-1], min(widths[-1], 1))

    def change(count: int) -> float:
        return (np.abs(np.diff(np.rint(planes * count)) / count - thickness) / scale).max()

    in_a_row = range(len(widths), min(most, len(widths) + _TRIED) + 1)
    for count in in_a_row:
        nests = np.abs(planes * count - np.rint(planes * count)).max() <= _SLACK
        if nests and count <= 2 * max(enough, len(widths)) and change(count) < _CLOSE:
            return count
    if np.ptp(widths) <= _SLACK * widths.min():
        # A whole number of cells in each keeps equal pixels equal.
        parts = min(math.ceil(enough * widths[0] - _SLACK), math.floor(most * widths[0]))
        return min(max(round(max(parts, 1) / widths[0]), 1), most)

    by_thinnest = np.rint(np.arange(1, 2 / _CLOSE) / scale.min()).clip(len(widths), most)
    counts = sorted({*in_a_row, *by_thinnest.astype(int).tolist()})
    count = min(counts, key=lambda count: max(change(count), _CLOSE))
    if change(count) > _NOTICED:
        warn(
            ResolutionWarning,
            f"the scan's unequal pixels along {name} are laid onto {count} equal ones, which "
            f"changes a layer's thickness by {change(count):.0%}: take a smaller part, or merge "
            "thin layers",
        )
    return count
