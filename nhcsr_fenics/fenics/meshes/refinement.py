"""DOLFINx's mesh of a `Subdivision`, and the ways between the two and the user's mesh."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx import mesh as meshes
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from ...runtime.arrays import Array
from ...runtime.exchange import RowExchange, owners
from .any_cells import GeneralView, facet_numbers
from .data import mesh_data
from .keys import Directory, Keys, numbered
from .seams import seams
from .spaces import kept
from .subdivision import Indices, Subdivision, coordinates, lattice
from .tessellation import hats_at, is_simplex, sub_cells


class Routes:
    """Moves values between the pieces of a `Subdivision` and the cells of its mesh. Collective.

    A piece stays on the rank that owns its parent, while DOLFINx deals the cells out evenly. On one
    rank the cells are the pieces, and the methods return the very arrays that they are given.

    Args:
        comm: The ranks.
        count: The number of this rank's pieces.
        topology: The mesh's topology, whose original cell indices number all ranks' pieces.
    """

    def __init__(self, comm: MPI.Comm, count: int, topology: meshes.Topology) -> None:
        self._comm = comm
        if comm.size == 1:
            return
        self._count = count
        numbers = topology.original_cell_index
        offsets = np.cumsum([0, *comm.allgather(count)])
        self._exchange = RowExchange(comm, owners(offsets, numbers))
        self._wanted = self._exchange.send(numbers) - offsets[comm.rank]
        owned = topology.index_map(topology.dim).size_local
        self._is_from_owner = self._exchange.send(np.arange(len(numbers)) < owned)

    def to_cells(self, by_piece: NDArray) -> NDArray:
        """Return the rows of an array over the pieces for this rank's cells, with the ghosts."""
        if self._comm.size == 1:
            return by_piece
        return self._exchange.reply(by_piece[self._wanted])

    def to_pieces(self, by_cell: NDArray) -> NDArray:
        """Do the reverse, from the rows of the cells that each rank owns."""
        if self._comm.size == 1:
            return by_cell
        by_piece = np.empty((self._count, *by_cell.shape[1:]), by_cell.dtype)
        arrived = self._exchange.send(by_cell)
        by_piece[self._wanted[self._is_from_owner]] = arrived[self._is_from_owner]
        return by_piece


class Parents(NamedTuple):
    """How a refined mesh lies in the user's mesh. It refers to neither of the two Python objects.

    Attributes:
        topology: The user's topology, as its C++ object.
        parts: The number of parts of each of its edges, in the lattice.
        routes: The ways between the pieces and the refined mesh's cells.
        cells: The parent of each piece.
        facets: `[piece, facet]`: the parent's facet on which a piece's facet lies, or -1. The rows
            repeat if they are the same in every parent.
        folded: The number of curved parents whose straight pieces overlap, on all ranks.
    """

    topology: Any
    parts: int
    routes: Routes
    cells: Indices
    facets: Indices
    folded: int

    def tags(self, mesh: meshes.Mesh, tags: meshes.MeshTags) -> meshes.MeshTags:
        """Carry the coarse mesh's cell or facet tags over to the refined `mesh`. Collective."""
        dim = mesh.topology.dim
        if not isinstance(tags, meshes.MeshTags) or tags.dim < dim - 1:
            raise TypeError("expected the MeshTags of cells or of facets")
        if tags._cpp_object.topology is not self.topology:
            raise ValueError("the tags must be on u_h's mesh")
        # For each coarse entity, the table holds whether it is tagged, and then its tag.
        vector = la.vector(self.topology.index_map(tags.dim), 2)
        table = vector.array.reshape(-1, 2)
        table[tags.indices] = np.column_stack([np.ones_like(tags.values), tags.values])
        vector.scatter_forward()
        if tags.dim == dim:
            inherited = self.routes.to_cells(table[self.cells])
            numbers = np.arange(len(inherited), dtype=np.int32)
        else:
            facets = np.resize(self.facets, (len(self.cells), self.facets.shape[1]))
            inherited = table[facet_numbers(self.topology)[self.cells[:, None], facets]]
            inherited[facets < 0] = 0
            inherited = self.routes.to_cells(inherited)
            numbers = facet_numbers(mesh.topology)
        is_tagged = inherited[..., 0] != 0
        indices, first = np.unique(numbers[is_tagged], return_index=True)
        values = inherited[is_tagged, 1][first].astype(tags.values.dtype)
        carried = meshes.meshtags(mesh, tags.dim, indices, values)
        carried.name = tags.name
        return carried


def refined_space(cells: GeneralView, parts: int, degree: int = 1) -> fem.FunctionSpace:
    """Return the Lagrange space on the mesh of the results, which is the user's on a lattice.

    Its cells are straight for degree 1. The user's mesh keeps the last such mesh, for as long as
    none of its nodes moves. Collective.

    Args:
        cells: The user's mesh.
        parts: The number of parts of each edge.
        degree: The degree of the space.
    """

    def make() -> fem.FunctionSpace:
        pieces = lattice(cells, parts, cut_open=seams(cells.mesh).is_periodic)
        geometry = 1 + (cells.is_curved and degree > 1)
        shape = (cells.box.dim,)
        dtype = cells.mesh.geometry.x.dtype
        mesh = refined_mesh(
            pieces, basix.ufl.element("P", cells.kind, geometry, shape=shape, dtype=dtype)
        )
        return fem.functionspace(mesh, ("P", degree))

    return kept(cells.mesh, "refined", (parts, degree, cells.nodes.tobytes()), make)


