"""MetaImage and NRRD: a text header, and data in it or beside it."""

import io
import math
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .arrays import from_stream
from .layout import Layout
from .request import CUT_OFF, Request, check_size, library, named_file

__all__ = ["metaimage", "nrrd"]

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def metaimage(path: Path, request: Request) -> NDArray:
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "elementdatafile" not in header:
            if not (line := file.readline(10_000)):
                raise ValueError(f"{CUT_OFF}: its header names no ElementDataFile")
            name, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[name.strip().lower()] = value.strip()
        start = file.tell()

    def says(*names: str, default: str = "false") -> bool:
        return any(header.get(name, default).lower() in ("true", "t", "1") for name in names)

    if int(header.get("elementnumberofchannels", 1)) > 1:
        raise ValueError("it has several channels: save one of them alone")
    order = ">" if says("binarydatabyteordermsb", "elementbyteordermsb") else "<"
    dtype = np.dtype(order + _TYPES[header["elementtype"].upper().removeprefix("MET_")])
    shape = tuple(map(int, header["dimsize"].split()[::-1]))
    name = header["elementdatafile"]
    if name.upper().startswith("LIST") or "%" in name:
        raise ValueError("its slices are in several files, which is not supported: save it as one")
    if name.upper() != "LOCAL":
        path = named_file(name, "ElementDataFile", path.parent)
        start = 0
    needed = math.prod(shape) * dtype.itemsize
    skipped = int(header.get("headersize", 0))
    start = max(path.stat().st_size - needed, 0) if skipped < 0 else start + skipped
    is_plain = says("binarydata", default="true") and not says("compresseddata")
    check_size(shape, dtype, request.volume or not is_plain)
    request.layout = _metaimage_layout(header, shape)
    with path.open("rb") as file:
        if is_plain:
            file.seek(start + needed)
            _refuse_surplus(file.read(3) not in (b"", b"\n", b"\r\n"), needed)
            file.seek(start)
            return from_stream(file, shape, dtype, path.stat().st_size - start, request)
        file.seek(start)
        if says("compresseddata"):
            data = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(file.read(), needed + 1)
        else:
            data = np.array(file.read().split(), float).astype(dtype).tobytes()
    _refuse_surplus(len(data) > needed, needed)
    return from_stream(io.BytesIO(data), shape, dtype, len(data), request)


def _refuse_surplus(has_more: bool, needed: int) -> None:
    if has_more:
        raise ValueError(
            f"its data has more than the {needed} bytes that DimSize and ElementType say: mend "
            "them, or give the bytes to skip as HeaderSize, where -1 takes the file's end"
        )


def _metaimage_layout(header: dict[str, str], shape: tuple[int, ...]) -> Layout:
    def numbers(*synonyms: str) -> Array | None:
        entry = next((header[name] for name in synonyms if header.get(name)), None)
        return None if entry is None else np.array(entry.replace(",", ".").split(), float)

    dim = len(shape)
    spacing = numbers("elementspacing", "elementsize")
    first = numbers("offset", "position", "origin")
    matrix = numbers("transformmatrix", "rotation", "orientation")
    directions = np.eye(dim)
    if matrix is not None and matrix.any():
        directions = matrix.reshape(math.isqrt(matrix.size), -1)[:dim, :dim]
    if spacing is None:
        return Layout.of_steps(directions[::-1], shape).without_sizes()
    return Layout.of_steps((spacing[:dim, None] * directions)[::-1], shape, first)


def nrrd(path: Path, request: Request) -> NDArray:
    module = library("nrrd", "nrrd")
    header = module.read_header(str(path))
    kinds = {kind.lower() for kind in header.get("kinds", [])}
    if kinds - {"domain", "space", "time", "???", "none"}:
        raise ValueError(f"it has several channels (kinds {sorted(kinds)}): save one of them alone")
    shape = tuple(map(int, header["sizes"][::-1]))
    check_size(shape, np.uint16)
    request.layout = _nrrd_layout(header, shape)
    request.slices(shape, np.uint16)
    try:
        values, _ = module.read(str(path), index_order="C")
    except (module.NRRDError, ValueError) as error:
        raise ValueError(f"{CUT_OFF}, or its bytes do not fit its header ({error})") from error
    return request.part(values)


def _nrrd_layout(header: dict[str, Any], shape: tuple[int, ...]) -> Layout:
    if "space directions" in header:
        steps = np.array(header["space directions"], float)
        return Layout.of_steps(steps[::-1], shape, header.get("space origin"))
    unknown = np.full(len(shape), np.nan)
    starts = np.array(header.get("axis mins", unknown), float)
    ends = np.array(header.get("axis maxs", unknown), float)
    # An axis starts at its first pixel's face, unless its values lie on nodes.
    on_nodes = np.equal(header.get("centerings", header.get("centers", "cell")), "node")
    intervals = np.maximum(np.subtract(shape[::-1], on_nodes), 1)
    spacing = np.array(header.get("spacings", (ends - starts) / intervals), float)
    first = starts + np.where(on_nodes, 0, spacing / 2)
    return Layout.of_steps(np.diag(spacing)[::-1], shape, None if np.isnan(first).any() else first)
