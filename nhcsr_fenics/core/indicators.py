"""Error indicators for the gated elements, which tell from a solution whether to split its cells.

A gated element has one unknown on each corner, and its network supplies all that happens between
the corners. The network's error is a fairly constant fraction of that part, so each indicator
measures the part in the solution at hand. The fractions are fits to solves on finer cells, for
random, layered, fibrous and scanned media.
"""

from typing import NamedTuple

import numpy as np

from ..elements.gated import GatedElements
from ..grid.box import edge
from ..grid.cell import corners, face_corners
from ..grid.cell_flows import cell_flows, registers
from ..runtime.arrays import Array, Index, Mask, relative_norm
from ..runtime.budget import CELL_BUDGET, CHEAP_CELLS
from ..runtime.compilation import jit
from ..runtime.mpi import MPI
from ..runtime.parallel import sum_over_ranks
from .solution import Solution

_FIELD_TARGET = 0.025
_FLUX_TARGET = 0.095
_RATE_TARGET = 0.015
_ERROR_OF_BUBBLE = 0.4
"""The error of u, as a fraction of what the cells' own sources add to their means."""
_ERROR_OF_HOURGLASS = 0.55
"""The error of whole voxels' fluxes, as a fraction of the flow in their hourglass mode."""
_ERROR_OF_PATCH_ENDS = 0.47
"""The error of a rate, as a fraction of the energy in the cells just beyond a patch's ends."""


class CellErrors(NamedTuple):
    """The estimated relative errors that finer cells would remove.

    Attributes:
        field: The error of u, in L2.
        flux: The error of the pixels' mean fluxes, in L2.
        rate: The error of the rate through a Dirichlet patch.
    """

    field: float = 0.0
    flux: float = 0.0
    rate: float = 0.0

    @property
    def are_acceptable(self) -> bool:
        """Whether the answer can stand. The plan has a rule that keeps the rate acceptable."""
        return self.field <= _FIELD_TARGET and self.flux <= _FLUX_TARGET

    @property
    def budget(self) -> int:
        """The most cells that it is worth spending on these errors."""
        if not self.are_acceptable:
            return CELL_BUDGET
        if self.rate > _RATE_TARGET:
            return CHEAP_CELLS
        return 0


def cell_errors(solution: Solution) -> CellErrors:
    """Estimate the errors of a decoded solution. They are 0 for other elements than the gated."""
    elements = solution.operator.elements
    if not isinstance(elements, GatedElements) or solution.samples.through is not None:
        return CellErrors()
    return CellErrors(
        _field_error(solution, elements), _flux_error(solution, elements), _rate_error(solution)
    )


def _field_error(solution: Solution, elements: GatedElements) -> float:
    """Compare what each cell's own source adds to its mean of u with the size of u.

    That part is large where a source lies in a poor conductor that is only a cell or two wide.
    """
    operator = solution.operator
    grid = operator.grid
    if solution.load.source is None and operator.uptake is None:
        return 0.0
    classes = operator.diffusion.classes
    source = elements.net_source(operator, solution.load, solution.unknowns)
    bubbles = (elements.bubble * elements.has_interface)[classes] * source
    if (points := solution.samples.points) is not None:  # No split resolves an infinite u.
        bubbles[points.in_cells(grid, solution.samples.A)[0]] = 0
    is_counted = _uncut_classes(solution) > 0
    bubbles = bubbles[is_counted]
    _, magnitude = solution.units
    u = solution.field.mean_on(grid)[is_counted] / magnitude
    # A constant that is added to u, as in kelvins, must not hide the error. But the solver's noise
    # in a field that is all but constant must not count as one.
    lowest = grid.comm.allreduce(u.min(initial=np.inf), MPI.MIN)
    highest = grid.comm.allreduce(u.max(initial=-np.inf), MPI.MAX)
    u -= 0.999 * np.clip(0, lowest, highest)
    squares = sum_over_ranks(grid.comm, [bubbles @ bubbles, u @ u])
    return _ERROR_OF_BUBBLE * relative_norm(*squares)


