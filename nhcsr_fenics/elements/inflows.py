"""What a solution's elements take in at their corners and through the domain's sides."""

import math

import numpy as np

from ..grid.box import edge
from ..grid.cell import corners, face_corners
from ..runtime.arrays import Array
from .base import Load
from .corner_flows import Inflows
from .integrals import hats, means, on_faces
from .operator import Operator
from .samples import SampledProblem

__all__ = ["inflows_of"]

_STIFF = 1e6
"""Above this c h^2, f - c u is lost in the error of u, so the flows around a cell give its rate."""


def inflows_of(samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Inflows:
    """Evaluate each element's equations at the current field u. Collective."""
    grid = operator.grid
    elements = operator.elements
    at_corners, source = elements.inflows(samples, operator, load, u)
    A = operator.conductivity()
    stiffness = [elements.stiffness(axis) for axis in range(grid.dim)]
    drive = _drive(samples, operator, stiffness)
    stiff = np.zeros(grid.local_cells, bool)
    if operator.uptake is not None:
        stiff = (operator.uptake > _STIFF) & (A > 0)
    if stiff.any():
        at_corners[stiff] = operator.links.inflows(u)[stiff]
        for axis, G in drive.items():
            slope = (2 * corners(grid.dim)[:, axis] - 1) * 2 ** (1 - grid.dim)
            at_corners[stiff] -= (G * stiffness[axis])[stiff, None] * slope
        source = source * ~stiff
    on_sides = {}
    for side, (inflow, transfer) in enumerate(zip(samples.inflow, samples.transfer, strict=True)):
        if not (inflow or transfer) or not grid.touches(side):
            continue
        on_face = face_corners(grid.dim, side)
        trace = np.stack([u[grid.at(corners(grid.dim)[k])][edge(side)] for k in on_face], -1)
        q, h = (on_faces(terms, side, grid, samples.A) for terms in (inflow, transfer))
        through = q @ hats(grid.dim - 1) - elements.robin_loss(h, trace)
        at_corners[edge(side)][..., on_face] -= through
        on_sides[side] = through.sum(-1), h.mean(-1)
    brought = None
    if (cut := elements.cut) is not None:
        brought = cut.add_inflows(samples.cut_terms, operator.links, load.slopes, u, at_corners)
        source = source + cut.in_cells(brought)
        stiff |= cut.is_held & (A > 0)
        A = A * cut.fractions
    fixed = operator.dirichlet.field(grid)
    return Inflows(
        grid, stiffness, A, source, at_corners, on_sides, fixed, stiff, u, drive, brought
    )


def _drive(samples: SampledProblem, operator: Operator, stiffness: list) -> dict[int, Array]:
    grid = operator.grid
    drive = {}
    for axis, terms in enumerate(samples.drive):
        if (G := means(terms, grid)) is not None:
            drive[axis] = G * grid.unit * grid.cells[axis] / math.prod(grid.cells) / stiffness[axis]
    return drive
