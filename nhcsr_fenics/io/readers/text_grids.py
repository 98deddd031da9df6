"""Text files: ESRI grids, MODFLOW arrays, GSLIB, Eclipse keywords, tables of points, matrices."""

import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ... import checks
from ...pixel import Array
from . import points, text
from .request import CUT_OFF, Request, check_bytes

__all__ = ["SUFFIXES", "read"]

SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".tab",
    ".asc",
    ".xyz",
    ".ref",
    ".gslib",
    ".out",
    ".inc",
    ".grdecl",
)

_ESRI = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)",
    re.IGNORECASE,
)
_MODFLOW = re.compile(
    r"^[ \t]*(?:INTERNAL\b|(?=CONSTANT[ \t]+[\d.]))(.*)", re.IGNORECASE | re.MULTILINE
)
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z]\w*)[ \t]*$|^[ \t]*([A-Z][A-Z_]{2,7})\b", re.MULTILINE)


def read(path: Path, request: Request) -> NDArray:
    check_bytes(path)
    content = text.decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    if _ESRI.match(content):
        return request.part(_esri(content, request))
    if _MODFLOW.search(content):
        return request.part(_modflow(content, request))
    bare = re.sub(r"--.*", "", content).rstrip()
    if path.suffix.lower() in (".inc", ".grdecl") or (bare.endswith("/") and _KEYWORD.search(bare)):
        return request.part(_eclipse(bare, request))
    if (values := _gslib(content, request)) is None:
        values = _table(content, path, request)
    return request.part(values)


def _numbers(content: str) -> Array:
    """Read numbers as programs write them, Fortran's too."""
    fields = re.sub(r"(?<=\d)(?=-)|,", " ", re.sub(r"(?<=[\d.])[dD]", "e", content)).split()
    return np.array(fields, float)


def _esri(content: str, request: Request) -> Array:
    header = {}
    start = 0
    while entry := _ESRI.match(content, start):
        header[entry[1].lower()] = float(entry[2].replace(",", "."))
        start = entry.end()
    shape = int(header["nrows"]), int(header["ncols"])
    request.slices(shape)
    values = _numbers(content[start:].replace(",", "."))
    request.nodata = header.get("nodata_value")
    if len(values) != math.prod(shape):
        cause = CUT_OFF if len(values) < math.prod(shape) else "it has too many values"
        raise ValueError(
            f"{cause}: its header gives {shape[1]}x{shape[0]}, but it holds {len(values)}"
        )
    return values.reshape(shape)[::-1]


def _modflow(content: str, request: Request) -> Array:
    """Read a layer after each INTERNAL line, times the factor there, with its top row first."""
    parts = _MODFLOW.split(content)[1:]
    layers = []
    for control, block in zip(parts[::2], parts[1::2], strict=True):
        if control.upper().startswith("CONSTANT"):
            layers.append(_numbers(control.split()[1]))
            continue
        factor = re.match(r"\s*(?:FACTOR\s+)?([-+.\d][-+.\dEeDd]*)", control, re.IGNORECASE)
        rows = [_numbers(line.partition("#")[0]) for line in block.splitlines()]
        lengths = [len(row) for row in rows if len(row)]
        # Rows may run on over several lines, of which the last is shorter.
        lines = 1 + next((k for k, n in enumerate(lengths) if n < lengths[0]), 0)
        values = np.concatenate(rows) * ((_numbers(factor[1])[0] if factor else 1) or 1)
        if (
            request.options["shape"] is None
            and lengths == lengths[:lines] * (len(lengths) // lines)
            and lines < max(len(lengths), 2)
        ):
            values = values.reshape(-1, sum(lengths[:lines]))
        layers.append(values)
    shape = next((layer.shape for layer in layers if layer.ndim == 2), None) or request.shape()[-2:]
    request.slices((len(layers), *shape), whole=True)
    if any(layer.size not in (1, math.prod(shape)) for layer in layers):
        raise ValueError(f"{CUT_OFF}, or its layers do not have the shape {shape}")
    return np.array([np.resize(layer, shape)[::-1] for layer in layers])


def _eclipse(content: str, request: Request) -> Array:
    found = {}
    for record in re.sub(r"/.*", "/", content).split("/"):
        # Keywords with no data, such as NOECHO, stand before the one that has some.
        if entry := re.match(r"(?:\s*([A-Za-z]\w*))+", record):
            found[entry[1].upper()] = record[entry.end() :].split()
    if changes := sorted(found.keys() & {"ADD", "BOX", "COPY", "EQUALS", "MULTIPLY", "INCLUDE"}):
        checks.warn(f"the keywords {changes} are not applied to the values")
    sizes = found.get("SPECGRID") or found.get("DIMENS")
    skipped = {"SPECGRID", "DIMENS", "COORD", "ZCORN", "MAPAXES", "MAPUNITS", "GRIDUNIT", *changes}
    if request.options["key"] is not None:
        request.options["key"] = str(request.options["key"]).upper()
    name = request.choose(k for k, fields in found.items() if fields and k not in skipped)
    if not content.endswith("/") and name == list(found)[-1]:
        raise ValueError(f"{CUT_OFF}: {name} does not end with a slash")
    runs = [field.rpartition("*") for field in found[name]]
    if not all(value for _, _, value in runs):
        raise ValueError(f"{name} leaves some values to their defaults, which are unknown")
    counts = [int(count or 1) for count, _, _ in runs]
    if sizes and request.options["shape"] is None:
        request.options["shape"] = tuple(map(int, sizes[2::-1]))
    request.slices(shape := request.shape(sum(counts)), whole=True)
    return np.repeat(_numbers(" ".join(value for _, _, value in runs)), counts).reshape(shape)


def _gslib(content: str, request: Request) -> Array | None:
    """Read a title, the number of columns, their names, and the columns. None for other files."""
    title, second, rest = (*content.split("\n", 2), "", "")[:3]
    counts = re.match(r"\s*(\d{1,3})(?:\s+(\d+)\s+(\d+)\s+(\d+))?(\s|$)", second)
    if not counts or not int(counts[1]):
        return None
    *names, data = (line.strip() for line in rest.split("\n", int(counts[1])))
    if len(names) < int(counts[1]) or not all(re.match(r"[^\W\d]", name) for name in names):
        return None
    values = _numbers(data)
    if len(values) % len(names):
        raise ValueError(f"{CUT_OFF}: its last row is not whole")
    columns = values.reshape(-1, len(names))
    if request.options["shape"] is None and points.axes(names):
        return points.placed(names, lambda chosen: columns[:, chosen], request)
    sizes = (
        counts.groups()[1:4] if counts[2] else (re.findall(r"(\d+)x(\d+)x(\d+)", title) or [()])[0]
    )
    if sizes and request.options["shape"] is None:
        request.options["shape"] = tuple(map(int, sizes[::-1]))
    return columns[:, names.index(request.choose(names))].reshape(request.shape(len(columns)))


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
        return values.reshape(request.shape(values.size))
    values = sheet.matrix()
    if points.look_like_a_grid(values):
        names = [*"xyz"[: values.shape[1] - 1], "A"]
        checks.warn(
            f"the columns of '{path}' are taken for {', '.join(names)}: name them so in a first row"
        )
        return points.placed(names, lambda chosen: values[:, chosen], request)
    text.refuse_labels(values)
    if min(values.shape) == 1 < values.size:
        checks.warn(
            f"'{path}' is one row or column of {values.size} values: pass shape= if it stands for "
            "an image"
        )
    return values
