"""VTK's files, XDMF and the meshes of meshio. Cell data are placed by their coordinates."""

import contextlib
import importlib.util
import io
import math
import re
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .request import CUT_OFF, Request, check_bytes, library

__all__ = ["IN_HDF5", "other", "vtk", "xdmf"]

IN_HDF5 = (".med", ".h5m", ".hmf", ".cgns")


def other(path: Path, request: Request) -> NDArray:
    import meshio

    if path.suffix.lower() not in meshio.extension_to_filetypes:
        raise ValueError(
            "it is of no kind that is known by its start or its ending. For raw bytes, pass shape= "
            "and dtype="
        )
    check_bytes(path)
    # meshio prints and exits on a file that it cannot parse.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            mesh = meshio.read(path)
        except SystemExit:
            raise ValueError(f"{CUT_OFF}, or meshio cannot parse it") from None
    name = request.choose(mesh.cell_data)
    top = max(block.dim for block in mesh.cells)
    blocks = [k for k, block in enumerate(mesh.cells) if block.dim == top]
    cells = np.concatenate([mesh.cells[k].data for k in blocks])
    return _placed(
        mesh.points, cells, np.concatenate([mesh.cell_data[name][k] for k in blocks]), request
    )


def xdmf(path: Path, request: Request) -> NDArray:
    """Also as DOLFINx writes it: one grid for the mesh and others for the fields."""
    import h5py

    check_bytes(path)
    root = ET.parse(path).getroot()
    fields: dict[str, list[ET.Element]] = {}
    for each in root.iter("Attribute"):
        if each.get("Center") == "Cell":
            fields.setdefault(each.get("Name", ""), []).append(each)
    steps = fields[request.choose(fields)]

    def data(element: ET.Element | None) -> NDArray:
        if element is None or (item := element.find("DataItem")) is None:
            raise ValueError("it has no explicit mesh")
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        if math.prod(shape) > 2**28:
            raise ValueError(f"its array of shape {shape} is too large for a mesh")
        if item.get("Format", "XML") == "XML":
            return np.array((item.text or "").split(), float).reshape(shape)
        name, _, inside = (item.text or "").strip().rpartition(":")
        with h5py.File(path.parent / name, "r") as file:
            return file[inside][()]

    if any(item.get("Format") == "Binary" for item in root.iter("DataItem")):
        return other(path, request)
    values = data(steps[0])
    if not all(np.array_equal(values, data(step), equal_nan=True) for step in steps[1:]):
        raise ValueError(f"its field changes over {len(steps)} time steps: save one of them alone")
    grid = next(each for each in root.iter("Grid") if steps[0] in list(each))
    topology = next(grid.iter("Topology"), next(root.iter("Topology"), None))
    if topology is not None and "mixed" in topology.get("TopologyType", "").lower():
        return other(path, request)
    return _placed(
        data(next(root.iter("Geometry"), None)), data(topology).astype(int), values, request
    )


def vtk(path: Path, request: Request) -> NDArray:
    """Read a VTK file. In a structured one each cell, or each point, is one pixel."""
    with path.open("rb") as file:
        start = file.read(4096).decode("latin-1")
    sizes = re.search(r'WholeExtent="([^"]*)"|^DIMENSIONS(.*)', start, re.IGNORECASE | re.MULTILINE)
    if sizes is None:
        # meshio needs no extra, but fails on VTK's pixel and voxel cells, in either way.
        check_bytes(path)
        with contextlib.suppress(
            KeyError, *[ValueError] * bool(importlib.util.find_spec("vtkmodules"))
        ):
            return other(path, request)
    else:
        numbers = np.array((sizes[1] or sizes[2]).split(), int)
        counts = (numbers[1::2] - numbers[::2] + 1 if sizes[1] else numbers)[::-1].tolist()
        Request(dict.fromkeys(request.options), True).slices(tuple(max(n - 1, 1) for n in counts))

    grid = _vtk_grid(path)
    to_numpy = library("vtkmodules.util.numpy_support", "vtk").vtk_to_numpy
    arrays = {}
    for of_cells, data in enumerate([grid.GetPointData(), grid.GetCellData()]):
        for k in range(data.GetNumberOfArrays() * bool(of_cells or sizes)):
            if (array := data.GetArray(k)) and not (array.GetName() or "").startswith("vtk"):
                arrays[array.GetName() or ""] = of_cells, to_numpy(array)
    of_cells, values = arrays[request.choose(arrays)]
    if sizes is None:
        cells = to_numpy(grid.GetCells().GetConnectivityArray()).reshape(len(values), -1)
        return _placed(to_numpy(grid.GetPoints().GetData()), cells, values, request)
    if values.ndim > 1:
        raise ValueError(f"its array has {values.shape[1]} channels: save one of them alone")
    if not grid.IsA("vtkImageData"):
        points = np.array([grid.GetPoint(k) for k in range(grid.GetNumberOfPoints())]).reshape(
            *counts, 3
        )
        if any(
            n > 1
            and np.ptp(np.diff(points, axis=k), axis=(0, 1, 2)).max()
            > 0.02 * np.ptp(points[..., 2 - k]) / n
            for k, n in enumerate(counts)
        ):
            raise ValueError("its cells must make a regular grid")
    shape = [n - of_cells for n in counts if n > 1]
    if len(values) != math.prod(shape):
        raise ValueError(CUT_OFF)
    return request.part(values.reshape([1] * (2 - len(shape)) + shape))


def _vtk_grid(path: Path) -> Any:
    core = library("vtkmodules.vtkCommonCore", "vtk")
    if path.suffix.lower() == ".vtk":
        reader = library("vtkmodules.vtkIOLegacy", "vtk").vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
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


def _placed(points: NDArray, cells: NDArray, values: NDArray, request: Request) -> NDArray:
    """Place one value a cell, of boxes or their simplices. A flat mesh loses its third axis."""
    extent = np.ptp(points, axis=0)
    vertices = points[:, extent > 1e-6 * extent.max()][cells]
    values = values.reshape(len(cells), -1)
    _, count, dim = vertices.shape
    low = vertices.min((0, 1))
    high = vertices.max((0, 1))
    if dim < 2 or count not in (dim + 1, 2**dim):
        raise ValueError("it must hold a grid of rectangles, boxes or simplices along the axes")
    counts = np.rint((high - low) / np.ptp(vertices, axis=1).mean(0)).astype(int)
    at = (vertices - low) / (high - low) * counts
    shape = tuple(counts[::-1].tolist())
    each = math.factorial(dim) if count == dim + 1 else 1
    regular = np.abs(at - np.rint(at)).max() < 0.02 and (np.ptp(np.rint(at), axis=1) == 1).all()
    index = np.ravel_multi_index(tuple(at.mean(1).astype(int).T[::-1]), shape, "clip")
    if (
        not regular
        or values.shape[1] != 1
        or len(cells) != each * math.prod(shape)
        or (np.bincount(index) != each).any()
    ):
        raise ValueError(
            "its field must be one number a cell on a regular grid that fills a rectangle or a box"
        )
    image = np.empty(math.prod(shape), values.dtype)
    image[index] = values[:, 0]
    if not np.array_equal(image[index], values[:, 0], equal_nan=True):
        raise ValueError("its field differs between the triangles or tetrahedra of a pixel")
    return request.part(image.reshape(shape))
