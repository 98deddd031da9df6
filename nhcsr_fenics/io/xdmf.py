"""XDMF with one grid that carries all fields, which ParaView and meshio both read.

DOLFINx's own writer makes a grid for each field.
"""

import itertools
import os
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import dolfinx
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import checks
from ..grid.parallel import own_comm, together
from .fields import Attribute, mesh_arrays, mesh_of, sample_fields
from .files import is_replaceable, staged, write_hdf5

__all__ = ["TimeSeries", "write_xdmf"]

PathLike = str | os.PathLike[str]


def write_xdmf(
    path: PathLike, u: fem.Function, *more_functions: fem.Function, A: ArrayLike | None = None
) -> None:
    """Write Functions on one mesh, and A's cell means, to `path` and an .h5 file beside it.

    Continuous Functions are written at the mesh's nodes, discontinuous ones at the cells'
    midpoints. A name that is taken gets `_2`, `_3` and so on. Missing folders are made. Earlier
    files at `path` are replaced only once the new ones are complete. An .h5 file that this package
    did not write is never replaced: ours then gets another name. Collective.
    """
    mesh = mesh_of(u)
    comm = own_comm(mesh.comm)
    with together(comm):
        path = _xdmf_path(path)
    fields = sample_fields(comm, mesh, [u, *more_functions], A)
    heavy = _heavy_path(comm, path)
    with staged(comm, heavy, path) as partial:
        grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
        grid.extend(_store(comm, partial[0], heavy.name, fields, mesh))
        _write_xml(comm, partial[1], grid)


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
        self._steps: dict[float, ET.Element] = {}

    def write(self, t: float, u: fem.Function, *more_functions: fem.Function) -> None:
        """Add the Functions at time t. Times must rise, and the mesh must stay. Collective."""
        mesh = self._mesh or mesh_of(u)
        path = self._path
        first = self._mesh is None
        comm = own_comm(mesh.comm)
        with together(comm):
            time = checks.real_array(t, "t").item()
            if not first and time <= max(self._steps):
                raise ValueError(f"times must rise, but {t} follows {max(self._steps)}")
        fields = sample_fields(comm, mesh, [u, *more_functions], self._A)
        count = 1 + len(more_functions)
        files = [_heavy_path(comm, path, f".{len(self._steps):05}")]
        files += [_heavy_path(comm, path)] if first else []
        with staged(comm, *files, path) as partial:
            if first:
                self._constant = _store(comm, partial[1], files[1].name, fields[count:], mesh)
            grid = ET.Element("Grid", Name="mesh", GridType="Uniform")
            grid.extend([*self._constant, *_store(comm, partial[0], files[0].name, fields[:count])])
            ET.SubElement(grid, "Time", Value=repr(time))
            series = ET.Element(
                "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
            )
            series.extend([*self._steps.values(), grid])
            _write_xml(comm, partial[-1], series)
        self._mesh = mesh
        self._steps[time] = grid


def _xdmf_path(path: PathLike) -> Path:
    path = Path(path)
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise ValueError(f"the output's name must end in .xdmf, not '{path.name}'")
    return path


def _heavy_path(comm: MPI.Comm, path: Path, step: str = "") -> Path:
    # XDMF puts a colon between the file's name and the data set's, and readers trim blanks.
    stem = path.stem.replace(":", "_").lstrip() + step
    names = (path.with_name(f"{stem}{f'_{k}' * (k > 1)}.h5") for k in itertools.count(1))
    return comm.bcast(None if comm.rank else next(filter(is_replaceable, names)))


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


def _write_xml(comm: MPI.Comm, path: Path, grid: ET.Element) -> None:
    with together(comm):
        if comm.rank == 0:
            root = ET.Element("Xdmf", Version="3.0")
            ET.SubElement(root, "Domain").append(grid)
            ET.indent(root)
            ET.ElementTree(root).write(path, "utf-8", xml_declaration=True)
