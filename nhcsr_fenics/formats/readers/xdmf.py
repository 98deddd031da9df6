"""Read structured grids and meshes from XDMF.

DOLFINx writes a mesh and each of its fields as separate Grid elements, which meshio cannot read.
"""

import contextlib
import functools
import math
import xml.etree.ElementTree as ET
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5, meshes
from .axis import Axis
from .file_grid import FileGrid
from .request import CUT_OFF, MAX_PIXELS, Request, check_bytes, check_limit, check_size, named_file

_DTYPE_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(path: Path, request: Request) -> NDArray:
    """Read the needed slices of one field, which must be the same at all time steps."""
    check_bytes(path)
    root = ET.parse(path).getroot()
    # Each field has one pair of a Grid element and an Attribute element for every time step.
    fields: dict[str, list[tuple[ET.Element, ET.Element]]] = {}
    for grid in root.iter("Grid"):
        for field in grid.findall("Attribute"):
            if field.get("Center") == "Cell" or "mesh" in _type(_child(grid, root, "Topology")):
                fields.setdefault(field.get("Name", ""), []).append((grid, field))
    steps = fields[request.choose(fields)]
    grid, field = steps[0]
    topology = _child(grid, root, "Topology")
    geometry = _child(grid, root, "Geometry")
    with contextlib.ExitStack() as open_files:
        open_arrays = functools.partial(_open_arrays, path.parent, open_files)

        def load(element: ET.Element) -> list[NDArray]:
            arrays = open_arrays(element)
            check_limit(max(array.size for array in arrays), MAX_PIXELS, "values in an array")
            return [np.array(array) for array in arrays]

        # The types of all structured topologies end in "Mesh", as 3DCoRectMesh does.
        if "mesh" not in _type(topology):
            values = meshes.constant_in_time([load(step)[0] for _, step in steps])
            cells = load(topology)[0].astype(int, copy=False)
            points = _points(geometry, load(geometry))
            if "mixed" in _type(topology):
                return meshes.read(path, request)
            return meshes.to_slices(points, cells, values, request)
        shape, request.grid = _structured_grid(topology, geometry, field, load)
        values = open_arrays(field)[0]
        if len(steps) == 1 and values.shape == shape:
            return request.part(values)
        values = meshes.constant_in_time([load(step)[0] for _, step in steps])
    if values.size != math.prod(shape):
        raise ValueError(f"its array of shape {values.shape} is not one number on each of {shape}")
    return request.part(values.reshape(shape))


def _open_arrays(folder: Path, open_files: contextlib.ExitStack, element: ET.Element) -> list[Any]:
    """Return the arrays of an element's DataItems. Those in other files are not loaded yet."""
    arrays: list[Any] = []
    for item in element.findall("DataItem"):
        if item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
            raise ValueError("its data are computed from other items: save them as plain arrays")
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        text = (item.text or "").strip()
        if item.get("Format", "XML") == "XML":
            arrays.append(np.array(text.split(), float).reshape(shape))
        elif item.get("Format") == "Binary":
            arrays.append(_map_binary(item, named_file(text, "a DataItem", folder), shape))
        else:
            file_name, _, data_set = text.rpartition(":")
            file = hdf5.open_file(named_file(file_name, "a DataItem", folder))
            arrays.append(open_files.enter_context(file)[data_set])
    if not arrays:
        raise ValueError(f"its {element.tag} has no data")
    return arrays


def _map_binary(item: ET.Element, path: Path, shape: tuple[int, ...]) -> NDArray:
    """Map the raw file of a DataItem into memory."""
    kind = item.get("NumberType", item.get("DataType", "Float")).lower()
    size = "1" if "char" in kind else item.get("Precision", "4")
    byte_order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    dtype = np.dtype(byte_order + _DTYPE_KINDS[kind] + size)
    start = int(item.get("Seek", 0))
    if path.stat().st_size < start + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{CUT_OFF}: '{path.name}' has too few bytes")
    return np.asarray(np.memmap(path, dtype, "r", start, shape))


def _child(grid: ET.Element, root: ET.Element, tag: str) -> ET.Element:
    """Return a Grid's Topology or Geometry, or the file's first if it has none of its own."""
    child = grid.find(tag)
    if child is None or child.get("Reference"):
        child = root.find(f".//{tag}")
    if child is None:
        raise ValueError(f"it has no {tag}")
    return child


def _type(element: ET.Element) -> str:
    """Return the type of a Topology or a Geometry, in lower case."""
    return element.get(f"{element.tag}Type", element.get("Type", "")).lower()


def _points(geometry: ET.Element, arrays: list[NDArray]) -> NDArray:
    """Return `[point, coordinate]`, from one array of points or one array for each coordinate."""
    if len(arrays) > 1:
        return np.stack([array.ravel() for array in arrays], 1)
    is_flat = _type(geometry) == "xy" or arrays[0].shape[-1] == 2
    return arrays[0].reshape(-1, 2 if is_flat else 3)


def _structured_grid(
    topology: ET.Element, geometry: ET.Element, field: ET.Element, load: Callable
) -> tuple[tuple[int, ...], FileGrid]:
    """Return the shape of the image and its grid. `load` returns the arrays of an element."""
    dimensions = topology.get("Dimensions", topology.get("NumberOfElements", ""))
    point_counts = [int(count) for count in dimensions.split()]
    dim = len(point_counts)
    axes = list(range(dim))
    if dim == 3 and 1 in point_counts:
        axes.remove(point_counts.index(1))
    on_cells = field.get("Center") == "Cell"
    shape = tuple(point_counts[axis] - on_cells for axis in axes)
    check_size(shape, np.uint8, whole=False)
    arrays = load(geometry)
    if _type(geometry).startswith("origin"):
        # XDMF gives the origin and the spacing in array order, z first.
        origin, spacing = (array.ravel()[-dim:] for array in arrays)
        first_centre = origin + on_cells * spacing / 2
        return shape, FileGrid.of_steps(np.diag(spacing)[axes, ::-1], shape, first_centre[::-1])
    if _type(geometry).startswith("vx"):
        lines = arrays[:dim][::-1]
        described = [Axis.of_points(dim - 1 - k, lines[k].ravel(), not on_cells) for k in axes]
        return shape, FileGrid.of(described)
    points = _points(geometry, arrays).reshape(*np.take(point_counts, axes), -1)
    return shape, FileGrid.of_points(points, are_centres=not on_cells)
