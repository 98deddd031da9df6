"""The flows through the facets of a level's cells, and the sources that they have to balance.

A finite element flux jumps between cells, so these flows are only a start for `balanced_flux`. On
the boundary they are final: a facet with a Neumann or Robin term has the flow that the term states,
and the Dirichlet facets share the reactions of their dofs. So each discharge is the consistent one
(Hughes and others, "The continuous Galerkin method is locally conservative", J. Comput. Phys. 163,
2000), whose error is the square of the flux's.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...runtime.arrays import Array
from ..meshes.any_cells import exterior
from ..meshes.spaces import space_on
from ..results.any_flux import facet_area_vectors
from .forms import CellSums
from .level import Level, assembled
from .system import LevelSystem


class FacetFlows(NamedTuple):
    """The outflows `[piece, facet]`, and the source of each piece. Over the mesh they balance."""

    outflows: Array
    sources: Array


def facet_flows(system: LevelSystem, sums: CellSums, sign: float) -> FacetFlows:
    """Find the flows of a solved system.

    Args:
        system: The equations and their solution.
        sums: The integrals of their terms over each piece.
        sign: -1 if the user has negated the whole equation, and else 1.
    """
    level = system.level
    to_pieces = level.routes.to_pieces
    vectors = to_pieces(facet_area_vectors(level.view, slice(None)))[..., ::-1]
    areas = np.linalg.norm(vectors, axis=-1)
    flux = sums.flux[:, : vectors.shape[-1]] / level.volumes[:, None]
    outflows = np.einsum("pfx,px->pf", vectors, flux)

    ghosts = len(level.view.nodes) - level.view.owned
    is_exterior = to_pieces(np.pad(exterior(level.mesh), ((0, ghosts), (0, 0))))
    element = level.V.element.basix_element
    facet_dofs = np.zeros((areas.shape[1], element.dim))
    np.put_along_axis(facet_dofs, np.array(element.entity_closure_dofs[-2]), 1, 1)
    is_free = _at_pieces(level, np.isnan(system.dirichlet))
    is_dirichlet = is_exterior & (is_free @ facet_dofs.T == 0)

    # What the flux in the cells leaves of each reaction goes to the Dirichlet facets by their area.
    reactions = -sign * np.where(np.isnan(system.dirichlet), 0, system.residual())
    dirichlet_areas = areas * is_dirichlet
    area_at_dofs = level.summed_at_dofs(dirichlet_areas @ facet_dofs)
    explained = level.summed_at_dofs((outflows * is_dirichlet) @ facet_dofs / facet_dofs[0].sum())
    has_facets = area_at_dofs > 0
    densities = (reactions - explained) * has_facets / np.where(has_facets, area_at_dofs, 1)
    outflows[is_exterior & ~is_dirichlet] = 0
    outflows += dirichlet_areas * (_at_pieces(level, densities) @ facet_dofs.T)
    outflows += sign * _stated_densities(system) * areas

    # The loads of single dofs go to the pieces around them by their volume.
    loads = sign * system.vector("spread_sources", level.V).x.array - reactions * ~has_facets
    volumes = np.repeat(level.volumes[:, None], element.dim, 1)
    shares = _at_pieces(level, loads / level.summed_at_dofs(volumes)) * volumes
    sources = sums.source + shares.sum(1)
    if system.well_loads is not None:
        sources += sign * system.well_loads.sum(1)
    return FacetFlows(outflows, sources)


def _at_pieces(level: Level, at_dofs: np.ndarray) -> np.ndarray:
    """Arrange values at the dofs of a level as `[piece, dof]`."""
    return level.routes.to_pieces(at_dofs[level.V.dofmap.list])


def _stated_densities(system: LevelSystem) -> Array:
    """Return the mean outflow density that the terms on ds state, as `[piece, facet]`."""
    level = system.level
    V = space_on(level.mesh, "RT", 1)
    # A Raviart-Thomas function has a normal component on its own facet only.
    normal_part = ufl.dot(ufl.TestFunction(V), ufl.FacetNormal(level.mesh))
    unit = level.by_piece(assembled(fem.form(normal_part * ufl.ds), V))[..., 0]
    stated = level.by_piece(system.vector("boundary_outflow", V))[..., 0]
    return np.divide(stated, unit, out=np.zeros(unit.shape), where=np.abs(unit) > 1e-6)