def refined_mesh(pieces: Subdivision, element: Any, joined: bool = False) -> meshes.Mesh:
    """Make the mesh of a subdivision, and record its `Parents`. Collective.

    Args:
        pieces: The subdivision.
        element: The UFL element of its geometry, of degree 1 or 2.
        joined: Whether the subdivision joins the sides of a periodic mesh. Each cell then gets
            nodes of its own, since a joined vertex has more than one place.
    """
    coarse = pieces.coarse
    comm = coarse.comm
    is_curved = element.degree > 1
    reference = np.asarray(element.basix_element.points, float)
    keys, x, cells = pieces.keys, pieces.x, pieces.cells
    if is_curved:
        weights = np.rint(hats_at(pieces.kind, reference) * 8).astype(np.uint64)
        keys = (keys[cells] @ weights.T).ravel()
        x = coordinates(coarse, *pieces.in_parents(reference))
        cells = np.arange(len(keys)).reshape(-1, len(reference))
    if element.reference_value_size > x.shape[1]:
        height = max(comm.allgather(coarse.mesh.geometry.x[:, 2].max(initial=-np.inf)))
        x = np.column_stack([x, np.full(len(x), height)])

    if comm.size == 1:
        mesh = _on_one_rank(pieces, element, keys, x, cells)
    else:
        directory = Directory(comm, keys)
        ghosts = meshes.GhostMode.shared_facet
        partitioner = meshes.create_cell_partitioner(ghosts, 2)  # type: ignore[call-arg]
        points = directory.by_number(x).astype(element.dtype)
        numbers = directory.numbers[cells]
        mesh = meshes.create_mesh(comm, numbers, ufl.Mesh(element), points, partitioner)
    routes = Routes(comm, len(cells), mesh.topology)
    if joined:
        x = routes.to_cells(x[cells])
        nodes = np.arange(x.shape[0] * x.shape[1], dtype=np.int32).reshape(x.shape[:2])
        x = x.reshape(-1, x.shape[2])
        mesh = _with_nodes(comm, mesh.topology._cpp_object, element, nodes, x)

    lattice_pieces = sub_cells(coarse.kind, pieces.parts)
    distinct = pieces.cells if pieces.rounds else pieces.cells[: len(lattice_pieces)]
    facets = pieces.facets_on(coarse.kind, pieces.points[: distinct.max(initial=0) + 1], distinct)
    folded = 0
    if coarse.is_curved and not is_curved and is_simplex(coarse.kind):
        folded = comm.allreduce(_count_folded(pieces.x[pieces.cells], lattice_pieces))
    topology = coarse.mesh.topology._cpp_object
    mesh_data(mesh).parents = Parents(
        topology, pieces.parts, routes, pieces.cell_parents, facets, folded
    )
    return mesh


def _on_one_rank(
    pieces: Subdivision, element: Any, keys: Keys, x: Array, cells: Indices
) -> meshes.Mesh:
    """Make a mesh whose cells keep their order. `create_mesh` would reorder them by their graph.

    Args:
        pieces: The subdivision.
        element: The UFL element of the geometry.
        keys, x: The key and the place of each of the geometry's nodes, which may have copies.
        cells: `[cell, node]`: the nodes of each cell.
    """
    comm = pieces.coarse.comm
    numbers, chosen = numbered(keys)
    nodes = vertices = numbers[cells]
    vertex_count = len(chosen)
    if element.degree > 1:
        numbers, distinct = numbered(pieces.keys)
        vertices = numbers[pieces.cells]
        vertex_count = len(distinct)
    index_maps = IndexMap(comm, vertex_count), IndexMap(comm, len(cells))
    kind = meshes.CellType[pieces.kind.name]
    adjacency = cpp.graph.AdjacencyList_int32(vertices)
    topology = cpp.mesh.Topology(kind, *index_maps, adjacency, np.arange(len(cells)))
    return _with_nodes(comm, topology, element, nodes, x[chosen])


def _with_nodes(
    comm: MPI.Comm, topology: Any, element: Any, nodes: NDArray[np.int32], x: Array
) -> meshes.Mesh:
    """Give a topology a geometry whose nodes no two ranks share.

    Args:
        comm: The ranks.
        topology: The topology's C++ object.
        element: The UFL element of the geometry.
        nodes: `[cell, node]`: the nodes of each cell.
        x: `[node, axis]`: their places.
    """
    x = np.ascontiguousarray(x, element.dtype)
    coordinate_map = fem.coordinate_element(element.basix_element)  # type: ignore[call-arg]
    numbers = np.arange(len(x))
    geometry = meshes.create_geometry(IndexMap(comm, len(x)), nodes, coordinate_map, x, numbers)
    create = getattr(cpp.mesh, f"Mesh_{x.dtype.name}")
    return meshes.Mesh(create(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def _count_folded(x: Array, pieces: NDArray) -> int:
    """Count the parents whose simplices `x[piece, vertex, axis]` differ in orientation."""
    signs = np.linalg.det(x[:, 1:] - x[:, :1]).reshape(-1, len(pieces))
    signs *= np.linalg.det(pieces[:, 1:] - pieces[:, :1])
    return int(np.count_nonzero((signs > 0).any(1) & (signs < 0).any(1)))