def _flux_error(solution: Solution, elements: GatedElements) -> float:
    """Compare the flows that alternate between a cell's corners with those that pass through it.

    A smooth field has none of that *hourglass* mode. It is large where the flow turns around edges
    within the cell. In 2D the network sees further, and the fluxes are accurate on any medium.
    Beside a point source the flux has no finite norm.
    """
    operator = solution.operator
    grid = operator.grid
    if grid.dim == 2 or solution.samples.points is not None:
        return 0.0
    matrices = operator.diffusion._replace(classes=_uncut_classes(solution))
    slopes = np.zeros((0, 0))
    if solution.load.slopes is not None:
        slopes = solution.load.slopes.reshape(3, -1)
    signs = 2.0 * corners(3).T - 1
    level = 0.0
    if (known := solution.samples.offset) is not None:
        level = grid.comm.allreduce(float(np.abs(known).max()), MPI.MAX)
    u = solution.unknowns.ravel()
    by_run = matrices.each_run(_squared_modes, elements.has_interface, u, level, slopes, signs)
    alternating, passing, energy, noise = sum_over_ranks(grid.comm, sum(by_run, np.zeros(4)))
    if energy <= noise:  # The field is at rest.
        return 0.0
    # The errors of the cells in one voxel mostly cancel in its mean.
    cancelling = min(elements.layout.split) ** 2
    return _ERROR_OF_HOURGLASS * relative_norm(alternating, passing) / cancelling


def _rate_error(solution: Solution) -> float:
    """Compare the energy in the cells just beyond the ends of Dirichlet patches with all of it.

    The solution is singular at those ends, and the more so if a good conductor lies near one.
    """
    operator = solution.operator
    grid = operator.grid
    patchy = [side for side, trace in enumerate(solution.samples.traces) if trace.patchy]
    if not patchy:
        return 0.0
    fixed = operator.dirichlet.field(grid)
    at_an_end = np.zeros(grid.local_cells, bool)
    for side in filter(grid.touches, patchy):
        on_face = corners(grid.dim)[face_corners(grid.dim, side)]
        held = np.array([fixed[grid.at(corner)][edge(side)] for corner in on_face])
        at_an_end[edge(side)] |= held.any(0) & ~held.all(0)
    u = solution.unknowns
    matrices = operator.diffusion
    at_ends = matrices._replace(classes=matrices.classes * at_an_end).form(u, u)
    return _ERROR_OF_PATCH_ENDS * relative_norm(at_ends, matrices.form(u, u)) ** 2


def _uncut_classes(solution: Solution) -> Index:
    """Return each cell's class, with 0 for the cells that an outline cuts."""
    classes = solution.operator.diffusion.classes
    if (cut := solution.operator.geometry.cut) is None:
        return classes
    return classes * ~cut.is_cut


@jit
def _squared_modes(
    cells: tuple, has_interface: Mask, u: Array, level: float, slopes: Array, signs: Array
) -> Array:
    """Sum the squares of the cells' flows in the hourglass mode, and in the three linear modes.

    Two more sums follow: the energy, and the energy that the solver's noise may have.

    Args:
        cells: As `CellMatrices.each_run` passes them.
        has_interface: `[class]`: the cells whose hourglass mode counts.
        u: A flat field.
        level: The size of the known part of the solution, which u leaves out.
        slopes: `[axis, cell]`: the rises of u at which nothing flows. It is empty if they are 0.
        signs: `[axis, corner]`: -1 at the lower corners, and 1 at the upper ones.
    """
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    alternating = passing = energy = noise = 0.0
    for line in range(*span):
        for i, row in enumerate(lines[line]):
            if not row:
                continue
            first = np.uint64(starts[line] + i)
            blur = 1e-7 * (abs(u[first]) + level)
            for a in range(8):
                values[a] = u[first + offsets[a]] - u[first]
            for axis in range(len(slopes)):
                rise = slopes[axis, line * lines.shape[1] + i]
                blur += 1e-4 * abs(rise)
                for a in range(8):
                    values[a] -= signs[axis, a] * rise / 2
            cell_flows(conductance, row, offsets, values, flows)
            z = y = x = hourglass = 0.0
            for a in range(8):
                z += signs[0, a] * flows[a]
                y += signs[1, a] * flows[a]
                x += signs[2, a] * flows[a]
                hourglass += signs[0, a] * signs[1, a] * signs[2, a] * flows[a]
                energy += values[a] * flows[a]
            noise += blur**2 * abs(conductance[row, 0])
            alternating += has_interface[row] * hourglass**2
            passing += z * z + y * y + x * x
    return np.array([alternating, passing, energy, noise])
