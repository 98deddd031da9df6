"""From a distributed coarse Function to its values, whole on every rank."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...grid.points import Points
from ...grid.probes import Probes
from ...runtime import checks
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import check_same_on_ranks, raise_collectively, sum_over_ranks
from ..meshes.any_cells import exterior
from ..meshes.cells import basis_at, quadrature
from ..meshes.requirements import is_twin, owned_values
from ..meshes.view import MeshView

__all__ = ["DofValues"]


class DofValues:
    """The dofs of a coarse space on any mesh, as one array of *nodes*. Collective.

    Attributes:
        shape: Of an array over the nodes.
        cell_nodes: `[cell, dof]`: flat indices of nodes, for the owned cells.
        of_dof: The same for each dof, ghosts last.
        dof_nodes: The nodes that have a dof on any rank.
        known: What has been read of this space's mesh, for its readers to keep.
    """

    shape: tuple[int, ...]

    def __init__(self, V: fem.FunctionSpace, cells: MeshView) -> None:
        self.element = V.element.basix_element
        self.degree = self.element.degree
        self.cells = cells
        self.comm = cells.comm
        self.box = cells.box
        self.x = V.mesh.geometry.x.copy()
        self.known: dict[object, Any] = {}
        self._space = V._cpp_object  # Not V, which keeps this object: that would be a cycle.
        self._owned = V.dofmap.index_map.size_local
        self.of_dof = self._numbered(V)
        self.cell_nodes = self.of_dof[V.dofmap.list[: cells.owned]]
        self.dof_nodes = np.flatnonzero(self._spread(np.ones(self._owned)))
        points, weights = quadrature(V.mesh.basix_cell(), self.degree)
        integrals = np.outer(
            cells.volumes()[: cells.owned], weights @ basis_at(self.element, points)
        )
        own = np.bincount(self.cell_nodes.ravel(), integrals.ravel(), math.prod(self.shape))
        self._weights = sum_over_ranks(self.comm, own)
        self._weights /= self._weights.sum()

    def values(self, u_h: fem.Function) -> Array:
        """Gather u_h, from the owners of its dofs."""
        with raise_collectively(self.comm):
            owned = owned_values(u_h, "u_h")
            if not self.is_ours(u_h.function_space._cpp_object):
                raise ValueError("u_h is not in the space that this Corrector was set up for")
        u = self._spread(owned)
        if not np.isfinite(u).all():
            raise ValueError(
                "u_h is not finite: did its solve converge? An nh.coefficient can overshoot, "
                "so take a root or a logarithm of its image, and not of the Function"
            )
        return u

    def mean(self, u: Array) -> float:
        """Average over the domain the Function with the nodes' values u."""
        return float(np.vdot(self._weights, u))

    def conditions(self, bcs: Sequence[fem.DirichletBC]) -> Array:
        """Gather `[condition, *nodes]`: the values that each prescribes, and NaN elsewhere."""
        with raise_collectively(self.comm):
            if not isinstance(bcs, Sequence) or not all(
                isinstance(bc, fem.DirichletBC) for bc in bcs
            ):
                raise TypeError("bcs must be a list of dolfinx.fem.DirichletBC")
            found = np.zeros((2, len(bcs), math.prod(self.shape)))
            for k, bc in enumerate(bcs):
                if not self.is_ours(bc.function_space):
                    raise ValueError("bcs must be the conditions on u_h's own space")
                values = np.zeros(len(self.of_dof), self.x.dtype)
                bc.set(values)
                dofs, owned = bc.dof_indices()
                nodes = self.of_dof[dofs[:owned]]
                found[0, k, nodes] = 1
                found[1, k, nodes] = checks.real_array(values[dofs[:owned]], "bcs")
        check_same_on_ranks(self.comm, **{"the number of bcs": len(bcs)})
        fixed, values = sum_over_ranks(self.comm, found)
        return np.where(fixed, values, np.nan).reshape(len(bcs), *self.shape)

    def prescribed(self, conditions: Array) -> tuple[Mask, Array]:
        """Find which nodes any condition fixes, and the values there. The last one counts."""
        given = np.full(self.shape, np.nan)
        for values in conditions:
            given = np.where(np.isnan(values), given, values)
        return ~np.isnan(given), np.nan_to_num(given)

    def point_load(self, points: Points) -> Array:
        """Test point sources with each basis function. Collective."""
        number, cell, at = self.cells.holding(points.x)
        counts = sum_over_ranks(self.comm, np.bincount(number, minlength=len(points.x)))
        load = np.zeros(self.shape)
        if len(number):
            rates = points.rates[number] / counts[number]
            np.add.at(
                load.ravel(), self.cell_nodes[cell], rates[:, None] * basis_at(self.element, at)
            )
        return sum_over_ranks(self.comm, load)

    def probes(self, u: Array) -> Probes | None:
        """Scatter points over each cell, unless all cells are equal. Collective."""
        return self.cells.probes(self.element, u.ravel()[self.cell_nodes])

    def places(self) -> Array:
        """Return `[node, axis]` in the unit box. Collective."""
        own = np.zeros((math.prod(self.shape), self.box.dim + 1))
        at = self.cells.in_box(self.element.points)[: self.cells.owned] / self.box.cells
        own[self.cell_nodes, :-1] = at
        own[self.cell_nodes, -1] = 1
        total = sum_over_ranks(self.comm, own)
        return total[:, :-1] / total[:, -1:].clip(min=1)

    def on_boundary(self) -> Mask:
        """Mark the nodes on the boundary. Collective."""
        cell, facet = np.nonzero(exterior(self.cells.mesh))
        closures = np.array(self.element.entity_closure_dofs[-2])
        own = np.zeros(self.shape)
        own.ravel()[self.cell_nodes[cell[:, None], closures[facet]]] = 1
        return sum_over_ranks(self.comm, own) > 0

    def is_ours(self, space: Any) -> bool:
        """Tell whether a space, or its C++ object, is this one or its twin."""
        return is_twin(space, self._space)

    def _numbered(self, V: fem.FunctionSpace) -> NDArray[np.int64]:
        """Set `shape`, and return `of_dof`."""
        index_map = V.dofmap.index_map
        self.shape = (index_map.size_global,)
        return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])

    def _spread(self, owned: NDArray) -> Array:
        values = np.zeros(self.shape)
        values.ravel()[self.of_dof[: self._owned]] = owned
        return sum_over_ranks(self.comm, values)
