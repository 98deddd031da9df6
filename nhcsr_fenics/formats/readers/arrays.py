"""Read plain arrays from NumPy's and MATLAB's files and from raw bytes, in their stored order."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from . import hdf5
from .axis import Axis
from .file_grid import FileGrid
from .request import CUT_OFF, Request, check_count, check_size, warn_if_row


def from_stream(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, size: int, request: Request
) -> NDArray:
    """Read the needed slices of an array that is stored in C order, as `[z, y, x]`.

    Args:
        file: A stream at the array's first byte.
        shape, dtype: Those of the stored array.
        size: The number of bytes that are left in the stream.
        request: Decides which slices are needed.
    """
    needed = request.slices(shape, dtype)
    slice_bytes = math.prod(shape[-2:]) * dtype.itemsize
    if size < math.prod(shape) * dtype.itemsize:
        raise ValueError(CUT_OFF)
    file.seek(needed.start * slice_bytes, io.SEEK_CUR)
    values = np.empty((len(needed), *shape[-2:]), dtype)
    for plane in values:
        if len(data := file.read(slice_bytes)) < slice_bytes:
            raise ValueError(CUT_OFF)
        plane[...] = np.frombuffer(data, dtype).reshape(plane.shape)
    return values


def read_raw(path: Path, request: Request) -> NDArray:
    """Read bytes without a header. They need `shape=`, and `dtype=` unless each is one value."""
    shape = request.shape()
    size = path.stat().st_size
    if request.option("dtype") is None and size != math.prod(shape):
        raise ValueError(
            f"its {size} bytes are not one byte for each value of shape={shape}: pass dtype=, such "
            "as 'uint16' or '>f4'"
        )
    dtype = np.dtype(request.option("dtype") or np.uint8)
    request.slices(shape, dtype)
    message = f"shape={shape} of {dtype} does not fit its {size} bytes"
    check_count(size, math.prod(shape) * dtype.itemsize, message)
    with path.open("rb") as file:
        return from_stream(file, shape, dtype, size, request)


def read_npy(path: Path, request: Request) -> NDArray:
    """Read a file of `numpy.save`."""
    with path.open("rb") as file:
        return _from_npy_stream(file, path.stat().st_size, request)


def read_npz(path: Path, request: Request) -> NDArray:
    """Read one array from a file of `numpy.savez`."""
    with zipfile.ZipFile(path) as archive:
        name = request.choose(name.removesuffix(".npy") for name in archive.namelist()) + ".npy"
        with archive.open(name) as member:
            return _from_npy_stream(member, archive.getinfo(name).file_size, request)


def _from_npy_stream(file: IO[bytes], size: int, request: Request) -> NDArray:
    """Read only the needed slices. `numpy.load` would allocate whatever the header claims."""
    read_header = np.lib.format.read_array_header_2_0
    if np.lib.format.read_magic(file) == (1, 0):
        read_header = np.lib.format.read_array_header_1_0
    shape, fortran_order, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded because they can run code: save a "
            "plain array of numbers"
        )
    if is_vector := request.is_vector(shape):
        shape = request.shape(math.prod(shape))
    if is_vector or not fortran_order:
        return from_stream(file, shape, dtype, size - file.tell(), request)
    needed = request.slices(shape, dtype)
    plane_bytes = math.prod(shape[:-1]) * dtype.itemsize
    if size - file.tell() < plane_bytes * shape[-1]:
        raise ValueError(CUT_OFF)
    # In Fortran order the file holds a plane `[y, z]` for each x, and every slice crosses them all.
    planes = (np.frombuffer(file.read(plane_bytes), dtype) for _ in range(shape[-1]))
    wanted = slice(needed.start, needed.stop)
    strips = [plane.reshape(shape[-2], -1)[:, wanted].copy() for plane in planes]
    return np.array(strips).T


def read_matlab(path: Path, request: Request) -> NDArray:
    """Read a variable with its axes in the order in which MATLAB indexes them."""
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
        name = _choose_variable(variables, request)
        check_size(variables[name][0])
        return _matlab_slices(scipy.io.loadmat(path, variable_names=[name])[name], path, request)
    # A file of version 7.3 is HDF5, and has the axes in reverse order.
    with hdf5.open_file(path) as file:
        variables = {
            name: (values.shape, hdf5.text_attribute(values, "MATLAB_class") or "double")
            for name, values in file.items()
            if getattr(values, "ndim", 0) >= 2
        }
        values = file[_choose_variable(variables, request)]
        if values.ndim == 3 and not request.upright:
            needed = request.slices(values.shape[::-1], values.dtype)
            return values[..., needed.start : needed.stop].T
        check_size(values.shape, values.dtype)
        return _matlab_slices(values[()].T, path, request)


def _choose_variable(variables: dict[str, tuple[tuple[int, ...], str]], request: Request) -> str:
    """Choose a numeric variable, given the shape and the MATLAB class of each."""
    shapes = {
        name: shape
        for name, (shape, kind) in variables.items()
        if kind in ("double", "single", "logical") or "int" in kind
    }
    if request.options["key"]:
        return request.choose(shapes)
    # Sizes and spacings are often saved beside the image, and must not make `key=` necessary.
    images = [name for name, shape in shapes.items() if sorted(shape)[-2] > 1]
    long_vectors = [name for name, shape in shapes.items() if math.prod(shape) > 3]
    return request.choose(images or long_vectors or shapes)


def _matlab_slices(values: NDArray, path: Path, request: Request) -> NDArray:
    """Take the needed slices of `values[row, column, page]`, whose axes are y, x and z."""
    if values.ndim == 3:
        request.grid = FileGrid.of([Axis(1), Axis(0), Axis(2)], customary=True)
    elif request.options["shape"] is None:
        warn_if_row(values.shape, path)
    return request.part(values)
