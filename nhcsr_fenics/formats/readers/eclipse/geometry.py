"""Where a deck's cells lie: by their sizes, or by pillars and corners. z is minus the depth."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ....runtime.arrays import Array, Mask
from .. import fortran
from ..axis import Axis
from ..layout import Layout
from ..request import CUT_OFF
from .deck import Keyword

__all__ = ["ARRAYS", "KEYWORDS", "layout"]

ARRAYS = ("DX", "DY", "DZ", "TOPS")
KEYWORDS = (*ARRAYS, "COORD", "DEPTHZ", "DXV", "DYV", "DZV", "ZCORN")


def layout(
    given: dict[str, Keyword], arrays: dict[str, Array], shape: tuple[int, ...], active: Mask
) -> Layout:
    """Describe the array `[k, j, i]`, from the last of each keyword and the arrays over cells."""
    if "RADIAL" in given or "SPIDER" in given:
        return Layout.of([Axis(2, falling=True), Axis(1, bent=True), Axis(0, bent=True)])
    if "COORD" in given and "ZCORN" in given:
        return _corner_point(given, shape, active)
    widths = {}
    for k, name in enumerate(("DZ", "DY", "DX")):
        if f"{name}V" in given:
            line = _values(given[f"{name}V"], (shape[k],))
            widths[k] = np.broadcast_to(line.reshape(-1, *[1] * (2 - k)), shape)
        elif name in arrays:
            widths[k] = _filled_down(arrays[name], name)
    x, y = (Axis.of_cells(2 - k, widths[k], active) if k in widths else Axis(2 - k) for k in (2, 1))
    z = Axis(2, falling=True)
    if 0 in widths:
        z = _layers(widths[0], given, arrays.get("TOPS"), active)
    return Layout.of([z, y, x], customary=True)


def _layers(thickness: Array, given: dict[str, Keyword], tops: Array | None, active: Mask) -> Axis:
    """Describe z by DZ and TOPS. A cell with no top of its own lies below the one above."""
    below_top = np.cumsum(thickness, axis=0) - thickness
    if tops is not None:
        tops = np.where(np.isnan(tops), tops[0] + below_top, tops)
    elif "DEPTHZ" in given:
        _, ny, nx = thickness.shape
        depths = _values(given["DEPTHZ"], (ny + 1, nx + 1))
        tops = below_top + (depths[1:, 1:] + depths[:-1, :-1]) / 2
    else:
        return replace(Axis.of_layers(-below_top, -below_top - thickness, active), low=None)
    return Axis.of_layers(-tops, -tops - thickness, active)


def _values(keyword: Keyword, shape: tuple[int, ...]) -> Array:
    count = math.prod(shape)
    values = fortran.numbers(keyword.data, count)
    if len(values) != count:
        raise ValueError(
            f"{CUT_OFF}, or its shape is wrong: {keyword.name} has {len(values)} values for {count}"
        )
    return values.reshape(shape)


def _filled_down(widths: Array, name: str) -> Array:
    """Give the cells that have no size that of the cell above."""
    for upper, lower in itertools.pairwise(widths):
        np.copyto(lower, upper, where=np.isnan(lower))
    if np.isnan(widths[0]).any():
        raise ValueError(f"its {name} leaves some cells of the top layer without a size")
    return widths


def _corner_point(given: dict[str, Keyword], shape: tuple[int, ...], active: Mask) -> Layout:
    nz, ny, nx = shape
    pillars = _values(given["COORD"], (ny + 1, nx + 1, 2, 3))
    corners = _values(given["ZCORN"], (nz, 2, 2 * ny, 2 * nx))
    used = active.repeat(2, axis=1).repeat(2, axis=2)
    z = Axis.of_layers(-corners[:, 0], -corners[:, 1], used)
    plan = Layout.of_points(pillars[:, :, 0, :2])
    lean = np.abs(pillars[:, :, 1, :2] - pillars[:, :, 0, :2]).max()
    spacing = np.linalg.norm(pillars[1, 1, 0, :2] - pillars[0, 0, 0, :2])
    axes = [replace(axis, bent=axis.bent or lean > 0.01 * spacing) for axis in plan.axes[1:]]
    is_plain = plan.order == [0, 1, 2] and not any(axis.falling for axis in axes)
    return Layout((z, *axes), plan.oblique, customary=is_plain)
