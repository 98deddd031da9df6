"""Functions as plain arrays on a rank's own nodes and cells."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import ArrayLike, NDArray

from ...core.intake import shared_image
from ...grid.box import Box
from ...media.image import Image
from ...runtime import threads
from ...runtime.compilation import jit
from ...runtime.parallel import check_same_on_ranks, package_comm, raise_collectively
from ..functions.coefficient import project
from ..meshes.cells import basis_at, bounds, cells_of
from ..meshes.requirements import check_dimension, check_mesh, coordinate_element, owned_values
from ..meshes.spaces import dofs_at_nodes, new_function, space_on, up_to_date
from ..results.output import frame_of

__all__ = [
    "Attribute",
    "cell_type",
    "medium_on",
    "mesh_arrays",
    "mesh_of",
    "sample",
    "sample_fields",
    "sample_medium",
    "spanned_by_image",
]


class CellType(NamedTuple):
    """What the formats call a kind of cell."""

    xdmf: str
    vtk: int


_CELL_TYPES = {
    ("triangle", 3): CellType("Triangle", 5),
    ("triangle", 6): CellType("Triangle_6", 22),
    ("quadrilateral", 4): CellType("Quadrilateral", 9),
    ("quadrilateral", 9): CellType("Quadrilateral_9", 28),
    ("tetrahedron", 4): CellType("Tetrahedron", 10),
    ("tetrahedron", 10): CellType("Tetrahedron_10", 24),
    ("hexahedron", 8): CellType("Hexahedron", 12),
    ("hexahedron", 27): CellType("Hexahedron_27", 29),
}
"""By the cell's shape and its number of nodes."""


class Attribute(NamedTuple):
    name: str
    centre: str
    values: NDArray
    """On this rank's own nodes or cells: `[entity]`, a vector's `[entity, 3]` or a tensor's 9."""


def mesh_of(u: fem.Function) -> dolfinx.mesh.Mesh:
    """Return the mesh of a real Lagrange Function of scalars, vectors or tensors, or of a flux."""
    owned_values(u, "u")
    V = u.function_space
    element = u.ufl_element()
    check_mesh(V.mesh)
    if (
        V.value_shape not in ((), (2,), (3,), (2, 2), (3, 3))
        or V.component()
        or element.is_mixed
        or element.is_symmetric
        or element.family_name not in ("P", "RT")
    ):
        raise ValueError(
            f"'{u.name}' must be a scalar or vector Lagrange Function, or a tensor one without "
            f"symmetry=, not {element}"
        )
    return V.mesh


def cell_type(mesh: dolfinx.mesh.Mesh) -> CellType:
    """Name a mesh's cells as the formats do, or refuse them."""
    shape = mesh.topology.cell_name()
    count = mesh.geometry.cmaps[0].dim
    if (shape, count) not in _CELL_TYPES:
        raise ValueError(
            f"a {shape} of {count} nodes cannot be exported: the mesh's geometry must have "
            "Lagrange elements of degree 1 or 2"
        )
    return _CELL_TYPES[shape, count]


def spanned_by_image(mesh: dolfinx.mesh.Mesh) -> Box:
    """Find the box that an image spans: the problem's for a result, or the mesh's. Collective."""
    return frame_of(mesh) or bounds(mesh)


def medium_on(mesh: dolfinx.mesh.Mesh, A: ArrayLike) -> Image:
    """Turn the `A=` of an export or a picture into the image that spans a mesh. Collective."""
    image = shared_image(package_comm(mesh.comm), A, spanned_by_image(mesh))
    check_dimension(mesh, image.ndim)
    return image


def sample_medium(mesh: dolfinx.mesh.Mesh, A: ArrayLike | None) -> list[Attribute]:
    """Average A over the cells, if there is an A. Collective."""
    check_same_on_ranks(package_comm(mesh.comm), A=A is None)
    if A is None:
        return []
    cells = cells_of(mesh, frame_of(mesh))
    image = medium_on(mesh, A)
    shape = np.shape(A)[image.ndim :]
    means = np.empty((cells.owned, *shape))
    for component in np.ndindex(shape):
        means[:, *component] = project(cells, image.entry(component), 0)[: cells.owned, 0]
    return [Attribute("A", "Cell", _in_space(means))]


