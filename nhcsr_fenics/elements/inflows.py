"""Completes the residuals of any family of elements with the flows through the boundary."""

import math

import numpy as np

from ..grid.box import edge
from ..grid.cell import corners, face_corners
from ..grid.interpolation import resampled
from ..runtime.arrays import Array
from .base import Load
from .corner_flows import Inflows
from .integrals import hats, mass_times, means, on_faces
from .operator import Operator
from .samples import SampledProblem

_REACTION_AS_DIRICHLET = 1e6
"""Where c times the squared cell size exceeds this, f - c u is lost in the error of u.

Such a cell counts as a Dirichlet region, whose rate follows from the flows around it.
"""


def complete_inflows(
    samples: SampledProblem,
    operator: Operator,
    load: Load,
    u: Array,
    at_corners: Array,
    source: Array,
    lumps_robin: bool,
) -> Inflows:
    """Add the boundary terms to the elements' residuals. Collective.

    Args:
        samples: The problem, as `CellGeometry.restate` returns it.
        operator, load: The problem's linear system.
        u: The unknowns, as a current field.
        at_corners: `[*cells, corner]`: K u - b without boundary terms. It is changed in place.
        source: `[*cells]`: the integral of f - c u.
        lumps_robin: Whether the operator lumps the Robin term onto its diagonal.
    """
    grid = operator.grid
    A = operator.conductivity()
    stiffness = [operator.geometry.stiffness(axis) for axis in range(grid.dim)]
    drive = {}
    for axis, terms in enumerate(samples.drive):
        if (G := means(terms, grid)) is not None:
            drive[axis] = G * grid.unit * grid.cells[axis] / math.prod(grid.cells) / stiffness[axis]

    stiff = np.zeros(grid.local_cells, bool)
    if operator.uptake is not None:
        stiff = (operator.uptake > _REACTION_AS_DIRICHLET) & (A > 0)
    if stiff.any():
        # These cells keep only their diffusive flows, which are those of A grad u - G.
        at_corners[stiff] = operator.links.inflows(u)[stiff]
        for axis, G in drive.items():
            hat_slopes = (2 * corners(grid.dim)[:, axis] - 1) * 2 ** (1 - grid.dim)
            at_corners[stiff] -= (G * stiffness[axis])[stiff, None] * hat_slopes
        source = source * ~stiff

    on_sides = {}
    for side, (inflow, transfer) in enumerate(zip(samples.inflow, samples.transfer, strict=True)):
        if not (inflow or transfer) or not grid.touches(side):
            continue
        on_face = face_corners(grid.dim, side)
        trace = np.stack([u[grid.at(corners(grid.dim)[k])][edge(side)] for k in on_face], -1)
        q, h = (on_faces(terms, side, grid, samples.A) for terms in (inflow, transfer))
        loss = h @ hats(grid.dim - 1) * trace if lumps_robin else mass_times(h, trace)
        entering = q @ hats(grid.dim - 1) - loss
        at_corners[edge(side)][..., on_face] -= entering
        on_sides[side] = entering.sum(-1), h.mean(-1)

    pieces = None
    if (cut := operator.geometry.cut) and samples.cut_terms:
        pieces = cut.add_inflows(samples.cut_terms, operator.links, load.slopes, u, at_corners)
        source = source + cut.in_cells(pieces)
        stiff |= cut.is_held & (A > 0)
        A = A * cut.fractions
    fixed = operator.dirichlet.field(grid)
    whole = u
    if (potential := samples.potential) is not None:
        whole = u + grid.field(resampled(potential.values, potential.grid, grid))
        grid.exchange(whole)
    return Inflows(
        grid, stiffness, A, source, at_corners, on_sides, fixed, stiff, u, whole, drive, pieces
    )
