"""Arrange a table with a row for each pixel into an image, by the columns of coordinates."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .axis import Axis, unit_ratio
from .file_grid import FileGrid
from .request import CUT_OFF, Request

_ColumnReader = Callable[[list[int]], Array]
"""Takes the numbers of some columns, and returns their values as `[row, column]`."""

_DIRECTIONS = {
    **dict.fromkeys(("x", "i", "easting", "lon", "longitude", "col", "column"), 0),
    **dict.fromkeys(("y", "j", "northing", "lat", "latitude", "row"), 1),
    **dict.fromkeys(("z", "depth", "layer"), 2),
}
_INDEX_NAMES = {"i", "j", "k", "col", "column", "row", "layer"}
"""Columns with these names count pixels, and so say nothing of their sizes."""


def direction(name: str) -> int | None:
    """Return the physical axis that a coordinate of this name runs along, or None."""
    return _DIRECTIONS.get(_first_word(name))


def coordinate_columns(names: Sequence[str]) -> list[int]:
    """Return the columns whose names stand for x, y and z, or none if there are fewer than two."""
    directions = [direction(name) for name in names]
    columns = [directions.index(along) for along in range(3) if along in directions]
    if len(columns) < 2:
        return []
    # One column must be left for the values. So in a table of only x, y and z, z is the value.
    return columns[: max(sum(map(bool, names)) - 1, 2)]


def are_grid_points(table: Array) -> bool:
    """Tell whether all columns of `[row, column]` but the last list each point of a grid once."""
    if table.shape[1] not in (3, 4):
        return False
    counts = [len(np.unique(column)) for column in table.T[:-1]]
    if min(counts[:2]) <= 2 or math.prod(counts) != len(table):
        return False
    return bool(np.bincount(_grid_indices(table.T[:-1])[1]).max() == 1)


def to_image(names: Sequence[str], read_columns: _ColumnReader, request: Request) -> Array:
    """Return the table's values on the grid of its coordinates, `[y, x]` or `[z, y, x]`.

    Args:
        names: The name of each column. Columns with an empty name are skipped.
        read_columns: Reads the table.
        request: Chooses the column of values, and receives the grid.
    """
    axis_columns = _choose_coordinates(names, read_columns, request)[::-1]
    candidates = {name: k for k, name in enumerate(names) if k not in axis_columns and name}
    *coordinates, values = read_columns([*axis_columns, candidates[request.choose(candidates)]]).T
    levels, flat_index = _grid_indices(coordinates)
    units = ["".join(re.findall(r"[(\[](.*)[)\]]", names[column])) for column in axis_columns]
    ratios = [unit_ratio(unit, units[-1]) for unit in units]  # The last column is that of x.
    axes = []
    for column, centres, ratio in zip(axis_columns, levels, ratios, strict=True):
        name = names[column]
        word = _first_word(name)
        if not np.isfinite(centres).all():
            raise ValueError(f"its coordinate {name} is not finite everywhere")
        sign = -1 if word in ("depth", "layer") else 1
        axis = Axis.of_centres(_DIRECTIONS.get(word, 2), sign * (ratio or 1) * centres)
        if axis.bent and (word in _INDEX_NAMES or not request.upright):
            raise ValueError(f"its points must lie on a regular grid, but {name} has unequal steps")
        if word in _INDEX_NAMES:
            axis = replace(axis, widths=None, low=None)
        axes.append(axis)
    shape = tuple(map(len, levels))
    if math.prod(shape) != len(values) or np.bincount(flat_index).max() > 1:
        raise ValueError(
            f"{CUT_OFF}, or its {len(values)} points do not fill a regular grid of shape {shape} "
            "with each point once"
        )
    request.grid = FileGrid.of(axes, customary=True).in_unit(units[-1] if all(ratios) else "")
    image = np.empty(len(values))
    image[flat_index] = values
    return image.reshape(shape)


def _first_word(name: str) -> str:
    """Strip a column's name of its unit and suffixes, so that "X_centre (m)" becomes "x"."""
    return re.split(r"[\s_(\[/]", name.lower().strip("# "))[0]


def _choose_coordinates(names: Sequence[str], read: _ColumnReader, request: Request) -> list[int]:
    """Return the columns of x, y and maybe z."""
    words = [_first_word(name) for name in names]
    columns = coordinate_columns(names)
    # If a table has both indices and lengths, a `Scan` takes the lengths.
    lengths = ["" if _first_word(name) in _INDEX_NAMES else name for name in names]
    if request.upright and len(coordinate_columns(lengths)) >= len(columns):
        columns = coordinate_columns(lengths)
    # Beside i and j, a column k may number the layers, or it may be the permeability.
    if [words[k] for k in columns] == ["i", "j"] and "k" in words and sum(map(bool, names)) > 3:
        with_k = [*columns, words.index("k")]
        table = read(with_k)
        i, j, k = map(np.unique, table.T)
        is_stack = len(table) > len(i) * len(j) or len(k) == 1
        if is_stack and request.options["key"] != names[with_k[-1]]:
            return with_k
    return columns


def _grid_indices(coordinates: Sequence[Array] | Array) -> tuple[list[Array], NDArray]:
    """Return the distinct values of each coordinate, and each point's flat index on their grid."""
    levels = [np.unique(coordinate) for coordinate in coordinates]
    flat_index = np.zeros(len(coordinates[0]), int)
    for coordinate, distinct in zip(coordinates, levels, strict=True):
        flat_index *= len(distinct)
        flat_index += np.searchsorted(distinct, coordinate)
    return levels, flat_index
