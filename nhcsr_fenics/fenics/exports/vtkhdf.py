"""VTKHDF: a regular grid as ImageData, with no points or cells, and any other mesh unstructured.

A series is one file. A step's values go beyond its end, and only then do its records change.
"""

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import dolfinx
import h5py
import numpy as np
from numpy.typing import NDArray

from ...formats.draft import Draft
from ...formats.files import check_ours, new_hdf5, reserve, staged, write_in_turn
from ...grid.box import Box
from ...runtime.parallel import package_comm, raise_collectively
from ..meshes.cells import BoxView, locate
from .fields import Attribute, cell_type, mesh_arrays
from .ordering import Ordering, as_stored, by_rows, check_medium

__all__ = ["BANNED", "Series", "write"]

BANNED = "/."
"""What a field's name cannot hold."""

_GROUPS = {"Node": "PointData", "Cell": "CellData"}
_LARGEST_CHUNK = 2**32 - 1
_STILL_MESH = {
    "NumberOfParts": 1,
    "PartOffsets": 0,
    "PointOffsets": 0,
    "CellOffsets": 0,
    "ConnectivityIdOffsets": 0,
}
"""What each step of an unstructured series says, to reuse the first one's mesh."""


class _Array(NamedTuple):
    """A data set of this shape, or one step of it, and this rank's part of its values."""

    shape: tuple[int, ...]
    part: NDArray


def write(path: Path, mesh: dolfinx.mesh.Mesh, fields: list[Attribute]) -> None:
    """Write fields to one file. Collective."""
    grid = _Grid(mesh)
    arrays = grid.mesh_arrays() | grid.field_arrays("VTKHDF", fields)
    with staged(grid.comm, path) as (partial,):
        _create(partial, grid, arrays, version=1)


class Series:
    """Fields under `/series`, with the steps along their first axis. Collective.

    `/VTKHDF` shows them to readers, and counts the steps that are complete.
    """

    def __init__(self, path: Path, mesh: dolfinx.mesh.Mesh) -> None:
        self._path = path
        self._grid = _Grid(mesh, in_steps=True)

    def start(self, time: float, fields: list[Attribute], medium: list[Attribute]) -> None:
        """Replace what is at the path by a series of one step."""
        grid = self._grid
        constant = grid.mesh_arrays() | grid.field_arrays("series", medium)
        with staged(grid.comm, self._path) as (partial,):
            _create(partial, grid, constant, version=2)
            self._add(partial, time, fields)

    def resume(self, medium: list[Attribute]) -> tuple[float, list[str]]:
        """Take up the series at the path. Return its last time, and its constant fields' names."""
        grid = self._grid
        with contextlib.ExitStack() as stack:
            with raise_collectively(grid.comm):
                if not h5py.is_hdf5(self._path):
                    raise ValueError("it is no HDF5 file")
                file = stack.enter_context(h5py.File(self._path, locking=False))
                check_ours(file)
                if "series" not in file:
                    raise ValueError("it is no TimeSeries")
                time = float(file["VTKHDF/Steps/Values"][_count(file) - 1])
                stored = [each for each in _fields(file) if not each.chunks]
                constant = {each.name.rpartition("/")[2]: each for each in stored}
            grid.follow(file["VTKHDF"])
            check_medium(grid.comm, grid.ordering(medium), constant)
        return time, list(constant)

    def add(self, time: float, fields: list[Attribute]) -> None:
        """Append a step."""
        self._add(self._path, time, fields)

    def _add(self, path: Path, time: float, fields: list[Attribute]) -> None:
        comm = self._grid.comm
        arrays = self._grid.field_arrays("series", fields)
        draft = Draft(path)
        starts = []
        with raise_collectively(comm):
            if comm.rank == 0:
                starts = draft.prepare(lambda file: _add_step(file, time, arrays))
        write_in_turn(comm, path, [array.part for array in arrays.values()], starts)
        with raise_collectively(comm):
            if comm.rank == 0:
                draft.commit()


