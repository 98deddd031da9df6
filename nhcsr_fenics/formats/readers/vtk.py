"""Read VTK's formats, VTKHDF included.

In a structured grid, each cell is a pixel if the array is cell data, and each point is a pixel if
it is point data. An extent is VTK's list of the first and last point index along x, y and z.
"""

import contextlib
import importlib.util
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import hdf5, meshes
from .axis import Axis
from .file_grid import FileGrid
from .request import CUT_OFF, MAX_PIXELS, Request, check_bytes, check_limit, check_size, library

_HIDDEN_FLAGS = {True: 32, False: 2}
"""VTK's HIDDENCELL and HIDDENPOINT, by whether the array is cell data."""


def read(path: Path, request: Request) -> NDArray:
    """Read a legacy or an XML file, once the sizes in its header are known to be in the limits."""
    with path.open("rb") as file:
        header = file.read(4096).decode("latin-1")
    if sizes := re.search(r'(?im)WholeExtent="([^"]*)"|^DIMENSIONS(.*)', header):
        numbers = np.array((sizes[1] or sizes[2]).split(), int)
        counts = _point_counts(numbers) if sizes[1] else numbers[::-1].tolist()
        check_size(tuple(max(count - 1, 1) for count in counts))
        return _from_data_set(_load(path), request)
    check_bytes(path)
    for count in re.findall(r'(?m)(?:NumberOf(?:Points|Cells)="|^POINTS )\s*(\d+)', header):
        check_limit(int(count), MAX_PIXELS, "points or cells")
    # meshio needs no extra. On VTK's pixel and voxel cells it raises one of these two errors.
    left_to_vtk: list[type[Exception]] = [KeyError]
    if importlib.util.find_spec("vtkmodules"):
        left_to_vtk.append(ValueError)
    with contextlib.suppress(*left_to_vtk):
        return meshes.read(path, request)
    return _from_data_set(_load(path), request)


def read_hdf(path: Path, request: Request) -> NDArray:
    """Read any HDF5 file. An image in VTKHDF needs no extra, and is read slice by slice."""
    with hdf5.open_file(path) as file:
        if "VTKHDF" not in file:
            return hdf5.read(file, request)
        root = file["VTKHDF"]
        if hdf5.text_attribute(root, "Type") == "ImageData":
            return _from_hdf_image(root, request)
        check_bytes(path)
        root.visititems(lambda _, item: check_limit(getattr(item, "size", 0), MAX_PIXELS, "values"))
        if "Steps/CellDataOffsets" in root:  # VTK would silently read the first time step.
            name = request.choose(root["CellData"])
            starts = np.unique(root["Steps/CellDataOffsets"].get(name, [0]))
            meshes.constant_in_time(np.split(root["CellData"][name][()], starts[1:]))
    return _from_data_set(_load(path, is_hdf=True), request)


def _from_hdf_image(root: Any, request: Request) -> NDArray:
    """Read an image from the group /VTKHDF. `key=` is an array's name, or its path in the file."""
    arrays = {**root.get("PointData", {}), **root.get("CellData", {})}
    by_path = {values.name[1:]: values for values in arrays.values()}
    if str(request.options["key"]).lstrip("/") in by_path:
        arrays = by_path
    values = arrays[request.choose(arrays)]
    on_cells = values in root.get("CellData", {}).values()
    extent = root.attrs["WholeExtent"]
    shape = _image_shape(_point_counts(extent), on_cells)
    check_size(shape, values.dtype, whole=False)
    direction = root.attrs.get("Direction", np.eye(3))
    origin = root.attrs["Origin"]
    request.grid = _image_grid(extent, origin, root.attrs["Spacing"], direction, on_cells)
    if values.shape == shape:
        return request.part(values)
    request.slices(shape, values.dtype, whole=True)
    if "Steps" in root and values.size == len(values) * math.prod(shape):
        values = meshes.constant_in_time(values)
    if values.size != math.prod(shape):
        raise ValueError(f"its array is {values.shape} on {shape} pixels: save one channel alone")
    return request.part(values[()].reshape(shape))


