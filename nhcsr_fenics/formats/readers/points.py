"""Tables with a row for each pixel, placed by their coordinates."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .axis import Axis
from .layout import Layout
from .request import CUT_OFF, Request

__all__ = ["axes", "direction", "look_like_a_grid", "placed"]

_AXES = (
    {"x", "i", "easting", "lon", "longitude", "col", "column"},
    {"y", "j", "northing", "lat", "latitude", "row"},
    {"z", "depth", "layer"},
)
_INDICES = {"i", "j", "k", "col", "column", "row", "layer"}
"""These count pixels, and do not measure them."""


def direction(name: str) -> int | None:
    """Return the physical axis that a coordinate of that name runs along."""
    return next((k for k, known in enumerate(_AXES) if _word(name) in known), None)


def axes(names: Sequence[str]) -> list[int]:
    """Return the columns that are named as x, y and z, if there are two or three."""
    directions = [direction(name) for name in names]
    used = [directions.index(along) for along in range(3) if along in directions]
    # In a table x, y, z, the last is the value.
    return used[: max(sum(map(bool, names)) - 1, 2)] if len(used) > 1 else []


def look_like_a_grid(columns: Array) -> bool:
    """Tell whether all columns but the last are the coordinates of a whole grid."""
    if columns.shape[1] not in (3, 4):
        return False
    counts = [len(np.unique(column)) for column in columns.T[:-1]]
    if min(counts[:2]) <= 2 or math.prod(counts) != len(columns):
        return False
    return bool(np.bincount(_indexed(columns.T[:-1])[1]).max() == 1)


def placed(names: Sequence[str], columns: Callable[[list[int]], Array], request: Request) -> Array:
    """Return the values on the grid of the coordinates. Columns with no name are passed over."""
    used = _coordinates(names, columns, request)[::-1]
    others = {name: k for k, name in enumerate(names) if k not in used and name}
    *coordinates, values = columns([*used, others[request.choose(others)]]).T
    for k, along in zip(used, coordinates, strict=True):
        if not np.isfinite(along).all():
            raise ValueError(f"its coordinate {names[k]} is not finite everywhere")
    levels, index = _indexed(coordinates)
    described = []
    for k, centres in zip(used, levels, strict=True):
        word = _word(names[k])
        along = 2 if word == "k" else direction(word) or 0
        axis = Axis.of_centres(along, -centres if word in ("depth", "layer") else centres)
        if axis.bent and (word in _INDICES or not request.upright):
            raise ValueError(
                f"its points must lie on a regular grid, but {names[k]} has unequal steps"
            )
        described.append(replace(axis, widths=None, low=None) if word in _INDICES else axis)
    shape = tuple(map(len, levels))
    if math.prod(shape) != len(values) or np.bincount(index).max() > 1:
        raise ValueError(
            f"{CUT_OFF}, or its {len(values)} points do not fill a regular grid of shape {shape} "
            "once"
        )
    request.layout = Layout.of(described, customary=True)
    image = np.empty(len(values))
    image[index] = values
    return image.reshape(shape)


def _word(name: str) -> str:
    return re.split(r"[\s_(\[/]", name.lower().strip("# "))[0]


def _coordinates(
    names: Sequence[str], columns: Callable[[list[int]], Array], request: Request
) -> list[int]:
    """Return the columns of x, y and maybe z. Beside i and j, k may count layers or be A."""
    words = [_word(name) for name in names]
    used = axes(names)
    measured = axes(
        [name * (word not in _INDICES) for name, word in zip(names, words, strict=True)]
    )
    if request.upright and len(measured) >= len(used):
        used = measured
    has_further = sum(map(bool, names)) > 3
    if [words[k] for k in used] == ["i", "j"] and "k" in words and has_further:
        k = words.index("k")
        table = columns([*used, k])
        i, j, layers = map(np.unique, table.T)
        is_stack = len(table) > len(i) * len(j) or len(layers) == 1
        if is_stack and request.options["key"] != names[k]:
            return [*used, k]
    return used


def _indexed(coordinates: Sequence[Array] | Array) -> tuple[list[Array], NDArray]:
    """Return each coordinate's distinct values, and each point's flat place on their grid."""
    levels = [np.unique(along) for along in coordinates]
    index = np.zeros(len(coordinates[0]), int)
    for along, distinct in zip(coordinates, levels, strict=True):
        index *= len(distinct)
        index += np.searchsorted(distinct, along)
    return levels, index
