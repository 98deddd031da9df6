"""Sample Functions and meshes into plain arrays, on the nodes and cells that a rank owns."""

import functools
import itertools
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
from ..meshes.cells import bounds, cells_of
from ..meshes.requirements import check_dimension, check_mesh, coordinate_element, owned_values
from ..meshes.spaces import dofs_at_nodes, new_function, space_on, up_to_date
from ..meshes.tessellation import basis_at
from ..results.output import frame_of


class CellNames(NamedTuple):
    """What the two formats call a kind of cell: XDMF's `TopologyType`, and VTK's number."""

    xdmf: str
    vtk: int


_CELL_TYPES = {
    ("triangle", 3): CellNames("Triangle", 5),
    ("triangle", 6): CellNames("Triangle_6", 22),
    ("quadrilateral", 4): CellNames("Quadrilateral", 9),
    ("quadrilateral", 9): CellNames("Quadrilateral_9", 28),
    ("tetrahedron", 4): CellNames("Tetrahedron", 10),
    ("tetrahedron", 10): CellNames("Tetrahedron_10", 24),
    ("hexahedron", 8): CellNames("Hexahedron", 12),
    ("hexahedron", 27): CellNames("Hexahedron_27", 29),
}
"""The cells that can be exported, by their shape and their number of nodes."""


class SampledField(NamedTuple):
    """A field as the formats store it.

    Attributes:
        name: The field's name.
        centre: "Node" or "Cell", for where the values lie.
        values: This rank's values in float64. They are `[node or cell]` for a scalar, and
            `[node or cell, component]` with 3 components for a vector and 9 for a tensor.
    """

    name: str
    centre: str
    values: NDArray


def mesh_of(u: fem.Function) -> dolfinx.mesh.Mesh:
    """Return a Function's mesh, after checking that the Function can be exported or drawn.

    That needs a real Lagrange Function of scalars, vectors or tensors, or a Raviart-Thomas flux.
    """
    owned_values(u, "u")  # Refuses what is no real Function.
    V = u.function_space
    element = u.ufl_element()
    check_mesh(V.mesh)
    has_known_shape = V.value_shape in ((), (2,), (3,), (2, 2), (3, 3))
    is_composite = V.component() or element.is_mixed or element.is_symmetric
    if not has_known_shape or is_composite or element.family_name not in ("P", "RT"):
        raise ValueError(
            f"'{u.name}' must be a scalar or vector Lagrange Function, or a Lagrange tensor made "
            f"without symmetry=, not {element}: interpolate it into such a space"
        )
    return V.mesh


def cell_type(mesh: dolfinx.mesh.Mesh) -> CellNames:
    """Return the formats' names for a mesh's cells, or raise an error if they have none."""
    shape = mesh.topology.cell_name()
    node_count = mesh.geometry.cmaps[0].dim
    if (shape, node_count) not in _CELL_TYPES:
        raise ValueError(
            f"a {shape} of {node_count} nodes cannot be exported: the mesh's geometry must have "
            "Lagrange elements of degree 1 or 2"
        )
    return _CELL_TYPES[shape, node_count]


def image_box(mesh: dolfinx.mesh.Mesh) -> Box:
    """Return the box that an image spans on a mesh. The call is collective.

    That is the mesh's bounding box. For the mesh of a result it is the box of the problem that was
    solved, of which the mesh may cover only a window.
    """
    return frame_of(mesh) or bounds(mesh)


def medium_on(mesh: dolfinx.mesh.Mesh, A: ArrayLike) -> Image:
    """Turn the argument `A` of an export or a picture into an image on `image_box`. Collective."""
    image = shared_image(package_comm(mesh.comm), A, image_box(mesh))
    check_dimension(mesh, image.ndim)
    return image


def sample_medium(mesh: dolfinx.mesh.Mesh, A: ArrayLike | None) -> list[SampledField]:
    """Return the field "A" of A's mean over each cell, or no field if A is None. Collective."""
    check_same_on_ranks(package_comm(mesh.comm), A=A is None)
    if A is None:
        return []
    view = cells_of(mesh, frame_of(mesh))
    image = medium_on(mesh, A)
    value_shape = np.shape(A)[image.ndim :]
    means = np.empty((view.owned, *value_shape))
    for component in np.ndindex(value_shape):
        means[:, *component] = view.project(image.entry(component), 0)[: view.owned, 0]
    return [SampledField("A", "Cell", _padded_to_3d(means))]


def sample_fields(
    mesh: dolfinx.mesh.Mesh, functions: list[fem.Function], reserved: Iterable[str], banned: str
) -> list[SampledField]:
    """Sample Functions, and give the fields distinct names that a format can hold. Collective.

    Args:
        mesh: The mesh that all the Functions must be on.
        functions: The Functions.
        reserved: The names that other fields of the export have.
        banned: The characters to replace by "_" in a name, besides those that are not printable.
    """
    comm = package_comm(mesh.comm)
    with raise_collectively(comm):
        cell_type(mesh)
        for u in functions:
            if mesh_of(u)._cpp_object is not mesh._cpp_object:
                message = f"'{u.name}' is on another mesh: write each mesh to a file of its own"
                raise ValueError(message)
    check_same_on_ranks(comm, **{"the number of fields": len(functions)})

    taken = set(reserved)
    fields = []
    for u in functions:
        base = "".join(c if c.isprintable() and c not in banned else "_" for c in u.name) or "f"
        candidates = itertools.chain([base], (f"{base}_{k}" for k in itertools.count(2)))
        name = next(name for name in candidates if name not in taken)
        taken.add(name)
        fields.append(sample(u)._replace(name=name))
    return fields


