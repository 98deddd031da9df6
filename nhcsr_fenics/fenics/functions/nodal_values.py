"""The dofs of a coarse space on a box in equal cells, arranged as a regular lattice."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...grid.box import edge
from ...runtime.arrays import Array, strides
from ..meshes.cells import BoxView, cells_of
from ..meshes.data import space_data
from ..meshes.requirements import check_scalar
from .dof_values import DofValues


class NodalValues(DofValues):
    """A numbering whose nodes form a lattice, `[y, x]` or `[z, y, x]`.

    Attributes:
        step: The number of the lattice's intervals across a brick. That is the degree, or twice
            the degree for crossed triangles, which leave some nodes without a dof.
    """

    cells: BoxView

    def at_vertices(self, u: Array) -> Array:
        """Return the values of an array over the lattice at the corners of the bricks."""
        return u[(slice(None, None, self.step),) * u.ndim]

    def on_sides(self, lattice: NDArray) -> tuple[NDArray, ...]:
        """Return the values of an array over the lattice at the dofs on each side of the box."""
        dofs = (slice(None, None, self.step // self.degree),) * (lattice.ndim - 1)
        return tuple(lattice[edge(side)][dofs] for side in range(2 * lattice.ndim))

    def _number_dofs(self, V: fem.FunctionSpace) -> NDArray[np.int64]:
        cells = self.cells
        is_crossed = (self.box.dim, cells.per_brick) == (2, 4)
        self.step = self.degree * (2 if is_crossed else 1)
        self.shape = tuple(self.step * n + 1 for n in self.box.cells)
        steps = strides(self.shape)
        offsets = np.rint(self.step * cells.in_brick(self.element.points)).astype(int) @ steps
        of_dof = np.empty(self._owned + V.dofmap.index_map.num_ghosts, int)
        of_dof[V.dofmap.list] = (self.step * cells.bricks @ steps)[:, None] + offsets[cells.shape]
        return of_dof


def dof_values(V: fem.FunctionSpace) -> DofValues:
    """Check the space of coarse solutions, and return the numbering of its dofs. Collective.

    The space keeps its numbering, which is made again only if the mesh has moved.
    """
    check_scalar(V, "u_h's space")
    element = V.element.basix_element
    if element.discontinuous:
        raise ValueError(f"u_h must have continuous elements, not {V.ufl_element()}")
    data = space_data(V)
    if data.dofs is None or V.mesh.comm.allreduce(
        not np.array_equal(data.dofs.x, V.mesh.geometry.x)
    ):
        cells = cells_of(V.mesh)
        is_lattice = cells.is_box and element.degree <= 2
        data.dofs = NodalValues(V, cells) if is_lattice else DofValues(V, cells)
    return data.dofs
