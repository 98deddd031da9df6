"""A mesh refined uniformly, with its new nodes on the old one's own geometry, and its tags."""

from typing import Any, NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .any_cells import GeneralView, facet_numbers
from .data import mesh_data
from .spaces import kept
from .tessellation import is_simplex, sub_cells

__all__ = ["Parents", "refined_space"]


class Parents(NamedTuple):
    """Where a refined mesh's cells come from.

    Attributes:
        topology: The coarse mesh's, as its C++ object.
        facets: `[child, facet]`: the parent's facet that it lies on, or -1.
        folded: The number of curved cells whose straight parts overlap.
    """

    topology: Any
    facets: NDArray[np.int64]
    folded: int

    def tags(self, mesh: dolfinx.mesh.Mesh, tags: meshes.MeshTags) -> meshes.MeshTags:
        """Carry the coarse mesh's cell or facet tags over to the refined one. Collective."""
        dim = mesh.topology.dim
        if not isinstance(tags, meshes.MeshTags) or tags.dim < dim - 1:
            raise TypeError("expected the MeshTags of cells or of facets")
        if tags._cpp_object.topology is not self.topology:
            raise ValueError("the tags must be on u_h's mesh")
        owned = self.topology.index_map(dim).size_local
        entities = np.arange(owned)[:, None] if tags.dim == dim else facet_numbers(self.topology)
        index_map = self.topology.index_map(tags.dim)
        table = np.zeros((index_map.size_local + index_map.num_ghosts, 2), tags.values.dtype)
        table[tags.indices] = np.column_stack([np.ones_like(tags.values), tags.values])
        by_parent = np.concatenate(mesh.comm.allgather(table[entities[:owned]]))

        parent, child = np.divmod(mesh.topology.original_cell_index, len(self.facets))
        if tags.dim == dim:
            numbers = np.arange(len(parent), dtype=np.int32)[:, None]
            found = by_parent[parent]
        else:
            numbers = facet_numbers(mesh.topology)
            found = by_parent[parent[:, None], self.facets[child]]
            found[self.facets[child] < 0] = 0
        is_tagged = found[..., 0] != 0
        indices, first = np.unique(numbers[is_tagged], return_index=True)
        carried = meshes.meshtags(mesh, tags.dim, indices, found[is_tagged, 1][first])
        carried.name = tags.name
        return carried


def refined_space(cells: GeneralView, n: int) -> fem.FunctionSpace:
    """Return the space of degree 1 on cells cut into n parts a side. The last one is kept."""

    def make() -> fem.FunctionSpace:
        mesh, parents = _refined(cells, n)
        mesh_data(mesh).parents = parents
        return fem.functionspace(mesh, ("Lagrange", 1))

    return kept(cells.mesh, "refined", (n, cells.nodes.tobytes()), make)


def _refined(cells: GeneralView, n: int) -> tuple[dolfinx.mesh.Mesh, Parents]:
    """Cut each cell into n parts along each axis. The new cells are straight. Collective."""
    coarse = cells.mesh
    dim = cells.box.dim
    children = sub_cells(cells.kind, n)
    lattice, of_child = np.unique(children.reshape(-1, dim), axis=0, return_inverse=True)
    hats = basix.create_element(basix.ElementFamily.P, cells.kind, 1)
    weights = hats.tabulate(0, lattice / n)[0, :, :, 0]

    # A node is known by its weights of the coarse vertices, which all cells around it agree on.
    vertices = coarse.topology.connectivity(dim, 0).array.reshape(-1, hats.dim)[: cells.owned]
    vertex_map = coarse.topology.index_map(0)
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])
    codes = np.random.default_rng(0).integers(2**63, size=vertex_map.size_global, dtype=np.uint64)
    keys = codes[numbers[vertices]] @ np.rint(weights * n**dim).astype(np.uint64).T
    x = cells.box.low + cells.in_box(lattice / n, slice(cells.owned)) * cells.box.size
    nodes, points = _numbered(cells, keys.ravel(), x.reshape(-1, dim)[:, ::-1])

    folded = 0
    if cells.is_curved and is_simplex(cells.kind):
        folded = _folded(x[:, of_child.reshape(children.shape[:2])], children)

    topology = nodes.reshape(keys.shape)[:, of_child.ravel()].reshape(-1, hats.dim)
    dtype = coarse.geometry.x.dtype
    element = basix.ufl.element("Lagrange", cells.kind, 1, shape=(dim,), dtype=dtype)
    partitioner = None
    if cells.comm.size > 1:
        ghosts = meshes.GhostMode.shared_facet
        partitioner = meshes.create_cell_partitioner(ghosts, 2)  # type: ignore[call-arg]
    mesh = meshes.create_mesh(
        cells.comm, topology, ufl.Mesh(element), points.astype(dtype), partitioner
    )

    facets = np.array(basix.topology(cells.kind)[-2])
    on_facets = weights[:, facets].sum(-1) > 1 - 1e-9
    lies_on = on_facets[of_child.reshape(len(children), -1)[:, facets]].all(2)
    parents = np.where(lies_on.any(-1), lies_on.argmax(-1), -1)
    return mesh, Parents(coarse.topology._cpp_object, parents, cells.comm.allreduce(folded))


def _folded(x: Array, children: NDArray) -> int:
    """Count the cells with a straight part `x[cell, child, vertex, axis]` that is inside out."""
    turns = np.linalg.det(x[:, :, 1:] - x[:, :, :1])
    turns *= np.linalg.det(children[:, 1:] - children[:, :1])
    return int(np.count_nonzero((turns > 0).any(1) & (turns < 0).any(1)))


def _numbered(cells: GeneralView, keys: NDArray, x: Array) -> tuple[NDArray[np.int64], Array]:
    """Number the distinct keys of all ranks. Return each one's number, and this rank's points."""
    comm = cells.comm
    distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if comm.size == 1:
        return inverse, x[first]
    # Each rank numbers one range of the keys, which are sorted.
    bounds = np.searchsorted(
        distinct, np.arange(1, comm.size, dtype=np.uint64) * (2**64 // comm.size)
    )
    asked = comm.alltoall(np.split(distinct, bounds))
    points = np.concatenate(comm.alltoall(np.split(x[first], bounds)))
    own, first, answers = np.unique(np.concatenate(asked), return_index=True, return_inverse=True)
    answers += sum(comm.allgather(len(own))[: comm.rank])
    numbers = comm.alltoall(np.split(answers, np.cumsum([len(each) for each in asked])[:-1]))
    return np.concatenate(numbers)[inverse], points[first]
