"""Tell the text formats apart by their content, and read ESRI grids, GSLIB files and tables."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from . import eclipse, fortran, modflow, points, text
from .file_grid import FileGrid
from .request import CUT_OFF, Request, check_size, reshaped, warn_if_row

SUFFIXES = (
    *(".asc", ".csv", ".dat", ".gslib", ".out", ".ref", ".sgems", ".tab", ".tsv", ".txt", ".xyz"),
    *eclipse.SUFFIXES,
    *modflow.SUFFIXES,
)

_ESRI_ENTRY = re.compile(
    r"(?i)\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)"
)
_ESRI_NODATA = -9999
_SGEMS_NODATA = -9966699
_GSLIB_HEADER = re.compile(r"(?P<title>.*)\n[ \t]*(?P<columns>\d{1,3})(?!\S)(?P<grid>.*)\n")


def read(path: Path, request: Request) -> NDArray:
    """Read a text file. Its content decides the format, since `.dat` or `.txt` can be anything."""
    content = text.load(path)
    suffix = path.suffix.lower()
    if _ESRI_ENTRY.match(content):
        return request.part(_esri(content, request))
    if eclipse.is_deck(content):
        return eclipse.read(content, path, request)
    is_bare_array = suffix == ".ref" and not re.search(r"[^-+.*\dEeDd \n]", content)
    if suffix in modflow.SUFFIXES or is_bare_array or modflow.has_control_lines(content):
        return modflow.read(content, path, request)
    if (values := _gslib(content, request)) is not None:
        return request.part(values)
    if suffix in eclipse.SUFFIXES and eclipse.KEYWORD_LINE.search(content):
        return eclipse.read(content, path, request)
    return request.part(_table(content, path, request))


def _esri(content: str, request: Request) -> Array:
    """Read an ESRI ASCII grid, which stores its top row first, as `[y, x]`."""
    header = {}
    start = 0
    while entry := _ESRI_ENTRY.match(content, start):
        header[entry[1].lower()] = float(entry[2].replace(",", "."))
        start = entry.end()
    shape = int(header["nrows"]), int(header["ncols"])
    check_size(shape)
    values = fortran.numbers(content[start:].replace(",", "."), math.prod(shape))
    request.nodata = (header.get("nodata_value", _ESRI_NODATA),)
    sizes = [header.get(f"d{axis}", header.get("cellsize", 0)) for axis in "xy"]
    for axis, size in zip("xy", sizes, strict=True):
        if f"{axis}llcenter" in header:
            header[f"{axis}llcorner"] = header[f"{axis}llcenter"] - size / 2
    request.grid = FileGrid.of_sizes(sizes, [header.get("xllcorner"), header.get("yllcorner")])
    return reshaped(values, shape, "its grid")[::-1]


def _gslib(content: str, request: Request) -> Array | None:
    """Read a GSLIB file, or return None if the text is not one.

    Such a file has a title, the number of columns, a line with the name of each column, and then a
    row for each pixel, with x running fastest.
    """
    header = _GSLIB_HEADER.match(content)
    if header is None or not int(header["columns"]):
        return None
    name_lines = re.compile(rf"(?:[ \t]*[^\W\d].*\n){{{int(header['columns'])}}}")
    if not (listed := name_lines.match(content, header.end())):
        return None
    names = [name.strip() for name in listed[0].split("\n")[:-1]]
    values = fortran.numbers(content[listed.end() :])
    if len(values) % len(names):
        raise ValueError(f"{CUT_OFF}: its last row is not whole")
    rows = values.reshape(-1, len(names))
    request.nodata = (_SGEMS_NODATA,)
    if request.options["shape"] is None and points.coordinate_columns(names):
        return points.to_image(names, lambda columns: rows[:, columns], request)
    counts, grid = _gslib_grid(header["title"], header["grid"], len(rows))
    if math.prod(counts) == len(rows):
        request.grid = grid
    if counts and request.options["shape"] is None:
        request.options["shape"] = tuple(map(int, counts[::-1]))
    return rows[:, names.index(request.choose(names))].reshape(request.shape(len(rows)))


def _gslib_grid(title: str, second_line: str, row_count: int) -> tuple[list[float], FileGrid]:
    """Find nx, ny and nz in a GSLIB header, and the grid if that follows. Both may be missing."""

    def leading_numbers(line: str) -> list[float]:
        return fortran.numbers(re.findall(r"^(?:\s*[-+]?\d[-+.\deE]*(?!\S))*", line)[0]).tolist()

    if len(numbers := leading_numbers(second_line)) >= 3:
        if len(numbers) < 9:
            return numbers[:3], FileGrid()
        # GSLIB's own programs go on with the first pixel's centre, and then its sizes.
        corner = np.subtract(numbers[3:6], np.divide(numbers[6:9], 2))
        return numbers[:3], FileGrid.of_sizes(numbers[6:9], corner.tolist())
    if len(numbers := leading_numbers(title)) in (3, 6, 9) and len(numbers) == len(title.split()):
        # Programs for training images go on with the pixel's sizes, and then the lowest corner.
        return numbers[:3], FileGrid.of_sizes(numbers[3:6] or [0, 0, 0], numbers[6:9])
    if product := re.search(r"(\d+) ?x ?(\d+) ?x ?(\d+)", title):
        return list(map(float, product.groups())), FileGrid()
    triples = re.findall(r"(?<![\d.])(?=(\d+)[ ,]+(\d+)[ ,]+(\d+))", title)
    fitting = [triple for triple in triples if math.prod(map(int, triple)) == row_count]
    if len(fitting) == 1:
        return list(map(float, fitting[0])), FileGrid()
    return [], FileGrid()


def _table(content: str, path: Path, request: Request) -> Array:
    """Read a table with a row for each point, or else a matrix."""
    sheet = text.Sheet(content, request.option("decimal"))
    # A row of units may stand below the columns' names, and any text above them.
    for names in filter(points.coordinate_columns, reversed(sheet.titles)):
        if len(names) == sheet.width - 1 and not (np.diff(sheet.columns([0]), axis=0) - 1).any():
            names = ["", *names]  # R numbers the rows in a first column that has no name.
        coordinates = points.coordinate_columns(names)
        if len(names) >= sheet.width > 1 and sheet.numeric_columns.issuperset(coordinates):
            numeric = [name if k in sheet.numeric_columns else "" for k, name in enumerate(names)]
            if sum(map(bool, numeric)) <= len(coordinates):
                raise ValueError(f"its columns {names} hold coordinates, but no values")
            return points.to_image(numeric, sheet.columns, request)
    if request.options["shape"] is not None:
        values = sheet.numbers()
        values = values.reshape(request.shape(values.size))
    elif points.are_grid_points(values := sheet.matrix()):
        names = [*"xyz"[: values.shape[1] - 1], "A"]
        message = f"the columns of '{path}' are taken for {', '.join(names)}"
        warn(AmbiguousInputWarning, f"{message}: to be sure, name the columns in a first row")
        return points.to_image(names, lambda columns: values[:, columns], request)
    else:
        _refuse_numbering(values, "row")
        _refuse_numbering(values.T, "column")
        warn_if_row(values.shape, path)
    # MODFLOW's external arrays have the top row first, also if a spreadsheet saved them.
    if path.suffix.lower() == ".ref":
        return values[..., ::-1, :]
    return values


def _refuse_numbering(lines: Array, kind: str) -> None:
    """Refuse a matrix whose first row or column holds the numbers of the others.

    If the second line counts up too, then the values are a ramp, and are accepted.
    """
    counts_up = (np.diff(lines[:2]) == 1).all(axis=1).tolist()
    if lines.shape[1] > 3 and lines[0, 0] in (0, 1) and counts_up == [True, False]:
        raise ValueError(f"its first {kind} counts up from {lines[0, 0]:g} like labels: remove it")