class _Grid:
    """How a mesh and its fields are stored. Collective.

    Attributes:
        box: That of a regular grid, and None for a mesh that is stored with its points and cells.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, in_steps: bool = False) -> None:
        self.comm = package_comm(mesh.comm)
        cells = _regular(mesh)
        self.box = None if cells is None else cells.box
        self.ordering = Ordering(self.comm, {}) if cells is None else by_rows(cells)
        self._mesh = mesh
        self._step_axis = (1,) if in_steps else ()

    def attributes(self) -> dict[str, Any]:
        """Describe the grid, as the attributes of `/VTKHDF`."""
        if self.box is None:
            return {"Type": np.bytes_("UnstructuredGrid")}
        flat = 3 - self.box.dim
        counts = np.pad(self.box.cells[::-1], (0, flat))
        return {
            "Type": np.bytes_("ImageData"),
            "WholeExtent": np.outer(counts, [0, 1]).ravel(),
            "Origin": np.pad(self.box.low[::-1], (0, flat)),
            "Spacing": np.pad(self.box.spacing[::-1], (0, flat), constant_values=1),
            "Direction": np.eye(3).ravel(),
        }

    def mesh_arrays(self) -> dict[str, _Array]:
        """List the points and cells, if the grid needs them."""
        if self.box is not None:
            return {}
        comm = self.comm
        points, cells = mesh_arrays(self._mesh).values()
        ends = cells.shape[1] * (1 + np.arange(len(cells)) + (comm.exscan(len(cells)) or 0))
        counts = comm.allreduce(np.array([[len(points)], [len(cells)], [cells.size]]))
        once = slice(1 if comm.rank == 0 else 0)
        parts = {
            "NumberOfPoints": counts[0, once],
            "NumberOfCells": counts[1, once],
            "NumberOfConnectivityIds": counts[2, once],
            "Points": np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
            "Connectivity": cells.ravel().astype(np.int64),
            "Offsets": np.concatenate([np.zeros(1, int)[once], ends]),
            "Types": np.full(len(cells), cell_type(self._mesh).vtk, np.uint8),
        }
        return {f"/VTKHDF/{name}": self._joined(part) for name, part in parts.items()}

    def field_arrays(self, group: str, fields: list[Attribute]) -> dict[str, _Array]:
        """List the fields under their paths in a group. Rank 0's names count."""
        arrays = {}
        for name, centre, part in self.ordering(fields):
            if self.box is None:
                array = self._joined(part)
            else:
                counts = np.add(self.box.cells, centre == "Node").tolist()
                array = _Array((*self._step_axis, *counts, *part.shape[1:]), part)
            arrays[f"/{group}/{_GROUPS[centre]}/{name}"] = array
        return arrays

    def follow(self, root: h5py.Group) -> None:
        """Store fields as a file does, or refuse it if it is on another mesh."""
        if root.attrs["Type"] != self.attributes()["Type"]:
            raise ValueError("it is on another kind of mesh")
        if self.box is None:
            self.ordering = as_stored(self._mesh, root["Points"], root["Connectivity"])
            return
        dim = np.count_nonzero(root.attrs["WholeExtent"])
        counts = root.attrs["WholeExtent"][1::2]
        low = root.attrs["Origin"]
        high = low + counts * root.attrs["Spacing"]
        stored = Box(*(tuple(each[:dim][::-1].tolist()) for each in (low, high, counts)))
        if stored.cells != self.box.cells or not stored.covers_same(self.box):
            cells = "x".join(map(str, counts[:dim]))
            raise ValueError(f"it is on another mesh, of {cells} cells in {stored.extent}")

    def _joined(self, part: NDArray) -> _Array:
        return _Array((self.comm.allreduce(len(part)), *part.shape[1:]), part)


def _regular(mesh: dolfinx.mesh.Mesh) -> BoxView | None:
    """Locate the cells, if they are the equal rectangles or boxes of a grid. Collective."""
    if mesh.topology.cell_name() not in ("quadrilateral", "hexahedron"):
        return None
    try:
        return locate(mesh)
    except ValueError:
        return None


