"""Functions as plain arrays on a rank's own nodes and cells."""

from collections.abc import Iterable
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from ..adapter.cells import basis_at, bounds, cells_of
from ..adapter.coefficient import project
from ..adapter.output import frame_of
from ..adapter.requirements import check_dimension, check_mesh, owned_values
from ..adapter.spaces import new_function, space_on, up_to_date
from ..grid.parallel import agree, own_comm, shared_image, together
from ..image import Image

__all__ = [
    "Attribute",
    "medium_on",
    "mesh_arrays",
    "mesh_of",
    "sample",
    "sample_fields",
    "sample_medium",
]


class Attribute(NamedTuple):
    name: str
    centre: str
    values: NDArray
    """On this rank's own nodes or cells: `[entity]`, or `[entity, 3]` for a vector."""


def mesh_of(u: fem.Function) -> dolfinx.mesh.Mesh:
    """Return the mesh of a real, scalar or vector Lagrange Function, or of a flux."""
    owned_values(u, "u")
    V = u.function_space
    element = u.ufl_element()
    check_mesh(V.mesh)
    if (
        V.value_shape not in ((), (2,), (3,))
        or V.component()
        or element.is_mixed
        or element.family_name not in ("P", "RT")
    ):
        raise ValueError(f"'{u.name}' must be a scalar or vector Lagrange Function, not {element}")
    return V.mesh


def medium_on(mesh: dolfinx.mesh.Mesh, A: ArrayLike) -> Image:
    """Turn the `A=` of an export or a picture into the image that spans a mesh. Collective."""
    image = shared_image(own_comm(mesh.comm), A, frame_of(mesh) or bounds(mesh))
    check_dimension(mesh, image.ndim)
    return image


def sample_medium(mesh: dolfinx.mesh.Mesh, A: ArrayLike | None) -> list[Attribute]:
    """Average A over the cells, if there is an A. Collective."""
    agree(own_comm(mesh.comm), A=A is None)
    if A is None:
        return []
    cells = cells_of(mesh, frame_of(mesh))
    means = project(cells, medium_on(mesh, A), 0)
    return [Attribute("A", "Cell", means[: cells.owned, 0])]


def sample_fields(
    mesh: dolfinx.mesh.Mesh, functions: list[fem.Function], reserved: Iterable[str], banned: str
) -> list[Attribute]:
    """Sample the Functions, under names that differ. Collective.

    Args:
        reserved: Names that other fields have.
        banned: Characters that a name cannot hold.
    """
    comm = own_comm(mesh.comm)
    with together(comm):
        for function in functions:
            if mesh_of(function)._cpp_object is not mesh._cpp_object:
                raise ValueError(
                    f"'{function.name}' is on another mesh: write each mesh to a file of its own"
                )
    agree(comm, **{"the number of fields": len(functions)})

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
        sampled = np.einsum("d,cdv->cv", basis, values[dofs])
    else:
        # A Lagrange element's first dofs are those at the cell's vertices.
        nodes = mesh.geometry.dofmaps[0]
        dofs = np.empty(len(mesh.geometry.x), np.int32)
        dofs[nodes] = V.dofmap.list[:, : nodes.shape[1]]
        centre = "Node"
        sampled = values[dofs[: mesh.geometry.index_map().size_local]]
    # ParaView takes only three components for a vector.
    sampled = sampled[:, 0] if V.dofmap.bs == 1 else np.pad(sampled, [(0, 0), (0, 3 - V.dofmap.bs)])
    return Attribute(u.name, centre, sampled.astype(np.float64, copy=False))


def _at_midpoints(q: fem.Function) -> fem.Function:
    current = new_function(q.function_space, q.name)
    current.x.array[:] = up_to_date(q)
    values = new_function(space_on(q.function_space.mesh, "DG", 0, q.ufl_shape), q.name)
    values.interpolate(current)
    return values


def mesh_arrays(mesh: dolfinx.mesh.Mesh) -> dict[str, NDArray]:
    """Return the owned nodes `[node, xyz]`, and the owned cells as global nodes around each."""
    node_map = mesh.geometry.index_map()
    dim = mesh.topology.dim
    numbers = np.concatenate([np.arange(*node_map.local_range), node_map.ghosts])
    cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    around = cells if cells.shape[1] == dim + 1 else cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]]
    return {
        "geometry": mesh.geometry.x[: node_map.size_local, :dim].astype(np.float64),
        "topology": numbers[around],
    }
