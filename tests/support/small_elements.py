"""Small problems on each family of elements, solved densely in one process and without DOLFINx."""

import functools
from typing import NamedTuple

import numpy as np

from nhcsr_fenics.core.grading_rules import choose_gradings
from nhcsr_fenics.core.problem import Problem
from nhcsr_fenics.core.sampling import sample
from nhcsr_fenics.elements.base import Layout
from nhcsr_fenics.elements.gated import GatedElements
from nhcsr_fenics.elements.geometry import CellGeometry
from nhcsr_fenics.elements.graded import GradedElements
from nhcsr_fenics.elements.lifted import LiftedElements
from nhcsr_fenics.elements.operator import discretise
from nhcsr_fenics.elements.q1 import Q1Elements
from nhcsr_fenics.elements.smooth import SmoothElements
from nhcsr_fenics.grid.boundary import Side, Trace
from nhcsr_fenics.grid.box import Box, edge
from nhcsr_fenics.grid.cell import corners, pairs
from nhcsr_fenics.grid.grid import Grid
from nhcsr_fenics.grid.piecewise import Piecewise
from nhcsr_fenics.media.image import Image
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.runtime.mpi import MPI

_WITH_NETWORK = {
    "lifted": (LiftedElements, "lifted"),
    "gated": (GatedElements, "gated{}d"),
    "smooth": (SmoothElements, "samples{}d"),
}


class Discretised(NamedTuple):
    """A problem on the unit box, with its operator and its load."""

    samples: object
    restated: object
    operator: object
    load: object

    @property
    def elements(self):
        return self.operator.elements

    @property
    def grid(self):
        return self.operator.grid

    def coordinates(self):
        """Return the positions `[axis, *nodes]` of the unknowns."""
        lines = [self.operator.geometry.positions(axis) for axis in range(self.grid.dim)]
        return np.array(np.meshgrid(*lines, indexing="ij"))

    def matrix(self):
        """Assemble the operator densely, from the conductances between each cell's corners."""
        system = self.elements.matrices(self.operator)
        grid = self.grid
        numbers = np.arange(grid.nodes).reshape(grid.shape)
        matrix = np.zeros((grid.nodes, grid.nodes))
        for cell in np.ndindex(grid.cells):
            nodes = numbers[tuple((cell + corners(grid.dim)).T)]
            conductances = system.matrices.conductance[system.matrices.classes[cell]]
            for ends, conductance in zip(nodes[pairs(grid.dim)], conductances, strict=True):
                matrix[np.ix_(ends, ends)] += float(conductance) * np.array([[1, -1], [-1, 1]])
        if system.sink is not None:
            matrix += np.diag(system.sink[grid.inner].ravel())
        return matrix

    def solve(self):
        """Return the unknowns as a field."""
        grid = self.grid
        matrix = self.matrix()
        u = self.restated.first_guess(grid)[grid.inner].ravel()
        residual = -matrix @ u
        if self.load.nodal is not None:
            residual += self.load.nodal[grid.inner].ravel()
        is_free = ~self.operator.dirichlet.field(grid)[grid.inner].ravel() & matrix.any(1)
        u[is_free] += np.linalg.solve(matrix[np.ix_(is_free, is_free)], residual[is_free])
        return grid.field(u)

    def energy(self, u):
        """Integrate A |grad u|^2 over the unit box."""
        values = u[self.grid.inner].ravel()
        return values @ self.matrix() @ values / self.grid.unit

    def inflows(self, u):
        return self.elements.inflows(self.restated, self.operator, self.load, u)

    def decode(self, u):
        """Return u on the nodes of the reference grid."""
        field, _ = self.elements.decode(self.samples, self.operator, self.load, u)
        return field.values[field.grid.inner]


def falling_sides(dim, axis, fixed=None, **terms):
    """State that u falls from 1 to 0 along an axis, on the `fixed` sides or on the two across it.

    The other sides get the constant `inflow` and `transfer`, if those are given.
    """
    fixed = (2 * axis, 2 * axis + 1) if fixed is None else fixed
    falling = 1 - np.indices((3,) * dim)[axis] / 2
    constants = {name: [Piecewise.constant(value, dim - 1)] for name, value in terms.items()}
    sides = []
    for side in range(2 * dim):
        values = falling[edge(side)]
        trace = Trace(values, np.full(values.shape, side in fixed))
        sides.append(Side(trace) if side in fixed else Side(trace, **constants))
    return sides


def discretised(family, values, sides, r=2, anisotropy=None, size=None, **terms):
    """Put a problem on one element for each pixel. Q1's reference grid is that of its elements."""
    dim = values.ndim
    pixels = "samples" if family == "smooth" else "blocks"
    A = Image(values, anisotropy=anisotropy or {}, pixels=pixels)
    box = Box((0.0,) * dim, size or (1.0,) * dim, values.shape)
    grid = Grid.even(MPI.COMM_SELF, values.shape)
    reference = grid if family == "q1" else grid.divided((r,) * dim)
    samples = sample(Problem(A, box, sides, **terms), reference)
    elements = _constructor(family, dim)(Layout.of(samples, (1,) * dim), grid)
    geometry = CellGeometry(elements, box.size)
    restated = geometry.restate(samples)
    return Discretised(samples, restated, *discretise(restated, geometry))


def _constructor(family, dim):
    if family not in _WITH_NETWORK:
        return {"q1": Q1Elements, "graded": graded_elements}[family]
    constructor, name = _WITH_NETWORK[family]
    return functools.partial(constructor, checkpoint.load(name.format(dim)), lambda: None)


def graded_elements(layout, grid):
    gradings = choose_gradings(layout.A, layout.split, layout.lengths)
    return GradedElements(*gradings, layout, grid, np.float32)
