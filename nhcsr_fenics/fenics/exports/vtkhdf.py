"""Write VTKHDF: a regular grid as ImageData, which needs no points or cells, and any other mesh as
an UnstructuredGrid.

A series is one file. It keeps its fields in the group `/series`, with the steps along their first
axis and one chunk for each step. The group `/VTKHDF`, which readers look at, links to those fields,
and its attribute `Steps/NSteps` counts the steps that are complete.
"""

import contextlib
import math
import shutil
import uuid
from pathlib import Path
from typing import Any

import dolfinx
import h5py
import numpy as np

from ...formats import files, vtk_image
from ...formats.draft import Draft
from ...formats.files import SharedArray, on_rank_zero
from ...grid.box import Box
from ...runtime.parallel import package_comm, raise_collectively
from ..meshes.cells import locate
from .fields import SampledField, cell_type, mesh_arrays
from .ordering import Ordering, array_order, check_medium, stored_order

_GROUPS = {"Node": "PointData", "Cell": "CellData"}
_MAX_CHUNK_BYTES = 2**32 - 1
_MESH_OFFSETS = ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets")
_SAME_MESH = {"NumberOfParts": 1} | dict.fromkeys(_MESH_OFFSETS, 0)
"""The entries by which a step of an unstructured series reuses the mesh of the first step."""


