"""Spaces and Functions that are reused or copied, so that communicators last."""

import collections
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from ...grid.box import Box
from ...runtime import threads
from ...runtime.compilation import jit
from .data import mesh_data, space_data
from .grid_mesh import grid_mesh

__all__ = [
    "box_of",
    "by_rows",
    "component_index",
    "dofs_at_nodes",
    "from_rows",
    "grid_space",
    "in_dof_order",
    "kept",
    "moved_dofs",
    "new_function",
    "space_on",
    "up_to_date",
]

_spaces: "weakref.WeakValueDictionary[object, fem.FunctionSpace]" = weakref.WeakValueDictionary()
_recent: collections.OrderedDict[object, fem.FunctionSpace] = collections.OrderedDict()


class GridDofs(NamedTuple):
    """The Q1 space of `grid_space`: its box, C++ object, mesh's `_sample` and `moved_dofs`."""

    box: Box
    space: Any
    sample: bytes
    moved: tuple[NDArray, NDArray]


def _grid_dofs(V: fem.FunctionSpace) -> GridDofs:
    grid_dofs = mesh_data(V.mesh).grid_dofs
    assert grid_dofs is not None
    return grid_dofs


def grid_space(comm: MPI.Intracomm, box: Box) -> fem.FunctionSpace:
    """Return the Q1 space on a box. Collective, on a communicator from `package_comm`.

    Each rank owns the rows of nodes of `Strips.even`. A space is reused for as long
    as anyone holds it, and the last four are held here.
    """
    key = id(comm), box
    V = _spaces.get(key)
    # Ranks collect garbage at different times, and a user may have moved the mesh.
    in_place = V is not None and _sample(V.mesh) == _grid_dofs(V).sample
    if not comm.allreduce(in_place, MPI.LAND) or V is None:
        V = _spaces[key] = _build(comm, box)
    _recent[key] = V
    _recent.move_to_end(key)
    if len(_recent) > 4:
        _recent.popitem(last=False)
    return V


def box_of(V: fem.FunctionSpace) -> Box | None:
    """Return the box of a Q1 space on a mesh from `grid_space`, unless it has moved. Collective."""
    ours = mesh_data(V.mesh).grid_dofs
    same = ours is not None and V._cpp_object.element == ours.space.element and not V.component()
    same = same and V.dofmap.bs == 1 and _sample(V.mesh) == _grid_dofs(V).sample
    return _grid_dofs(V).box if V.mesh.comm.allreduce(same, MPI.LAND) else None


def by_rows(u: fem.Function) -> NDArray:
    """Copy the owned values of a Function in a `grid_space`, as an array over rows of nodes."""
    nodes, dofs = moved_dofs(u.function_space)
    box = _grid_dofs(u.function_space).box
    values = u.x.array[: u.x.index_map.size_local].copy()
    values[nodes] = u.x.array[dofs]
    return values.reshape(-1, *(n + 1 for n in box.cells[1:]))


def from_rows(V: fem.FunctionSpace, values: NDArray, name: str) -> fem.Function:
    """Do the reverse of `by_rows`. Collective."""
    u = new_function(V, name)
    nodes, dofs = moved_dofs(V)
    threads.map_rows(np.copyto, u.x.array[: values.size].reshape(values.shape), values)
    u.x.array[dofs] = u.x.array[nodes]
    u.x.scatter_forward()
    return u


def moved_dofs(V: fem.FunctionSpace) -> tuple[NDArray, NDArray]:
    """List the owned nodes of a `grid_space` whose dofs have other numbers, and those."""
    return _grid_dofs(V).moved


def in_dof_order(moved: tuple[NDArray, NDArray], rows: NDArray) -> NDArray:
    """Copy values on the owned rows of nodes, as `from_rows` orders them."""
    nodes, dofs = moved
    values = rows.flatten()
    values[dofs] = values[nodes]
    return values


