"""From a distributed coarse Function to nodal pixels on every rank."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..pixel import Array
from ..solver.parallel import summed, together
from .cells import check_scalar, locate, owned_values

__all__ = ["NodalValues"]


class NodalValues:
    """Where the dofs of a coarse space lie on a regular lattice. Collective.

    Attributes:
        step: Lattice nodes a cell. Crossed triangles leave some without a dof.
        cell_nodes: `[cell, dof]`: flat lattice indices, for the owned cells.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        check_scalar(V, "u_h's space")
        element = V.element.basix_element
        if element.discontinuous or element.degree not in (1, 2):
            raise ValueError(
                f"u_h must have continuous elements of degree 1 or 2, not {V.ufl_element()}"
            )
        self.element, self.degree, self.cells = element, element.degree, locate(V.mesh)
        self._space = V._cpp_object  # Not V, which keeps this object: that would be a cycle.
        cells = self.cells
        self.comm, self.grid = cells.comm, cells.grid
        self.step = self.degree * (2 if cells.per_box == 4 else 1)
        self.shape = tuple(self.step * n + 1 for n in self.grid.cells[::-1])

        strides = np.array([1, self.shape[1]])
        offsets = np.rint(self.step * cells.in_box(element.points)).astype(int) @ strides
        nodes = (self.step * cells.box @ strides)[:, None] + offsets[cells.shape]
        self.cell_nodes = nodes[: cells.owned]
        index_map = V.dofmap.index_map
        of_dof = np.empty(index_map.size_local + index_map.num_ghosts, int)
        of_dof[V.dofmap.list] = nodes
        self._of_dof = of_dof[: index_map.size_local]

    def values(self, u_h: fem.Function) -> Array:
        """u_h on the lattice, `[y, x]`, from the owners of its dofs."""
        with together(self.comm):
            owned = owned_values(u_h, "u_h")
            if not self._is_ours(u_h.function_space._cpp_object):
                raise ValueError("u_h is not in the space that this Corrector was set up for")
        u = self._spread(owned)
        if not np.isfinite(u).all():
            raise ValueError("u_h is not finite: did its solve converge?")
        return u

    def at_vertices(self, u: Array) -> Array:
        """The lattice's values at the corners of the grid's boxes."""
        return u[:: self.step, :: self.step]

    def conditions(self, bcs: Sequence[fem.DirichletBC]) -> tuple[NDArray[np.bool_], Array]:
        """Which lattice nodes `bcs` prescribe, and the values there."""
        index_map = self._space.dofmap.index_map
        dtype = self.cells.mesh.geometry.x.dtype
        values = np.full(index_map.size_local + index_map.num_ghosts, np.nan, dtype)
        with together(self.comm):
            if not isinstance(bcs, Sequence) or not all(
                isinstance(bc, fem.DirichletBC) for bc in bcs
            ):
                raise TypeError("bcs must be a list of dolfinx.fem.DirichletBC")
            for bc in bcs:
                if not self._is_ours(bc.function_space):
                    raise ValueError("bcs must be the conditions on u_h's own space")
                bc.set(values)
        lattice = self._spread(values[: index_map.size_local])
        fixed = self._spread(~np.isnan(values[: index_map.size_local])) > 0
        if fixed[1:-1, 1:-1].any():
            raise ValueError("bcs prescribe u inside the rectangle: only its boundary is supported")
        return fixed, lattice

    def _is_ours(self, space: Any) -> bool:
        ours = self._space
        other = getattr(space, "_cpp_object", space)
        return other is ours or (
            other.mesh is ours.mesh
            and other.element == ours.element
            and np.array_equal(other.dofmap.map(), ours.dofmap.map())
        )

    def _spread(self, owned: NDArray) -> Array:
        lattice = np.zeros(self.shape)
        lattice.ravel()[self._of_dof] = owned
        return summed(self.comm, lattice)
