"""Plain arrays: NumPy, MATLAB and raw bytes. They keep their stored order."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from . import hdf5
from .axis import Axis
from .layout import Layout
from .request import CUT_OFF, Request, check_size, doubt_vector

__all__ = ["from_stream", "matlab", "npy", "npz", "raw"]


def from_stream(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, size: int, request: Request
) -> NDArray:
    """Read an array in C order from a stream that still has `size` bytes."""
    chosen = request.slices(shape, dtype)
    each = math.prod(shape[-2:]) * dtype.itemsize
    if size < math.prod(shape) * dtype.itemsize:
        raise ValueError(CUT_OFF)
    file.seek(chosen.start * each, io.SEEK_CUR)
    out = np.empty((len(chosen), *shape[-2:]), dtype)
    for plane in out:
        if len(data := file.read(each)) < each:
            raise ValueError(CUT_OFF)
        plane[...] = np.frombuffer(data, dtype).reshape(plane.shape)
    return out


def raw(path: Path, request: Request) -> NDArray:
    shape = request.shape()
    size = path.stat().st_size
    if (dtype := request.option("dtype")) is None and size != math.prod(shape):
        raise ValueError(
            f"its {size} bytes are not one for each value of shape={shape}: pass dtype=, as "
            "'uint16' or '>f4'"
        )
    dtype = np.dtype(dtype or np.uint8)
    request.slices(shape, dtype)
    if size != (needed := math.prod(shape) * dtype.itemsize):
        cause = f"{CUT_OFF}, or " * (size < needed)
        raise ValueError(f"{cause}shape={shape} of {dtype} does not fit its {size} bytes")
    with path.open("rb") as file:
        return from_stream(file, shape, dtype, size, request)


def npy(path: Path, request: Request) -> NDArray:
    with path.open("rb") as file:
        return _npy(file, path.stat().st_size, request)


def npz(path: Path, request: Request) -> NDArray:
    with zipfile.ZipFile(path) as archive:
        name = request.choose(name.removesuffix(".npy") for name in archive.namelist()) + ".npy"
        with archive.open(name) as member:
            return _npy(member, archive.getinfo(name).file_size, request)


def _npy(file: IO[bytes], size: int, request: Request) -> NDArray:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    if request.is_vector(shape):
        shape = request.shape(math.prod(shape))
        fortran = False
    if not fortran:
        return from_stream(file, shape, dtype, size - file.tell(), request)
    chosen = request.slices(shape, dtype)
    column = math.prod(shape[:-1]) * dtype.itemsize
    if size - file.tell() < column * shape[-1]:
        raise ValueError(CUT_OFF)
    # Each slice is spread over the file, which holds one x after another.
    runs = (
        np.frombuffer(file.read(column), dtype).reshape(shape[-2], -1) for _ in range(shape[-1])
    )
    return np.array([run[:, chosen.start : chosen.stop].copy() for run in runs]).T


def matlab(path: Path, request: Request) -> NDArray:
    """Read a matrix as MATLAB shows it. Version 7.3 is HDF5, with the axes reversed."""
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
        name = _variable(found, request)
        check_size(found[name][0])
        values = scipy.io.loadmat(path, variable_names=[name])[name]
        return _shown(values, path, request)
    with hdf5.opened(path) as file:
        found = {
            name: (values.shape, np.bytes_(values.attrs.get("MATLAB_class", "double")).decode())
            for name, values in file.items()
            if getattr(values, "ndim", 0) >= 2
        }
        values = file[_variable(found, request)]
        if values.ndim == 3 and not request.upright:
            chosen = request.slices(values.shape[::-1], values.dtype)
            return values[..., chosen.start : chosen.stop].T
        check_size(values.shape, values.dtype)
        return _shown(values[()].T, path, request)


def _variable(found: dict[str, tuple[tuple[int, ...], str]], request: Request) -> str:
    """Choose among MATLAB's variables, by their shapes and classes."""
    numbers = [
        name
        for name, (_, kind) in found.items()
        if kind in ("double", "single", "logical") or "int" in kind
    ]
    # Sizes and spacings are often saved beside the image.
    images = [name for name in numbers if sorted(found[name][0])[-2] > 1]
    lists = [name for name in numbers if math.prod(found[name][0]) > 3]
    if request.options["key"]:
        return request.choose(numbers)
    return request.choose(images or lists or numbers)


def _shown(values: NDArray, path: Path, request: Request) -> NDArray:
    """Take the slices of an array as MATLAB indexes it, whose pages are z."""
    if values.ndim == 3:
        request.layout = Layout.of([Axis(1), Axis(0), Axis(2)], customary=True)
    elif request.options["shape"] is None:
        doubt_vector(values.shape, path)
    return request.part(values)