def _create(path: Path, grid: _Grid, arrays: dict[str, _Array], version: int) -> None:
    """Write a new file, in a version of VTKHDF. Series came with the second. Collective."""
    starts = []
    with raise_collectively(grid.comm):
        if grid.comm.rank == 0:
            with new_hdf5(path) as file:
                file.create_group("VTKHDF").attrs.update(grid.attributes(), Version=(version, 0))
                for name, (shape, part) in arrays.items():
                    starts.append(reserve(file, name, shape, part.dtype).id.get_offset())
    if arrays:
        write_in_turn(grid.comm, path, [array.part for array in arrays.values()], starts)


def _count(file: h5py.File) -> int:
    """Count the steps that are complete."""
    return int(file["VTKHDF/Steps"].attrs["NSteps"]) if "VTKHDF/Steps" in file else 0


def _fields(file: h5py.File) -> list[h5py.Dataset]:
    """List the fields of a series. Those that change have one chunk a step, and the others none."""
    return [field for group in file["series"].values() for field in group.values()]


def _add_step(file: h5py.File, time: float, arrays: dict[str, _Array]) -> list[int]:
    """Lay out the next step, and return where its arrays start in the file."""
    if any(math.prod(shape) * part.itemsize > _LARGEST_CHUNK for shape, part in arrays.values()):
        raise ValueError("a field of over 4 GiB is too large for a .vtkhdf series: use .xdmf")
    count = _count(file)
    if not count:
        for name, (shape, part) in arrays.items():
            reserve(file, name, shape, part.dtype, chunks=shape, maxshape=(None, *shape[1:]))
    _check_fields(file, arrays)
    starts = []
    for name, (shape, _) in arrays.items():
        field = file[name]
        field.resize((count + 1) * shape[0], axis=0)
        corner = (count * shape[0], *[0] * len(shape[1:]))
        starts.append(field.id.get_chunk_info_by_coord(corner).byte_offset)
    _count_in(file, count, time)
    return starts


def _check_fields(file: h5py.File, arrays: dict[str, _Array]) -> None:
    changing = [field for field in _fields(file) if field.chunks]
    if any(field.id.get_create_plist().get_nfilters() for field in changing):
        raise ValueError("cannot append to a .vtkhdf series that has been compressed")
    stored = {field.name: field.chunks for field in changing}
    if stored != {name: array.shape for name, array in arrays.items()}:
        names = ", ".join(name.removeprefix("/series/") for name in stored)
        raise ValueError(
            f"each step of a .vtkhdf series must have the fields of the first, which are {names}, "
            "with the same shapes. In .xdmf they may change"
        )


def _count_in(file: h5py.File, step: int, time: float) -> None:
    """Show readers one step more, under `/VTKHDF`."""
    root = file["VTKHDF"]
    is_image = "WholeExtent" in root.attrs
    entries: dict[str, float] = {"Values": time} | ({} if is_image else _STILL_MESH)
    for field in _fields(file):
        group, name = field.name.split("/")[2:]
        entries[f"{group}Offsets/{name}"] = step * field.chunks[0] if field.chunks else 0
        if step < 2:
            if name in root.require_group(group):
                del root[group][name]
            if is_image and step == 0:
                # VTK takes the image of a lone step to have no axis for the steps.
                view = h5py.VirtualLayout(field.shape[1:], field.dtype)
                view[...] = h5py.VirtualSource(".", field.name, field.shape, field.dtype)[0]
                root[group].create_virtual_dataset(name, view)
            else:
                root[group][name] = field

    steps = root.require_group("Steps")
    for name, value in entries.items():
        if name not in steps:
            steps.create_dataset(name, (0,), type(value), chunks=(256,), maxshape=(None,))
        steps[name].resize((step + 1,))
        steps[name][step] = value
    steps.attrs.modify("NSteps", step + 1)
