"""From a distributed coarse Function to values on a lattice, whole on every rank."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from .. import checks
from ..grid.box import edge
from ..grid.parallel import agree, summed, together
from ..grid.points import Points
from ..pixel import Array, Mask, strides
from .cells import basis_at, locate, quadrature
from .requirements import check_scalar, is_twin, owned_values

__all__ = ["NodalValues"]


class NodalValues:
    """Where the dofs of a coarse space lie on a regular lattice. Collective.

    Attributes:
        step: Lattice nodes a cell. Crossed triangles leave some without a dof.
        cell_nodes: `[cell, dof]`: flat lattice indices, for the owned cells.
        of_dof: The same for each dof, ghosts last.
        dof_nodes: The lattice nodes that have a dof on any rank.
        regions: What `Regions` has read on this space's mesh.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        check_scalar(V, "u_h's space")
        element = V.element.basix_element
        if element.discontinuous or element.degree not in (1, 2):
            raise ValueError(
                f"u_h must have continuous elements of degree 1 or 2, not {V.ufl_element()}"
            )
        self.element = element
        self.degree = element.degree
        self.cells = cells = locate(V.mesh)
        self.comm = cells.comm
        self.box = cells.box
        self._space = V._cpp_object  # Not V, which keeps this object: that would be a cycle.
        self._x = V.mesh.geometry.x.copy()
        crossed = (self.box.dim, cells.per_brick) == (2, 4)
        self.step = self.degree * (2 if crossed else 1)
        self.shape = tuple(self.step * n + 1 for n in self.box.cells)

        steps = strides(self.shape)
        offsets = np.rint(self.step * cells.in_brick(element.points)).astype(int) @ steps
        nodes = (self.step * cells.bricks @ steps)[:, None] + offsets[cells.shape]
        self.cell_nodes = nodes[: cells.owned]
        self._owned = V.dofmap.index_map.size_local
        self.of_dof = np.empty(self._owned + V.dofmap.index_map.num_ghosts, int)
        self.of_dof[V.dofmap.list] = nodes
        self.dof_nodes = np.flatnonzero(self._spread(np.ones(self._owned)))
        points, weights = quadrature(V.mesh.basix_cell(), self.degree)
        integrals = np.tile(weights @ basis_at(element, points), cells.owned)
        own = np.bincount(self.cell_nodes.ravel(), integrals, math.prod(self.shape))
        self._weights = summed(self.comm, own)
        self._weights /= self._weights.sum()
        self.regions: dict[object, Any] = {}

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "NodalValues":
        """Make one once for a space, and again if its mesh has moved."""
        known = getattr(V, "_nhcsr_nodal", None)
        if known is None or V.mesh.comm.allreduce(not np.array_equal(known._x, V.mesh.geometry.x)):
            known = vars(V)["_nhcsr_nodal"] = cls(V)
        return known

    def values(self, u_h: fem.Function) -> Array:
        """Gather u_h on the lattice, from the owners of its dofs."""
        with together(self.comm):
            owned = owned_values(u_h, "u_h")
            if not self.is_ours(u_h.function_space._cpp_object):
                raise ValueError("u_h is not in the space that this Corrector was set up for")
        u = self._spread(owned)
        if not np.isfinite(u).all():
            raise ValueError("u_h is not finite: did its solve converge?")
        return u

    def at_vertices(self, u: Array) -> Array:
        """Take the lattice's values at the corners of the bricks."""
        return u[(slice(None, None, self.step),) * u.ndim]

    def mean(self, u: Array) -> float:
        """Average over the domain the Function with the lattice's values u."""
        return float(np.vdot(self._weights, u))

    def on_sides(self, lattice: NDArray) -> tuple[NDArray, ...]:
        """Take the lattice's values at the dofs of each side."""
        dofs = (slice(None, None, self.step // self.degree),) * (lattice.ndim - 1)
        return tuple(lattice[edge(side)][dofs] for side in range(2 * lattice.ndim))

    def conditions(self, bcs: Sequence[fem.DirichletBC]) -> Array:
        """Gather `[condition, *lattice]`: the values that each prescribes, and NaN elsewhere."""
        with together(self.comm):
            if not isinstance(bcs, Sequence) or not all(
                isinstance(bc, fem.DirichletBC) for bc in bcs
            ):
                raise TypeError("bcs must be a list of dolfinx.fem.DirichletBC")
            found = np.zeros((2, len(bcs), math.prod(self.shape)))
            for k, bc in enumerate(bcs):
                if not self.is_ours(bc.function_space):
                    raise ValueError("bcs must be the conditions on u_h's own space")
                values = np.zeros(len(self.of_dof), self.cells.mesh.geometry.x.dtype)
                bc.set(values)
                dofs, owned = bc.dof_indices()
                nodes = self.of_dof[dofs[:owned]]
                found[0, k, nodes] = 1
                found[1, k, nodes] = checks.real_array(values[dofs[:owned]], "bcs")
        agree(self.comm, **{"the number of bcs": len(bcs)})
        fixed, values = summed(self.comm, found)
        return np.where(fixed, values, np.nan).reshape(len(bcs), *self.shape)

    def prescribed(self, conditions: Array) -> tuple[Mask, Array]:
        """Find which nodes any condition fixes, and the values there. The last one counts."""
        lattice = np.full(self.shape, np.nan)
        for values in conditions:
            lattice = np.where(np.isnan(values), lattice, values)
        return ~np.isnan(lattice), np.nan_to_num(lattice)

    def point_load(self, points: Points) -> Array:
        """Test point sources with each basis function, on the lattice. Collective."""
        cells = self.cells
        found = np.zeros((len(points.x), 1))
        parts = []
        for k, x in enumerate(points.x * self.box.cells):
            near = np.flatnonzero(
                (np.abs(x - cells.bricks[: cells.owned] - 0.5) < 0.5 + 1e-9).all(1)
            )
            for cell in near:
                first, *ends = cells.shapes[cells.shape[cell]]
                at = (x - cells.bricks[cell] - first) @ np.linalg.inv(ends - first)
                if at.min() > -1e-9 and (cells.per_brick == 1 or at.sum() < 1 + 1e-9):
                    parts.append((k, self.cell_nodes[cell], basis_at(self.element, at[None])[0]))
                    found[k] += 1
        found = summed(self.comm, found)
        load = np.zeros(self.shape)
        for k, nodes, basis in parts:
            load.ravel()[nodes] += points.rates[k] * basis / found[k]
        return summed(self.comm, load)

    def is_ours(self, space: Any) -> bool:
        """Tell whether a space, or its C++ object, is this one or its twin."""
        return is_twin(space, self._space)

    def _spread(self, owned: NDArray) -> Array:
        lattice = np.zeros(self.shape)
        lattice.ravel()[self.of_dof[: self._owned]] = owned
        return summed(self.comm, lattice)
