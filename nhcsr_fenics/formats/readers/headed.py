"""Read MetaImage and NRRD files, whose text header has the data after it or in a second file."""

import bz2
import gzip
import io
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .arrays import from_stream
from .axis import Axis, unit_ratio
from .file_grid import FileGrid
from .request import CUT_OFF, Request, check_bytes, check_size, library, named_file

_ELEMENT_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_ELEMENT_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _ELEMENT_TYPES.items()}
_ELEMENT_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}
_NRRD_OPENERS: dict[str, Any] = {"gz": gzip.open, "bz": bz2.open}
"""The decompressors, by the first two letters of NRRD's names for them."""


def read_metaimage(path: Path, request: Request) -> NDArray:
    """Read a `.mha` or `.mhd` file. Uncompressed binary data are read slice by slice."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "elementdatafile" not in header:
            if not (line := file.readline(10_000)) or file.tell() > 2**22:
                raise ValueError(f"{CUT_OFF}: its header names no ElementDataFile")
            name, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[name.strip().lower()] = value.strip()
        start = file.tell()

    def is_true(name: str, default: str = "false") -> bool:
        return header.get(name, default).lower() in ("true", "t", "1")

    if int(header.get("elementnumberofchannels", 1)) > 1:
        raise ValueError("it has several channels: save one of them alone")
    # As in ITK, BinaryDataByteOrderMSB overrides its synonym.
    is_big_endian = is_true("binarydatabyteordermsb", header.get("elementbyteordermsb", "false"))
    code = _ELEMENT_TYPES[header["elementtype"].upper().removeprefix("MET_")]
    dtype = np.dtype(code).newbyteorder(">" if is_big_endian else "<")
    shape = tuple(map(int, header["dimsize"].split()[::-1]))
    is_plain = is_true("binarydata", default="true") and not is_true("compresseddata")
    check_size(shape, dtype, request.volume or not is_plain)
    request.grid = _metaimage_grid(header, shape)

    data_name = header["elementdatafile"]
    if data_name.upper().startswith("LIST") or "%" in data_name:
        raise ValueError("its slices are in several files, which is not supported: save it as one")
    if data_name.upper() != "LOCAL":
        path = named_file(data_name, "ElementDataFile", path.parent)
        start = 0
    data_bytes = math.prod(shape) * dtype.itemsize
    # HeaderSize counts from the start of the file, and -1 means that the data are at its end.
    start = int(header.get("headersize", 0)) or start
    if start < 0:
        start = max(path.stat().st_size - data_bytes, 0)
    with path.open("rb") as file:
        if is_plain:
            file.seek(start + data_bytes)
            _refuse_surplus(file.read(3) not in (b"", b"\n", b"\r\n"), data_bytes)
            file.seek(start)
            return from_stream(file, shape, dtype, path.stat().st_size - start, request)
        file.seek(start)
        if is_true("compresseddata"):
            # Deflate never grows data by much, and `| 32` accepts both zlib's and gzip's header.
            packed = file.read(min(2 * data_bytes + 2**16, path.stat().st_size))
            data = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(packed, data_bytes + 1)
        else:
            check_bytes(path)
            data = np.array(file.read().split(), float).astype(dtype).tobytes()
    _refuse_surplus(len(data) > data_bytes, data_bytes)
    return from_stream(io.BytesIO(data), shape, dtype, len(data), request)


def _refuse_surplus(has_more: bool, data_bytes: int) -> None:
    if has_more:
        raise ValueError(
            f"its data has more than the {data_bytes} bytes that DimSize and ElementType say: mend "
            "them, or give the bytes to skip as HeaderSize, where -1 takes the file's end"
        )


def _metaimage_grid(header: dict[str, str], shape: tuple[int, ...]) -> FileGrid:
    """Describe the grid by the header's entries, which are in the order x, y, z."""

    def numbers(*synonyms: str) -> Array | None:
        for name in synonyms:
            if entry := header.get(name):
                return np.array(entry.replace(",", ".").split(), float)
        return None

    dim = len(shape)
    spacing = numbers("elementspacing", "elementsize")
    first_centre = numbers("offset", "position", "origin")
    matrix = numbers("transformmatrix", "rotation", "orientation")
    directions = np.eye(dim)
    if matrix is not None and matrix.any():
        directions = matrix.reshape(math.isqrt(matrix.size), -1)[:dim, :dim]
    if spacing is None:
        unit_grid = FileGrid.of_steps(directions[::-1], shape)
        axes = tuple(Axis(axis.along, falling=axis.falling) for axis in unit_grid.axes)
        return FileGrid(axes, unit_grid.oblique)
    return FileGrid.of_steps((spacing[:dim, None] * directions)[::-1], shape, first_centre)


