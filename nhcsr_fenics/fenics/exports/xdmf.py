"""Write XDMF with one grid that carries all fields, which both ParaView and meshio can read.

DOLFINx's own writer makes a grid for each field.
"""

import contextlib
import copy
import uuid
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

import dolfinx

from ...formats import xdmf_files
from ...formats.files import SharedArray, on_rank_zero, open_export, remove, staged, write_hdf5
from ...runtime.parallel import package_comm, raise_collectively
from .fields import SampledField, cell_type, mesh_arrays
from .ordering import Ordering, check_medium, stored_order

_ATTRIBUTE_TYPES = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}
"""XDMF's name for a field, by the shape of its value at one point."""
_HEAD = "<?xml version='1.0' encoding='utf-8'?>\n<Xdmf Version=\"3.0\">\n  <Domain>\n"
_TAIL = "  </Domain>\n</Xdmf>\n"
_SERIES_HEAD = _HEAD + '    <Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
_SERIES_TAIL = "    </Grid>\n" + _TAIL


class XdmfWriter:
    """Writes one XDMF export, which is either a single state or a series.

    A series keeps the mesh and the medium in one .h5 file, the *mesh file*, and each step in a
    numbered one. Each step is a grid in the XML, which lists the geometry, the topology, the
    medium, the step's fields and the time, in that order. All methods but `is_unchanged` are
    collective.
    """

    BANNED_IN_NAMES = ""
    """The printable characters that a field's name cannot hold."""

    def __init__(self, path: Path, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = mesh
        self.comm = package_comm(mesh.comm)
        self._path = path
        self._ordering = Ordering(self.comm, {})
        self._series_id: str | None = None  # An attribute of the mesh file, which old series lack.
        self._constant_items: list[ET.Element] = []  # The elements that point to the mesh file.
        self._step_count = 0
        self._xml_size = 0  # In bytes, as this writer left the file.

    def write(self, fields: list[SampledField]) -> None:
        """Replace what is at the path by the mesh and some fields."""
        heavy_file = on_rank_zero(self.comm, xdmf_files.free_name, self._path)
        with self._replacing(heavy_file) as (data, xml):
            items = self._store(data, heavy_file, fields, with_mesh=True)
            self._write_xml(xml, _HEAD + _as_text(_timeless_grid(items), 2) + _TAIL)

    def start(self, time: float, fields: list[SampledField], medium: list[SampledField]) -> None:
        """Replace what is at the path by a series of one step.

        Args:
            time: The time of the step.
            fields: The fields of the step.
            medium: The fields that all steps share.
        """
        self._series_id = uuid.uuid4().hex
        step_file = on_rank_zero(self.comm, xdmf_files.free_name, self._path, ".00000")
        mesh_file = on_rank_zero(self.comm, xdmf_files.free_name, self._path)
        with self._replacing(step_file, mesh_file) as (step_data, mesh_data, xml):
            self._constant_items = self._store(mesh_data, mesh_file, medium, with_mesh=True)
            step = self._step_text(time, self._store(step_data, step_file, fields))
            self._write_xml(xml, _SERIES_HEAD + step + _SERIES_TAIL)
        self._step_count = 1

    def resume(self, medium: list[SampledField]) -> tuple[float, list[str]]:
        """Take over the series at the path, if it has this mesh and this medium.

        Returns:
            The time of its last step, and the names of the fields that all its steps share.
        """
        with contextlib.ExitStack() as stack:
            with raise_collectively(self.comm):
                grids = _read_steps(self._path)
                *items, time_element = grids[-1]
                time = float(time_element.attrib["Value"])
                mesh_file, _ = _source(items[0])
                self._constant_items = [item for item in items if _source(item)[0] == mesh_file]
                file = stack.enter_context(open_export(self._path.with_name(mesh_file)))
                self._series_id = file.attrs.get("series_id")
                points, cells, *stored = (file[_source(item)[1]] for item in self._constant_items)
            names = [item.attrib["Name"] for item in self._constant_items[2:]]
            self._ordering = stored_order(self.mesh, points, cells)
            check_medium(self.comm, self._ordering(medium), dict(zip(names, stored, strict=True)))
        # `add` relies on the exact closing tags, which an editor may have reformatted.
        steps = "".join(_as_text(grid, 3) for grid in grids)
        with staged(self.comm, self._path) as (xml,):
            self._write_xml(xml, _SERIES_HEAD + steps + _SERIES_TAIL)
        self._step_count = len(grids)
        on_rank_zero(self.comm, xdmf_files.remove_orphans, self._path)
        return time, names

    def is_unchanged(self) -> bool:
        """Tell whether the series on the disk is as this writer left it. Only rank 0 can tell."""
        mesh_file, _ = _source(self._constant_items[0])
        with open_export(self._path.with_name(mesh_file)) as file:
            is_same_series = file.attrs.get("series_id") == self._series_id
        return is_same_series and self._path.stat().st_size == self._xml_size

    def add(self, time: float, fields: list[SampledField]) -> None:
        """Append a step. Its .h5 file is complete before one write enters it in the XML."""
        number = f".{self._step_count:05}"
        step_file = on_rank_zero(self.comm, xdmf_files.free_name, self._path, number, False)
        with staged(self.comm, step_file) as (data,):
            step = self._step_text(time, self._store(data, step_file, self._ordering(fields)))
        on_rank_zero(self.comm, self._append_xml, step, step_file)
        self._xml_size += len(step.encode())
        self._step_count += 1

    def _step_text(self, time: float, items: list[ET.Element]) -> str:
        grid = _grid([*self._constant_items, *items, ET.Element("Time", Value=repr(time))])
        return _as_text(grid, 3)

    def _write_xml(self, temporary: Path, text: str) -> None:
        self._xml_size = on_rank_zero(self.comm, temporary.write_bytes, text.encode())

    def _append_xml(self, step: str, step_file: Path) -> None:
        """Write a step over the XML's closing tags. If that fails, take the step out again."""
        tail = _SERIES_TAIL.encode()
        try:
            with self._path.open("r+b") as file:
                file.seek(self._xml_size - len(tail))
                file.write(step.encode() + tail)
        except BaseException:
            with self._path.open("r+b") as file:
                file.seek(self._xml_size - len(tail))
                file.write(tail)
                file.truncate()
            step_file.unlink()
            raise

    @contextlib.contextmanager
    def _replacing(self, *heavy_files: Path) -> Iterator[list[Path]]:
        """Stage .h5 files and then the XML. At any moment the path is the old export or the new."""
        with staged(self.comm, *heavy_files, self._path) as temporaries:
            yield temporaries
            *data, xml = temporaries
            renames = dict(zip(heavy_files, data, strict=True))
            stale = on_rank_zero(self.comm, xdmf_files.release_names, self._path, xml, renames)
        on_rank_zero(self.comm, remove, stale)

    def _store(
        self, temporary: Path, final: Path, fields: list[SampledField], with_mesh: bool = False
    ) -> list[ET.Element]:
        """Write an .h5 file, and return the XML elements that point to it by its final name."""
        parts = {}
        elements = []
        groups = {}
        if with_mesh:
            parts["geometry"], parts["topology"] = mesh_arrays(self.mesh)
            dim = self.mesh.topology.dim
            kind = cell_type(self.mesh).xdmf
            count = self.mesh.topology.index_map(dim).size_global
            elements.append(ET.Element("Geometry", GeometryType="XYZ"[:dim]))
            elements.append(ET.Element("Topology", TopologyType=kind, NumberOfElements=str(count)))
            if self._series_id:
                groups["/"] = {"series_id": self._series_id}
        for k, (name, centre, values) in enumerate(fields):
            parts[f"field{k}"] = values
            kind = _ATTRIBUTE_TYPES[values.shape[1:]]
            elements.append(ET.Element("Attribute", Name=name, AttributeType=kind, Center=centre))
        arrays = {name: SharedArray.from_rows(self.comm, rows) for name, rows in parts.items()}
        write_hdf5(self.comm, temporary, arrays, groups)

        for element, (name, array) in zip(elements, arrays.items(), strict=True):
            dimensions = " ".join(map(str, array.shape))
            item = ET.SubElement(element, "DataItem", Dimensions=dimensions, Format="HDF")
            item.set("DataType", {"i": "Int", "f": "Float"}[array.part.dtype.kind])
            item.set("Precision", str(array.part.itemsize))
            item.text = f"{final.name}:/{name}"
        return elements


def _read_steps(path: Path) -> list[ET.Element]:
    """Read the grids of a series, and refuse a file that `XdmfWriter` cannot have written."""
    try:
        grids = ET.parse(path).findall("Domain/Grid[@Name='series']/Grid")
    except ET.ParseError as error:
        raise ValueError(f"it is damaged ({error})") from None
    if not grids or any(len(grid) < 3 or grid[-1].tag != "Time" for grid in grids):
        raise ValueError("it was not written by a TimeSeries")
    return grids


def _source(element: ET.Element) -> tuple[str, str]:
    """Return the names of the .h5 file and of the data set that an element points to."""
    file, _, data_set = element.findtext("DataItem", "").strip().rpartition(":")
    return file, data_set


def _grid(items: list[ET.Element]) -> ET.Element:
    grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
    grid.extend(items)
    return grid


def _timeless_grid(items: list[ET.Element]) -> ET.Element:
    """Make the grid of a single state. PyVista needs it to have a time, and meshio fails on one.

    So the grid has no time, but refers to a copy of itself that has one. PyVista's reader follows
    that reference. meshio reads only the text of the element around the copy, as a list of regions.
    """
    holder = ET.Element("Information", Name="timed", Value="for PyVista")
    holder.text = "<regions/>"
    holder.append(_grid([*copy.deepcopy(items), ET.Element("Time", Value="0")]))
    grid = _grid([*items, holder])
    grid.set("Reference", "/Xdmf/Domain/Grid/Information/Grid")
    return grid


def _as_text(grid: ET.Element, depth: int) -> str:
    """Return a grid's XML, indented for its depth in the document."""
    ET.indent(grid, level=depth)
    return "  " * depth + ET.tostring(grid, "unicode").rstrip() + "\n"
