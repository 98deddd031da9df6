"""XDMF with one grid that carries all fields, which ParaView and meshio both read.

DOLFINx's own writer makes a grid for each field.
"""

import contextlib
import copy
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py

from ...formats import xdmf_files
from ...formats.files import check_ours, staged, write_hdf5
from ...runtime.parallel import package_comm, raise_collectively
from .fields import Attribute, cell_type, mesh_arrays
from .ordering import Ordering, as_stored, check_medium

__all__ = ["BANNED", "Series", "write"]

BANNED = ""
"""What a field's name cannot hold."""

_KINDS = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}
_HEAD = "<?xml version='1.0' encoding='utf-8'?>\n<Xdmf Version=\"3.0\">\n  <Domain>\n"
_TAIL = "  </Domain>\n</Xdmf>\n"
_SERIES_HEAD = _HEAD + '    <Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
_SERIES_TAIL = "    </Grid>\n" + _TAIL


def write(path: Path, mesh: dolfinx.mesh.Mesh, fields: list[Attribute]) -> None:
    """Write fields to `path` and an .h5 file beside it. Collective."""
    comm = package_comm(mesh.comm)
    heavy = _heavy_path(comm, path)
    with _replacing(comm, path, [heavy]) as (data, xml):
        items = _store(comm, data, heavy.name, fields, mesh)
        _write_text(comm, xml, _HEAD + _text(_lone_grid(items), 2) + _TAIL)


class Series:
    """Steps in numbered .h5 files, beside one with the mesh and the medium. Collective."""

    def __init__(self, path: Path, mesh: dolfinx.mesh.Mesh) -> None:
        self._path = path
        self._mesh = mesh
        self._comm = package_comm(mesh.comm)
        self._ordering = Ordering(self._comm, {})
        self._constant: list[ET.Element] = []
        self._steps: list[str] = []
        self._size = len(_SERIES_HEAD + _SERIES_TAIL)

    def start(self, time: float, fields: list[Attribute], medium: list[Attribute]) -> None:
        """Replace what is at the path by a series of one step."""
        comm = self._comm
        path = self._path
        files = [_heavy_path(comm, path, ".00000"), _heavy_path(comm, path)]
        with _replacing(comm, path, files) as (data, constant, xml):
            self._constant = _store(comm, constant, files[1].name, medium, self._mesh)
            step = self._step(time, _store(comm, data, files[0].name, fields))
            _write_text(comm, xml, _SERIES_HEAD + step + _SERIES_TAIL)
        self._record(step)

    def resume(self, medium: list[Attribute]) -> tuple[float, list[str]]:
        """Take up the series at the path. Return its last time, and its constant fields' names."""
        comm = self._comm
        with contextlib.ExitStack() as stack:
            with raise_collectively(comm):
                grids = _steps_in(self._path)
                time = float(grids[-1][-1].attrib["Value"])
                heavy, _ = _source(grids[-1][0])
                self._constant = [item for item in grids[-1][:-1] if _source(item)[0] == heavy]
                file = stack.enter_context(h5py.File(self._path.with_name(heavy), locking=False))
                check_ours(file)
                points, cells, *others = (file[_source(item)[1]] for item in self._constant)
            names = [item.attrib["Name"] for item in self._constant[2:]]
            self._ordering = as_stored(self._mesh, points, cells)
            check_medium(comm, self._ordering(medium), dict(zip(names, others, strict=True)))
        for grid in grids:
            self._record(_text(grid, 3))
        self._rewrite()
        with raise_collectively(comm):
            if comm.rank == 0:
                xdmf_files.remove(xdmf_files.orphans(self._path))
        return time, names

    def add(self, time: float, fields: list[Attribute]) -> None:
        """Append a step."""
        comm = self._comm
        path = self._path
        if not comm.bcast(comm.rank == 0 and path.is_file() and path.stat().st_size == self._size):
            self._rewrite()
        heavy = _heavy_path(comm, path, f".{len(self._steps):05}", replacing=False)
        with staged(comm, heavy) as (data,):
            step = self._step(time, _store(comm, data, heavy.name, self._ordering(fields)))
        with raise_collectively(comm):
            if comm.rank == 0:
                self._append(step, heavy)
        self._record(step)

    def _step(self, time: float, items: list[ET.Element]) -> str:
        return _text(_grid([*self._constant, *items, ET.Element("Time", Value=repr(time))]), 3)

    def _record(self, step: str) -> None:
        self._steps.append(step)
        self._size += len(step.encode())

    def _rewrite(self) -> None:
        with staged(self._comm, self._path) as (xml,):
            _write_text(self._comm, xml, "".join([_SERIES_HEAD, *self._steps, _SERIES_TAIL]))

    def _append(self, step: str, data: Path) -> None:
        """Write a step over the file's closing tags, and put those back if that fails."""
        tail = _SERIES_TAIL.encode()
        try:
            with self._path.open("r+b") as file:
                file.seek(self._size - len(tail))
                file.write(step.encode() + tail)
        except BaseException:
            with self._path.open("r+b") as file:
                file.seek(self._size - len(tail))
                file.write(tail)
                file.truncate()
            data.unlink()
            raise


