"""The user's Dirichlet conditions and point sources on a level."""

from typing import NamedTuple

import numpy as np

from ...grid.points import Points
from ...runtime.arrays import Array, Mask
from ...runtime.parallel import sum_over_ranks
from ..functions.dof_values import DofValues
from ..meshes.any_cells import GeneralView, exterior
from ..meshes.subdivision import Indices
from ..meshes.tessellation import basis_at
from .level import Evaluate, Level, evaluated


class Condition(NamedTuple):
    """One Dirichlet condition.

    Attributes:
        is_fixed: `[parent, dof]`: the coarse dofs that it fixes.
        evaluate: Gives its values.
    """

    is_fixed: Mask
    evaluate: Evaluate


def coarse_condition(nodal: DofValues, values: Array) -> Condition:
    """Make a condition from its values at all coarse nodes, which are NaN where it fixes none."""
    by_cell = values.ravel()[nodal.cell_nodes]
    filled = np.nan_to_num(by_cell)[..., None]
    return Condition(~np.isnan(by_cell), lambda *at: evaluated(nodal.element, filled, *at))


def prescribed(level: Level, nodal: DofValues, conditions: list[Condition]) -> Array:
    """Return the Dirichlet value of each dof of a level, or NaN. The last condition counts.

    A condition holds on the facets of the boundary whose coarse dofs it fixes. Inside the domain
    it holds on the edges, faces and cells that its dofs span, unless all of those lie on the
    boundary: the edge across a corner between two fixed sides stays free.

    Args:
        level: The refined mesh.
        nodal: The coarse space.
        conditions: The conditions, in the user's order.
    """
    pieces = level.pieces
    dof_points = np.asarray(level.V.element.interpolation_points, float)
    on_boundary = nodal.on_boundary().ravel()[nodal.cell_nodes]
    is_exterior = exterior(nodal.cells.mesh)
    facet_dofs = np.zeros((is_exterior.shape[1], nodal.element.dim), bool)
    np.put_along_axis(facet_dofs, np.array(nodal.element.entity_closure_dofs[-2]), True, 1)

    values = np.full(
        len(level.summed_at_dofs(np.zeros((len(pieces.cells), len(dof_points))))), np.nan
    )
    for is_fixed, evaluate in conditions:
        near = np.flatnonzero(is_fixed.any(1)[pieces.cell_parents])
        parents, points = pieces.in_parents(dof_points, near)
        # These are the coarse dofs whose basis functions reach each point.
        support = np.abs(basis_at(nodal.element, np.vstack([points, dof_points[:1]]))[:-1]) > 1e-6
        fixed_facets = is_exterior & ~(~is_fixed @ facet_dofs.T)
        is_on_fixed_facet = (~(support @ ~facet_dofs.T) & fixed_facets[parents]).any(1)
        is_spanned = ~(support & ~is_fixed[parents]).any(1)
        is_inner = (support & ~on_boundary[parents]).any(1)
        holds = is_on_fixed_facet | (is_spanned & (is_inner | (support.sum(1) == 1)))

        count, total = np.zeros((2, len(pieces.cells), len(dof_points)))
        place = near.repeat(len(dof_points))[holds], np.flatnonzero(holds) % len(dof_points)
        count[place] = 1
        total[place] = evaluate(parents[holds], points[holds])[:, 0]
        count = level.summed_at_dofs(count)
        np.divide(level.summed_at_dofs(total), count, out=values, where=count > 0)
    return values


def point_loads(level: Level, coarse: GeneralView, wells: Points) -> tuple[Indices, Array]:
    """Test point sources with the basis functions of a level.

    Args:
        level: The refined mesh.
        coarse: The user's mesh.
        wells: The points in the unit box, and their rates in the user's units.

    Returns:
        The pieces of this rank that hold a point, and their loads as `[piece, dof]`.
    """
    numbers, parents, points = coarse.holding(wells.x)
    counts = sum_over_ranks(level.comm, np.bincount(numbers, minlength=len(wells.x)))
    cells, points = level.pieces.locate(parents, points)
    element = level.V.element.basix_element
    basis = basis_at(element, np.vstack([points, np.zeros(coarse.box.dim)]))[:-1]
    return cells, (wells.rates[numbers] / counts[numbers])[:, None] * basis