def _from_data_set(data_set: Any, request: Request) -> NDArray:
    """Return the needed slices of one array of a `vtkDataSet`."""
    to_numpy = library("vtkmodules.util.numpy_support", "vtk").vtk_to_numpy
    is_structured = hasattr(data_set, "GetExtent")
    fields = {False: data_set.GetPointData(), True: data_set.GetCellData()}
    arrays = {}
    for on_cells, field in fields.items():
        for array in filter(None, map(field.GetArray, range(field.GetNumberOfArrays()))):
            # Names that start with "vtk" belong to VTK's own bookkeeping.
            if (on_cells or is_structured) and not (array.GetName() or "").startswith("vtk"):
                arrays[array.GetName() or ""] = on_cells, to_numpy(array)
    on_cells, values = arrays[request.choose(arrays)]
    if not is_structured:
        cells = to_numpy(data_set.GetCells().GetConnectivityArray()).reshape(len(values), -1)
        return meshes.to_slices(to_numpy(data_set.GetPoints().GetData()), cells, values, request)
    if values.ndim > 1:
        raise ValueError(f"its array has {values.shape[1]} channels: save one of them alone")
    counts = _point_counts(data_set.GetExtent())
    shape = _image_shape(counts, on_cells)
    if len(values) != math.prod(shape):
        raise ValueError(CUT_OFF)
    axes = _image_axes(counts)
    if data_set.IsA("vtkImageData"):
        direction = data_set.GetDirectionMatrix().GetData()
        position = data_set.GetExtent(), data_set.GetOrigin(), data_set.GetSpacing()
        request.grid = _image_grid(*position, direction, on_cells)
    elif data_set.IsA("vtkRectilinearGrid"):
        lines = data_set.GetZCoordinates(), data_set.GetYCoordinates(), data_set.GetXCoordinates()
        described = [Axis.of_points(2 - k, to_numpy(lines[k]), not on_cells) for k in axes]
        request.grid = FileGrid.of(described)
    else:
        points = to_numpy(data_set.GetPoints().GetData()).reshape(*np.take(counts, axes), 3)
        request.grid = FileGrid.of_points(points, are_centres=not on_cells)
    if (flags := fields[on_cells].GetArray("vtkGhostType")) is not None:
        is_hidden = to_numpy(flags) & _HIDDEN_FLAGS[on_cells] > 0
        request.inactive = request.part(is_hidden.reshape(shape))
    return request.part(values.reshape(shape))


def _point_counts(extent: ArrayLike) -> list[int]:
    """Return the number of points along z, y and x."""
    firsts, lasts = np.reshape(extent, (3, 2)).astype(int).T
    return (lasts - firsts + 1)[::-1].tolist()


def _image_axes(point_counts: list[int]) -> list[int]:
    """Return the array axes of the image. A flat grid loses its first axis with only one point."""
    return [axis for axis in range(3) if axis != [*point_counts, 1].index(1)]


def _image_shape(point_counts: list[int], on_cells: bool) -> tuple[int, ...]:
    return tuple(max(point_counts[axis] - on_cells, 1) for axis in _image_axes(point_counts))


def _image_grid(
    extent: ArrayLike, origin: ArrayLike, spacing: ArrayLike, direction: ArrayLike, on_cells: bool
) -> FileGrid:
    """Describe a `vtkImageData`, whose point of index i is `origin + direction @ (spacing * i)`."""
    steps = (np.reshape(direction, (3, 3)) * np.asarray(spacing)).T
    first_centre = origin + (np.ravel(extent)[::2] + on_cells / 2) @ steps
    counts = _point_counts(extent)
    shape = _image_shape(counts, on_cells)
    return FileGrid.of_steps(steps[::-1][_image_axes(counts)], shape, first_centre)


def _load(path: Path, is_hdf: bool = False) -> Any:
    """Load a `vtkDataSet` with the library VTK itself."""
    core = library("vtkmodules.vtkCommonCore", "vtk")
    if is_hdf:
        reader = library("vtkmodules.vtkIOHDF", "vtk").vtkHDFReader()
    elif path.suffix.lower() == ".vtk":
        reader = library("vtkmodules.vtkIOLegacy", "vtk").vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = library("vtkmodules.vtkIOXML", "vtk").vtkXMLGenericDataObjectReader()
    # VTK reports a damaged file only to its output window, and returns what it could read.
    users_window = core.vtkOutputWindow.GetInstance()
    messages = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(messages)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(users_window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if messages.GetOutput().strip():
        raise ValueError(f"{CUT_OFF} or damaged ({' '.join(messages.GetOutput().split())[:200]})")
    return reader.GetOutputDataObject(0)
