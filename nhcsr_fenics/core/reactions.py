"""Measures how well the cells resolve a reaction term c u, such as that of a time step.

Beside a disturbance, u decays over a length of sqrt(A / c). Elements that see only each cell's mean
of the reaction are accurate while their cells are shorter than that. Q1 elements are not covered.
"""

import functools
import math

import numpy as np

from ..elements.condensed import CondensedElements
from ..grid.piecewise import Piecewise
from ..runtime.arrays import Array
from .solution import Solution


def reacting(solution: Solution) -> Array:
    """Return the mean of the net source f - c u over each of this rank's pixels."""
    grid = solution.operator.grid
    pixels = solution.samples.pixels
    density = _net_source(solution) * math.prod(grid.cells) / grid.unit
    return Piecewise.of_rows(grid, density).projected(pixels.cells, 1, pixels.rows)


def unresolved(solution: Solution) -> float:
    """Estimate the relative error in the net source from cells that are too long. Collective.

    In a cell of length h the error is about c h^2 / (12 A), and at most 1. The estimate is the mean
    of that, weighted by the magnitude of each cell's net source.
    """
    c = solution.operator.uptake
    if c is None:
        return 0.0
    grid = solution.operator.grid
    geometry = solution.operator.geometry
    reacts = c > 0
    conductance = solution.conductivity()
    conducts = conductance > 0
    if geometry.graded is not None:  # A long part is judged along its weakest axis.
        conductance *= functools.reduce(np.minimum, map(geometry.stiffness, range(grid.dim)))
    errors = (c[reacts] / conductance[reacts] / 12).clip(max=1)
    net = np.abs(_net_source(solution))
    scale = net.sum()

    _, magnitude = solution.units
    u = solution.field.mean_on(solution.grid) / magnitude
    u = Piecewise.of_rows(solution.grid, u).projected(grid.cells, 1, grid.rows)
    sums = [np.vdot(c, u), c.sum(), reacts.sum(), conducts.sum(), np.vdot(c, np.abs(u))]
    stored, capacity, reacting_cells, cells, gross_uptake = grid.comm.allreduce(np.array(sums))
    if reacting_cells > cells / 10 and not solution.samples.is_uniform:
        # This may be a time step. Its error then only matters beside the spread of u, so a step
        # that hardly changes u needs no finer cells.
        scale += np.vdot(c, np.abs(u - stored / capacity))
    error, scale = grid.comm.allreduce(np.array([errors @ net[reacts], scale]))
    if error > 1e-6 * gross_uptake:
        return error / scale
    return 0.0


def _net_source(solution: Solution) -> Array:
    """Integrate f - c u over each of the operator's cells on this rank."""
    elements = solution.operator.elements
    assert isinstance(elements, CondensedElements)
    return elements.net_source(solution.operator, solution.load, solution.unknowns)
