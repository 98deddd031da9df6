"""From a `Scan`, whose pixels may be unequal, to equal pixels that fill a box.

A *plane* is a border between two layers of pixels. The equal pixels are called *cells* here, to
tell them from the scan's. A number of cells *nests* if each plane that matters is a cell's face.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array, Mask
from ..runtime.budget import CELL_BUDGET
from ..runtime.diagnostics import AmbiguousInputWarning, ResolutionWarning, warn
from .scan import Scan

_SLACK = 1e-3
"""Two planes count as one if they are closer than this, in pixel widths."""
_ENOUGH_CELLS = {2: 400, 3: 64}
"""With this many cells along an axis, moving a plane to the nearest face does little harm."""
_FEW_PIXELS = 4
"""A mesh that is at most this many pixels across, in a far larger scan, may have another unit."""
_COUNTS_TRIED = 1000
"""How many consecutive numbers of cells are tried along an axis."""
_ACCEPTED_CHANGE = 0.01
"""The relative change of a layer's thickness that is accepted in order to save cells."""
_WARNED_CHANGE = 0.02
"""The relative change of a layer's thickness above which the user is warned."""


def masked(scan: Scan) -> NDArray:
    """Return the scan's values, with 0 outside the sample."""
    inside = scan.inside()
    if inside is None:
        return scan.values
    inside = inside.reshape(*inside.shape, *[1] * (scan.values.ndim - inside.ndim))
    return np.where(inside, scan.values, np.zeros((), scan.values.dtype))


def planes(scan: Scan) -> list[Array]:
    """Return the positions of the planes along each array axis, for a scan with `pixel_size`."""
    assert scan.pixel_size is not None
    origin = scan.origin or (0.0,) * len(scan.pixel_size)
    by_axis = zip(origin[::-1], scan.pixel_size[::-1], scan.values.shape, strict=False)
    return [low + _offsets(size, count) for low, size, count in by_axis]


def on_box(
    scan: Scan, low: Sequence[float], high: Sequence[float]
) -> tuple[NDArray, list[NDArray] | None]:
    """Cut a box out of a scan, and split its pixels where that is needed to make them equal.

    Args:
        scan: The scan. Without a `pixel_size` it fills the box, and is only masked.
        low: The box's lowest corner, in array order.
        high: Its highest corner.

    Returns:
        The values on equal cells, and for each axis the scan's pixel that each cell lies in. The
        latter is None if the scan fills the box.

    Raises:
        ValueError: If the box sticks out of the scan.
    """
    values = masked(scan)
    dim = len(low)
    if scan.pixel_size is None or len(scan.pixel_size) != dim:
        return values, None
    lines = planes(scan)
    spans = []
    scaled = []  # The planes of the pixels that the box touches. The box runs from 0 to 1.
    for x, start, stop in zip(lines, low, high, strict=True):
        slack = _SLACK * np.diff(x).min()
        if start < x[0] - slack or stop > x[-1] + slack:
            extent = tuple(tuple(float(f"{x[end]:.12g}") for x in lines[::-1]) for end in (0, -1))
            raise ValueError(
                f"the mesh spans {tuple(low[::-1]), tuple(high[::-1])}, and sticks out of the "
                f"scan, which spans {extent}: check its pixel_size and origin, and the mesh's units"
            )
        first = np.searchsorted(x, start + slack, "right").clip(1, len(x) - 1) - 1
        last = max(np.searchsorted(x, stop - slack), first + 1)
        spans.append(slice(first, last))
        scaled.append((x[first : last + 1] - start) / (stop - start))
    values = values[tuple(spans)]
    if max(values.shape[:dim]) <= _FEW_PIXELS and 100 * values.size < scan.values.size:
        warn(
            AmbiguousInputWarning,
            f"the mesh covers only {math.prod(values.shape[:dim])} of the scan's pixels, since "
            "the scan has a pixel size and keeps its position: check that the mesh has the same "
            "unit of length",
        )
    cells = _equal_cells(scaled, values, scan.pixels != "blocks")
    for axis, taken in enumerate(cells):
        if not np.array_equal(taken, np.arange(values.shape[axis])):
            values = values.take(taken, axis)
    return values, [span.start + taken for span, taken in zip(spans, cells, strict=True)]


def equal_cells(lines: list[Array]) -> list[NDArray]:
    """List for each axis the pixel that each equal cell lies in, from the result of `planes`."""
    return _equal_cells([(x - x[0]) / np.ptp(x) for x in lines], None, is_smooth=False)


