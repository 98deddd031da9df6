"""The values of a distributed coarse Function, gathered into one array on every rank."""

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
from ..meshes.requirements import is_twin, owned_values
from ..meshes.spaces import global_indices
from ..meshes.tessellation import basis_at, quadrature
from ..meshes.view import MeshView


class DofValues:
    """The numbering of a coarse Lagrange space's dofs as *nodes*, which all ranks share.

    On a general mesh the nodes are DOLFINx's global dofs. `NodalValues` arranges them as a lattice.
    Making the numbering is collective.

    Attributes:
        shape: The shape of an array over the nodes.
        of_dof: The flat index of the node of each of this rank's dofs, with the ghosts last.
        cell_nodes: `[owned cell, dof]`: the flat indices of each cell's nodes.
        dof_nodes: The flat indices of the nodes that have a dof on any rank.
        x: A copy of the mesh's coordinates, which tells whether the mesh has moved since.
        known: A cache for what other modules read from this space's mesh. Its values must not
            refer to this object, since that cycle would keep the mesh alive.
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
        self._space = V._cpp_object  # V itself keeps this object, so holding V would be a cycle.
        self._owned = V.dofmap.index_map.size_local
        self.of_dof = self._number_dofs(V)
        self.cell_nodes = self.of_dof[V.dofmap.list[: cells.owned]]
        self.dof_nodes = np.flatnonzero(self._gathered(np.ones(self._owned)))
        # A node's weight in a mean is the integral of its basis function.
        points, weights = quadrature(V.mesh.basix_cell(), self.degree)
        by_cell = np.outer(cells.volumes()[: cells.owned], weights @ basis_at(self.element, points))
        integrals = np.bincount(self.cell_nodes.ravel(), by_cell.ravel(), math.prod(self.shape))
        self._weights = sum_over_ranks(self.comm, integrals)
        self._weights /= self._weights.sum()

    def values(self, u_h: fem.Function) -> Array:
        """Return u_h at all nodes, read from the ranks that own them. Collective."""
        with raise_collectively(self.comm):
            owned = owned_values(u_h, "u_h")
            if not self.is_ours(u_h.function_space):
                raise ValueError("u_h is not in the space that this Corrector was set up for")
        u = self._gathered(owned)
        if not np.isfinite(u).all():
            raise ValueError(
                "u_h is not finite: did its solve converge? If your form takes a root or a "
                "logarithm of an nh.coefficient, which can dip below 0, take it of the image "
                "instead"
            )
        return u

    def mean(self, u: Array) -> float:
        """Return the mean over the domain of the function that has the values u at the nodes."""
        return float(np.vdot(self._weights, u))

    def conditions(self, bcs: Sequence[fem.DirichletBC]) -> Array:
        """Return `[condition, *nodes]`: each condition's values, and NaN elsewhere. Collective."""
        with raise_collectively(self.comm):
            is_list = isinstance(bcs, Sequence)
            if not is_list or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
                raise TypeError("bcs must be a list of dolfinx.fem.DirichletBC")
            # The first half of the table marks the fixed nodes, and the second has their values.
            table = np.zeros((2, len(bcs), math.prod(self.shape)))
            for k, bc in enumerate(bcs):
                if not self.is_ours(bc.function_space):
                    raise ValueError("bcs must be the conditions on u_h's own space")
                values = np.zeros(len(self.of_dof), self.x.dtype)
                bc.set(values)
                dofs, owned = bc.dof_indices()
                nodes = self.of_dof[dofs[:owned]]
                table[0, k, nodes] = 1
                table[1, k, nodes] = checks.real_array(values[dofs[:owned]], "bcs")
        check_same_on_ranks(self.comm, **{"the number of bcs": len(bcs)})
        is_fixed, values = sum_over_ranks(self.comm, table)
        return np.where(is_fixed, values, np.nan).reshape(len(bcs), *self.shape)

    def prescribed(self, conditions: Array) -> tuple[Mask, Array]:
        """Return which nodes any of the `conditions` fixes, and the values there or else 0.

        Where several conditions fix a node, the last one counts, as in DOLFINx.
        """
        given = np.full(self.shape, np.nan)
        for values in conditions:
            given = np.where(np.isnan(values), given, values)
        return ~np.isnan(given), np.nan_to_num(given)

    def point_load(self, points: Points) -> Array:
        """Return the load vector of point sources: the sum of rate * v(point). Collective."""
        number, cell, reference = self.cells.holding(points.x)
        # The cells that meet at a point share its rate.
        counts = sum_over_ranks(self.comm, np.bincount(number, minlength=len(points.x)))
        load = np.zeros(self.shape)
        rates = (points.rates[number] / counts[number])[:, None]
        np.add.at(load.ravel(), self.cell_nodes[cell], rates * basis_at(self.element, reference))
        return sum_over_ranks(self.comm, load)

    def probes(self, u: Array, with_weights: bool = True) -> Probes | None:
        """Return `MeshView.probes` of the function with the values u at the nodes. Collective."""
        if with_weights:
            return self.cells.probes(self.element, u.ravel()[self.cell_nodes])
        if "probes" not in self.known:
            self.known["probes"] = self.probes(np.zeros(self.shape))
        return self.known["probes"]

    def places(self) -> Array:
        """Return the nodes' positions `[node, axis]` in the unit box. Collective."""
        # The last column counts the ranks that have a node, by which the sum is then divided.
        table = np.zeros((math.prod(self.shape), self.box.dim + 1))
        in_bricks = self.cells.in_box(self.element.points)[: self.cells.owned]
        table[self.cell_nodes, :-1] = in_bricks / self.box.cells
        table[self.cell_nodes, -1] = 1
        table = sum_over_ranks(self.comm, table)
        return table[:, :-1] / table[:, -1:].clip(min=1)

    def on_boundary(self) -> Mask:
        """Tell for each node whether it lies on the boundary. Collective."""
        cell, facet = np.nonzero(exterior(self.cells.mesh))
        facet_dofs = np.array(self.element.entity_closure_dofs[-2])
        marks = np.zeros(self.shape)
        marks.ravel()[self.cell_nodes[cell[:, None], facet_dofs[facet]]] = 1
        return sum_over_ranks(self.comm, marks) > 0

    def is_ours(self, space: Any) -> bool:
        """Tell whether a space, or its C++ object, has the same dofs as this one on this rank."""
        return is_twin(space, self._space)

    def _number_dofs(self, V: fem.FunctionSpace) -> NDArray[np.int64]:
        """Set `shape`, and return `of_dof`."""
        self.shape = (V.dofmap.index_map.size_global,)
        return global_indices(V.dofmap.index_map)

    def _gathered(self, owned: NDArray) -> Array:
        """Join all ranks' values at their owned dofs into an array over the nodes. Collective."""
        values = np.zeros(self.shape)
        values.ravel()[self.of_dof[: self._owned]] = owned
        return sum_over_ranks(self.comm, values)