class VtkhdfWriter:
    """Writes one VTKHDF export, which is either a single state or a series.

    The methods are those of `XdmfWriter`. All but `is_unchanged` are collective.
    """

    BANNED_IN_NAMES = "/."
    """The printable characters that a field's name cannot hold."""

    def __init__(self, path: Path, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        self.comm = package_comm(mesh.comm)
        self._path = path
        self._series_id: str | None = None  # An attribute of the file, which old series lack.
        self._step_count = 0
        self._ordering = Ordering(self.comm, {})
        self._box: Box | None = None  # The regular grid, if the mesh is stored as an image.
        if mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
            with contextlib.suppress(ValueError):  # The cells are no equal rectangles or boxes.
                view = locate(mesh)
                self._box = view.box
        if self._box:
            self._ordering = array_order(view)

    def write(self, fields: list[SampledField]) -> None:
        """Replace what is at the path by the mesh and some fields."""
        arrays = self._mesh_arrays() | self._field_arrays("VTKHDF", fields)
        groups = {"VTKHDF": self._grid_attributes() | {"Version": (1, 0)}}
        with files.staged(self.comm, self._path) as (temporary,):
            files.write_hdf5(self.comm, temporary, arrays, groups)

    def start(self, time: float, fields: list[SampledField], medium: list[SampledField]) -> None:
        """Replace what is at the path by a series of one step.

        Args:
            time: The time of the step.
            fields: The fields of the step.
            medium: The fields that all steps share.
        """
        self._series_id = uuid.uuid4().hex
        arrays = self._mesh_arrays() | self._field_arrays("series", medium)
        # Time steps came with version 2 of VTKHDF.
        attributes = self._grid_attributes() | {"Version": (2, 0)}
        groups: dict[str, dict] = {"/": {"series_id": self._series_id}, "VTKHDF": attributes}
        with files.staged(self.comm, self._path) as (temporary,):
            files.write_hdf5(self.comm, temporary, arrays, groups)
            self._add_to(temporary, time, fields)
        self._step_count = 1

    def resume(self, medium: list[SampledField]) -> tuple[float, list[str]]:
        """Take over the series at the path, if it has this mesh and this medium.

        Returns:
            The time of its last step, and the names of the fields that all its steps share.
        """
        with contextlib.ExitStack() as stack:
            with raise_collectively(self.comm):
                file = stack.enter_context(files.open_export(self._path))
                if "series" not in file:
                    raise ValueError("it was not written by a TimeSeries")
                self._series_id = file.attrs.get("series_id")
                self._step_count = _complete_steps(file)
                time = float(file["VTKHDF/Steps/Values"][self._step_count - 1])
                constant = [field for field in _series_fields(file) if not field.chunks]
                stored = {field.name.rpartition("/")[2]: field for field in constant}
            self._adopt_mesh(file["VTKHDF"])
            check_medium(self.comm, self._ordering(medium), stored)
        return time, list(stored)

    def is_unchanged(self) -> bool:
        """Tell whether the series on the disk is as this writer left it. Only rank 0 can tell."""
        with files.open_export(self._path) as file:
            is_same_series = file.attrs.get("series_id") == self._series_id
            return is_same_series and _complete_steps(file) == self._step_count

    def add(self, time: float, fields: list[SampledField]) -> None:
        """Append a step."""
        if self._box and self._step_count == 1:
            # The second step of an image must change the links and the count at the same moment.
            # Only a rename can do that, so this one step is added to a copy of the file.
            with files.staged(self.comm, self._path.resolve()) as (copy,):
                on_rank_zero(self.comm, shutil.copy, self._path, copy)
                self._add_to(copy, time, fields)
        else:
            self._add_to(self._path, time, fields)
        self._step_count += 1

    def _add_to(self, path: Path, time: float, fields: list[SampledField]) -> None:
        """Write a step's values beyond the end of a file, and only then change its metadata."""
        arrays = self._field_arrays("series", fields)
        # VTK's reader overruns its memory if the file has more times than NSteps says.
        draft = Draft(path, "VTKHDF/Steps/Values")
        starts = on_rank_zero(self.comm, draft.prepare, lambda file: _add_step(file, time, arrays))
        files.write_in_turn(self.comm, path, arrays, starts)
        on_rank_zero(self.comm, draft.commit)

    def _grid_attributes(self) -> dict[str, Any]:
        """Describe the grid, as the attributes of `/VTKHDF`. They are along x, y and z."""
        if self._box is None:
            return {"Type": np.bytes_("UnstructuredGrid")}
        return vtk_image.attributes(self._box)

    def _mesh_arrays(self) -> dict[str, SharedArray]:
        """List the data sets of the points and cells by their paths. An image has none."""
        if self._box:
            return {}
        comm = self.comm
        points, cells = mesh_arrays(self.mesh)
        cell_ends = cells.shape[1] * (1 + np.arange(len(cells)) + (comm.exscan(len(cells)) or 0))
        counts = comm.allreduce(np.array([[len(points)], [len(cells)], [cells.size]]))
        only_on_rank_0 = slice(1 if comm.rank == 0 else 0)
        parts = {
            "NumberOfPoints": counts[0, only_on_rank_0],
            "NumberOfCells": counts[1, only_on_rank_0],
            "NumberOfConnectivityIds": counts[2, only_on_rank_0],
            "Points": np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
            "Connectivity": cells.ravel().astype(np.int64),
            "Offsets": np.concatenate([np.zeros(1, int)[only_on_rank_0], cell_ends]),
            "Types": np.full(len(cells), cell_type(self.mesh).vtk, np.uint8),
        }
        return {f"/VTKHDF/{key}": SharedArray.from_rows(comm, rows) for key, rows in parts.items()}

    def _field_arrays(self, group: str, fields: list[SampledField]) -> dict[str, SharedArray]:
        """List the data sets of some fields, by their paths in the group "VTKHDF" or "series".

        An image's field is `[z, y, x, component]`, behind an axis for the steps in a series. Any
        other field is `[node or cell, component]`. A scalar has no axis for components.
        """
        step_axis = (1,) if group == "series" else ()
        arrays = {}
        for name, centre, values in self._ordering(fields):
            if self._box:
                counts = np.add(self._box.cells, centre == "Node").tolist()
                array = SharedArray((*step_axis, *counts, *values.shape[1:]), values)
            else:
                array = SharedArray.from_rows(self.comm, values)
            arrays[f"/{group}/{_GROUPS[centre]}/{name}"] = array
        return arrays

    def _adopt_mesh(self, root: h5py.Group) -> None:
        """From now on order the fields as a file does. Refuse a file that is on another mesh."""
        if root.attrs["Type"] != self._grid_attributes()["Type"]:
            raise ValueError("it is on another kind of mesh")
        if self._box is None:
            self._ordering = stored_order(self.mesh, root["Points"], root["Connectivity"])
            return
        dim = np.count_nonzero(root.attrs["WholeExtent"])
        counts = root.attrs["WholeExtent"][1::2]
        low = root.attrs["Origin"]
        high = low + counts * root.attrs["Spacing"]
        stored = Box(*(tuple(xyz[:dim][::-1].tolist()) for xyz in (low, high, counts)))
        if stored.cells != self._box.cells or not stored.covers_same(self._box):
            cells = "x".join(map(str, counts[:dim]))
            raise ValueError(f"it is on another mesh, of {cells} cells in {stored.extent}")


def _complete_steps(file: h5py.File) -> int:
    """Count the complete steps. The data sets may be longer, if a writer has been killed."""
    if "VTKHDF/Steps" not in file:
        return 0
    return int(file["VTKHDF/Steps"].attrs["NSteps"])


def _series_fields(file: h5py.File) -> list[h5py.Dataset]:
    """List the fields of a series. Those that all steps share are the ones without chunks."""
    return [field for group in file["series"].values() for field in group.values()]


def _add_step(file: h5py.File, time: float, arrays: dict[str, SharedArray]) -> list[int]:
    """Add the metadata of the next step, and return the offsets at which its arrays belong."""
    if any(math.prod(shape) * part.itemsize > _MAX_CHUNK_BYTES for shape, part in arrays.values()):
        raise ValueError("a field of over 4 GiB is too large for a .vtkhdf series: use .xdmf")
    step = _complete_steps(file)
    if step == 0:
        for name, array in arrays.items():
            files.reserve(file, name, array, chunks=array.shape, maxshape=(None, *array.shape[1:]))
    _check_same_fields(file, arrays)
    starts = []
    for name, (shape, _) in arrays.items():
        field = file[name]
        field.resize((step + 1) * shape[0], axis=0)
        chunk_corner = (step * shape[0], *[0] * len(shape[1:]))
        starts.append(field.id.get_chunk_info_by_coord(chunk_corner).byte_offset)
    _publish_step(file, step, time)
    return starts


def _check_same_fields(file: h5py.File, arrays: dict[str, SharedArray]) -> None:
    """Refuse a step whose arrays do not fit the chunks of the series."""
    changing = [field for field in _series_fields(file) if field.chunks]
    if any(field.id.get_create_plist().get_nfilters() for field in changing):
        raise ValueError("cannot append to a .vtkhdf series that has been compressed")
    stored = {field.name: field.chunks for field in changing}
    if stored != {name: array.shape for name, array in arrays.items()}:
        names = ", ".join(name.removeprefix("/series/") for name in stored)
        raise ValueError(
            f"each step of a .vtkhdf series must have the fields of the first, which are {names}, "
            "with the same shapes. In .xdmf they may change"
        )


def _publish_step(file: h5py.File, step: int, time: float) -> None:
    """Enter a step under `/VTKHDF`, where readers look for it."""
    root = file["VTKHDF"]
    is_image = "WholeExtent" in root.attrs
    entries: dict[str, float] = {"Values": time}
    if not is_image:
        entries |= _SAME_MESH
    for field in _series_fields(file):
        group, name = field.name.split("/")[2:]
        entries[f"{group}Offsets/{name}"] = step * field.chunks[0] if field.chunks else 0
        links = root.require_group(group)
        if is_image and step == 0:
            # VTK expects no axis for the steps while an image has only one, so show a view without
            # that axis. HDF5 reads the name of a view's source as a pattern, with % as its escape.
            source = h5py.VirtualSource(".", field.name.replace("%", "%%"), field.shape)
            view = h5py.VirtualLayout(field.shape[1:], field.dtype)
            view[...] = source[0]
            links.create_virtual_dataset(name, view)
        elif is_image and step == 1:
            del links[name]
        if name not in links:
            links[name] = field

    steps = root.require_group("Steps")
    steps.attrs.modify("NSteps", step)  # In a new file, this puts the count next to the times.
    for name, value in entries.items():
        if name not in steps:
            steps.create_dataset(name, (0,), type(value), chunks=(256,), maxshape=(None,))
        steps[name].resize((step + 1,))
        steps[name][step] = value
    # The new count makes the step visible, so it must be written after everything else.
    file.flush()
    steps.attrs.modify("NSteps", step + 1)
