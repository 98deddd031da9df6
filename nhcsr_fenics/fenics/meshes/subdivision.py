"""A conforming division of a mesh's cells, described in their reference coordinates.

The cells of the user's mesh are the *parents*. Each is first cut on a regular lattice, and the
pieces can then be refined locally by bisecting their edges (Rivara, Int. J. Numer. Methods Eng. 20,
1984). DOLFINx's own refinement takes only straight simplices. Reference coordinates also serve for
quadrilaterals, hexahedra, curved cells and periodic meshes, and they say exactly where a point of
one division lies in another.
"""

import dataclasses
import functools
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array, Mask
from ...runtime.compilation import jit, jit_inner
from .any_cells import GeneralView
from .keys import Directory, Keys, of_rows, scrambled
from .spaces import global_indices
from .tessellation import cells_per_brick, hats_at, is_simplex, sub_cells

Indices = NDArray[np.int64]
_SIMPLEX = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


@dataclasses.dataclass(frozen=True, eq=False)
class Subdivision:
    """The pieces of the parents that this rank owns. Methods that refine are collective.

    Attributes:
        coarse: The user's mesh.
        parts: The number of parts into which the lattice cuts each edge of a parent.
        kind: The type of the pieces.
        keys, parents, points: For each node: its key, its parent, and its reference coordinates
            `[node, axis]` there. A node on a facet has a copy in each parent, with the same key.
        cells: `[piece, vertex]`: the nodes of each piece.
        rounds: For each round of cutting since the lattice, where each earlier piece's children
            start among the round's `cells`, and those `cells`.
    """

    coarse: GeneralView
    parts: int
    kind: basix.CellType
    keys: Keys
    parents: Indices
    points: Array
    cells: Indices
    rounds: tuple[tuple[Indices, Indices], ...] = ()

    @functools.cached_property
    def total(self) -> int:
        """The number of pieces on all ranks. Collective."""
        return self.coarse.comm.allreduce(len(self.cells))

    @functools.cached_property
    def cell_parents(self) -> Indices:
        return self.parents[self.cells[:, 0]]

    @property
    def edges(self) -> Indices:
        """`[edge, end]`: the two vertices of each edge of a piece."""
        return np.array(basix.topology(self.kind)[1])

    @functools.cached_property
    def x(self) -> Array:
        """The user's coordinates of each node, as `[node, axis]` in the order x, y, z."""
        coarse = self.coarse
        points, _ = _lattice_nodes(coarse.kind, self.parts)
        on_lattice = coarse.in_box(points, slice(coarse.owned)).reshape(-1, coarse.box.dim)
        later = slice(len(on_lattice), None)
        x = np.concatenate([on_lattice, coarse.mapped(self.points[later], self.parents[later])])
        return (coarse.box.low + x * coarse.box.size)[:, ::-1]

    def centres(self) -> Array:
        """Return the reference coordinates of each piece's centre in its parent."""
        return sum(self.points[vertices] for vertices in self.cells.T) / self.cells.shape[1]

    def in_parents(self, points: Array, cells: Any = slice(None)) -> tuple[Indices, Array]:
        """Place reference points in some pieces. Return flat parents and coordinates."""
        placed = hats_at(self.kind, points) @ self.points[self.cells[cells]]
        return self.cell_parents[cells].repeat(len(points)), placed.reshape(-1, points.shape[1])

    def locate(self, parents: Indices, points: Array) -> tuple[Indices, Array]:
        """Find the piece that holds each point of a parent, and the point's coordinates in it."""
        kind = self.coarse.kind
        lattice = sub_cells(kind, self.parts)
        cubes = _cube_of(kind, points, self.parts)
        if not is_simplex(kind):
            cells = parents * len(lattice) + cubes
            reference = points * self.parts - lattice[cubes, 0]
            rounds = self.rounds
        else:
            # The simplices of the lattice are listed cube by cube, so they are one more round.
            cubes_of_pieces = _cube_of(kind, lattice.mean(1) / self.parts, self.parts)
            used, firsts = np.unique(cubes_of_pieces, return_index=True)
            cells = parents * len(used) + np.searchsorted(used, cubes)
            starts = np.add.outer(np.arange(self.coarse.owned) * len(lattice), firsts)
            starts = np.append(starts, self.coarse.owned * len(lattice))
            reference = np.empty_like(points)
            rounds = ((starts, _lattice_cells(self.coarse, self.parts)), *self.rounds)
        for starts, children in rounds:
            _descend(self.points, starts, children, points, cells, reference)
        return cells, reference

    def holding(self, other: "Subdivision") -> Indices:
        """Find the piece that holds the centre of each piece of another subdivision."""
        return self.locate(other.cell_parents, other.centres())[0]

    def in_pieces(self, cells: Indices, points: Array) -> Array:
        """Express `[piece, point, axis]` of the parents in the coordinates of some pieces."""
        vertices = self.points[self.cells]
        neighbours = np.flatnonzero(np.sum(basix.geometry(self.kind), 1) == 1)
        inverses = np.linalg.inv(vertices[:, neighbours] - vertices[:, :1])
        return (points - vertices[cells, :1]) @ inverses[cells]

    def facets_on(self, kind: basix.CellType, points: Array, cells: Indices) -> Indices:
        """Find the facet of an enclosing cell on which each `[piece, facet]` lies, or -1.

        Args:
            kind: The type of the enclosing cells.
            points: `[point, axis]` in the reference coordinates of the enclosing cell.
            cells: `[piece, vertex]`: the points of each piece.
        """
        outer_facets = np.array(basix.topology(kind)[-2])
        is_on = hats_at(kind, points)[:, outer_facets].sum(-1) > 1 - 1e-10
        # Bit k says that a point, or all vertices of a facet, lie on the enclosing cell's facet k.
        bits = np.packbits(is_on, 1, "little")[cells, 0]
        by_vertex = [bits[:, vertices] for vertices in np.transpose(basix.topology(self.kind)[-2])]
        return np.frexp(functools.reduce(np.bitwise_and, by_vertex))[1].astype(np.int8) - 1

    def refined(self, marked: Mask) -> "Subdivision":
        """Halve the marked `[piece, edge]`, and as many others as keep the division conforming.

        Where many pieces of a lattice are marked, the lattice is doubled. That keeps the pieces'
        shapes, and spares quadrilaterals and hexahedra the split into simplices.
        """
        touched = self.coarse.comm.allreduce(np.count_nonzero(marked.any(1)))
        simplices = cells_per_brick(_SIMPLEX[self.points.shape[1]]) // cells_per_brick(self.kind)
        if not self.rounds and 2 * simplices * touched >= self.total:
            return lattice(self.coarse, 2 * self.parts)
        if is_simplex(self.kind):
            return self._bisected(marked)
        split = self._in_simplices()
        whole_pieces = marked.any(1).repeat(simplices)[:, None]
        return split._bisected(whole_pieces.repeat(len(split.edges), 1))

    def halved(self) -> "Subdivision":
        """Halve every edge."""
        return self.refined(np.ones((len(self.cells), len(self.edges)), bool))

    def _in_simplices(self) -> "Subdivision":
        """Split each piece at its vertex of the least key, which its neighbours do alike."""
        dim = self.points.shape[1]
        cells = _pulled(self.keys, self.cells.reshape(-1, *[2] * dim), dim).reshape(-1, dim + 1)
        starts = np.arange(len(self.cells) + 1) * cells_per_brick(_SIMPLEX[dim])
        return dataclasses.replace(self, kind=_SIMPLEX[dim], cells=cells, rounds=((starts, cells),))

    def _bisected(self, marked: Mask) -> "Subdivision":
        """Cut the marked edges of simplices, longest first.

        How a facet is cut then depends only on its own edges, so its two cells agree.
        """
        comm = self.coarse.comm
        ends = self.cells[:, self.edges]
        midpoint_keys = scrambled(self.keys[ends[..., 0]] + self.keys[ends[..., 1]])
        directory = Directory(comm, midpoint_keys.ravel())
        lengths = np.sqrt(sum(np.square(x[ends[..., 0]] - x[ends[..., 1]]) for x in self.x.T))
        lengths = directory.maximum(lengths.ravel().astype(np.float32)).reshape(marked.shape)
        # The bits of a positive float rise with it, and those of the key break ties.
        priority = lengths.view(np.int32).astype(np.int64) << 32 | midpoint_keys.astype(np.uint32)

        # Marking the longest edge of every piece that is cut keeps the angles from degenerating.
        is_longest = priority == priority.max(1, keepdims=True, initial=0)
        while True:
            wanted = marked | (is_longest & marked.any(1, keepdims=True))
            wanted = directory.maximum(wanted.ravel().view(np.uint8)).reshape(marked.shape) > 0
            if not comm.allreduce((wanted != marked).any(), MPI.LOR):
                break
            marked = wanted

        pairs = np.sort(ends[marked])
        _, first, inverse = np.unique(pairs @ [len(self.keys), 1], True, True)
        midpoints = np.zeros(marked.shape, np.int64)
        midpoints[marked] = len(self.keys) + inverse
        room = np.empty((2 ** self.points.shape[1] * len(marked), self.cells.shape[1]), np.int64)
        starts = _cut(self.cells, self.edges, np.argsort(-priority), midpoints, room)
        cells = room[: starts[-1]].copy()
        return dataclasses.replace(
            self,
            keys=np.concatenate([self.keys, midpoint_keys[marked][first]]),
            parents=np.concatenate([self.parents, self.parents[pairs[first, 0]]]),
            points=np.concatenate([self.points, self.points[pairs[first]].mean(1)]),
            cells=cells,
            rounds=(*self.rounds, (starts, cells)),
        )