def dofs_at_nodes(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """Find a continuous Lagrange space's dof at each node of a geometry of degree 1."""
    geometry = V.mesh.geometry
    ours = mesh_data(V.mesh).grid_dofs
    if V.mesh.comm.size == 1 and ours is not None and V._cpp_object is ours.space:
        dofs = np.arange(len(geometry.x), dtype=np.int32)
        dofs.put(*ours.moved)
        return dofs
    dofs = np.empty(len(geometry.x), np.int32)
    # An element's first dofs are those at the cell's vertices.
    threads.map_rows(lambda *rows: _scatter(dofs, *rows), geometry.dofmaps[0], V.dofmap.list)
    return dofs


def space_on(
    mesh: dolfinx.mesh.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()
) -> fem.FunctionSpace:
    """Call `fem.functionspace` once for each mesh. Collective."""
    # Kept without the Python mesh, whose life a cycle would leave to the garbage collector.
    known = mesh_data(mesh).spaces
    key = family, degree, shape
    if key not in known:
        V = fem.functionspace(mesh, (family, degree, shape) if shape else (family, degree))
        known[key] = V.ufl_element(), V._cpp_object, _zeros(V) if mesh.comm.size > 1 else None
    element, cpp_space, zeros = known[key]
    V = fem.FunctionSpace(mesh, element, cpp_space)
    space_data(V).zeros = zeros
    return V


def kept(mesh: dolfinx.mesh.Mesh, name: str, key: object, make: Callable[[], Any]) -> Any:
    """Return what `make` last gave for a mesh, unless it moved or the key is new. Collective."""
    notes = mesh_data(mesh).cache
    key = key, _sample(mesh)
    if mesh.comm.allreduce(name not in notes or notes[name][0] != key):
        notes[name] = key, make()
    return notes[name][1]


def new_function(V: fem.FunctionSpace, name: str) -> fem.Function:
    """Make a zero Function. Collective.

    In parallel each new vector takes two communicators, but a copy shares those of its original.
    """
    if V.mesh.comm.size == 1:
        return fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype)
    zeros = _zeros(V)._cpp_object
    return fem.Function(V, la.Vector(type(zeros)(zeros)), name)


def component_index(u: fem.Function, component: tuple[int, ...]) -> int:
    """Find where a component stands among the values at a node."""
    if u.ufl_element().is_symmetric:  # It keeps the lower triangle, row by row.
        return max(component) * (max(component) + 1) // 2 + min(component)
    return int(np.ravel_multi_index(component, u.ufl_shape)) if component else 0


def up_to_date(u: fem.Function) -> NDArray:
    """Return u's values to read, with current ghosts. u itself is left alone. Collective."""
    if u.function_space.mesh.comm.size == 1:
        return u.x.array
    copy = u.copy()
    copy.x.scatter_forward()
    return copy.x.array


def _zeros(V: fem.FunctionSpace) -> la.Vector:
    data = space_data(V)
    if data.zeros is None:
        dtype = V.mesh.geometry.x.dtype
        data.zeros = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
    return data.zeros


def _sample(mesh: dolfinx.mesh.Mesh) -> bytes:
    """Take the coordinates of about a hundred nodes, spread over the rank's rows and columns."""
    x = mesh.geometry.x
    return x[(np.arange(101) * 0.618034 % 1 * len(x)).astype(int)[: len(x)]].tobytes()


def _build(comm: MPI.Intracomm, box: Box) -> fem.FunctionSpace:
    mesh = grid_mesh(comm, box)
    # DOLFINx numbers the dofs, so that any other Q1 space on this mesh has the same order.
    V = fem.functionspace(mesh, ("Lagrange", 1))
    dofs = dofs_at_nodes(V)[: mesh.geometry.index_map().size_local]
    moved = np.flatnonzero(dofs != np.arange(len(dofs), dtype=dofs.dtype))
    mesh_data(mesh).grid_dofs = GridDofs(box, V._cpp_object, _sample(mesh), (moved, dofs[moved]))
    return V


@jit
def _scatter(out: NDArray, nodes: NDArray, dofs: NDArray) -> None:
    for cell in range(len(nodes)):
        for k in range(nodes.shape[1]):
            out[np.uint32(nodes[cell, k])] = dofs[cell, k]