def sample_fields(
    mesh: dolfinx.mesh.Mesh, functions: list[fem.Function], reserved: Iterable[str], banned: str
) -> list[Attribute]:
    """Sample the Functions, under names that differ. Collective.

    Args:
        reserved: Names that other fields have.
        banned: Characters that a name cannot hold.
    """
    comm = package_comm(mesh.comm)
    with raise_collectively(comm):
        cell_type(mesh)
        for function in functions:
            if mesh_of(function)._cpp_object is not mesh._cpp_object:
                raise ValueError(
                    f"'{function.name}' is on another mesh: write each mesh to a file of its own"
                )
    check_same_on_ranks(comm, **{"the number of fields": len(functions)})

    taken = set(reserved)
    fields = []
    for field in map(sample, functions):
        base = "".join(c if c.isprintable() and c not in banned else "_" for c in field.name) or "f"
        name = base
        count = 1
        while name in taken:
            count += 1
            name = f"{base}_{count}"
        taken.add(name)
        fields.append(field._replace(name=name))
    return fields


def sample(u: fem.Function, at_cells: bool = False) -> Attribute:
    """Sample u at the nodes or, if asked or discontinuous, at the cells' midpoints. Collective."""
    if u.ufl_element().family_name == "RT":
        u = _at_midpoints(u)
    V = u.function_space
    mesh = V.mesh
    element = V.element.basix_element
    values = up_to_date(u).reshape(-1, V.dofmap.bs)
    if at_cells or element.discontinuous:
        midpoint = basix.geometry(mesh.basix_cell()).mean(0, keepdims=True)
        basis = basis_at(element, midpoint)[0]
        dofs = V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
        centre = "Cell"
        if len(basis) > 1:
            sampled = np.einsum("d,cdv->cv", basis, values.take(dofs, 0))
        elif np.array_equal(dofs[:, 0], np.arange(len(dofs))):
            sampled = values[: len(dofs)]  # A copy of a flux would set the peak of memory.
        else:
            sampled = values.take(dofs[:, 0], 0)
    else:
        centre = "Node"
        sampled = _at_nodes(V, values)[: mesh.geometry.index_map().size_local]
    return Attribute(u.name, centre, _in_space(sampled.reshape(-1, *V.value_shape)))


def _at_nodes(V: fem.FunctionSpace, values: NDArray) -> NDArray:
    """Evaluate a continuous `values[dof, component]` at the nodes of the mesh's geometry."""
    mesh = V.mesh
    if mesh.geometry.cmaps[0].degree == 1:
        return values.take(dofs_at_nodes(V), 0)
    points = coordinate_element(mesh).sub_elements[0].basix_element.points
    found = np.empty((len(mesh.geometry.x), values.shape[1]))
    found[mesh.geometry.dofmaps[0]] = (
        basis_at(V.element.basix_element, points) @ values[V.dofmap.list]
    )
    return found


def _in_space(values: NDArray) -> NDArray:
    """Give vectors the 3 components and tensors the 9 that ParaView takes, in float64."""
    values = values.astype(np.float64, copy=False)
    if values.shape[1:] in ((), (3,)):
        return values
    padded = np.pad(values, [(0, 0), *[(0, 3 - n) for n in values.shape[1:]]])
    return padded.reshape(len(values), 3 ** (values.ndim - 1))


def _at_midpoints(q: fem.Function) -> fem.Function:
    current = new_function(q.function_space, q.name)
    current.x.array[:] = up_to_date(q)
    values = new_function(space_on(q.function_space.mesh, "DG", 0, q.ufl_shape), q.name)
    values.interpolate(current)
    return values


def mesh_arrays(mesh: dolfinx.mesh.Mesh) -> dict[str, NDArray]:
    """Return the owned nodes `[node, xyz]`, and the owned cells as global nodes in VTK's order."""
    node_map = mesh.geometry.index_map()
    dim = mesh.topology.dim
    dtype = np.int32 if node_map.size_global < 2**31 else np.int64
    numbers = np.concatenate([np.arange(*node_map.local_range), node_map.ghosts], dtype=dtype)
    cells = mesh.geometry.dofmaps[0]
    # DOLFINx 0.11 hands out a copy, and a second one would set the peak of memory.
    topology = cells[: mesh.topology.index_map(dim).size_local].astype(
        dtype, copy=not cells.flags.owndata
    )
    order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, cells.shape[1]))
    threads.map_rows(functools.partial(_renumber, numbers, order), topology)
    geometry = np.ascontiguousarray(mesh.geometry.x[: node_map.size_local, :dim], np.float64)
    return {"geometry": geometry, "topology": topology}


@jit
def _renumber(numbers: NDArray, order: NDArray, cells: NDArray) -> None:
    nodes = np.empty(len(order), np.uint32)
    for cell in range(len(cells)):
        for k in range(len(order)):
            nodes[k] = cells[cell, np.uint32(order[k])]
        for k in range(len(order)):
            cells[cell, k] = numbers[nodes[k]]