def lattice(coarse: GeneralView, parts: int, cut_open: bool = False) -> Subdivision:
    """Cut each cell into cells of its own type. Collective.

    Args:
        coarse: The user's mesh.
        parts: The number of parts of each edge.
        cut_open: Whether to keep apart the sides that a periodic mesh joins.
    """
    points, _ = _lattice_nodes(coarse.kind, parts)
    # All cells around a node agree on its weights of their vertices, and so on this weighted sum.
    weights = np.rint(hats_at(coarse.kind, points) * parts**coarse.box.dim).astype(np.uint64)
    keys = _vertex_keys(coarse, cut_open) @ weights.T
    parents = np.arange(coarse.owned).repeat(len(points))
    points = np.tile(points, (coarse.owned, 1))
    cells = _lattice_cells(coarse, parts)
    return Subdivision(coarse, parts, coarse.kind, keys.ravel(), parents, points, cells)


def coordinates(coarse: GeneralView, parents: Indices, points: Array) -> Array:
    """Map reference points to the user's coordinates, as `[point, axis]` in the order x, y, z.

    Args:
        coarse: The user's mesh.
        parents: The cell of each point.
        points: `[point, reference axis]`.
    """
    return (coarse.box.low + coarse.mapped(points, parents) * coarse.box.size)[:, ::-1]


