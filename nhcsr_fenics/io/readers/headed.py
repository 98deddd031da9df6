"""MetaImage and NRRD: a text header, and data in it or beside it. They keep their stored order."""

import io
import math
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .arrays import from_stream
from .request import CUT_OFF, Request, library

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
        path = path.parent / name
        start = 0
    needed = math.prod(shape) * dtype.itemsize
    skipped = int(header.get("headersize", 0))
    start = max(path.stat().st_size - needed, 0) if skipped < 0 else start + skipped
    with path.open("rb") as file:
        file.seek(start)
        if says("binarydata", default="true") and not says("compresseddata"):
            return from_stream(file, shape, dtype, path.stat().st_size - start, request)
        request.slices(shape, dtype, whole=True)
        if says("compresseddata"):
            data = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(file.read(), needed)
        else:
            data = np.array(file.read().split(), float).astype(dtype).tobytes()
    return from_stream(io.BytesIO(data), shape, dtype, len(data), request)


def nrrd(path: Path, request: Request) -> NDArray:
    module = library("nrrd", "nrrd")
    header = module.read_header(str(path))
    kinds = {kind.lower() for kind in header.get("kinds", [])}
    if kinds - {"domain", "space", "time", "???", "none"}:
        raise ValueError(f"it has several channels (kinds {sorted(kinds)}): save one of them alone")
    request.slices(tuple(map(int, header["sizes"][::-1])), np.uint16, whole=True)
    try:
        values, _ = module.read(str(path), index_order="C")
    except (module.NRRDError, ValueError) as error:
        raise ValueError(f"{CUT_OFF} or damaged ({error})") from error
    return request.part(values)
