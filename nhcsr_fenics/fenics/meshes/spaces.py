"""Function spaces and Functions that are reused or copied, to spare time and communicators.

MPICH has only about 2,000 communicators, and every new mesh, space and parallel vector takes some.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from ...grid.box import Box
from ...grid.mesh_tables import scatter_dofs
from ...runtime import threads
from ...runtime.recent import Recent
from .data import mesh_data, space_data
from .grid_mesh import grid_mesh

_SAMPLE_ROWS = 4
"""So many rows of cells show the pattern in which DOLFINx numbers the dofs of a `grid_mesh`."""
_living_spaces: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
"""The spaces of `grid_space` that anyone still holds, by communicator and box."""
_recent_spaces: Recent[fem.FunctionSpace] = Recent()
"""The last four of them, which a loop of calls is likely to need again."""


class GridDofs(NamedTuple):
    """The Q1 space that `grid_space` has made on a mesh.

    Attributes:
        box: The mesh's box.
        space: The space's C++ object. Its Python object would keep the mesh alive.
        sample: The mesh's `_sample` when it was built, which tells whether it has moved since.
        moved: The `moved_dofs`.
    """

    box: Box
    space: Any
    sample: bytes
    moved: tuple[NDArray, NDArray]


def grid_space(comm: MPI.Intracomm, box: Box) -> fem.FunctionSpace:
    """Return the Q1 space on a box. Collective, on a communicator from `package_comm`.

    Each rank owns the rows of nodes of `Strips.even`. A space is reused for as long as anyone
    holds it, and the last four are held here.
    """
    key = id(comm), box
    V = _living_spaces.get(key)
    # Ranks collect garbage at different times, and a user may have moved the mesh.
    is_usable = V is not None and _sample(V.mesh) == _grid_dofs(V).sample
    if not comm.allreduce(is_usable, MPI.LAND) or V is None:
        mesh = grid_mesh(comm, box)
        V = _living_spaces[key] = _q1_space(mesh, box)
        dofs = dofs_at_nodes(V)[: mesh.geometry.index_map().size_local]
        nodes = np.flatnonzero(dofs != np.arange(len(dofs), dtype=dofs.dtype))
        moved = nodes, dofs[nodes]
        mesh_data(mesh).grid_dofs = GridDofs(box, V._cpp_object, _sample(mesh), moved)
    _recent_spaces[key] = V
    return V


def box_of(V: fem.FunctionSpace) -> Box | None:
    """Return the box of a scalar Q1 space on an unmoved mesh of `grid_space`. Collective."""
    grid = mesh_data(V.mesh).grid_dofs
    if grid is None or V._cpp_object.element != grid.space.element or V.component():
        return None
    is_same = V.dofmap.bs == 1 and _sample(V.mesh) == grid.sample
    if V.mesh.comm.allreduce(is_same, MPI.LAND):
        return grid.box
    return None


def moved_dofs(V: fem.FunctionSpace) -> tuple[NDArray, NDArray]:
    """Return the owned nodes of a `grid_space` whose dofs are numbered otherwise, and their dofs.

    They are few, since DOLFINx's numbering mostly follows the rows.
    """
    return _grid_dofs(V).moved


def by_rows(u: fem.Function) -> NDArray:
    """Copy the owned values of a Function in a `grid_space`, as `[y, x]` or `[z, y, x]`."""
    grid = _grid_dofs(u.function_space)
    nodes, dofs = grid.moved
    values = u.x.array[: u.x.index_map.size_local].copy()
    values[nodes] = u.x.array[dofs]
    return values.reshape(-1, *(n + 1 for n in grid.box.cells[1:]))


def from_rows(V: fem.FunctionSpace, values: NDArray, name: str) -> fem.Function:
    """Make a Function from an array, which reverses `by_rows`. Collective.

    Args:
        V: A space from `grid_space`.
        values: `[y, x]` or `[z, y, x]`, on this rank's owned rows of nodes.
        name: The Function's name.
    """
    u = new_function(V, name)
    nodes, dofs = moved_dofs(V)
    threads.map_rows(np.copyto, u.x.array[: values.size].reshape(values.shape), values)
    u.x.array[dofs] = u.x.array[nodes]
    u.x.scatter_forward()
    return u


def in_dof_order(moved: tuple[NDArray, NDArray], rows: NDArray) -> NDArray:
    """Return the owned values that `from_rows` would give, from the space's `moved_dofs` alone."""
    nodes, dofs = moved
    values = rows.flatten()
    values[dofs] = values[nodes]
    return values


def dofs_at_nodes(V: fem.FunctionSpace) -> NDArray[np.int32]:
    """Return a continuous Lagrange space's dof at each node of a geometry of degree 1."""
    geometry = V.mesh.geometry
    grid = mesh_data(V.mesh).grid_dofs
    if V.mesh.comm.size == 1 and grid is not None and V._cpp_object is grid.space:
        dofs = np.arange(len(geometry.x), dtype=np.int32)
        dofs.put(*grid.moved)
        return dofs
    dofs = np.empty(len(geometry.x), np.int32)
    threads.map_rows(lambda *rows: scatter_dofs(dofs, *rows), geometry.dofmaps[0], V.dofmap.list)
    return dofs


