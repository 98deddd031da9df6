"""HDF5, and NetCDF 4 within it: packed values, fill values and coordinates."""

import errno
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import points
from .axis import Axis
from .layout import Layout
from .request import Request, check_size

__all__ = ["is_hdf5", "opened", "read"]

_UNWRITTEN = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "u2": 2**16 - 1, "u4": 2**32 - 1},
}
"""What NetCDF leaves where nothing was written, with no attribute to say so."""


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n"


def opened(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno == errno.EAGAIN or re.search("already open|unable to lock", str(error)):
            raise ValueError(
                f"'{path.name}' is in use, open for writing in another program: close it there. "
                "If that program crashed, `h5clear -s` clears the mark"
            ) from error
        raise


def read(file: Any, request: Request) -> NDArray:
    names: list[str] = []
    file.visit(names.append)
    key = str(request.options["key"]).lstrip("/")
    # Links and an array's second names are not visited.
    if request.options["key"] is not None and key not in names and key in file:
        if file.get(key) is None:
            raise ValueError(f"its link '{key}' leads to an array or a file that is missing")
        names.append(key)
    bounds = {_text(file[name].attrs.get("bounds", "")) for name in names}
    arrays = [name for name in names if getattr(file[name], "ndim", 0) and name not in bounds]
    images = [name for name in arrays if file[name].ndim > 1 or name == key]
    array = file[request.choose(images or arrays)]
    if not request.is_vector(array.shape):
        check_size(array.shape, array.dtype, whole=False)
        request.layout = _layout(array)
    attributes = array.attrs
    marks = [attributes.get(name, ()) for name in ("_FillValue", "missing_value")]
    has_default = "_NCProperties" in file.attrs and "_FillValue" not in attributes
    if has_default or array.dtype.kind == "f":
        marks.append(_UNWRITTEN.get(array.dtype.str[1:], ()))
    scale = np.ravel(attributes.get("scale_factor", 1))[0]
    offset = np.ravel(attributes.get("add_offset", 0))[0]
    return request.unpack(request.part(array), float(scale), float(offset), np.hstack(marks))


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _layout(array: Any) -> Layout:
    """Take Fiji's sizes, or the coordinates that are attached to the array's axes."""
    if "element_size_um" in array.attrs:
        return Layout.of_sizes(array.attrs["element_size_um"][::-1][: array.ndim].tolist())
    if not all(len(scales) for scales in array.dims):
        return Layout()
    scales = [each[0] for each in array.dims]
    named = [points.direction(scale.name.rpartition("/")[2]) for scale in scales]
    if len(set(named) - {None}) < len(named) - named.count(None):
        return Layout()
    spare = [k for k in range(3) if k not in named][: named.count(None)]
    axes = [
        Axis(spare.pop()) if along is None else _axis(along, scale)
        for scale, along in zip(scales, named, strict=True)
    ]
    return Layout.of(axes)


def _axis(along: int, scale: Any) -> Axis:
    """Describe an axis by its pixels' centres, or by their bounds where it names those."""
    # NetCDF keeps a dimension that has no coordinates as an empty scale.
    is_empty = "not a netCDF variable" in _text(scale.attrs.get("NAME", ""))
    if is_empty or scale.dtype.kind not in "iuf":
        return Axis(along)
    is_down = _text(scale.attrs.get("positive", "")) == "down" or scale.name.endswith("depth")
    sign = -1.0 if is_down else 1.0
    if "bounds" not in scale.attrs or _text(scale.attrs["bounds"]) not in scale.parent:
        return Axis.of_centres(along, sign * scale[()])
    ends = np.sort(scale.parent[_text(scale.attrs["bounds"])], axis=1)
    if scale[0] > scale[-1]:
        ends = ends[:, ::-1]
    return Axis.of_faces(along, sign * np.append(ends[:, 0], ends[-1, 1]))