def sample(u: fem.Function, at_cells: bool = False) -> SampledField:
    """Sample u at the nodes of its mesh. The call is collective.

    If u is discontinuous or a flux, or if `at_cells` is true, sample it at the cells' midpoints.
    """
    if u.ufl_element().family_name == "RT":
        u = _piecewise_constant(u)
    V = u.function_space
    mesh = V.mesh
    element = V.element.basix_element
    values = up_to_date(u).reshape(-1, V.dofmap.bs)
    if at_cells or element.discontinuous:
        centre = "Cell"
        midpoint = basix.geometry(mesh.basix_cell()).mean(0, keepdims=True)
        basis = basis_at(element, midpoint)[0]
        dofs = V.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
        if len(basis) > 1:
            sampled = np.einsum("d,cdv->cv", basis, values.take(dofs, 0))
        elif np.array_equal(dofs[:, 0], np.arange(len(dofs))):
            sampled = values[: len(dofs)]  # A copy of a flux would raise the peak of memory.
        else:
            sampled = values.take(dofs[:, 0], 0)
    else:
        centre = "Node"
        sampled = _at_nodes(V, values)[: mesh.geometry.index_map().size_local]
    return SampledField(u.name, centre, _padded_to_3d(sampled.reshape(-1, *V.value_shape)))


def _at_nodes(V: fem.FunctionSpace, values: NDArray) -> NDArray:
    """Turn a continuous Function's `values[dof, component]` into `[geometry node, component]`."""
    geometry = V.mesh.geometry
    if geometry.cmaps[0].degree == 1:
        return values.take(dofs_at_nodes(V), 0)
    reference_nodes = coordinate_element(V.mesh).sub_elements[0].basix_element.points
    basis = basis_at(V.element.basix_element, reference_nodes)
    at_nodes = np.empty((len(geometry.x), values.shape[1]))
    at_nodes[geometry.dofmaps[0]] = basis @ values[V.dofmap.list]
    return at_nodes


def _padded_to_3d(values: NDArray) -> NDArray:
    """Give vectors the 3 components and tensors the 9 that ParaView expects, in float64."""
    values = values.astype(np.float64, copy=False)
    if values.shape[1:] in ((), (3,)):
        return values
    padded = np.pad(values, [(0, 0), *[(0, 3 - n) for n in values.shape[1:]]])
    return padded.reshape(len(values), 3 ** (values.ndim - 1))


def _piecewise_constant(flux: fem.Function) -> fem.Function:
    """Interpolate a Raviart-Thomas flux at the cells' midpoints. The call is collective."""
    with_ghosts = new_function(flux.function_space, flux.name)
    with_ghosts.x.array[:] = up_to_date(flux)
    result = new_function(space_on(flux.function_space.mesh, "DG", 0, flux.ufl_shape), flux.name)
    result.interpolate(with_ghosts)
    return result


def mesh_arrays(mesh: dolfinx.mesh.Mesh) -> tuple[NDArray, NDArray]:
    """Return the nodes and the cells that this rank owns.

    Returns:
        The coordinates `[node, xyz]`, and the global numbers `[cell, node]` in VTK's order.
    """
    node_map = mesh.geometry.index_map()
    dim = mesh.topology.dim
    dtype = np.int32 if node_map.size_global < 2**31 else np.int64
    numbers = np.concatenate([np.arange(*node_map.local_range), node_map.ghosts], dtype=dtype)
    dofmap = mesh.geometry.dofmaps[0]
    owned_cells = dofmap[: mesh.topology.index_map(dim).size_local]
    # DOLFINx 0.11 hands out a copy of its dofmap. A second copy would raise the peak of memory.
    cells = owned_cells.astype(dtype, copy=not dofmap.flags.owndata)
    vtk_order = np.argsort(cell_perm_vtk(mesh.topology.cell_type, dofmap.shape[1]))
    threads.map_rows(functools.partial(_renumber, numbers, vtk_order), cells)
    return np.ascontiguousarray(mesh.geometry.x[: node_map.size_local, :dim], np.float64), cells


@jit
def _renumber(numbers: NDArray, order: NDArray, cells: NDArray) -> None:
    """Compute `cells[:] = numbers[cells[:, order]]` without a temporary array of that size."""
    nodes = np.empty(len(order), np.uint32)
    for cell in range(len(cells)):
        for k in range(len(order)):
            nodes[k] = cells[cell, np.uint32(order[k])]
        for k in range(len(order)):
            cells[cell, k] = numbers[nodes[k]]
