"""The mesh of a box, built directly from the rows of a grid, without partitioning a graph.

A *row* is a layer of cells or nodes across the first array axis, which is y in 2D and z in 3D.
"""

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
from ...grid.mesh_tables import fill_rows
from ...grid.strips import Strips
from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from .data import mesh_data


class RowOrder(NamedTuple):
    """How a rank's part of a `grid_mesh` is numbered: row by row, and in C order within a row.

    Attributes:
        box: The box, with its numbers of cells.
        cell_rows: The indices of this rank's rows of cells: the owned rows, and then the ghosts.
        node_rows: The indices of its rows of nodes, in the same order.
    """

    box: Box
    cell_rows: NDArray[np.int64]
    node_rows: NDArray[np.int64]

    def positions(self) -> tuple[Array, Array]:
        """Return the height of each row of nodes, and `[node, xyz]` for a row at the height 0."""
        ends = zip(self.box.low, self.box.high, self.box.cells, strict=True)
        heights, *others = (np.linspace(low, high, n + 1) for low, high, n in ends)
        in_row = np.zeros((math.prod(map(len, others)), 3))
        for axis, x in enumerate(np.meshgrid(*others, indexing="ij")[::-1]):
            in_row[:, axis] = x.ravel()
        return heights[self.node_rows], in_row


def row_order_of(mesh: dolfinx.mesh.Mesh) -> RowOrder | None:
    """Return a `grid_mesh`'s order, or None for another mesh or if a node has moved. Collective."""
    order = mesh_data(mesh).row_order
    if order is None:
        return None
    heights, in_row = order.positions()
    x = mesh.geometry.x.reshape(len(heights), *in_row.shape)
    axis = order.box.dim - 1
    in_place = all(threads.map_rows(lambda *rows: _is_in_place(*rows, in_row, axis), x, heights))
    if mesh.comm.allreduce(in_place, MPI.LAND):
        return order
    return None


def grid_mesh(comm: MPI.Intracomm, box: Box) -> dolfinx.mesh.Mesh:
    """Mesh a box in quadrilaterals or hexahedra, shared out as by `Strips.even`. Collective."""
    strips = Strips.even(comm, box.cells[0])
    dim = box.dim
    row_cells = box.cells[1:]
    row_nodes = tuple(n + 1 for n in row_cells)
    # A rank has one ghost row of cells on each side, as GhostMode.shared_facet would give it.
    around = [strips.start - 1, strips.stop, strips.stop + 1] if strips.owned else []
    cell_map, cell_rows, cell_indices = _numbering(comm, strips.offsets, around[:2], row_cells)
    node_map, node_rows, node_indices = _numbering(comm, strips.node_offsets, around, row_nodes)
    order = RowOrder(box, cell_rows, node_rows)

    # A vertex's local number is that of its row's first node, plus its place within the row.
    first_node = np.zeros(strips.total + 1, np.int32)
    first_node[node_rows] = np.arange(len(node_rows)) * math.prod(row_nodes)
    indices = np.indices(row_cells).reshape(dim - 1, -1, 1) + corners(dim).T[1:, None]
    places = np.ravel_multi_index(tuple(indices), row_nodes).astype(np.int32)
    vertices = np.empty((len(cell_rows), *places.shape), np.int32)
    first_nodes = first_node[cell_rows[:, None] + corners(dim)[:, 0]]
    threads.map_rows(lambda *rows: fill_rows(*rows, places), vertices, first_nodes)
    vertices = vertices.reshape(-1, 2**dim)

    heights, in_row = order.positions()
    x: Array = np.empty((len(heights), len(in_row), dim))
    rises = np.outer(heights, np.eye(dim)[-1])
    threads.map_rows(lambda *rows: fill_rows(*rows, in_row[:, :dim].copy()), x, rises)

    name = {2: "quadrilateral", 3: "hexahedron"}[dim]
    kind = dolfinx.mesh.CellType[name]
    adjacency = cpp.graph.AdjacencyList_int32(vertices)
    topology = cpp.mesh.Topology(kind, node_map, cell_map, adjacency, cell_indices)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(dim,), dtype=np.float64))
    cmap = fem.coordinate_element(kind, 1, int(basix.LagrangeVariant.gll_warped))
    x = x.reshape(-1, dim)
    geometry = dolfinx.mesh.create_geometry(node_map, vertices, cmap, x, node_indices)
    del x, vertices, cell_indices, node_indices  # The next step copies, and sets the memory's peak.
    mesh = dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)
    mesh_data(mesh).row_order = order
    return mesh


def _numbering(
    comm: MPI.Intracomm, offsets: NDArray[np.int64], around: list[int], shape: tuple[int, ...]
) -> tuple[dolfinx.common.IndexMap, NDArray[np.int64], NDArray[np.int64]]:
    """Number whole rows of cells or of nodes.

    Args:
        comm: The mesh's ranks.
        offsets: The first row of each rank, and last the number of rows.
        around: The rows that this rank needs as ghosts, if they exist and it does not own them.
        shape: The shape of one row.

    Returns:
        The index map, this rank's rows, and the global index of each of its cells or nodes.
    """
    width = math.prod(shape)
    owned = np.arange(offsets[comm.rank], offsets[comm.rank + 1])
    ghosts = np.array([j for j in around if 0 <= j < offsets[-1] and j not in owned], np.int64)
    rows = np.concatenate([owned, ghosts])
    indices = (rows[:, None] * width + np.arange(width)).ravel()
    owners = np.repeat(np.searchsorted(offsets, ghosts, "right") - 1, width).astype(np.int32)
    size = len(owned) * width
    # The last argument is the tag of the messages that find each rank's neighbours.
    return cpp.common.IndexMap(comm, size, indices[size:], owners, 1202), rows, indices


@jit
def _is_in_place(x: Array, heights: Array, in_row: Array, axis: int) -> bool:
    """Tell whether `x[row, node, xyz]` is exactly `in_row`, raised to `heights` along an axis."""
    expected = in_row.copy()
    flat = expected.ravel()
    has_moved = False
    for row in range(len(x)):
        expected[:, axis] = heights[row]
        actual = x[row].ravel()
        for i in range(len(flat)):
            has_moved |= actual[i] != flat[i]
    return not has_moved
