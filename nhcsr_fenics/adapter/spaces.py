"""Q1 spaces built straight from a grid's structure, and reused so that communicators last."""

import collections
import math
import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from numpy.typing import NDArray

from ..grid.box import Box
from ..grid.strips import Strips
from ..pixel import along, corners

__all__ = [
    "box_of",
    "by_rows",
    "component_index",
    "from_rows",
    "grid_space",
    "kept",
    "new_function",
    "space_on",
    "up_to_date",
]

_spaces: "weakref.WeakValueDictionary[object, fem.FunctionSpace]" = weakref.WeakValueDictionary()
_recent: collections.OrderedDict[object, fem.FunctionSpace] = collections.OrderedDict()


def grid_space(comm: MPI.Intracomm, box: Box) -> fem.FunctionSpace:
    """Return the Q1 space on a box. Collective, on a communicator from `own_comm`.

    Each rank owns the rows of nodes of `Strips.even`. A space is reused for as long
    as anyone holds it, and the last four are held here.
    """
    key = id(comm), box
    V = _spaces.get(key)
    # Ranks collect garbage at different times, and a user may have moved the mesh.
    in_place = V is not None and _sample(V.mesh) == vars(V.mesh)["_nhcsr_sample"]
    if not comm.allreduce(in_place, MPI.LAND) or V is None:
        V = _spaces[key] = _build(comm, box)
        vars(V.mesh).update(_nhcsr_sample=_sample(V.mesh), _nhcsr_grid=(box, V._cpp_object))
    _recent[key] = V
    _recent.move_to_end(key)
    if len(_recent) > 4:
        _recent.popitem(last=False)
    return V


def box_of(V: fem.FunctionSpace) -> Box | None:
    """Return the box of a Q1 space on a mesh from `grid_space`, unless it has moved. Collective."""
    box, ours = vars(V.mesh).get("_nhcsr_grid", (None, None))
    same = ours is not None and V._cpp_object.element == ours.element and not V.component()
    same = same and V.dofmap.bs == 1 and _sample(V.mesh) == vars(V.mesh)["_nhcsr_sample"]
    return box if V.mesh.comm.allreduce(same, MPI.LAND) else None


def by_rows(u: fem.Function) -> NDArray:
    """Copy the owned values of a Function in a `grid_space`, as an array over rows of nodes."""
    notes = vars(u.function_space.mesh)
    nodes, dofs = notes["_nhcsr_moved"]
    box, _ = notes["_nhcsr_grid"]
    values = u.x.array[: u.x.index_map.size_local].copy()
    values[nodes] = u.x.array[dofs]
    return values.reshape(-1, *(n + 1 for n in box.cells[1:]))


def from_rows(V: fem.FunctionSpace, values: NDArray, name: str) -> fem.Function:
    """Do the reverse of `by_rows`. Collective."""
    u = new_function(V, name)
    nodes, dofs = vars(V.mesh)["_nhcsr_moved"]
    u.x.array[: values.size].reshape(values.shape)[...] = values
    u.x.array[dofs] = u.x.array[nodes]
    u.x.scatter_forward()
    return u


def space_on(
    mesh: dolfinx.mesh.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()
) -> fem.FunctionSpace:
    """Call `fem.functionspace` once for each mesh. Collective."""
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


def kept(mesh: dolfinx.mesh.Mesh, name: str, key: object, make: Callable[[], Any]) -> Any:
    """Return what `make` last gave for a mesh, unless it moved or the key is new. Collective."""
    notes = vars(mesh).setdefault("_nhcsr_kept", {})
    key = key, _sample(mesh)
    if mesh.comm.allreduce(name not in notes or notes[name][0] != key):
        notes[name] = key, make()
    return notes[name][1]


def new_function(V: fem.FunctionSpace, name: str) -> fem.Function:
    """Make a zero Function. Collective.

    In parallel each new vector takes two communicators, but a copy shares those of its original.
    """
    zeros = _zeros(V)._cpp_object
    return fem.Function(V, la.Vector(type(zeros)(zeros)), name)


def component_index(u: fem.Function, component: tuple[int, ...]) -> int:
    """Find where a component stands among the values at a node."""
    if u.ufl_element().is_symmetric:  # It keeps the lower triangle, row by row.
        return max(component) * (max(component) + 1) // 2 + min(component)
    return int(np.ravel_multi_index(component, u.ufl_shape)) if component else 0


def up_to_date(u: fem.Function) -> NDArray:
    """Copy u's values, with current ghosts. u itself is left alone. Collective."""
    copy = u.copy()
    copy.x.scatter_forward()
    return copy.x.array


def _zeros(V: fem.FunctionSpace) -> la.Vector:
    if "_nhcsr_zeros" not in vars(V):
        dtype = V.mesh.geometry.x.dtype
        vars(V)["_nhcsr_zeros"] = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
    return vars(V)["_nhcsr_zeros"]


def _sample(mesh: dolfinx.mesh.Mesh) -> bytes:
    """Take the coordinates of about a hundred nodes, spread over the rank's rows and columns."""
    x = mesh.geometry.x
    return x[(np.arange(101) * 0.618034 % 1 * len(x)).astype(int)[: len(x)]].tobytes()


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


def _build(comm: MPI.Intracomm, box: Box) -> fem.FunctionSpace:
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

    first = np.zeros(strips.total + 1, np.int32)
    first[node_rows] = np.arange(len(node_rows)) * math.prod(layer)
    in_layer = np.indices(across).reshape(dim - 1, -1, 1) + corners(dim).T[1:, None]
    vertices = np.tile(first[cell_rows[:, None] + corners(dim)[:, 0]], math.prod(across))
    vertices += np.ravel_multi_index(tuple(in_layer), layer).ravel().astype(np.int32)
    vertices = vertices.reshape(-1, 2**dim)
    x = np.zeros((len(node_rows), *layer, 3))
    for axis, (low, high, n) in enumerate(zip(*box, strict=True)):
        positions = np.linspace(low, high, n + 1)
        x[..., dim - 1 - axis] = along(positions if axis else positions[node_rows], axis, dim)

    name = "quadrilateral" if dim == 2 else "hexahedron"
    kind = dolfinx.mesh.CellType[name]
    adjacency = cpp.graph.AdjacencyList_int32(vertices)
    topology = cpp.mesh.Topology(kind, node_map, cell_map, adjacency, cell_indices)
    vector = basix.ufl.element("Lagrange", name, 1, shape=(dim,), dtype=np.float64)
    cmap = fem.coordinate_element(kind, 1, int(basix.LagrangeVariant.gll_warped))
    geometry = dolfinx.mesh.create_geometry(
        node_map, vertices, cmap, x.reshape(-1, 3)[:, :dim], node_indices
    )
    del x, vertices, cell_indices, node_indices
    mesh = dolfinx.mesh.Mesh(
        cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(vector)
    )
    del geometry, topology, adjacency

    # DOLFINx numbers the dofs, so that any other Q1 space on this mesh has the same order.
    V = fem.functionspace(mesh, ("Lagrange", 1))
    nodes = mesh.geometry.dofmaps[0].ravel()
    dofs = V.dofmap.list.ravel()
    moved = np.flatnonzero(nodes != dofs)
    odd, at = np.unique(nodes[moved], return_index=True)
    owned = odd < node_map.size_local
    vars(mesh)["_nhcsr_moved"] = odd[owned], dofs[moved[at]][owned]
    return V
