"""A problem's solution, and what is derived from it."""

from dataclasses import dataclass

import numpy as np

from ..elements import integrals
from ..elements.base import Load
from ..elements.corner_flows import Inflows
from ..elements.inflows import inflows_of
from ..elements.operator import Operator
from ..elements.samples import SampledProblem
from ..grid.box import Scattered
from ..grid.cell import relative_lengths
from ..grid.grading import cellwise
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..runtime.arrays import Array, Mask, along
from ..runtime.parallel import raise_collectively
from .conservation.balance import balanced_flows

__all__ = ["Solution"]


@dataclass(eq=False)
class Solution:
    """Arrays on a rank's cells, which a result owns. It keeps no solver alive. Collective.

    Attributes:
        seen: The samples as the elements see them.
        unknowns: The current field on the operator's grid, less the problem's potential.
        field: u on the reference grid, in the user's units. Of a flow through a sample, just the
            unknowns.
        defined: The nodes of `field` that some conductor reaches, if those are not all.
        solved: The pixel-grid solution, where the unknowns are only that one, smoothed.
        units: The problem's conductivity and magnitude.
    """

    samples: SampledProblem
    seen: SampledProblem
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

    @property
    def grid(self) -> Grid:
        """The equal cells that the elements lie in."""
        return self.samples.pixels.divided(self.operator.elements.layout.split)

    def lies_on(self, grid: Grid) -> bool:
        """Tell whether the unknowns are a field of that grid."""
        own = self.operator.grid
        return own.cells == grid.cells and own.has_same_partition(grid)

    def energy(self, v: Array) -> float:
        """Integrate A grad u . grad v over the unit box, for a field like the unknowns."""
        return self.operator.diffusion.form(self.unknowns, v) / self.operator.grid.unit

    def resolution_error(self) -> float:
        """Estimate the relative error in u's energy that smooth interfaces leave open."""
        return self.operator.elements.resolution_error(self.operator.diffusion, self.unknowns)

    def conductivity(self) -> Array:
        """Return A on the operator's cells."""
        elements = self.operator.elements
        return elements.conductivity[elements.diffusion.classes]

    def conducting(self) -> Array:
        """Return the part of each equal cell that conducts, or 1 if an outline cuts it."""
        elements = self.operator.elements
        if elements.is_graded:
            return np.sign(elements.averaged(self.conductivity()))
        return elements.conducting().astype(float)

    def inside(self) -> Array:
        """Return the part of each equal cell that lies in the domain."""
        volumes = np.broadcast_to(self.operator.elements.volumes(), self.operator.grid.local_cells)
        return _merged(volumes, self.operator.grid, self.grid)

    def at(self, points: Array) -> Array:
        """Evaluate u at `[point, axis]` in this rank's part of the unit box."""
        grid = self.field.grid
        grid.exchange(self.field.values)
        u = self.field.at(Scattered(points))
        outline = self.samples.outline
        on_outline = self.samples.on_outline
        if outline is None or on_outline is None or self.defined is None:
            return u
        # A point may lie a hair outside, where some of a cell's nodes have no value.
        defined = self.defined.astype(float)
        grid.exchange(defined)
        weight = NodalField(grid, defined).at(Scattered(points))
        total = NodalField(grid, defined * self.field.values).at(Scattered(points))
        np.divide(total, weight, out=u, where=weight > 0.5)
        is_held, held = outline.on_held(points, 0.02 / max(grid.cells))
        with raise_collectively(grid.comm):
            given = on_outline.values(held)
        if self.samples.potential is not None:
            given = given + self.samples.potential.at(held)
        u[is_held] = self.units[1] * given
        return u

    def inflows(self) -> Inflows:
        if self.solved is not None:
            return self.solved.inflows()
        return inflows_of(self.seen, self.operator, self.load, self.unknowns)

    def slopes(self) -> tuple[Grid, Array]:
        """Return the equal cells, and u's mean slopes `[axis, *cells]` in the unit box."""
        grid = self.grid
        self.field.grid.exchange(self.field.values)
        return grid, self.field.means_on(grid)[1:]

    def mean_fluxes(self) -> tuple[Grid, list[Array]]:
        """Return that grid, and the mean of G - k grad u over each cell along each axis."""
        conductivity, magnitude = self.units
        box = self.samples.box
        grid, slopes = self.slopes()
        if (potential := self.samples.potential) is not None:
            slopes = slopes - magnitude * potential.means_on(grid)[1:]
        A = self.operator.elements.averaged(self.operator.conductivity())
        fluxes = self.operator.elements.turned(
            slopes * along(-conductivity / box.size, 0, slopes.ndim)
        )
        fluxes *= A
        for axis, terms in enumerate(self.samples.drive):
            if (G := integrals.means(terms, grid)) is not None:
                unit = conductivity * magnitude * box.size[axis] / box.length**2
                fluxes[axis] += self.conducting() * (A > 0) * G * unit
        return grid, list(fluxes)

    def in_cut_cells(self, inflows: Inflows) -> tuple[Mask, Array, Array]:
        """Mark the equal cells that an outline cuts, and give their densities of f - c u.

        Returns:
            Last, the density of what enters through each of the outline's facets.
        """
        cut = self.operator.elements.cut
        outline = self.samples.outline
        assert cut is not None and outline is not None and inflows.on_outline is not None
        box = self.samples.box
        unit = np.prod(self.units) / inflows.grid.unit / box.length**2
        source = (inflows.source - cut.in_cells(inflows.on_outline)) * np.prod(inflows.grid.cells)
        source = _merged(source, inflows.grid, self.grid) / self.inside().clip(min=1e-300)
        areas = np.linalg.norm(outline.areas / box.size, axis=1)
        is_cut = _merged(cut.is_cut.astype(float), inflows.grid, self.grid) > 0
        return is_cut, unit * source, unit * cut.by_facet(inflows.on_outline) / areas

    def face_fluxes(self, inflows: Inflows) -> tuple[Grid, list[Array]]:
        """Return a grid, and for each axis the flux density through this rank's faces across it."""
        grid = inflows.grid
        cell_length = self.samples.box.length / np.prod(grid.cells) ** (1 / grid.dim)
        sizes = relative_lengths(self.samples.box.size / grid.cells)
        fluxes = []
        for axis, flow in enumerate(balanced_flows(inflows)):
            faces = list(grid.inner)
            faces[axis] = slice(1, 1 + grid.shape[axis])
            area = cell_length / sizes[axis]
            fluxes.append(flow[tuple(faces)] * (np.prod(self.units) / area))
        if not self.operator.elements.is_graded:
            return grid, fluxes
        return self.grid, [
            _on_faces(flux, axis, grid, self.grid) for axis, flux in enumerate(fluxes)
        ]


def _merged(values: Array, fine: Grid, coarse: Grid) -> Array:
    """Average values on the cells over those of a coarser grid."""
    if fine.cells == coarse.cells:
        return values
    return Piecewise.of_rows(fine, values).projected(coarse.cells, 1, coarse.rows)


def _on_faces(flux: Array, axis: int, fine: Grid, coarse: Grid) -> Array:
    """Average the flux across an axis over the faces of a coarser grid."""
    flux = flux[
        (slice(None),) * axis + (slice(None, None, fine.cells[axis] // coarse.cells[axis]),)
    ]
    means = [np.full((1, n), 1 / n) for n in np.floor_divide(fine.cells, coarse.cells)]
    means[axis] = np.ones((1, 1))
    return cellwise(means, flux)
