"""A solution on a refined mesh, and what users take from it on the coarser mesh of the result."""

import functools
import math
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ...media.image import Image
from ...runtime.arrays import Array
from ..meshes.any_cells import GeneralView, exterior
from ..meshes.data import mesh_data, parents_of
from ..meshes.refinement import refined_space
from ..meshes.spaces import new_function, space_on
from ..meshes.subdivision import Subdivision, lattice
from ..meshes.tessellation import quadrature
from ..results.any_flux import CellFlows, balanced_flux
from .facet_flows import facet_flows
from .forms import CellSums
from .inputs import placed_image, values_at
from .level import assembled, from_cells, interpolated
from .system import LevelSystem


class MeshSolution:
    """The solved equations on one level, which a result owns. It keeps no solver alive.

    Args:
        system: The equations, whose unknown is their solution.
        result_parts: The parts into which the result's mesh cuts each edge of the user's mesh.

    Attributes:
        coarse: The user's mesh.
        error: The estimated relative error in L2.
        tape: What a gradient needs to know of the call that gave the solution.
    """

    def __init__(self, system: LevelSystem, result_parts: int) -> None:
        self.system = system
        self.level = system.level
        self.coarse = system.level.pieces.coarse
        self.error = 0.0
        self.tape: Any = None
        self._result_parts = result_parts

    @functools.cached_property
    def evaluate(self) -> Any:
        """The function that evaluates u at points of the parents."""
        return self.level.evaluator(self.system.u)

    @functools.cached_property
    def sign(self) -> float:
        """-1 if the user has negated the whole equation, and else 1."""
        return math.copysign(1, self.level.comm.allreduce(self._raw_sums.conductivity.sum()))

    @functools.cached_property
    def sums(self) -> CellSums:
        """The integrals of the equation's terms over each piece, for a positive conductivity."""
        return CellSums(*(self.sign * values for values in self._raw_sums))

    @functools.cached_property
    def _raw_sums(self) -> CellSums:
        return self.system.cell_sums()

    def interpolate(self, V: fem.FunctionSpace) -> fem.Function:
        """Interpolate u into any Lagrange space on the domain."""
        if (pieces := self.pieces_of(V.mesh)) is not None:
            return interpolated(V, pieces, self.evaluate)
        u = new_function(V, "u")
        u.x.array[:] = values_at(self.system.u, V.tabulate_dof_coordinates())[:, 0]
        return u

    def mean_flux(self, target: mesh.Mesh) -> fem.Function:
        """Average the diffusive flux over each cell of a mesh."""
        return self.averaged(target, self.sums.flux[:, : target.geometry.dim], self.level.volumes)

    def gradient_flux(self, target: mesh.Mesh, A: Image) -> fem.Function:
        """Average -A grad u over each cell of a mesh, for any medium A."""
        dim = A.ndim
        image = placed_image(A, (dim, dim), self.coarse.box, "A")
        K = self.level.by_piece(self.system.media.tensors(self.level, image, A))
        slopes = self.integrals(ufl.grad(self.system.u))[:, :dim, None]
        return self.averaged(
            target, -(K.reshape(-1, dim, dim) @ slopes)[..., 0], self.level.volumes
        )

    def cell_means(self, target: mesh.Mesh, factor: float, shift: float) -> fem.Function:
        """Average factor * u + shift over the conducting part of each cell of a mesh."""
        level = self.level
        weights = level.by_piece(self.system.conducting)[:, 0, 0]
        integrals = factor * self.integrals(self.system.u) + shift * level.volumes
        return self.averaged(target, weights * integrals, weights * level.volumes)

    def conservative_flux(self, target: mesh.Mesh) -> fem.Function:
        """Return the Raviart-Thomas flux that balances in each cell of the result's mesh.

        That mesh is the target if it is the user's mesh refined. Any other would cut the thin
        cells that the solution rests on, so the flux is then on the mesh that the solve refined.
        """
        if (pieces := self.pieces_of(target)) is None:
            degree = self.level.V.element.basix_element.degree
            return self.conservative_flux(
                refined_space(self.coarse, self._result_parts, degree).mesh
            )
        level = self.level
        fine = level.pieces
        flows = facet_flows(self.system, self.sums, self.sign)
        holders = pieces.holding(fine)
        vertices = pieces.in_pieces(holders, fine.points[fine.cells])
        numbers = np.arange(fine.cells.size).reshape(fine.cells.shape)
        facets = fine.facets_on(pieces.kind, vertices.reshape(-1, vertices.shape[2]), numbers)
        outflows = np.zeros((len(pieces.cells), len(basix.topology(pieces.kind)[-2])))
        piece, facet = np.nonzero(facets >= 0)
        np.add.at(outflows, (holders[piece], facets[piece, facet]), flows.outflows[piece, facet])
        sources, conductances, volumes = (
            np.bincount(holders, values, len(pieces.cells))
            for values in (flows.sources, self.sums.conductivity, level.volumes)
        )
        routes = parents_of(target).routes
        outflows, sources, means = map(routes.to_cells, (outflows, sources, conductances / volumes))
        cells = GeneralView(target, self.coarse.box)
        is_stated = np.zeros(outflows.shape, bool)
        is_stated[: cells.owned] = exterior(target)
        return balanced_flux(cells, CellFlows(outflows, sources, means, is_stated))

    def integrals(self, expression: Any) -> Array:
        """Integrate a UFL expression on the level's mesh over each piece."""
        V = space_on(self.level.mesh, "DG", 0, expression.ufl_shape)
        form = fem.form(ufl.inner(expression, ufl.TestFunction(V)) * ufl.dx)
        integrals = self.level.by_piece(assembled(form, V))
        return integrals.reshape(-1, *expression.ufl_shape)

    def averaged(self, target: mesh.Mesh, integrals: Array, volumes: Array) -> fem.Function:
        """Make a DG0 Function on a mesh, from integrals over the pieces and from their volumes."""
        V = space_on(target, "DG", 0, integrals.shape[1:])
        table = np.column_stack([volumes, integrals])
        if (pieces := self.pieces_of(target)) is not None:
            holders = pieces.holding(self.level.pieces)
            totals = [np.bincount(holders, column, len(pieces.cells)) for column in table.T]
            table = parents_of(target).routes.to_cells(np.transpose(totals))
        else:
            densities = self.level.routes.to_cells(table / self.level.volumes[:, None])
            cells = GeneralView(target, self.coarse.box)
            points, weights = quadrature(cells.kind, 4)
            x = (cells.box.low + cells.in_box(points) * cells.box.size)[..., ::-1]
            samples = values_at(self.level.cellwise(densities), x.reshape(-1, x.shape[-1]))
            table = weights @ samples.reshape(len(x), len(weights), table.shape[1])
        return from_cells(V, table[:, 1:] / table[:, :1].clip(min=1e-300))

    def pieces_of(self, target: mesh.Mesh) -> Subdivision | None:
        """Return the lattice of a result's mesh, if this solution's pieces nest in it."""
        parents = mesh_data(target).parents
        if parents is None or parents.topology is not self.coarse.mesh.topology._cpp_object:
            return None
        if self.level.pieces.parts % parents.parts:
            return None
        return self.level.kept(
            ("result", parents.parts), lambda: lattice(self.coarse, parents.parts)
        )
