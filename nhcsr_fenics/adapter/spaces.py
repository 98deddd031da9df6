"""Q1 spaces built straight from a grid's structure, and reused so that communicators last."""

import collections
import os
import weakref

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from numpy.typing import NDArray

from ..solver.parallel import Strips, place_on_node
from .cells import Grid

__all__ = ["check_size", "grid_space", "new_function", "space_on", "up_to_date"]

MAX_NODES_A_RANK = 2**28
_BYTES_A_NODE = 200

_spaces: "weakref.WeakValueDictionary[object, fem.FunctionSpace]" = weakref.WeakValueDictionary()
_recent: collections.OrderedDict[object, fem.FunctionSpace] = collections.OrderedDict()


def check_size(comm: MPI.Comm, nx: float, ny: float, cause: str) -> None:
    """Refuse a grid that the ranks cannot index, or that their machine cannot hold."""
    nodes = (nx + 1) * (ny + 1)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = min(MAX_NODES_A_RANK, memory / _BYTES_A_NODE / min(comm.size, place_on_node()[1]))
    if nodes > limit * comm.size:
        raise ValueError(
            f"{cause} needs a mesh of {nodes:.3g} nodes, which is too large: the limit on "
            f"{comm.size} rank(s) with this memory is {limit * comm.size:.3g}"
        )


def grid_space(comm: MPI.Intracomm, grid: Grid) -> fem.FunctionSpace:
    """The Q1 space on a grid. Collective, on a communicator from `own_comm`.

    Each rank owns the nodes of `Strips.even`, numbered row by row. A space is reused for as long
    as anyone holds it, and the last four are held here.
    """
    key = id(comm), grid
    V = _spaces.get(key)
    # Ranks collect garbage at different times, and a user may have moved the mesh.
    in_place = V is not None and _sample(V.mesh) == vars(V)["_nhcsr_sample"]
    if not comm.allreduce(in_place, MPI.LAND) or V is None:
        V = _spaces[key] = _build(comm, grid)
        vars(V)["_nhcsr_sample"] = _sample(V.mesh)
    _recent[key] = V
    _recent.move_to_end(key)
    if len(_recent) > 4:
        _recent.popitem(last=False)
    return V


def space_on(
    mesh: dolfinx.mesh.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()
) -> fem.FunctionSpace:
    """`fem.functionspace`, made once for each mesh. Collective."""
    # Kept without the Python mesh, whose life a cycle would leave to the garbage collector.
    known = vars(mesh).setdefault("_nhcsr_spaces", {})
    key = family, degree, shape
    if key not in known:
        V = fem.functionspace(mesh, (family, degree, shape) if shape else (family, degree))
        known[key] = V.ufl_element(), V._cpp_object, _zeros(V)
    element, cpp_space, zeros = known[key]
    V = fem.FunctionSpace(mesh, element, cpp_space)
    vars(V)["_nhcsr_zeros"] = zeros
    return V


def new_function(V: fem.FunctionSpace, name: str) -> fem.Function:
    """A zero Function. Collective.

    In parallel each new vector takes two communicators, but a copy shares those of its original.
    """
    zeros = _zeros(V)._cpp_object
    return fem.Function(V, la.Vector(type(zeros)(zeros)), name)


def up_to_date(u: fem.Function) -> NDArray:
    """A copy of u's values with current ghosts. u itself is left alone. Collective."""
    copy = u.copy()
    copy.x.scatter_forward()
    return copy.x.array


def _zeros(V: fem.FunctionSpace) -> la.Vector:
    if "_nhcsr_zeros" not in vars(V):
        dtype = V.mesh.geometry.x.dtype
        vars(V)["_nhcsr_zeros"] = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
    return vars(V)["_nhcsr_zeros"]


def _sample(mesh: dolfinx.mesh.Mesh) -> bytes:
    """The coordinates of about a hundred nodes, spread over the rank's rows and columns."""
    x = mesh.geometry.x
    return x[(np.arange(101) * 0.618034 % 1 * len(x)).astype(int)[: len(x)]].tobytes()


def _numbering(
    comm: MPI.Intracomm, offsets: NDArray[np.int64], ghost_rows: list[int], width: int
) -> tuple[dolfinx.common.IndexMap, NDArray[np.int64], NDArray[np.int64]]:
    """The index map of whole rows of entities, the local rows, and the global indices."""
    own = np.arange(offsets[comm.rank], offsets[comm.rank + 1])
    ghosts = np.array([j for j in ghost_rows if 0 <= j < offsets[-1] and j not in own], np.int64)
    rows = np.concatenate([own, ghosts])
    indices = (rows[:, None] * width + np.arange(width)).ravel()
    owners = np.repeat(np.searchsorted(offsets, ghosts, "right") - 1, width).astype(np.int32)
    owned = len(own) * width
    return cpp.common.IndexMap(comm, owned, indices[owned:], owners, 1202), rows, indices


def _build(comm: MPI.Intracomm, grid: Grid) -> fem.FunctionSpace:
    (nx, ny), strips = grid.cells, Strips.even(comm, grid.cells[1])
    # One ghost row of cells on each side, as GhostMode.shared_facet gives.
    around = [strips.start - 1, strips.stop, strips.stop + 1] if strips.owned else []
    cell_map, cell_rows, cell_indices = _numbering(comm, strips.offsets, around[:2], nx)
    node_map, node_rows, node_indices = _numbering(comm, strips.node_offsets, around, nx + 1)

    first = np.zeros(ny + 1, np.int32)
    first[node_rows] = np.arange(len(node_rows)) * (nx + 1)
    along = (np.arange(nx, dtype=np.int32)[:, None] + np.array([0, 1, 0, 1], np.int32)).ravel()
    corners = np.tile(first[cell_rows[:, None] + np.array([0, 0, 1, 1])], nx)
    corners += along
    corners = corners.reshape(-1, 4)
    x = np.empty((len(node_rows), nx + 1, 3))
    columns, rows = (np.linspace(low, high, n + 1) for low, high, n in zip(*grid, strict=True))
    x[..., 0], x[..., 1], x[..., 2] = columns, rows[node_rows, None], 0

    kind = dolfinx.mesh.CellType.quadrilateral
    adjacency = cpp.graph.AdjacencyList_int32(corners)
    topology = cpp.mesh.Topology(kind, node_map, cell_map, adjacency, cell_indices)
    vector = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,), dtype=np.float64)
    cmap = fem.coordinate_element(kind, 1, int(basix.LagrangeVariant.gll_warped))
    geometry = dolfinx.mesh.create_geometry(
        node_map, corners, cmap, x.reshape(-1, 3)[:, :2], node_indices
    )
    del x, corners, cell_indices, node_indices
    mesh = dolfinx.mesh.Mesh(
        cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(vector)
    )
    del geometry, topology

    scalar = basix.ufl.element("Lagrange", "quadrilateral", 1, dtype=np.float64)
    element = fem.finiteelement(kind, scalar, np.float64)._cpp_object
    dofmap = cpp.fem.DofMap(cmap.create_dof_layout(), node_map, 1, adjacency, 1)
    return fem.FunctionSpace(
        mesh, scalar, cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)
    )
