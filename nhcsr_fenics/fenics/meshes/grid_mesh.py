"""A mesh of a box, built straight from a grid's structure, which it remembers."""

import math
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import dolfinx.cpp as cpp
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ...grid.box import Box
from ...grid.cell import corners
from ...grid.strips import Strips
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .data import mesh_data

__all__ = ["RowOrder", "grid_mesh", "layout_of"]


class RowOrder(NamedTuple):
    """The rows of cells and of nodes that a rank has, in their order: its own, then the ghosts."""

    box: Box
    cell_rows: NDArray[np.int64]
    node_rows: NDArray[np.int64]

    def positions(self) -> tuple[Array, Array]:
        """Return the rows' coordinates, and `[node, xyz]` in a row with that one at zero."""
        first, *others = (
            np.linspace(low, high, n + 1) for low, high, n in zip(*self.box, strict=True)
        )
        layer = np.zeros((math.prod(map(len, others)), 3))
        for axis, x in enumerate(np.meshgrid(*others, indexing="ij")[::-1]):
            layer[:, axis] = x.ravel()
        return first[self.node_rows], layer


def layout_of(mesh: dolfinx.mesh.Mesh) -> RowOrder | None:
    """Return that of a `grid_mesh`, unless any of its nodes has moved. Collective."""
    layout = mesh_data(mesh).row_order
    if layout is None:
        return None
    heights, layer = layout.positions()
    x = mesh.geometry.x.reshape(len(heights), *layer.shape)
    axis = layout.box.dim - 1
    in_place = all(threads.map_rows(lambda *rows: _is_in_place(*rows, layer, axis), x, heights))
    return layout if mesh.comm.allreduce(in_place, MPI.LAND) else None


def grid_mesh(comm: MPI.Intracomm, box: Box) -> dolfinx.mesh.Mesh:
    """Build it, with the rows of `Strips.even` on each rank. Collective."""
    strips = Strips.even(comm, box.cells[0])
    dim = box.dim
    across = box.cells[1:]
    layer = tuple(n + 1 for n in across)
    # One ghost row of cells on each side, as GhostMode.shared_facet gives.
    around = [strips.start - 1, strips.stop, strips.stop + 1] if strips.owned else []
    cell_map, cell_rows, cell_indices = _numbering(
        comm, strips.offsets, around[:2], math.prod(across)
    )
    node_map, node_rows, node_indices = _numbering(
        comm, strips.node_offsets, around, math.prod(layer)
    )
    layout = RowOrder(box, cell_rows, node_rows)

    first = np.zeros(strips.total + 1, np.int32)
    first[node_rows] = np.arange(len(node_rows)) * math.prod(layer)
    steps = np.indices(across).reshape(dim - 1, -1, 1) + corners(dim).T[1:, None]
    in_layer = np.ravel_multi_index(tuple(steps), layer).astype(np.int32)
    vertices = np.empty((len(cell_rows), *in_layer.shape), np.int32)
    firsts = first[cell_rows[:, None] + corners(dim)[:, 0]]
    threads.map_rows(lambda *rows: _fill_rows(*rows, in_layer), vertices, firsts)
    vertices = vertices.reshape(-1, 2**dim)
    heights, in_row = layout.positions()
    x = np.empty((len(heights), len(in_row), dim))
    rises = np.outer(heights, np.eye(dim)[-1])
    threads.map_rows(lambda *rows: _fill_rows(*rows, in_row[:, :dim].copy()), x, rises)

    name = "quadrilateral" if dim == 2 else "hexahedron"
    kind = dolfinx.mesh.CellType[name]
    adjacency = cpp.graph.AdjacencyList_int32(vertices)
    topology = cpp.mesh.Topology(kind, node_map, cell_map, adjacency, cell_indices)
    vector = basix.ufl.element("Lagrange", name, 1, shape=(dim,), dtype=np.float64)
    cmap = fem.coordinate_element(kind, 1, int(basix.LagrangeVariant.gll_warped))
    geometry = dolfinx.mesh.create_geometry(
        node_map, vertices, cmap, x.reshape(-1, dim), node_indices
    )
    del x, vertices, cell_indices, node_indices
    mesh = dolfinx.mesh.Mesh(
        cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(vector)
    )
    mesh_data(mesh).row_order = layout
    return mesh


def _numbering(
    comm: MPI.Intracomm, offsets: NDArray[np.int64], ghost_rows: list[int], width: int
) -> tuple[dolfinx.common.IndexMap, NDArray[np.int64], NDArray[np.int64]]:
    """Return the index map of whole rows of entities, the local rows, and the global indices."""
    own = np.arange(offsets[comm.rank], offsets[comm.rank + 1])
    ghosts = np.array([j for j in ghost_rows if 0 <= j < offsets[-1] and j not in own], np.int64)
    rows = np.concatenate([own, ghosts])
    indices = (rows[:, None] * width + np.arange(width)).ravel()
    owners = np.repeat(np.searchsorted(offsets, ghosts, "right") - 1, width).astype(np.int32)
    owned = len(own) * width
    return cpp.common.IndexMap(comm, owned, indices[owned:], owners, 1202), rows, indices


@jit
def _fill_rows(out: NDArray, of_rows: NDArray, within: NDArray) -> None:
    """Write `of_rows[row, k] + within[i, k]`, for which NumPy's inner loop would be too short."""
    for row in range(len(out)):
        for i in range(len(within)):
            for k in range(within.shape[1]):
                out[row, i, k] = of_rows[row, k] + within[i, k]


@jit
def _is_in_place(x: Array, heights: Array, layer: Array, axis: int) -> bool:
    expected = layer.copy()
    flat = expected.ravel()
    moved = False
    for row in range(len(x)):
        expected[:, axis] = heights[row]
        found = x[row].ravel()
        for i in range(len(flat)):
            moved |= found[i] != flat[i]
    return not moved