def global_indices(index_map: dolfinx.common.IndexMap) -> NDArray[np.int64]:
    """Return the global index of each of a rank's entries, with the ghosts last."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def space_on(
    mesh: dolfinx.mesh.Mesh, family: str, degree: int, shape: tuple[int, ...] = ()
) -> fem.FunctionSpace:
    """Return a function space, whose dofs are numbered only once for a mesh. Collective.

    Args:
        mesh: The mesh, which keeps the space's C++ object.
        family: The family of the element, as for `fem.functionspace`.
        degree: The degree of the element.
        shape: The shape of the values, if the element is to be blocked.
    """
    spaces = mesh_data(mesh).spaces
    key = family, degree, shape
    if key not in spaces:
        V = fem.functionspace(mesh, key if shape else (family, degree))
        spaces[key] = V.ufl_element(), V._cpp_object, _zeros(V) if mesh.comm.size > 1 else None
    element, cpp_space, zeros = spaces[key]
    V = fem.FunctionSpace(mesh, element, cpp_space)
    space_data(V).zeros = zeros
    return V


def kept(mesh: dolfinx.mesh.Mesh, name: str, key: object, make: Callable[[], Any]) -> Any:
    """Cache one value under a name in a mesh's record. Collective.

    Args:
        mesh: The mesh. The value is made again if the mesh has moved.
        name: What the value is.
        key: All else that the value depends on. If it changes on any rank, all make a new value.
        make: Makes the value, which must not refer to the mesh.
    """
    cache = mesh_data(mesh).cache
    key = key, _sample(mesh)
    if mesh.comm.allreduce(name not in cache or cache[name][0] != key):
        cache[name] = key, make()
    return cache[name][1]


def new_function(V: fem.FunctionSpace, name: str) -> fem.Function:
    """Make a Function of zeros, in the precision of its mesh. Collective.

    On several ranks a new vector takes two communicators, but a copy shares those of its original.
    """
    if V.mesh.comm.size == 1:
        return fem.Function(V, name=name, dtype=V.mesh.geometry.x.dtype)
    zeros = _zeros(V)._cpp_object
    return fem.Function(V, la.Vector(type(zeros)(zeros)), name)


def component_index(u: fem.Function, component: tuple[int, ...]) -> int:
    """Return the place of a vector's or tensor's component among u's values at one node."""
    if u.ufl_element().is_symmetric:  # Such an element stores the lower triangle, row by row.
        return max(component) * (max(component) + 1) // 2 + min(component)
    return int(np.ravel_multi_index(component, u.ufl_shape))


def up_to_date(u: fem.Function) -> NDArray:
    """Return u's values for reading, with the ghosts up to date. u is not changed. Collective."""
    if u.function_space.mesh.comm.size == 1:
        return u.x.array
    copy = u.copy()
    copy.x.scatter_forward()
    return copy.x.array


def _q1_space(mesh: dolfinx.mesh.Mesh, box: Box) -> fem.FunctionSpace:
    """Make the Q1 space on a `grid_mesh`, in the order of any other Q1 space on it. Collective.

    On one rank, DOLFINx numbers each row of cells as it does the row before. So it is given only
    the first rows, and their pattern is continued, which takes a third of the time.
    """
    rows, *across = box.cells
    if mesh.comm.size > 1 or rows < 16 * _SAMPLE_ROWS:
        return fem.functionspace(mesh, ("Lagrange", 1))
    strip = grid_mesh(mesh.comm, box._replace(cells=(_SAMPLE_ROWS, *across)))
    sample = fem.functionspace(strip, ("Lagrange", 1))
    first_rows = sample.dofmap.list.reshape(_SAMPLE_ROWS, -1)
    row_nodes = math.prod(n + 1 for n in across)
    if (first_rows[-1] != first_rows[-2] + row_nodes).any():
        return fem.functionspace(mesh, ("Lagrange", 1))
    shifts = row_nodes * (np.arange(rows, dtype=np.int32) + 1 - _SAMPLE_ROWS)
    dofs = shifts[:, None] + first_rows[-1]
    dofs[:_SAMPLE_ROWS] = first_rows
    by_cell = dolfinx.cpp.graph.AdjacencyList_int32(dofs.reshape(-1, 2**box.dim))
    del dofs
    nodes = mesh.topology.index_map(0)
    dofmap = dolfinx.cpp.fem.DofMap(sample.dofmap.dof_layout, nodes, 1, by_cell, 1)
    space = type(sample._cpp_object)(mesh._cpp_object, sample.element._cpp_object, dofmap)
    return fem.FunctionSpace(mesh, sample.ufl_element(), space)


def _grid_dofs(V: fem.FunctionSpace) -> GridDofs:
    grid = mesh_data(V.mesh).grid_dofs
    assert grid is not None, "the space is not on a mesh from grid_space"
    return grid


def _zeros(V: fem.FunctionSpace) -> la.Vector:
    """Return the space's one vector of zeros. Collective."""
    data = space_data(V)
    if data.zeros is None:
        dtype = V.mesh.geometry.x.dtype
        data.zeros = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
    return data.zeros


def _sample(mesh: dolfinx.mesh.Mesh) -> bytes:
    """Return the coordinates of about 100 nodes, as a cheap sign of whether the mesh has moved.

    Steps of the golden ratio spread these nodes over the rank's rows and columns.
    """
    x = mesh.geometry.x
    return x[(np.arange(101) * 0.618034 % 1 * len(x)).astype(int)[: len(x)]].tobytes()