def _equal_cells(scaled: list[Array], values: NDArray | None, is_smooth: bool) -> list[NDArray]:
    """List for each axis the pixel that each equal cell from 0 to 1 lies in.

    Args:
        scaled: The planes along each axis. The outermost two may lie beyond 0 and 1.
        values: Those of the pixels, which show the planes that matter. With None, all do.
        is_smooth: Whether the pixels are samples or means of a smooth material.
    """
    dim = len(scaled)
    cells = [np.arange(len(x) - 1) for x in scaled]
    # The axes whose pixels are unequal share the budget: each may grow by the same factor.
    unequal = [axis for axis, x in enumerate(scaled) if not _is_regular(x.clip(0, 1))]
    room = max(CELL_BUDGET / math.prod(map(len, cells)), 1)
    for axis in unequal:
        x = scaled[axis]
        if is_smooth:  # A split sample would look like a block, so each moves by up to half a cell.
            count = max(1, round(1 / np.diff(x)[0]))
        else:
            most = int(len(cells[axis]) * room ** (1 / len(unequal)))
            changes = np.ones(len(x), bool) if values is None else _changes(values, axis)
            count = _cell_count(x, changes, most, _ENOUGH_CELLS[dim], "xyz"[dim - 1 - axis])
        cells[axis] = np.searchsorted(x.clip(0, 1), (np.arange(count) + 0.5) / count) - 1
    return cells


def _offsets(size: float | Array, count: int) -> Array:
    """Return the planes' distances from the first, for one pixel size or a row of widths."""
    if isinstance(size, np.ndarray):
        return np.append(0, np.cumsum(size))
    return np.linspace(0, size * count, count + 1)


def _is_regular(x: Array) -> bool:
    """Tell whether planes from 0 to 1 are equally spaced."""
    return np.abs(x * (len(x) - 1) - np.arange(len(x))).max() <= _SLACK


def _changes(values: NDArray, axis: int) -> Mask:
    """Mark the planes along an axis across which any value changes, and the two outermost."""
    layers = np.moveaxis(values, axis, 0)
    changes = (layers[1:] != layers[:-1]).any(tuple(range(1, values.ndim)))
    return np.pad(changes, 1, constant_values=True)


def _cell_count(x: Array, changes: Mask, most: int, enough: int, name: str) -> int:
    """Choose how many equal cells from 0 to 1 stand for the pixels along one axis.

    The first choice is a small number that nests. Failing that, the number is one that changes the
    layers' thicknesses little, and there is a warning if none does.

    Args:
        x: The pixels' planes. The outermost two may lie beyond 0 and 1.
        changes: Marks the planes that matter, which bound the layers.
        most: The most cells that the budget allows.
        enough: The number of cells from which on nesting is not worth many more.
        name: The axis's name, for the warning.
    """
    widths = np.diff(x)
    borders = x[changes].clip(0, 1)
    thickness = np.diff(borders)
    # The box may leave only a sliver of an outer pixel, so its full width measures its change.
    scale = thickness.copy()
    scale[0] = max(scale[0], min(widths[0], 1))
    scale[-1] = max(scale[-1], min(widths[-1], 1))

    def change(count: int) -> float:
        """Return the largest relative change of a layer's thickness with that many cells."""
        return (np.abs(np.diff(np.rint(borders * count)) / count - thickness) / scale).max()

    consecutive = range(len(widths), min(most, len(widths) + _COUNTS_TRIED) + 1)
    for count in consecutive:
        nests = np.abs(borders * count - np.rint(borders * count)).max() <= _SLACK
        if nests and count <= 2 * max(enough, len(widths)) and change(count) < _ACCEPTED_CHANGE:
            return count
    if np.ptp(widths) <= _SLACK * widths.min():
        # The pixels are equal, and only cut by the box. They stay equal if each gets a whole
        # number of cells.
        parts = min(math.ceil(enough * widths[0] - _SLACK), math.floor(most * widths[0]))
        return min(max(round(max(parts, 1) / widths[0]), 1), most)

    # Also try the numbers that give the thinnest layer 1, 2, 3, ... cells.
    by_thinnest = np.rint(np.arange(1, 2 / _ACCEPTED_CHANGE) / scale.min()).clip(len(widths), most)
    counts = sorted({*consecutive, *by_thinnest.astype(int).tolist()})
    count = min(counts, key=lambda count: max(change(count), _ACCEPTED_CHANGE))
    if change(count) > _WARNED_CHANGE:
        warn(
            ResolutionWarning,
            f"the scan's unequal pixels along {name} are resampled onto {count} equal ones, which "
            f"changes a layer's thickness by {change(count):.0%}: take a smaller part of the scan, "
            "or merge thin layers",
        )
    return count
