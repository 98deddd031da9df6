"""The dofs of a coarse space on a box in equal cells, as a regular lattice."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...grid.box import edge
from ...runtime.arrays import Array, strides
from ..meshes.cells import BoxView, cells_of
from ..meshes.data import space_data
from ..meshes.requirements import check_scalar
from .dof_values import DofValues

__all__ = ["NodalValues", "dof_values"]


class NodalValues(DofValues):
    """Its nodes are a lattice.

    Attributes:
        step: Lattice nodes a cell. Crossed triangles leave some without a dof.
    """

    cells: BoxView

    def at_vertices(self, u: Array) -> Array:
        """Take the lattice's values at the corners of the bricks."""
        return u[(slice(None, None, self.step),) * u.ndim]

    def on_sides(self, lattice: NDArray) -> tuple[NDArray, ...]:
        """Take the lattice's values at the dofs of each side."""
        dofs = (slice(None, None, self.step // self.degree),) * (lattice.ndim - 1)
        return tuple(lattice[edge(side)][dofs] for side in range(2 * lattice.ndim))

    def _numbered(self, V: fem.FunctionSpace) -> NDArray[np.int64]:
        cells = self.cells
        crossed = (self.box.dim, cells.per_brick) == (2, 4)
        self.step = self.degree * (2 if crossed else 1)
        self.shape = tuple(self.step * n + 1 for n in self.box.cells)
        steps = strides(self.shape)
        offsets = np.rint(self.step * cells.in_brick(self.element.points)).astype(int) @ steps
        of_dof = np.empty(self._owned + V.dofmap.index_map.num_ghosts, int)
        of_dof[V.dofmap.list] = (self.step * cells.bricks @ steps)[:, None] + offsets[cells.shape]
        return of_dof


def dof_values(V: fem.FunctionSpace) -> DofValues:
    """Number a coarse space's dofs: once, and again if its mesh has moved. Collective."""
    check_scalar(V, "u_h's space")
    known = space_data(V).dofs
    if known is not None and not V.mesh.comm.allreduce(
        not np.array_equal(known.x, V.mesh.geometry.x)
    ):
        return known
    element = V.element.basix_element
    if element.discontinuous or element.degree not in (1, 2):
        raise ValueError(
            f"u_h must have continuous elements of degree 1 or 2, not {V.ufl_element()}"
        )
    cells = cells_of(V.mesh)
    kind = NodalValues if cells.is_box else DofValues
    known = space_data(V).dofs = kind(V, cells)
    return known