def read_nrrd(path: Path, request: Request) -> NDArray:
    """Read a `.nrrd` or `.nhdr` file with pynrrd."""
    nrrd = library("nrrd", "nrrd")
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        data_start = file.tell()
    kinds = {kind.lower() for kind in header.get("kinds", [])}
    if kinds - {"domain", "space", "time", "???", "none"}:
        raise ValueError(f"it has several channels (kinds {sorted(kinds)}): save one of them alone")
    shape = tuple(map(int, header["sizes"][::-1]))
    check_size(shape, np.uint16)
    units = header.get("space units", header.get("units", [None]))
    request.grid = _nrrd_grid(header, shape, units).in_unit(units[0])
    request.slices(shape, np.uint16)
    try:
        _check_nrrd_length(path, data_start, header, math.prod(shape))
        values, _ = nrrd.read(str(path), index_order="C")
    except (nrrd.NRRDError, ValueError) as error:
        raise ValueError(f"{CUT_OFF}, or its bytes do not fit its header ({error})") from error
    return request.part(values)


def _check_nrrd_length(path: Path, start: int, header: dict[str, Any], count: int) -> None:
    """Refuse data far longer than `count` values, all of which pynrrd would read and decompress."""
    if data_name := header.get("data file", header.get("datafile")):
        path = path.parent / data_name
        start = 0
    # 32 bytes are enough for a value in any type, also as text. The rest is for skipped bytes.
    limit = 32 * count + max(header.get("byte skip", header.get("byteskip", 0)), 0) + 2**24
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(header.get("line skip", header.get("lineskip", 0))):
            file.readline()
        data = _NRRD_OPENERS.get(header["encoding"][:2], lambda plain: plain)(file)
        while chunk := data.read(2**20):
            limit -= len(chunk)
            if limit < 0:
                raise ValueError("its data are too large for its sizes")


def _nrrd_grid(header: dict[str, Any], shape: tuple[int, ...], units: list) -> FileGrid:
    """Describe the grid in the unit of x, by the header's entries in the order x, y, z."""
    ratios = np.array([unit_ratio(unit, units[0]) for unit in units])
    if "space directions" in header:
        steps = ratios * np.array(header["space directions"], float)
        first_centre = ratios * header["space origin"] if "space origin" in header else None
        return FileGrid.of_steps(steps[::-1], shape, first_centre)
    unknown = np.full(len(shape), np.nan)
    starts = np.array(header.get("axis mins", unknown), float)
    ends = np.array(header.get("axis maxs", unknown), float)
    # An axis starts at its first pixel's face, unless its values lie on nodes.
    on_nodes = np.equal(header.get("centerings", header.get("centers", "cell")), "node")
    intervals = np.maximum(np.subtract(shape[::-1], on_nodes), 1)
    spacing = ratios * np.array(header.get("spacings", (ends - starts) / intervals), float)
    centre = ratios * starts + np.where(on_nodes, 0, spacing / 2)
    if np.isnan(centre).any():
        return FileGrid.of_steps(np.diag(spacing)[::-1], shape)
    return FileGrid.of_steps(np.diag(spacing)[::-1], shape, centre)
