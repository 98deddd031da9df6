"""Tables with a row for each pixel, placed by their coordinates."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from ...pixel import Array
from .request import CUT_OFF, Request

__all__ = ["axes", "look_like_a_grid", "placed"]

_AXES = (
    {"x", "i", "easting", "lon", "longitude", "col", "column"},
    {"y", "j", "northing", "lat", "latitude", "row"},
    {"z", "depth", "layer"},
)


def axes(names: Sequence[str]) -> list[int]:
    """Return the columns that are named as x, y and z, if there are two or three."""
    words = [re.split(r"[\s_(\[/]", name.lower().strip("# "))[0] for name in names]
    found = [next((k for k, word in enumerate(words) if word in known), None) for known in _AXES]
    used = [k for k in found if k is not None]
    # In a table x, y, z, the last is the value.
    return used[: max(sum(map(bool, names)) - 1, 2)] if len(used) > 1 else []


def look_like_a_grid(columns: Array) -> bool:
    """Tell whether all columns but the last are the coordinates of a whole grid."""
    if columns.shape[1] not in (3, 4):
        return False
    counts = [len(np.unique(column)) for column in columns.T[:-1]]
    points = len(np.unique(columns[:, :-1], axis=0))
    return min(counts[:2]) > 2 and math.prod(counts) == len(columns) == points


def placed(names: Sequence[str], columns: Callable[[list[int]], Array], request: Request) -> Array:
    """Return the values on the grid of the coordinates. Columns with no name are passed over."""
    used = axes(names)[::-1]
    others = {name: k for k, name in enumerate(names) if k not in used and name}
    *coordinates, values = columns([*used, others[request.choose(others)]]).T
    index = []
    for k, along in zip(used, coordinates, strict=True):
        if not np.isfinite(along).all():
            raise ValueError(f"its coordinate {names[k]} is not finite everywhere")
        levels, at = np.unique(along, return_inverse=True)
        if len(levels) > 2 and np.ptp(np.diff(levels)) > 0.05 * np.diff(levels).mean():
            raise ValueError(
                f"its points must lie on a regular grid, but {names[k]} has unequal steps"
            )
        index.append(at)
    shape = tuple(int(at.max()) + 1 for at in index)
    count = len(values)
    if math.prod(shape) != count or len(np.unique(np.ravel_multi_index(index, shape))) < count:
        raise ValueError(
            f"{CUT_OFF}, or its {count} points do not fill a regular grid of shape {shape} once"
        )
    image = np.empty(shape)
    image[tuple(index)] = values
    return image
