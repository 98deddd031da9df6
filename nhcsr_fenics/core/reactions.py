"""How well the cells of learned elements resolve a reaction or a time step. Collective."""

import functools
import math

import numpy as np

from ..elements.learned import LearnedElements
from ..grid.piecewise import Piecewise
from ..runtime.arrays import Array
from .solution import Solution

__all__ = ["reacting", "unresolved"]


def _net_source(solution: Solution) -> Array:
    elements = solution.operator.elements
    assert isinstance(elements, LearnedElements)
    return elements.net_source(solution.operator, solution.load, solution.unknowns)


def reacting(solution: Solution) -> Array:
    """Integrate f - c u over each of this rank's pixels."""
    grid = solution.operator.grid
    pixels = solution.samples.pixels
    density = _net_source(solution) * math.prod(grid.cells) / grid.unit
    return Piecewise.of_rows(grid, density).projected(pixels.cells, 1, pixels.rows)


def unresolved(solution: Solution) -> float:
    """Estimate the relative error that cells wider than a reaction's layers cause."""
    c = solution.operator.uptake
    if c is None:
        return 0.0
    grid = solution.operator.grid
    reacts = c > 0
    elements = solution.operator.elements
    weakest = solution.conductivity()
    if elements.is_graded:
        weakest *= functools.reduce(np.minimum, map(elements.stiffness, range(grid.dim)))
    error = (c[reacts] / weakest[reacts] / 12).clip(max=1)
    net = np.abs(_net_source(solution))
    whole = net.sum()
    means = solution.field.mean_on(solution.grid) / solution.units[1]
    means = Piecewise.of_rows(solution.grid, means).projected(grid.cells, 1, grid.rows)
    conducting = solution.conductivity() > 0
    own = [np.vdot(c, means), c.sum(), reacts.sum(), conducting.sum(), np.vdot(c, np.abs(means))]
    stored, capacity, reached, cells, size = grid.comm.allreduce(np.array(own))
    if reached > cells / 10 and not solution.samples.is_uniform:
        # This may be a time step. What hardly changes in it beside u's spread is right as it is.
        whole += np.vdot(c, np.abs(means - stored / capacity))
    part, whole = grid.comm.allreduce(np.array([error @ net[reacts], whole]))
    return part / whole if part > 1e-6 * size else 0.0
