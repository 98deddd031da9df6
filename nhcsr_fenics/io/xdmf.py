"""XDMF with one grid that carries all fields, which ParaView and meshio both read.

DOLFINx's own writer makes a grid for each field.
"""

import contextlib
import os
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import checks
from ..grid.parallel import own_comm, together
from . import exports
from .fields import Attribute, mesh_arrays, mesh_of, sample_fields
from .files import staged, write_hdf5

__all__ = ["TimeSeries", "write_xdmf"]

PathLike = str | os.PathLike[str]

_HEAD = "<?xml version='1.0' encoding='utf-8'?>\n<Xdmf Version=\"3.0\">\n  <Domain>\n"
_TAIL = "  </Domain>\n</Xdmf>\n"
_SERIES_HEAD = _HEAD + '    <Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
_SERIES_TAIL = "    </Grid>\n" + _TAIL


def write_xdmf(
    path: PathLike, u: fem.Function, *more_functions: fem.Function, A: ArrayLike | None = None
) -> None:
    """Write Functions on one mesh, and A's cell means, to `path` and an .h5 file beside it.

    Continuous Functions are written at the mesh's nodes, discontinuous ones at the cells'
    midpoints. A name that is taken gets `_2`, `_3` and so on. Missing folders are made. Earlier
    files at `path` are replaced only once the new ones are complete. An .h5 file that this package
    did not write, or that belongs to another export, is never replaced: ours then gets another
    name. Collective.
    """
    mesh = mesh_of(u)
    comm = own_comm(mesh.comm)
    with together(comm):
        path = _xdmf_path(path)
    fields = sample_fields(comm, mesh, [u, *more_functions], A)
    heavy = _heavy_path(comm, path)
    with _replacing(comm, path, [heavy]) as (data, xml):
        items = _store(comm, data, heavy.name, fields, mesh)
        _write_text(comm, xml, _HEAD + _grid(items, 2) + _TAIL)


class TimeSeries:
    """An XDMF file that ParaView plays. It is complete after each `write`, so needs no closing.

    The mesh and A go to an .h5 file beside `path`, and each step to a numbered one.

    Args:
        path: The .xdmf file. An earlier one is replaced at the first `write`.
        A: Shown at every step, as in `write_xdmf`.
    """

    def __init__(self, path: PathLike, *, A: ArrayLike | None = None) -> None:
        self._path = _xdmf_path(path)
        self._A = A
        self._mesh: dolfinx.mesh.Mesh | None = None
        self._constant: list[ET.Element] = []
        self._steps: list[str] = []
        self._time = 0.0
        self._size = 0

    def write(self, t: float, u: fem.Function, *more_functions: fem.Function) -> None:
        """Add the Functions at time t. Times must rise, and the mesh must stay. Collective."""
        mesh = self._mesh or mesh_of(u)
        path = self._path
        first = self._mesh is None
        comm = own_comm(mesh.comm)
        with together(comm):
            time = checks.real_array(t, "t").item()
            if not first and time <= self._time:
                raise ValueError(f"times must rise, but {t} follows {self._time}")
        fields = sample_fields(comm, mesh, [u, *more_functions], self._A)
        count = 1 + len(more_functions)
        files = [_heavy_path(comm, path, f".{len(self._steps):05}", replacing=first)]
        stamp = ET.Element("Time", Value=repr(time))
        if first:
            files.append(_heavy_path(comm, path))
            with _replacing(comm, path, files) as (data, constant, xml):
                self._constant = _store(comm, constant, files[1].name, fields[count:], mesh)
                items = _store(comm, data, files[0].name, fields[:count])
                step = _grid([*self._constant, *items, stamp], 3)
                _write_text(comm, xml, _SERIES_HEAD + step + _SERIES_TAIL)
            self._size = len((_SERIES_HEAD + _SERIES_TAIL).encode())
        else:
            with staged(comm, files[0]) as (data,):
                items = _store(comm, data, files[0].name, fields[:count])
            step = _grid([*self._constant, *items, stamp], 3)
            with together(comm):
                if comm.rank == 0:
                    self._append(step, files[0])
        self._steps.append(step)
        self._size += len(step.encode())
        self._mesh = mesh
        self._time = time

    def _append(self, step: str, data: Path) -> None:
        """Write a step over the file's closing tags, and put those back if that fails."""
        if not self._path.is_file() or self._path.stat().st_size != self._size:
            self._path.write_bytes("".join([_SERIES_HEAD, *self._steps, _SERIES_TAIL]).encode())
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


def _xdmf_path(path: PathLike) -> Path:
    path = Path(path)
    if path.suffix.lower() not in exports.SUFFIXES:
        raise ValueError(f"the output's name must end in .xdmf, not '{path.name}'")
    return path


def _heavy_path(comm: MPI.Comm, path: Path, step: str = "", replacing: bool = True) -> Path:
    return comm.bcast(None if comm.rank else exports.free_name(path, step, replacing))


@contextlib.contextmanager
def _replacing(comm: MPI.Comm, path: Path, heavy: list[Path]) -> Iterator[list[Path]]:
    """Stage heavy files and then the XML. At every moment `path` is the old export or the new."""
    stale: set[Path] = set()
    with staged(comm, *heavy, path) as partial:
        yield partial
        with together(comm):
            if comm.rank == 0:
                stale = exports.owned_by(path) - set(heavy)
                stale |= exports.bridge(path, partial[-1], dict(zip(heavy, partial, strict=False)))
    with together(comm):
        exports.remove(stale)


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
        kind = mesh.topology.cell_name().capitalize()
        count = mesh.topology.index_map(mesh.topology.dim).size_global
        elements.append(ET.Element("Geometry", GeometryType="XYZ"[: mesh.geometry.dim]))
        elements.append(ET.Element("Topology", TopologyType=kind, NumberOfElements=str(count)))
    for k, (name, centre, values) in enumerate(fields):
        arrays[f"field{k}"] = values
        kind = "Scalar" if values.ndim == 1 else "Vector"
        elements.append(ET.Element("Attribute", Name=name, AttributeType=kind, Center=centre))
    for element, name, shape in zip(elements, arrays, write_hdf5(comm, path, arrays), strict=True):
        item = ET.SubElement(
            element, "DataItem", Dimensions=" ".join(map(str, shape)), Format="HDF"
        )
        item.attrib |= {"DataType": "Int" if name == "topology" else "Float", "Precision": "8"}
        item.text = f"{known_as}:/{name}"
    return elements


def _grid(items: list[ET.Element], level: int) -> str:
    grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
    grid.extend(items)
    ET.indent(grid, level=level)
    return "  " * level + ET.tostring(grid, "unicode") + "\n"


def _write_text(comm: MPI.Comm, path: Path, text: str) -> None:
    with together(comm):
        if comm.rank == 0:
            path.write_bytes(text.encode())
