"""The solution of a problem, and the quantities that are derived from it.

A solution involves up to three regular grids on the unit square or cube, of which each rank has a
strip of rows:

- The *equal cells*, `Solution.grid`, are the image's pixels or a uniform split of them. Means of u
  and of the flux are given on these cells.
- The *operator's grid* carries the unknowns. It is the grid of the equal cells, unless those are
  *graded*: cut into parts that shrink towards their faces.
- The *reference grid* refines the equal cells, and carries the resulting `field`.

Axes are in array order, `[y, x]` or `[z, y, x]`, and `[*cells]` stands for those axes over this
rank's cells. An *outline* is the boundary of a domain that does not fill its box.

The problem was solved in scaled form: -div(A grad u - G) + c u = f with A at most 1, on the unit
box. The docstrings say which results are converted back to the user's units.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..elements.base import Load
from ..elements.corner_flows import Inflows
from ..elements.integrals import means
from ..elements.operator import Operator
from ..elements.samples import SampledProblem
from ..elements.smooth import SmoothElements
from ..grid.box import Scattered
from ..grid.cell import relative_lengths
from ..grid.clusters import Clusters
from ..grid.grading import cellwise
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..grid.piecewise import Piecewise
from ..networks.smooth.elements import OPEN
from ..runtime.arrays import Array, Mask, along
from ..runtime.parallel import raise_collectively
from .conservation.balance import balanced_flows
from .conservation.moments import with_loops

_AT_REST = 1e-9
"""Below this scaled energy, nothing flows."""


@dataclass(eq=False)
class Solution:
    """One rank's part of a solution. It keeps no solver alive. Its methods are collective.

    Attributes:
        samples: The problem's data on the reference grid.
        seen: The same data, restated for the operator's grid if that is graded or cut.
        operator, load: The linear system that the unknowns solve.
        unknowns: The values at the nodes of the operator's grid, with a margin of one node that
            holds the neighbouring ranks' values. They are scaled, and they leave out the problem's
            *potential*, which is a part of the solution that was known beforehand.
        field: u on the reference grid, in the user's units. For a flow through a sample, of which
            only the energy is wanted, it holds just the unknowns.
        defined: The nodes of `field` that some conductor reaches, or None if all nodes are reached.
        solved: If the unknowns were only decoded and smoothed from a solution on the pixels, that
            solution. Its elements balance exactly, so conservative fluxes come from it.
        units: The user's conductivity where A is 1, and the user's u where the scaled u is 1.
        tape: What a gradient needs to know of the call that gave the solution, if there was one.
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
    tape: Any = None

    @property
    def resolution(self) -> tuple[tuple[int, ...], bool]:
        """The number of reference cells along each axis, and whether `field` has cell means too."""
        return self.field.grid.cells, self.field.means is not None

    @property
    def grid(self) -> Grid:
        """The grid of the equal cells."""
        return self.samples.pixels.divided(self.operator.elements.layout.split)

    def lies_on(self, grid: Grid) -> bool:
        """Tell whether the unknowns belong to a grid with these cells and this partition."""
        ours = self.operator.grid
        return ours.cells == grid.cells and ours.has_same_partition(grid)

    def energy(self, v: Array) -> float:
        """Integrate A grad u . grad v over the unit box, for an array v like the unknowns."""
        return self.operator.diffusion.form(self.unknowns, v) / self.operator.grid.unit

    def resolution_error(self) -> float:
        """Estimate the relative error in the energy that is due to the resolution of the scan.

        It is 0 for an image of blocks, whose pixels are the medium itself.
        """
        elements = self.operator.elements
        if not isinstance(elements, SmoothElements):
            return 0.0
        error = elements.resolution_error(self.operator.diffusion, self.unknowns)
        return max(error, float(self.rests_on_contacts))

    @functools.cached_property
    def rests_on_contacts(self) -> bool:
        """Whether a flow through a scan has no path but between pixels that only touch.

        Those may as well lie on the two sides of a thin wall. A pixel counts as a part of a wall if
        a layer of such pixels would let only a tenth of the flow pass.
        """
        operator = self.operator
        grid = operator.grid
        axis = self.samples.through
        held = [side for side, trace in enumerate(self.samples.traces) if trace.fixed.any()]
        if len(held) == 2 and held[0] // 2 == held[1] // 2 and self.load.nodal is None:
            axis = held[0] // 2
        if axis is None or operator.uptake is not None:
            return False
        box = self.samples.box
        conductivity = self.energy(self.unknowns) * (box.size[axis] / box.length) ** 2
        wall = conductivity / grid.cells[axis] / 10
        A = self.samples.A
        if conductivity < _AT_REST or (A.porosity == 1 and wall < A.smallest):
            return False
        is_open = operator.elements.conductivity > max(wall, 2 * OPEN * A.smallest)
        clusters = Clusters(grid, is_open[operator.diffusion.classes])
        if grid.periodic:
            return not clusters.wraps[:, axis].any()
        return not (clusters.touch(2 * axis) & clusters.touch(2 * axis + 1)).any()

    def conductivity(self) -> Array:
        """Return the scaled A on the cells of the operator's grid, with 0 outside the domain."""
        elements = self.operator.elements
        return elements.conductivity[elements.diffusion.classes]

    def conducting(self) -> Array:
        """Return the fraction of each equal cell in which A is not zero.

        What an outline cuts off a cell is not subtracted: `inside` has that fraction.
        """
        geometry = self.operator.geometry
        if geometry.graded is not None:
            return np.sign(geometry.averaged(self.conductivity()))
        return geometry.conducting().astype(float)

    def inside(self) -> Array:
        """Return the fraction of each equal cell that lies in the domain."""
        volumes = np.broadcast_to(self.operator.geometry.volumes(), self.operator.grid.local_cells)
        return self._on_equal_cells(volumes)

    def at(self, points: Array) -> Array:
        """Evaluate u, in the user's units, at `points[point, axis]` in this rank's strip."""
        grid = self.field.grid
        grid.exchange(self.field.values)
        outline = self.samples.outline
        on_outline = self.samples.on_outline
        if outline is None or on_outline is None or self.defined is None:
            return self.field.at(Scattered(points))
        # A point may lie just outside the outline, in a cell of which some nodes have no value.
        # It is then interpolated from the other nodes alone.
        defined = self.defined.astype(float)
        grid.exchange(defined)
        u = NodalField(grid, np.where(defined, self.field.values, np.nan)).at(Scattered(points))
        near = np.flatnonzero(np.isnan(u))
        near_points = Scattered(points[near])
        plain, total, weight = (
            NodalField(grid, values).at(near_points)
            for values in (self.field.values, defined * self.field.values, defined)
        )
        u[near] = np.divide(total, weight, out=plain, where=weight > 0.5)
        # A point on a Dirichlet part of the outline takes the prescribed value.
        is_held, held_points = outline.on_held(points, 0.02 / max(grid.cells))
        with raise_collectively(grid.comm):
            prescribed = on_outline.values(held_points)
        if self.samples.potential is not None:
            prescribed = prescribed + self.samples.potential.at(held_points)
        _, magnitude = self.units
        u[is_held] = magnitude * prescribed
        return u

    def inflows(self) -> Inflows:
        """Return each element's residual K u - b, which is the flow into it at its corners."""
        if self.solved is not None:
            return self.solved.inflows()
        return self.operator.elements.inflows(self.seen, self.operator, self.load, self.unknowns)

    def slopes(self) -> tuple[Grid, Array]:
        """Return the equal cells, and `[axis, *cells]`: the mean gradient of u in the unit box."""
        grid = self.grid
        self.field.grid.exchange(self.field.values)
        return grid, self.field.means_on(grid)[1:]

    def mean_fluxes(self) -> tuple[Grid, list[Array]]:
        """Return the equal cells, and for each axis the cells' means of the flux G - k grad u.

        Here k is the user's conductivity, and the flux is in the user's units.
        """
        conductivity, magnitude = self.units
        box = self.samples.box
        geometry = self.operator.geometry
        grid, slopes = self.slopes()
        if (potential := self.samples.potential) is not None:
            slopes = slopes - magnitude * potential.means_on(grid)[1:]
        fluxes = slopes * along(-conductivity / box.size, 0, slopes.ndim)
        if geometry.elements.anisotropy:
            axes = range(grid.dim)
            by_axis = [sum(geometry.anisotropy(i, j) * fluxes[j] for j in axes) for i in axes]
            fluxes = np.array(by_axis)
        A = geometry.averaged(self.operator.conductivity())
        fluxes *= A
        for axis, terms in enumerate(self.samples.drive):
            if (G := means(terms, grid)) is not None:
                unit = conductivity * magnitude * box.size[axis] / box.length**2
                fluxes[axis] += self.conducting() * (A > 0) * G * unit
        return grid, list(fluxes)

    def in_cut_cells(self, inflows: Inflows) -> tuple[Mask, Array, Array]:
        """Describe the balance of the cells that the outline cuts, in the user's units.

        Args:
            inflows: The result of `self.inflows()`.

        Returns:
            A mask of the equal cells that are cut; the mean of f - c u over the part of each equal
            cell that is inside; and the mean flux density that enters through each of the outline's
            facets.
        """
        cut = self.operator.geometry.cut
        outline = self.samples.outline
        assert cut is not None and outline is not None and inflows.on_outline is not None
        box = self.samples.box
        unit = np.prod(self.units) / inflows.grid.unit / box.length**2
        source = (inflows.source - cut.in_cells(inflows.on_outline)) * np.prod(inflows.grid.cells)
        source = self._on_equal_cells(source) / self.inside().clip(min=1e-300)
        areas = np.linalg.norm(outline.areas / box.size, axis=1)
        is_cut = self._on_equal_cells(cut.is_cut.astype(float)) > 0
        return is_cut, unit * source, unit * cut.by_facet(inflows.on_outline) / areas

    def face_fluxes(self, inflows: Inflows, may_halve: bool = False) -> tuple[Grid, list[Array]]:
        """Compute flux densities through the cells' faces that balance in every cell.

        Args:
            inflows: The result of `self.inflows()`.
            may_halve: Whether the cells may be halved, to hold the flow along a Dirichlet side.

        Returns:
            The grid of the cells, or of their halves, and for each axis an array over this rank's
            faces across that axis, in the user's units.
        """
        grid = inflows.grid
        flows = []
        for axis, flow in enumerate(balanced_flows(inflows)):
            faces = list(grid.inner)
            faces[axis] = slice(1, 2 + grid.local_cells[axis])
            flows.append(flow[tuple(faces)])
        graded = self.operator.geometry.graded
        if may_halve and graded is None and self.samples.outline is None:
            grid, flows = with_loops(inflows, flows)
        flows[0] = flows[0][: grid.shape[0]]  # A face between two ranks belongs to the upper one.
        # A flow is scaled as if the elements' cells had the volume 1.
        cell_length = self.samples.box.length / np.prod(grid.cells) ** (1 / grid.dim)
        cell_length /= (grid.cells[0] / inflows.grid.cells[0]) ** (grid.dim - 2)
        sizes = relative_lengths(self.samples.box.size / grid.cells)
        scales = np.prod(self.units) * np.array(sizes) / cell_length
        fluxes = [flow * scale for flow, scale in zip(flows, scales, strict=True)]
        if graded is None:
            return grid, fluxes
        return self.grid, [_on_equal_faces(f, axis, graded.counts) for axis, f in enumerate(fluxes)]

    def _on_equal_cells(self, values: Array) -> Array:
        """Average values on the cells of the operator's grid over each equal cell."""
        grid = self.grid
        if self.operator.grid.cells == grid.cells:
            return values
        return Piecewise.of_rows(self.operator.grid, values).projected(grid.cells, 1, grid.rows)


def _on_equal_faces(flux: Array, axis: int, counts: tuple[int, ...]) -> Array:
    """Average a flux across an axis from the faces of the parts to those of the equal cells.

    `counts` is the number of parts along each axis of a cell. The flux is a density in coordinates
    in which all parts are equal, so the plain mean is the right one.
    """
    on_cell_faces = flux[(slice(None),) * axis + (slice(None, None, counts[axis]),)]
    averages = [np.full((1, n), 1 / n) for n in counts]
    averages[axis] = np.ones((1, 1))
    return cellwise(averages, on_cell_faces)
