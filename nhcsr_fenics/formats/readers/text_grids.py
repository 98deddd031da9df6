"""Text files: told apart by their looks, and ESRI grids, GSLIB, tables of points and matrices."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from . import eclipse, fortran, modflow, points, text
from .layout import Layout
from .request import CUT_OFF, Request, check_size, doubt_vector

__all__ = ["SUFFIXES", "read"]

SUFFIXES = (
    *(".asc", ".csv", ".dat", ".gslib", ".out", ".ref", ".sgems", ".tab", ".tsv", ".txt", ".xyz"),
    *eclipse.SUFFIXES,
    *modflow.SUFFIXES,
)

_ESRI = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)",
    re.IGNORECASE,
)
_ESRI_NODATA = -9999
_SGEMS_NODATA = -9966699
_GSLIB = re.compile(r"(.*)\n[ \t]*(\d{1,3})(?!\S)(.*)\n")


def read(path: Path, request: Request) -> NDArray:
    content = text.load(path)
    suffix = path.suffix.lower()
    if _ESRI.match(content):
        return request.part(_esri(content, request))
    if eclipse.is_deck(content):
        return eclipse.read(content, path, request)
    if suffix in modflow.SUFFIXES or modflow.has_controls(content):
        return modflow.read(content, path, request)
    if suffix == ".ref" and not re.search(r"[^-+.*\dEeDd \n]", content):
        return modflow.read_bare(content, path, request)
    if (values := _gslib(content, request)) is not None:
        return request.part(values)
    if suffix in eclipse.SUFFIXES and eclipse.has_keywords(content):
        return eclipse.read(content, path, request)
    return request.part(_table(content, path, request))


def _esri(content: str, request: Request) -> Array:
    header = {}
    start = 0
    while entry := _ESRI.match(content, start):
        header[entry[1].lower()] = float(entry[2].replace(",", "."))
        start = entry.end()
    shape = int(header["nrows"]), int(header["ncols"])
    check_size(shape)
    values = fortran.numbers(content[start:].replace(",", "."), math.prod(shape))
    request.nodata = (header.get("nodata_value", _ESRI_NODATA),)
    if len(values) != math.prod(shape):
        cause = CUT_OFF if len(values) < math.prod(shape) else "it has too many values"
        raise ValueError(
            f"{cause}: its header gives {shape[1]}x{shape[0]}, but it holds {len(values)}"
        )
    sizes = [header.get(f"d{axis}", header.get("cellsize", 0)) for axis in "xy"]
    origin = [
        header[f"{axis}llcenter"] - size / 2
        if f"{axis}llcenter" in header
        else header.get(f"{axis}llcorner")
        for axis, size in zip("xy", sizes, strict=True)
    ]
    request.layout = Layout.of_sizes(sizes, origin)
    return values.reshape(shape)[::-1]


def _gslib(content: str, request: Request) -> Array | None:
    """Read a title, the number of columns, their names, and the columns. None for other files."""
    head = _GSLIB.match(content)
    if head is None or not int(head[2]):
        return None
    named = re.compile(rf"(?:[ \t]*[^\W\d].*\n){{{int(head[2])}}}").match(content, head.end())
    if named is None:
        return None
    names = [name.strip() for name in named[0].split("\n")[:-1]]
    values = fortran.numbers(content[named.end() :])
    if len(values) % len(names):
        raise ValueError(f"{CUT_OFF}: its last row is not whole")
    columns = values.reshape(-1, len(names))
    request.nodata = (_SGEMS_NODATA,)
    if request.options["shape"] is None and points.axes(names):
        return points.placed(names, lambda chosen: columns[:, chosen], request)
    sizes, layout = _gslib_grid(head[1], head[3], len(columns))
    if math.prod(sizes) == len(columns):
        request.layout = layout
    if sizes and request.options["shape"] is None:
        request.options["shape"] = tuple(map(int, sizes[::-1]))
    return columns[:, names.index(request.choose(names))].reshape(request.shape(len(columns)))


def _gslib_grid(title: str, after_count: str, count: int) -> tuple[list[float], Layout]:
    """Find nx, ny and nz, and the pixels' sizes and place where they follow."""

    def leading(line: str) -> list[float]:
        run = re.match(r"(?:\s*[-+]?\d[-+.\deE]*(?!\S))*", line)
        return fortran.numbers(run[0] if run else "").tolist()

    if len(found := leading(after_count)) >= 3:
        # GSLIB goes on with the first pixel's centre, and the sizes.
        if len(found) < 9:
            return found[:3], Layout()
        corner = np.subtract(found[3:6], np.divide(found[6:9], 2))
        return found[:3], Layout.of_sizes(found[6:9], corner.tolist())
    if len(found := leading(title)) in (3, 6, 9) and len(found) == len(title.split()):
        # Programs for training images go on with the sizes, and the corner.
        return found[:3], Layout.of_sizes(found[3:6] or [None] * 3, found[6:9])
    if crossed := re.search(r"(\d+) ?x ?(\d+) ?x ?(\d+)", title):
        return list(map(float, crossed.groups())), Layout()
    triples = re.findall(r"(?<![\d.])(?=(\d+)[ ,]+(\d+)[ ,]+(\d+))", title)
    fitting = [list(map(float, each)) for each in triples if math.prod(map(int, each)) == count]
    return (fitting[0] if len(fitting) == 1 else []), Layout()


def _table(content: str, path: Path, request: Request) -> Array:
    sheet = text.Sheet(content, request.option("decimal"))
    # Units may stand below the names, and any text above them.
    for names in filter(points.axes, reversed(sheet.titles)):
        if len(names) == sheet.width - 1 and not (np.diff(sheet.columns([0]), axis=0) - 1).any():
            names = ["", *names]  # R gives the numbers of the rows no name.
        if len(names) >= sheet.width > 1 and all(map(sheet.has_numbers, points.axes(names))):
            kept = [name * sheet.has_numbers(k) for k, name in enumerate(names)]
            if sum(map(bool, kept)) <= len(points.axes(names)):
                raise ValueError(f"its columns {names} hold coordinates, but no values")
            return points.placed(kept, sheet.columns, request)
    if request.options["shape"] is not None:
        values = sheet.matrix(ragged=True)
        return _top_first(values.reshape(request.shape(values.size)), path)
    values = sheet.matrix()
    if points.look_like_a_grid(values):
        names = [*"xyz"[: values.shape[1] - 1], "A"]
        warn(
            AmbiguousInputWarning,
            f"the columns of '{path}' are taken for {', '.join(names)}: name them so in a first row",
        )
        return points.placed(names, lambda chosen: values[:, chosen], request)
    text.refuse_labels(values)
    doubt_vector(values.shape, path)
    return _top_first(values, path)


def _top_first(values: Array, path: Path) -> Array:
    """Flip the rows of MODFLOW's external arrays, however they were saved."""
    return values[..., ::-1, :] if path.suffix.lower() == ".ref" else values