def _steps_in(path: Path) -> list[ET.Element]:
    """Read the grids of one of our series. Each has the mesh first, and its time last."""
    try:
        grids = ET.parse(path).findall("Domain/Grid[@Name='series']/Grid")
    except ET.ParseError as error:
        raise ValueError(f"it is damaged ({error})") from None
    if not grids or any(len(grid) < 3 or grid[-1].tag != "Time" for grid in grids):
        raise ValueError("it is no TimeSeries")
    return grids


def _source(item: ET.Element) -> tuple[str, str]:
    """Name the file and the data set that an element points to."""
    file, _, inside = item.findtext("DataItem", "").strip().rpartition(":")
    return file, inside


def _heavy_path(comm: MPI.Comm, path: Path, step: str = "", replacing: bool = True) -> Path:
    return comm.bcast(None if comm.rank else xdmf_files.free_name(path, step, replacing))


@contextlib.contextmanager
def _replacing(comm: MPI.Comm, path: Path, heavy: list[Path]) -> Iterator[list[Path]]:
    """Stage heavy files and then the XML. At every moment `path` is the old export or the new."""
    stale: set[Path] = set()
    with staged(comm, *heavy, path) as partial:
        yield partial
        with raise_collectively(comm):
            if comm.rank == 0:
                stale = xdmf_files.owned_by(path) - set(heavy)
                stale |= xdmf_files.bridge(
                    path, partial[-1], dict(zip(heavy, partial, strict=False))
                )
    with raise_collectively(comm):
        xdmf_files.remove(stale)


def _store(
    comm: MPI.Comm,
    path: Path,
    known_as: str,
    fields: list[Attribute],
    mesh: dolfinx.mesh.Mesh | None = None,
) -> list[ET.Element]:
    """Write the heavy data, and return the elements of a grid that point to it."""
    arrays = {}
    elements = []
    if mesh is not None:
        arrays = mesh_arrays(mesh)
        kind = cell_type(mesh).xdmf
        count = mesh.topology.index_map(mesh.topology.dim).size_global
        elements.append(ET.Element("Geometry", GeometryType="XYZ"[: mesh.topology.dim]))
        elements.append(ET.Element("Topology", TopologyType=kind, NumberOfElements=str(count)))
    for k, (name, centre, values) in enumerate(fields):
        arrays[f"field{k}"] = values
        kind = _KINDS[values.shape[1:]]
        elements.append(ET.Element("Attribute", Name=name, AttributeType=kind, Center=centre))
    for element, name, shape in zip(elements, arrays, write_hdf5(comm, path, arrays), strict=True):
        item = ET.SubElement(
            element, "DataItem", Dimensions=" ".join(map(str, shape)), Format="HDF"
        )
        item.set("DataType", "Int" if name == "topology" else "Float")
        item.set("Precision", str(arrays[name].itemsize))
        item.text = f"{known_as}:/{name}"
    return elements


def _grid(items: list[ET.Element]) -> ET.Element:
    grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
    grid.extend(items)
    return grid


def _lone_grid(items: list[ET.Element]) -> ET.Element:
    """Make a grid that has a time for PyVista, which needs one, and none for meshio, which fails.

    PyVista's reader follows the reference to a copy with a time. meshio takes only the text of the
    element that holds the copy, as a list of named regions.
    """
    holder = ET.Element("Information", Name="timed", Value="for PyVista")
    holder.text = "<regions/>"
    holder.append(_grid([*copy.deepcopy(items), ET.Element("Time", Value="0")]))
    grid = _grid([*items, holder])
    grid.set("Reference", "/Xdmf/Domain/Grid/Information/Grid")
    return grid


def _text(grid: ET.Element, level: int) -> str:
    ET.indent(grid, level=level)
    return "  " * level + ET.tostring(grid, "unicode").rstrip() + "\n"


def _write_text(comm: MPI.Comm, path: Path, text: str) -> None:
    with raise_collectively(comm):
        if comm.rank == 0:
            path.write_bytes(text.encode())
