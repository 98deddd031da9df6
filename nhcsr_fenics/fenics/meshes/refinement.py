"""Uniform refinement of any mesh in one step, with the new nodes following its curved cells."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .any_cells import GeneralView, facet_numbers
from .data import mesh_data
from .spaces import global_indices, kept
from .tessellation import basis_at, is_simplex, sub_cells


class Parents(NamedTuple):
    """How the cells of a refined mesh, the children, lie in those of the coarse mesh.

    A child's original cell index is its parent's global index times the number of children in a
    parent, plus its place among them.

    Attributes:
        topology: The coarse mesh's topology, as its C++ object.
        facets: `[child, facet]`: the parent's facet on which a child's facet lies, or -1.
        folded: The number of curved parents whose straight children overlap, on all ranks.
    """

    topology: Any
    facets: NDArray[np.int64]
    folded: int

    def tags(self, mesh: meshes.Mesh, tags: meshes.MeshTags) -> meshes.MeshTags:
        """Carry the coarse mesh's cell or facet tags over to the refined `mesh`. Collective."""
        dim = mesh.topology.dim
        if not isinstance(tags, meshes.MeshTags) or tags.dim < dim - 1:
            raise TypeError("expected the MeshTags of cells or of facets")
        if tags._cpp_object.topology is not self.topology:
            raise ValueError("the tags must be on u_h's mesh")
        owned = self.topology.index_map(dim).size_local
        entities = np.arange(owned)[:, None] if tags.dim == dim else facet_numbers(self.topology)
        # For each coarse entity, the table holds whether it is tagged, and then its tag.
        size = len(global_indices(self.topology.index_map(tags.dim)))
        table = np.zeros((size, 2), tags.values.dtype)
        table[tags.indices] = np.column_stack([np.ones_like(tags.values), tags.values])
        by_parent = np.concatenate(mesh.comm.allgather(table[entities[:owned]]))

        parent, child = np.divmod(mesh.topology.original_cell_index, len(self.facets))
        if tags.dim == dim:
            numbers = np.arange(len(parent), dtype=np.int32)[:, None]
            inherited = by_parent[parent]
        else:
            numbers = facet_numbers(mesh.topology)
            inherited = by_parent[parent[:, None], self.facets[child]]
            inherited[self.facets[child] < 0] = 0
        is_tagged = inherited[..., 0] != 0
        indices, first = np.unique(numbers[is_tagged], return_index=True)
        carried = meshes.meshtags(mesh, tags.dim, indices, inherited[is_tagged, 1][first])
        carried.name = tags.name
        return carried


def refined_space(cells: GeneralView, n: int) -> fem.FunctionSpace:
    """Return the space of degree 1 on a mesh whose edges are cut into n parts. Collective.

    The coarse mesh keeps the last such space, for as long as none of its nodes moves.
    """
    key = n, cells.nodes.tobytes()
    return kept(cells.mesh, "refined", key, lambda: fem.functionspace(_refined(cells, n), ("P", 1)))


def _refined(cells: GeneralView, n: int) -> meshes.Mesh:
    """Cut each cell into straight cells, with n to an edge, and record `Parents`. Collective."""
    coarse = cells.mesh
    dim = cells.box.dim
    children = sub_cells(cells.kind, n)
    lattice, child_nodes = np.unique(children.reshape(-1, dim), axis=0, return_inverse=True)
    child_nodes = child_nodes.reshape(len(children), -1)
    hats = basis_at(basix.create_element(basix.ElementFamily.P, cells.kind, 1), lattice / n)
    vertex_count = hats.shape[1]

    # All cells around a new node agree on its weights of the coarse vertices. So the weighted sum
    # of random 64-bit codes of those vertices is a key that identifies the node on every rank.
    vertices = coarse.topology.connectivity(dim, 0).array.reshape(-1, vertex_count)[: cells.owned]
    vertex_map = coarse.topology.index_map(0)
    codes = np.random.default_rng(0).integers(2**63, size=vertex_map.size_global, dtype=np.uint64)
    keys = codes[global_indices(vertex_map)[vertices]] @ np.rint(hats * n**dim).astype(np.uint64).T
    x = cells.box.low + cells.in_box(lattice / n, slice(cells.owned)) * cells.box.size
    nodes, points = _numbered(cells.comm, keys.ravel(), x.reshape(-1, dim)[:, ::-1])

    folded = 0
    if cells.is_curved and is_simplex(cells.kind):
        folded = cells.comm.allreduce(_count_folded(x[:, child_nodes], children))

    topology = nodes.reshape(keys.shape)[:, child_nodes.ravel()].reshape(-1, vertex_count)
    dtype = coarse.geometry.x.dtype
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cells.kind, 1, shape=(dim,), dtype=dtype))
    partitioner = None
    if cells.comm.size > 1:
        ghosts = meshes.GhostMode.shared_facet
        partitioner = meshes.create_cell_partitioner(ghosts, 2)  # type: ignore[call-arg]
    mesh = meshes.create_mesh(cells.comm, topology, domain, points.astype(dtype), partitioner)

    # A node lies on a facet if that facet's vertices have all its weight.
    facets = np.array(basix.topology(cells.kind)[-2])
    is_on_facet = hats[:, facets].sum(-1) > 1 - 1e-9
    lies_on = is_on_facet[child_nodes[:, facets]].all(2)
    parent_facets = np.where(lies_on.any(-1), lies_on.argmax(-1), -1)
    mesh_data(mesh).parents = Parents(coarse.topology._cpp_object, parent_facets, folded)
    return mesh


def _count_folded(x: Array, children: NDArray) -> int:
    """Count the cells whose simplices `x[cell, child, vertex, axis]` differ in orientation."""
    signs = np.linalg.det(x[:, :, 1:] - x[:, :, :1])
    signs *= np.linalg.det(children[:, 1:] - children[:, :1])
    return int(np.count_nonzero((signs > 0).any(1) & (signs < 0).any(1)))


def _numbered(comm: MPI.Comm, keys: NDArray, x: Array) -> tuple[NDArray[np.int64], Array]:
    """Number the distinct keys of all ranks, which belong to the points `x`. Collective.

    Returns:
        The global number of each key, and the points of the numbers that this rank gave out.
    """
    distinct, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if comm.size == 1:
        return inverse, x[first]
    # The keys are spread evenly over all 64-bit values, and each rank numbers one range of them.
    limits = np.arange(1, comm.size, dtype=np.uint64) * (2**64 // comm.size)
    splits = np.searchsorted(distinct, limits)
    asked = comm.alltoall(np.split(distinct, splits))
    points = np.concatenate(comm.alltoall(np.split(x[first], splits)))
    _, first, answers = np.unique(np.concatenate(asked), return_index=True, return_inverse=True)
    answers += comm.exscan(len(first)) or 0
    numbers = comm.alltoall(np.split(answers, np.cumsum(list(map(len, asked)))[:-1]))
    return np.concatenate(numbers)[inverse], points[first]
