"""Read HDF5 files, and NetCDF 4 files, which are HDF5 files that follow the CF conventions.

h5py finds the array and its coordinates in both. The numbers of a NetCDF file are then read by
netCDF4, which applies the conventions for packed, unsigned, missing and invalid values.
"""

import errno
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import points
from .axis import Axis, unit_ratio
from .file_grid import FileGrid
from .request import MAX_BYTES, Request, check_limit, check_size, library

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NETCDF_FLOAT_FILL = 9.969209968386869e36
"""What NetCDF leaves where no value was written. It survives a conversion to plain HDF5."""


def open_file(path: Path) -> Any:
    """Open an `h5py.File` for reading, and explain the failure if a writer holds its lock."""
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


def text_attribute(item: Any, name: str) -> str:
    """Return an attribute of a group or data set as a string, which is empty if it is absent."""
    value = next(np.ravel(item.attrs.get(name, "")).flat, "")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def read(file: Any, request: Request) -> NDArray:
    """Read the needed slices of one array from an open `h5py.File`."""
    array = _choose_array(file, request)
    # HDF5 decompresses a whole chunk in order to read any part of it.
    chunk_bytes = array.dtype.itemsize * np.prod(array.chunks or 1)
    check_limit(chunk_bytes, MAX_BYTES, "bytes in a chunk")
    path = Path(file.filename).resolve()
    if "_NCProperties" in file.attrs or path.suffix.lower() in (".nc", ".nc4"):
        with library("netCDF4", "netcdf").Dataset(path) as dataset:
            request.grid = _grid(array, dataset, request)
            if {"scale_factor", "add_offset"} & array.attrs.keys() and request.option("stored"):
                dataset[array.name].set_auto_scale(False)
            masked = request.part(dataset[array.name])
        return request.mark_missing(np.asarray(masked), np.ma.getmaskarray(masked))
    request.grid = _grid(array, file, request)
    marks = [array.attrs.get(name, ()) for name in ("_FillValue", "missing_value")]
    scale = float(np.ravel(array.attrs.get("scale_factor", 1))[0])
    offset = float(np.ravel(array.attrs.get("add_offset", 0))[0])
    if array.dtype.kind == "f":
        marks.append(_NETCDF_FLOAT_FILL)
    return request.unpack(request.part(array), scale, offset, np.hstack(marks))


def _choose_array(file: Any, request: Request) -> Any:
    """Return the data set that `key=` names, or else the only image in the file."""
    names: list[str] = []
    file.visit(names.append)
    key = str(request.options["key"]).lstrip("/")
    # `visit` skips soft links, external links, and all but one name of a data set.
    if request.options["key"] is not None and key not in names and key in file:
        if file.get(key) is None:
            raise ValueError(f"its link '{key}' leads to an array or a file that is missing")
        names.append(key)
    bounds = {text_attribute(file[name], "bounds") for name in names}
    arrays = [name for name in names if getattr(file[name], "ndim", 0) and name not in bounds]
    images = [name for name in arrays if file[name].ndim > 1 or name == key]
    return file[request.choose(images or arrays)]


def _grid(array: Any, source: Any, request: Request) -> FileGrid:
    """Describe the grid by Fiji's pixel sizes, or by the coordinates attached to the array's axes.

    `source` is the h5py file or the netCDF4 data set from which to read the coordinates' values.
    """
    if request.is_vector(array.shape):
        return FileGrid()
    check_size(array.shape, array.dtype, whole=False)
    if "element_size_um" in array.attrs:
        sizes = array.attrs["element_size_um"][::-1][: array.ndim]
        return FileGrid.of_sizes(sizes.tolist()).in_unit("um")
    if not all(len(scales) for scales in array.dims):
        return FileGrid()
    coordinates = [scales[0] for scales in array.dims]
    directions = [_direction(coordinate, request.volume) for coordinate in coordinates]
    named = [along for along in directions if along is not None]
    if len(set(named)) < len(named):
        return FileGrid()
    base_unit = text_attribute(coordinates[directions.index(min(named, default=None))], "units")
    # Axes with no known name take the directions that are left over, in the usual order.
    spare = [along for along in range(3) if along not in named][: directions.count(None)]
    axes = []
    for coordinate, along in zip(coordinates, directions, strict=True):
        if along is None:
            axes.append(Axis(spare.pop()))
        else:
            axes.append(_axis(along, coordinate, source, base_unit))
    return FileGrid.of(axes).in_unit(base_unit)


def _direction(coordinate: Any, is_volume: bool) -> int | None:
    """Return the physical axis of a coordinate, by its CF attributes or else by its name."""
    name = text_attribute(coordinate, "axis") or coordinate.name.rpartition("/")[2]
    if is_volume and name.lower() in ("t", "time") and len(coordinate) > 1:
        raise ValueError(
            "its slices follow one another in time, so it is not a volume: pass index="
        )
    if "positive" in coordinate.attrs:
        return 2
    return points.direction(name)


def _axis(along: int, coordinate: Any, source: Any, base_unit: str) -> Axis:
    """Describe an axis in `base_unit`, by its pixels' bounds if it has any, or by their centres."""
    # NetCDF stores a dimension without coordinates as an empty data set with this name.
    is_empty = "not a netCDF variable" in text_attribute(coordinate, "NAME")
    if is_empty or coordinate.dtype.kind not in "iuf":
        return Axis(along)
    check_limit(coordinate.size, MAX_BYTES // 8, "coordinates")
    positive = text_attribute(coordinate, "positive").lower()
    is_depth = positive == "down" or (not positive and coordinate.name.lower().endswith("depth"))
    sign = -1.0 if is_depth else 1.0
    ratio = unit_ratio(text_attribute(coordinate, "units"), base_unit)
    centres = np.asarray(source[coordinate.name][:], float)
    if not ratio:  # The lengths cannot be compared with those along x.
        return Axis(along, falling=bool(sign * centres[0] > sign * centres[-1]))
    bounds = coordinate.parent.get(text_attribute(coordinate, "bounds") or "/")
    if getattr(bounds, "shape", None) != (len(centres), 2):
        return Axis.of_centres(along, sign * ratio * centres)
    ends = np.sort(np.asarray(source[bounds.name][:], float), axis=1)
    if centres[0] > centres[-1]:
        ends = ends[:, ::-1]
    return Axis.of_faces(along, sign * ratio * np.append(ends[:, 0], ends[-1, 1]))
