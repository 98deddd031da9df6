"""XDMF: structured grids, and meshes also as DOLFINx writes them, with the fields apart."""

import contextlib
import math
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5, meshes
from .axis import Axis
from .layout import Layout
from .request import CUT_OFF, Request, check_bytes, check_size, named_file

__all__ = ["read"]

_MAX_VALUES = 2**28
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read(path: Path, request: Request) -> NDArray:
    check_bytes(path)
    root = ET.parse(path).getroot()
    fields: dict[str, list[tuple[ET.Element, ET.Element]]] = {}
    for grid in root.iter("Grid"):
        for field in grid.findall("Attribute"):
            if field.get("Center") == "Cell" or _is_structured(_part(grid, root, "Topology")):
                fields.setdefault(field.get("Name", ""), []).append((grid, field))
    steps = fields[request.choose(fields)]
    grid, field = steps[0]
    topology = _part(grid, root, "Topology")
    geometry = _part(grid, root, "Geometry")
    if "mixed" in _kind(topology):
        return meshes.other(path, request)
    with contextlib.ExitStack() as files:
        data = _Data(path.parent, files)
        if not _is_structured(topology):
            values = meshes.steady([data.whole(each)[0] for _, each in steps])
            cells = data.whole(topology)[0].astype(int, copy=False)
            return meshes.placed(_points(geometry, data), cells, values, request)
        shape, request.layout = _structured(topology, geometry, field, data)
        values = data.lazy(field)[0]
        if len(steps) == 1 and values.shape == shape:
            return request.part(values)
        values = meshes.steady([data.whole(each)[0] for _, each in steps])
    if values.size != math.prod(shape):
        raise ValueError(f"its array of shape {values.shape} is not one number on each of {shape}")
    return request.part(values.reshape(shape))


class _Data:
    """Reads the arrays of an element, from the XML or from the files that it names."""

    def __init__(self, folder: Path, files: contextlib.ExitStack) -> None:
        self._folder = folder
        self._files = files

    def lazy(self, element: ET.Element) -> list[Any]:
        items = element.findall("DataItem")
        if not items:
            raise ValueError(f"its {element.tag} has no data")
        return [self._array(item) for item in items]

    def whole(self, element: ET.Element) -> list[NDArray]:
        arrays = self.lazy(element)
        for array in arrays:
            if array.size > _MAX_VALUES:
                raise ValueError(f"its array of shape {array.shape} is too large for a mesh")
        return [np.array(array) for array in arrays]

    def _array(self, item: ET.Element) -> Any:
        if item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
            raise ValueError("its data are computed from other items: save them as plain arrays")
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        text = (item.text or "").strip()
        if item.get("Format", "XML") == "XML":
            return np.array(text.split(), float).reshape(shape)
        if item.get("Format") != "Binary":
            name, _, inside = text.rpartition(":")
            path = named_file(name, "a DataItem", self._folder)
            return self._files.enter_context(hdf5.opened(path))[inside]
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        size = "1" if "char" in kind else item.get("Precision", "4")
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        dtype = np.dtype(order + _KINDS[kind] + size)
        path = named_file(text, "a DataItem", self._folder)
        start = int(item.get("Seek", 0))
        if path.stat().st_size < start + math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{CUT_OFF}: '{text}' has too few bytes")
        return np.memmap(path, dtype, "r", start, shape)


def _part(grid: ET.Element, root: ET.Element, tag: str) -> ET.Element:
    """Return the grid's topology or geometry, or else the file's first."""
    own = grid.find(tag)
    found = own if own is not None and not own.get("Reference") else root.find(f".//{tag}")
    if found is None:
        raise ValueError(f"it has no {tag}")
    return found


def _kind(element: ET.Element) -> str:
    return element.get(f"{element.tag}Type", element.get("Type", "")).lower()


def _is_structured(topology: ET.Element) -> bool:
    return _kind(topology).endswith("mesh")


def _points(geometry: ET.Element, data: _Data) -> NDArray:
    """Return `[point, coordinate]`."""
    arrays = data.whole(geometry)
    if len(arrays) > 1:
        return np.stack([array.ravel() for array in arrays], 1)
    is_flat = _kind(geometry) == "xy" or arrays[0].shape[-1] == 2
    return arrays[0].reshape(-1, 2 if is_flat else 3)


def _structured(
    topology: ET.Element, geometry: ET.Element, field: ET.Element, data: _Data
) -> tuple[tuple[int, ...], Layout]:
    """Return the pixels along each array axis, and where they lie."""
    sizes = topology.get("Dimensions", topology.get("NumberOfElements", ""))
    counts = [int(count) for count in sizes.split()]
    dim = len(counts)
    kept = list(range(dim))
    if dim == 3 and 1 in counts:
        kept.remove(counts.index(1))
    of_cells = field.get("Center") == "Cell"
    shape = tuple(counts[k] - of_cells for k in kept)
    check_size(shape, np.uint8, whole=False)
    if _kind(geometry).startswith("origin"):
        # Both are in array order.
        origin, spacing = (array.ravel()[-dim:] for array in data.whole(geometry))
        first = origin + of_cells * spacing / 2
        return shape, Layout.of_steps(np.diag(spacing)[kept, ::-1], shape, first[::-1])
    if _kind(geometry).startswith("vx"):
        lines = data.whole(geometry)[:dim][::-1]
        describe = Axis.of_faces if of_cells else Axis.of_centres
        return shape, Layout.of([describe(dim - 1 - k, lines[k].ravel()) for k in kept])
    points = _points(geometry, data).reshape(*[counts[k] for k in kept], -1)
    return shape, Layout.of_points(points, are_centres=not of_cells)
