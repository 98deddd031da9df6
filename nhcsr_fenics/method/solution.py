"""A problem's solution, and what is derived from it."""

from dataclasses import dataclass

import numpy as np

from ..conservation.balance import balanced_flows
from ..conservation.inflows import Inflows
from ..elements import integrals
from ..elements.base import Load
from ..elements.inflows import inflows_of
from ..elements.operator import Operator
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..pixel import Array, Mask, along
from ..problem.samples import Samples

__all__ = ["Solution"]


@dataclass(eq=False)
class Solution:
    """Arrays on a rank's cells, which a result owns. It keeps no solver alive. Collective.

    Attributes:
        unknowns: The current field on the operator's grid, less the problem's potential.
        field: u on the reference grid, in the user's units. Of a flow through a sample, just the
            unknowns.
        defined: The nodes of `field` that some conductor reaches, if those are not all.
        solved: The pixel-grid solution, where the unknowns are only that one, smoothed.
        units: The problem's conductivity and magnitude.
    """

    samples: Samples
    operator: Operator
    load: Load
    unknowns: Array
    field: NodalField
    defined: Mask | None = None
    solved: "Solution | None" = None
    units: tuple[float, float] = (1.0, 1.0)

    @property
    def resolution(self) -> tuple[tuple[int, ...], bool]:
        """The cells of the reference grid, and whether more is known than the values on it."""
        return self.field.grid.cells, self.field.means is not None

    def energy(self, v: Array) -> float:
        """Integrate A grad u . grad v over the unit box, for a field like the unknowns."""
        return self.operator.diffusion.form(self.unknowns, v) / self.operator.grid.unit

    def conductivity(self) -> Array:
        """Return A on the operator's cells."""
        elements = self.operator.elements
        return elements.conductivity[elements.diffusion.classes]

    def inflows(self) -> Inflows:
        if self.solved is not None:
            return self.solved.inflows()
        return inflows_of(self.samples, self.operator, self.load, self.unknowns)

    def slopes(self) -> tuple[Grid, Array]:
        """Return the operator's grid, and u's mean slopes `[axis, *cells]` in the unit box."""
        grid = self.operator.grid
        self.field.grid.exchange(self.field.values)
        return grid, self.field.means_on(grid)[1:]

    def mean_fluxes(self) -> tuple[Grid, list[Array]]:
        """Return that grid, and the mean of G - k grad u over each cell along each axis."""
        conductivity, magnitude = self.units
        box = self.samples.box
        grid, slopes = self.slopes()
        if (potential := self.samples.potential) is not None:
            slopes = slopes - magnitude * potential.means_on(grid)[1:]
        A = self.operator.elements.conductivity[self.operator.diffusion.classes]
        fluxes = -A * slopes / along(box.size, 0, slopes.ndim)
        for axis, terms in enumerate(self.samples.drive):
            if (G := integrals.means(terms, grid)) is not None:
                fluxes[axis] += (A > 0) * G * (magnitude * box.size[axis] / box.length**2)
        return grid, list(conductivity * fluxes)

    def face_fluxes(self) -> tuple[Grid, list[Array]]:
        """Return a grid, and for each axis the flux density through this rank's faces across it."""
        inflows = self.inflows()
        grid = inflows.grid
        cell_length = self.samples.box.length / np.prod(grid.cells) ** (1 / grid.dim)
        fluxes = []
        for axis, flow in enumerate(balanced_flows(inflows)):
            faces = list(grid.inner)
            faces[axis] = slice(1, 1 + grid.shape[axis])
            fluxes.append(
                flow[tuple(faces)] * (np.prod(self.units) * inflows.lengths[axis] / cell_length)
            )
        return grid, fluxes
