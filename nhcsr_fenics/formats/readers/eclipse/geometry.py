"""Describe where a deck's cells lie, by their sizes or by their corners. z is minus the depth."""

import itertools
from dataclasses import replace

import numpy as np

from ....runtime.arrays import Array, Mask
from ..axis import Axis
from ..file_grid import FileGrid
from ..request import reshaped
from .deck import Keyword

CELL_ARRAYS = ("DX", "DY", "DZ", "TOPS")
KEYWORDS = (*CELL_ARRAYS, "COORD", "DEPTHZ", "DXV", "DYV", "DZV", "ZCORN")
_UNITS = {"RUNSPEC": "m", "METRIC": "m", "FIELD": "ft", "LAB": "cm"}
"""The unit of length that each keyword sets. A whole deck is metric unless it says otherwise."""


def unit(keywords: list[Keyword]) -> str:
    """Return the unit of the grid's lengths, or an empty string for a fragment that names none."""
    units = [_UNITS[name] for name, _, _ in keywords if name in _UNITS]
    units += [records[0][0] or "m" for name, _, records in keywords if name == "GRIDUNIT"]
    return units[-1] if units else ""


def describe(keywords: list[Keyword], arrays: dict[str, Array], active: Mask) -> FileGrid:
    """Describe the grid of an array `[k, j, i]`.

    Args:
        keywords: The deck. If a keyword of the grid occurs twice, the last one counts.
        arrays: Those of `CELL_ARRAYS` that the deck has, `[k, j, i]`, with NaN where unset.
        active: The cells whose sizes must fit a tensor-product grid, `[k, j, i]`.
    """
    if any(keyword.name in ("RADIAL", "SPIDER") for keyword in keywords):
        return FileGrid.of([Axis(2, falling=True), Axis(1, bent=True), Axis(0, bent=True)])
    given = {name: values for name, values, _ in keywords if values is not None}
    if "COORD" in given and "ZCORN" in given:
        return _corner_point_grid(given["COORD"], given["ZCORN"], active)
    axes = [Axis(2, falling=True), Axis(1), Axis(0)]
    for k, name in enumerate(("DZ", "DY", "DX")):
        if f"{name}V" in given:
            line = reshaped(given[f"{name}V"], (active.shape[k], *[1] * (2 - k)), f"{name}V")
            widths = np.broadcast_to(line, active.shape)
        elif name in arrays:
            widths = _filled_down(arrays[name], name)
        else:
            continue
        if name == "DZ":
            axes[k] = _layers(widths, arrays.get("TOPS"), given.get("DEPTHZ"), active)
        else:
            axes[k] = Axis.of_cells(2 - k, widths, active)
    return FileGrid.of(axes, customary=True)


def _layers(thickness: Array, tops: Array | None, depthz: Array | None, active: Mask) -> Axis:
    """Describe z by DZ, and by the depths of the cells' tops or of the top layer's corners."""
    below_top = np.cumsum(thickness, axis=0) - thickness
    if tops is not None:
        # A cell with no top of its own lies directly below the cell above it.
        tops = np.where(np.isnan(tops), tops[0] + below_top, tops)
    elif depthz is not None:
        _, ny, nx = thickness.shape
        corners = reshaped(depthz, (ny + 1, nx + 1), "DEPTHZ")
        tops = below_top + (corners[1:, 1:] + corners[:-1, :-1]) / 2
    else:
        return replace(Axis.of_layers(-below_top, -below_top - thickness, active), low=None)
    return Axis.of_layers(-tops, -tops - thickness, active)


def _filled_down(widths: Array, name: str) -> Array:
    """Give each cell that has no size the size of the cell above it."""
    for upper, lower in itertools.pairwise(widths):
        np.copyto(lower, upper, where=np.isnan(lower))
    if np.isnan(widths[0]).any():
        raise ValueError(f"its {name} leaves some cells of the top layer without a size")
    return widths


def _corner_point_grid(coord: Array, zcorn: Array, active: Mask) -> FileGrid:
    """Describe a corner-point grid, whose corners lie at given depths on straight pillars."""
    nz, ny, nx = active.shape
    # The axes are [j, i, upper or lower end, coordinate] and [k, top or bottom, 2 j, 2 i].
    pillars = reshaped(coord, (ny + 1, nx + 1, 2, 3), "COORD")
    depths = reshaped(zcorn, (nz, 2, 2 * ny, 2 * nx), "ZCORN")
    z = Axis.of_layers(-depths[:, 0], -depths[:, 1], active.repeat(2, axis=1).repeat(2, axis=2))
    plan = FileGrid.of_points(pillars[:, :, 0, :2])
    lean = np.abs(pillars[:, :, 1, :2] - pillars[:, :, 0, :2]).max()
    diagonal = np.linalg.norm(pillars[1, 1, 0, :2] - pillars[0, 0, 0, :2])
    axes = [replace(axis, bent=axis.bent or lean > 0.01 * diagonal) for axis in plan.axes[1:]]
    is_unturned = plan.order == [0, 1, 2] and not any(axis.falling for axis in axes)
    return FileGrid((z, *axes), plan.oblique, customary=is_unturned)