@functools.cache
def _lattice_nodes(kind: basix.CellType, parts: int) -> tuple[Array, Indices]:
    """Return one parent's nodes `[node, reference axis]`, and its pieces `[piece, vertex]`."""
    pieces = sub_cells(kind, parts)
    nodes, cells = np.unique(pieces.reshape(-1, pieces.shape[-1]), axis=0, return_inverse=True)
    return nodes / parts, cells.reshape(pieces.shape[:2])


def _lattice_cells(coarse: GeneralView, parts: int) -> Indices:
    nodes, cells = _lattice_nodes(coarse.kind, parts)
    return np.add.outer(np.arange(coarse.owned) * len(nodes), cells).reshape(-1, cells.shape[1])


def _vertex_keys(coarse: GeneralView, cut_open: bool) -> Keys:
    """Give each `[owned cell, vertex]` a key that does not depend on the mesh's partition.

    The key mixes the coordinates of all cells around the vertex. So two vertices that lie in one
    place, but are not joined, have different keys.
    """
    mesh = coarse.mesh
    count = len(basix.geometry(coarse.kind))
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: coarse.owned, :count]].astype(float)
    places = of_rows(x.view(np.uint64))
    index_map = mesh.topology.index_map(0)
    vertices = mesh.topology.connectivity(coarse.box.dim, 0).array.reshape(-1, count)
    numbers = global_indices(index_map)[vertices[: coarse.owned]]
    keys = np.zeros(index_map.size_global, np.uint64)
    of_cells = scrambled(places.sum(1, keepdims=True, dtype=np.uint64))
    np.add.at(keys, numbers, scrambled(np.add(places, of_cells)))
    coarse.comm.Allreduce(MPI.IN_PLACE, keys)
    if cut_open:
        return scrambled(keys[numbers] + places)
    return keys[numbers]


