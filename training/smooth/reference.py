"""The solution for smooth interfaces: finite volumes about the nodes of a finer grid.

Each link conducts as the mean of A over the face that it crosses. Richardson's extrapolation from
two grids takes out most of the error.
"""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from nhcsr_fenics.grid.cell import corners, pairs
from nhcsr_fenics.grid.grid import DirichletNodes, Grid
from nhcsr_fenics.linalg.cell_matrices import CellMatrices
from nhcsr_fenics.linalg.krylov import Goal
from nhcsr_fenics.linalg.pixel_solver import PixelSolver, System
from nhcsr_fenics.runtime.arrays import Array
from nhcsr_fenics.runtime.mpi import MPI

from ..finite_volumes import coarsened
from .media import Level, Material, centres

_FLOOR = 1e-7
"""A conductance below this part of the largest counts as none."""


def inside(level: Level, slopes: Sequence[Level]) -> Level:
    """Find the part of a cell or a face in which a linear function is positive, nearly."""
    width = np.sqrt(functools.reduce(np.add, [each * each for each in slopes]))
    return (0.5 + level / (width + 1e-12)).clip(0, 1)


def shares(level: Level) -> Level:
    """Find the part of each cell that is in a shape, from its level at the centres."""
    return inside(level, list(np.gradient(level)))


def painted(material: Material, parts: Sequence[Level]) -> Level:
    """Average A, from the part that each shape covers."""
    A = np.full_like(parts[0], material.values[0])
    for part, value in zip(parts, material.values[1:], strict=True):
        A += part * (value - A)
    return A


class Volumes:
    """A flow along x through cells of side 1, with u = 1 on the left and 0 on the right.

    Args:
        levels: Of each shape, at the centres of the cells and of one more on every side.
        with_source: Whether to solve for f = 1 too, with u = 0 on both sides.

    Attributes:
        flow, source: The means of u over each cell.
        flux: `[array axis, *cells]`: the flow's.
        crossing: The part of its dissipation that lies outside the best phase.
    """

    def __init__(self, material: Material, levels: list[Level], with_source: bool = False) -> None:
        cells = tuple(n - 2 for n in levels[0].shape)
        dim = len(cells)
        grid = Grid.even(MPI.COMM_SELF, cells)
        links = [painted(material, [_on_faces(each, k) for each in levels]) for k in range(dim)]
        table = np.zeros((len(pairs(dim)), *cells), np.float32)
        for row, (first, second) in zip(table, corners(dim)[pairs(dim)], strict=True):
            if np.abs(second - first).sum() == 1:
                at = tuple(slice(k, k + n) for k, n in zip(first, cells, strict=True))
                row[:] = links[np.argmax(second - first)][at] / 2 ** (dim - 1)
        table[table < _FLOOR] = 0
        matrices = CellMatrices.of(grid, table)
        matrices.classes[~table.any(0)] = 0

        nodes = [n + 1 for n in cells]
        sides = [np.full(np.delete(nodes, k // 2), k // 2 == dim - 1) for k in range(2 * dim)]
        sink = grid.field() + 1e-6 * _FLOOR  # It holds what floats.
        system = System(matrices, DirichletNodes(tuple(sides)), (1.0,) * dim, math.inf, sink)
        u = grid.field(np.broadcast_to(np.linspace(1, 0, nodes[-1]), nodes))
        v = grid.field()
        with contextlib.closing(PixelSolver(system, reused=False, prefix="training_")) as solver:
            solver.solve(u, None, Goal(1e-3 * max(min(material.values), 0.01) ** 0.5))
            if with_source:
                solver.solve(v, grid.assemble(np.full(cells, 0.5**dim)), Goal(1e-3))
        inflows = matrices.inflows(u)
        at_corners = np.stack([u[grid.at(corner)] for corner in corners(dim)], -1)
        dissipation = (inflows * at_corners).sum(-1)
        inner = (slice(1, -1),) * dim
        A = painted(material, [(level[inner] > 0).astype(np.float32) for level in levels])
        self.crossing = dissipation[(A > 0) & (A < 0.99)].sum() / max(dissipation.sum(), 1e-300)
        self.flux = np.moveaxis(inflows @ -corners(dim), -1, 0)
        self.flow = at_corners.mean(-1)
        self.source = np.mean([v[grid.at(corner)] for corner in corners(dim)], 0)


def extrapolated(material: Material, pixels: tuple[int, ...], parts: int) -> tuple[Volumes, Array]:
    """Solve with `parts` cells a pixel, and extrapolate the flux there from twice as many."""
    dim = len(pixels)
    levels = []
    for count in (parts, 2 * parts):
        axes = centres([count * n + 2 for n in pixels], [1 / count] * dim, [-1] * dim)
        levels.append([shape(axes) for shape in material.shapes])
    return from_levels(material, *levels)


def from_levels(
    material: Material, coarse_levels: list[Level], fine_levels: list[Level]
) -> tuple[Volumes, Array]:
    """Solve on two grids. Return the coarser solution, and its flux under a unit mean gradient.

    Args:
        material: The medium.
        coarse_levels, fine_levels: As `Volumes` takes them. The fine grid has twice the cells.
    """
    coarse = Volumes(material, coarse_levels, min(material.values) > 0)
    flux = 2 * coarsened(Volumes(material, fine_levels).flux, coarse.flow.shape)
    # The error is of second order, unless much of the flux crosses the interfaces.
    gain = 1 / 3 + 2 / 3 * min(1, 3 * coarse.crossing)
    return coarse, (flux + gain * (flux - coarse.flux)) * coarse.flow.shape[-1]


def _on_faces(level: Level, axis: int) -> Level:
    """Find the part inside a shape of the face that each link along an axis crosses."""
    level = level[(slice(None),) * axis + (slice(1, -1),)]
    slopes: list[Level] = []
    for other in np.delete(range(level.ndim), axis):
        low, high = ((slice(None),) * other + (run,) for run in (slice(-1), slice(1, None)))
        slopes = [(each[low] + each[high]) / 2 for each in slopes] + [level[high] - level[low]]
        level = (level[low] + level[high]) / 2
    return inside(level, slopes)
