"""VTK's files, VTKHDF among them. In a structured one each cell, or each point, is one pixel."""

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
from .layout import Layout
from .request import CUT_OFF, Request, check_bytes, check_size, library

__all__ = ["read", "read_hdf"]


def read(path: Path, request: Request) -> NDArray:
    with path.open("rb") as file:
        start = file.read(4096).decode("latin-1")
    sizes = re.search(r'WholeExtent="([^"]*)"|^DIMENSIONS(.*)', start, re.IGNORECASE | re.MULTILINE)
    if sizes is None:
        # meshio needs no extra, but fails on VTK's pixel and voxel cells, in either way.
        check_bytes(path)
        has_vtk = importlib.util.find_spec("vtkmodules") is not None
        with contextlib.suppress(KeyError, ValueError if has_vtk else KeyError):
            return meshes.other(path, request)
    else:
        numbers = np.array((sizes[1] or sizes[2]).split(), int)
        counts = _counts(numbers) if sizes[1] else numbers[::-1].tolist()
        check_size(tuple(max(n - 1, 1) for n in counts))
    return _from_grid(_grid(path), request)


def read_hdf(path: Path, request: Request) -> NDArray:
    """Read any HDF5 file. An image in VTKHDF needs no extra, and is read by the slice."""
    with hdf5.opened(path) as file:
        if "VTKHDF" not in file:
            return hdf5.read(file, request)
        root = file["VTKHDF"]
        if np.bytes_(root.attrs["Type"]) == b"ImageData":
            return _hdf_image(root, request)
        check_bytes(path)
        if "Steps/CellDataOffsets" in root:  # VTK would read the first step without a word.
            name = request.choose(root["CellData"])
            starts = np.unique(root["Steps/CellDataOffsets"].get(name, [0]))
            meshes.steady(np.split(root["CellData"][name][()], starts[1:]))
    return _from_grid(_grid(path), request)


def _hdf_image(root: Any, request: Request) -> NDArray:
    arrays = {
        name: (group == "CellData", values)
        for group in ("PointData", "CellData")
        for name, values in root.get(group, {}).items()
    }
    by_path = {values.name[1:]: (of_cells, values) for of_cells, values in arrays.values()}
    if str(request.options["key"]).lstrip("/") in by_path:
        arrays = by_path
    of_cells, values = arrays[request.choose(arrays)]
    extent = root.attrs["WholeExtent"]
    shape = _pixels(_counts(extent), of_cells)
    check_size(shape, values.dtype, whole=False)
    direction = root.attrs.get("Direction", np.eye(3))
    request.layout = _image(
        extent, root.attrs["Origin"], root.attrs["Spacing"], direction, of_cells
    )
    if values.shape == shape:
        return request.part(values)
    request.slices(shape, values.dtype, whole=True)
    if "Steps" in root and values.size == len(values) * math.prod(shape):
        values = meshes.steady(values)
    if values.size != math.prod(shape):
        raise ValueError(
            f"its array has shape {values.shape} on {shape} pixels: save one channel of it alone"
        )
    return request.part(values[()].reshape(shape))


def _from_grid(grid: Any, request: Request) -> NDArray:
    to_numpy = library("vtkmodules.util.numpy_support", "vtk").vtk_to_numpy
    is_structured = hasattr(grid, "GetExtent")
    sources = {False: grid.GetPointData(), True: grid.GetCellData()}
    arrays = {}
    for of_cells, data in sources.items():
        for k in range(data.GetNumberOfArrays() if of_cells or is_structured else 0):
            if (array := data.GetArray(k)) and not (array.GetName() or "").startswith("vtk"):
                arrays[array.GetName() or ""] = of_cells, to_numpy(array)
    of_cells, values = arrays[request.choose(arrays)]
    if not is_structured:
        cells = to_numpy(grid.GetCells().GetConnectivityArray()).reshape(len(values), -1)
        return meshes.placed(to_numpy(grid.GetPoints().GetData()), cells, values, request)
    if values.ndim > 1:
        raise ValueError(f"its array has {values.shape[1]} channels: save one of them alone")
    counts = _counts(grid.GetExtent())
    shape = _pixels(counts, of_cells)
    if len(values) != math.prod(shape):
        raise ValueError(CUT_OFF)
    kept = _kept(counts)
    if grid.IsA("vtkImageData"):
        matrix = grid.GetDirectionMatrix()
        direction = [matrix.GetElement(*at) for at in np.ndindex(3, 3)]
        place = grid.GetExtent(), grid.GetOrigin(), grid.GetSpacing()
        request.layout = _image(*place, direction, of_cells)
    elif grid.IsA("vtkRectilinearGrid"):
        lines = grid.GetZCoordinates(), grid.GetYCoordinates(), grid.GetXCoordinates()
        describe = Axis.of_faces if of_cells else Axis.of_centres
        request.layout = Layout.of([describe(2 - k, to_numpy(lines[k])) for k in kept])
    else:
        points = to_numpy(grid.GetPoints().GetData()).reshape(*[counts[k] for k in kept], 3)
        request.layout = Layout.of_points(points, are_centres=not of_cells)
    if (hidden := sources[of_cells].GetArray("vtkGhostType")) is not None:
        flag = 32 if of_cells else 2  # VTK's HIDDENCELL and HIDDENPOINT.
        request.inactive = request.part((to_numpy(hidden) & flag).reshape(shape) > 0)
    return request.part(values.reshape(shape))


def _counts(extent: ArrayLike) -> list[int]:
    """Return the points along each array axis."""
    lows, highs = np.reshape(extent, (3, 2)).astype(int).T
    return (highs - lows + 1)[::-1].tolist()


def _kept(counts: list[int]) -> list[int]:
    """Return the array axes of the image: those with several points, but at least two."""
    by_need = sorted(range(3), key=lambda k: (counts[k] > 1, k))
    return sorted(by_need[min(counts.count(1), 1) :])


def _pixels(counts: list[int], of_cells: bool) -> tuple[int, ...]:
    return tuple(max(counts[k] - of_cells, 1) for k in _kept(counts))


def _image(
    extent: ArrayLike, origin: ArrayLike, spacing: ArrayLike, direction: ArrayLike, of_cells: bool
) -> Layout:
    steps = (np.reshape(direction, (3, 3)) * np.asarray(spacing)).T
    first = origin + (np.ravel(extent)[::2] + of_cells / 2) @ steps
    counts = _counts(extent)
    return Layout.of_steps(steps[::-1][_kept(counts)], _pixels(counts, of_cells), first)


def _grid(path: Path) -> Any:
    core = library("vtkmodules.vtkCommonCore", "vtk")
    if path.suffix.lower() == ".vtk":
        reader = library("vtkmodules.vtkIOLegacy", "vtk").vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    elif hdf5.is_hdf5(path):
        reader = library("vtkmodules.vtkIOHDF", "vtk").vtkHDFReader()
    else:
        reader = library("vtkmodules.vtkIOXML", "vtk").vtkXMLGenericDataObjectReader()
    # VTK reports a damaged file only to its output window, and returns what it has.
    before = core.vtkOutputWindow.GetInstance()
    messages = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(messages)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if messages.GetOutput().strip():
        raise ValueError(f"{CUT_OFF} or damaged ({' '.join(messages.GetOutput().split())[:200]})")
    return reader.GetOutputDataObject(0)