def _cube_of(kind: basix.CellType, points: Array, parts: int) -> Indices:
    """Number the small cube of the lattice that holds each point, as `sub_cells` orders them."""
    points = points.clip(min=0)
    if is_simplex(kind):  # This undoes the shear of `sub_simplices`.
        points = np.cumsum(points[:, ::-1], 1)[:, ::-1]
    index = (points * parts).astype(np.int64).clip(0, parts - 1)
    return np.ravel_multi_index(tuple(index.T), (parts,) * points.shape[1])


def _pulled(keys: Keys, boxes: Indices, dim: int) -> Indices:
    """Triangulate `[box, 2, 2, ...]` as `[box, simplex, vertex]`, by the pulling triangulation.

    The vertex of the least key is joined to the triangulations of the facets that do not hold it.
    """
    if dim == 1:
        return boxes[:, None]
    flat = boxes.reshape(len(boxes), 2**dim)
    least = keys[flat].argmin(1)
    rows = np.arange(len(boxes))
    bases = [
        _pulled(keys, np.moveaxis(boxes, 1 + axis, 1)[rows, 1 - end], dim - 1)
        for axis, end in enumerate(np.unravel_index(least, [2] * dim))
    ]
    base = np.concatenate(bases, 1)
    apex = np.broadcast_to(flat[rows, least, None, None], (*base.shape[:2], 1))
    return np.concatenate([apex, base], 2)


@jit
def _cut(
    cells: Indices, edges: Indices, order: Indices, midpoints: Indices, out: Indices
) -> Indices:
    """Cut simplices at their edges, and return where each one's pieces start in `out`.

    Args:
        cells: `[cell, vertex]`: the nodes of the simplices.
        edges: `[edge, end]`: the vertices of a simplex's edges.
        order: `[cell, edge]`: the edges in the order in which they are cut.
        midpoints: `[cell, edge]`: the node in the middle of an edge, or 0 if it stays whole.
        out: `[piece, vertex]`, with room for all pieces.
    """
    starts = np.zeros(len(cells) + 1, np.int64)
    count = 0
    for cell in range(len(cells)):
        for vertex in range(cells.shape[1]):
            out[count, vertex] = cells[cell, vertex]
        count += 1
        for edge in order[cell]:
            a, b = edges[edge, 0], edges[edge, 1]
            for piece in range(starts[cell], count):
                has_edge = out[piece, a] == cells[cell, a] and out[piece, b] == cells[cell, b]
                if has_edge and midpoints[cell, edge]:
                    for vertex in range(cells.shape[1]):
                        out[count, vertex] = out[piece, vertex]
                    out[piece, a] = out[count, b] = midpoints[cell, edge]
                    count += 1
        starts[cell + 1] = count
    return starts


@jit
def _descend(
    nodes: Array, starts: Indices, children: Indices, points: Array, cells: Indices, out: Array
) -> None:
    """Move each point from its cell to the child that it lies deepest in, with its coordinates."""
    dim = nodes.shape[1]
    edges = np.eye(3)
    offset = np.zeros(3)
    weights = np.zeros(3)
    for p in range(len(points)):
        best = -np.inf
        for child in range(starts[cells[p]], starts[cells[p] + 1]):
            origin = nodes[children[child, 0]]
            for i in range(dim):
                offset[i] = points[p, i] - origin[i]
                for k in range(dim):
                    edges[k, i] = nodes[children[child, k + 1], i] - origin[i]
            volume = _determinant(edges[0], edges[1], edges[2])
            for k in range(3):  # This is Cramer's rule.
                weights[k] = _determinant(offset, edges[(k + 1) % 3], edges[(k + 2) % 3]) / volume
            depth = 1 - weights[0] - weights[1] - weights[2]
            for k in range(dim):
                depth = min(depth, weights[k])
            if depth > best:
                best = depth
                cells[p] = child
                for k in range(dim):
                    out[p, k] = weights[k]


@jit_inner
def _determinant(a: Array, b: Array, c: Array) -> float:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )
