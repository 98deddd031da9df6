"""One refinement of the user's mesh, with the space that is solved in."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from ...runtime.arrays import Array
from ..meshes.any_cells import GeneralView
from ..meshes.data import parents_of
from ..meshes.refinement import refined_mesh
from ..meshes.requirements import coordinate_element
from ..meshes.seams import seams
from ..meshes.spaces import new_function, space_on
from ..meshes.subdivision import Indices, Subdivision
from ..meshes.tessellation import basis_at, facet_simplices

Evaluate = Callable[[Indices, Array], Array]
"""Takes parents, and reference points `[point, axis]` in them. Returns `[point, component]`."""


class Level:
    """DOLFINx's mesh of a subdivision, and the ways to move values to it and from it.

    Args:
        pieces: The subdivision.
        degree: The degree of the user's elements.

    Attributes:
        mesh: The mesh, always in double precision.
        V: The Lagrange space of that degree on it.
        routes: Moves arrays between the pieces and the mesh's cells.
    """

    def __init__(self, pieces: Subdivision, degree: int) -> None:
        coarse = pieces.coarse
        self.pieces = pieces
        self.comm = coarse.comm
        shape = (coordinate_element(coarse.mesh).reference_value_size,)
        geometry = basix.ufl.element("P", pieces.kind, 1 + coarse.is_curved, shape=shape)
        self.mesh = refined_mesh(pieces, geometry, joined=seams(coarse.mesh).is_periodic)
        self.V = space_on(self.mesh, "P", degree)
        self.routes = parents_of(self.mesh).routes
        self._kept: dict[Hashable, Any] = {}
        self._kept_before: dict[Hashable, Any] = {}

    @functools.cached_property
    def view(self) -> GeneralView:
        return GeneralView(self.mesh, self.pieces.coarse.box)

    @functools.cached_property
    def volumes(self) -> Array:
        """The volume of each piece, in the user's units."""
        return self.routes.to_pieces(self.view.volumes()) * self.view.box.size.prod()

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return what `make` gave for this key in this solve or the last, or else call it."""
        if key not in self._kept:
            self._kept[key] = self._kept_before[key] if key in self._kept_before else make()
        return self._kept[key]

    def begin_solve(self) -> None:
        """Forget what the last solve had no use for."""
        self._kept_before = self._kept
        self._kept = {}

    def interpolated(self, V: fem.FunctionSpace, evaluate: Evaluate) -> fem.Function:
        """Interpolate a function of the parents' points into a Lagrange space on this mesh."""
        return interpolated(V, self.pieces, evaluate)

    def with_same_flows(self, evaluate: Evaluate) -> fem.Function:
        """Make the Raviart-Thomas Function that has a vector field's flow through each facet."""
        dim = self.mesh.topology.dim
        points = facet_simplices(self.pieces.kind, 8 // 2 ** (dim - 1)).mean(2)
        values = evaluate(*self.pieces.in_parents(points.reshape(-1, dim)))
        means = self.routes.to_cells(values.reshape(-1, *points.shape).mean(2))
        q = new_function(space_on(self.mesh, "RT", 1), "q")
        # DOLFINx asks for values cell by cell, at the same number of points on each facet.
        count = len(q.function_space.element.interpolation_points) // len(points)
        q.interpolate(lambda _: means.repeat(count, 1).reshape(-1, dim).T)
        q.x.scatter_forward()
        return q

    def cellwise(self, by_cell: Array) -> fem.Function:
        """Make a DG0 Function from `[cell, *value shape]`, with the ghost cells."""
        return from_cells(space_on(self.mesh, "DG", 0, by_cell.shape[1:]), by_cell)

    def by_piece(self, u: fem.Function) -> Array:
        """Return the values of a Function on this mesh, as `[piece, dof, component]`."""
        V = u.function_space
        return self.routes.to_pieces(u.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list])

    def evaluator(self, u: fem.Function) -> Evaluate:
        """Return the function that evaluates a Function on this mesh at the parents' points."""
        values = self.by_piece(u)
        element = u.function_space.element.basix_element
        pieces = self.pieces
        return lambda parents, points: evaluated(element, values, *pieces.locate(parents, points))

    def summed_at_dofs(self, by_piece: Array) -> Array:
        """Add up `[piece, dof]` at the dofs of V, over all ranks. The ghosts are up to date."""
        total = new_function(self.V, "total")
        owned = self.view.owned
        np.add.at(total.x.array, self.V.dofmap.list[:owned], self.routes.to_cells(by_piece)[:owned])
        total.x.scatter_reverse(la.InsertMode.add)
        total.x.scatter_forward()
        return total.x.array


def evaluated(element: Any, values: NDArray, cells: Indices, points: Array) -> Array:
    """Evaluate `values[cell, dof, component]` at one reference point in each of some cells."""
    if element.degree == 0 or not len(cells):
        return values[cells, 0]
    return np.einsum("pd,pdc->pc", basis_at(element, points), values[cells])


def interpolated(V: fem.FunctionSpace, pieces: Subdivision, evaluate: Evaluate) -> fem.Function:
    """Interpolate a function of the parents' points into a space on the mesh of these pieces."""
    points = np.asarray(V.element.interpolation_points, float)
    if np.array_equal(points, basix.geometry(pieces.kind)):  # The pieces share their vertices.
        values = evaluate(pieces.parents, pieces.points)[pieces.cells]
    else:
        values = evaluate(*pieces.in_parents(points)).reshape(-1, len(points), V.dofmap.bs)
    return from_cells(V, parents_of(V.mesh).routes.to_cells(values))


def from_cells(V: fem.FunctionSpace, by_cell: NDArray) -> fem.Function:
    """Make a Function from its values at each cell's dofs, with the ghost cells."""
    u = new_function(V, "u")
    dofs = V.dofmap.list
    u.x.array.reshape(-1, V.dofmap.bs)[dofs] = by_cell.reshape(*dofs.shape, V.dofmap.bs)
    u.x.scatter_forward()
    return u


def assembled(form: fem.Form, V: fem.FunctionSpace) -> fem.Function:
    """Assemble a linear form into a Function of its test space V."""
    vector = new_function(V, "load")
    fem.assemble_vector(vector.x.array, form)  # type: ignore[arg-type]
    vector.x.scatter_reverse(la.InsertMode.add)
    vector.x.scatter_forward()
    return vector
