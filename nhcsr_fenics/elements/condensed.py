"""What all families but Q1 share: they see only each cell's mean of f, c and G.

The interior of a cell is condensed out (static condensation). What remains, besides the matrix,
are load weights w for the corners and a number beta, the *bubble*. With S the net source,

    mean of u = w . u + beta S,    S = F - C (mean of u),    so    S = (F - C w . u) / (1 + C beta),

where F and C are the cell's integrals of f and c. Corner a receives the load w_a S.
"""

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..grid.grid import Grid
from ..grid.nodal import Weighted
from ..grid.piecewise import Piecewise
from ..linalg.pixel_solver import System
from ..runtime.arrays import Array, Single, along
from ..runtime.compilation import jit
from .base import Elements, Layout, Load
from .corner_flows import Inflows, corner_values
from .inflows import complete_inflows
from .integrals import add_on_sides
from .operator import MassRule, Operator
from .samples import SampledProblem


class CondensedElements(Elements):
    """Implements `matrices`, `load` and `inflows` from tables that a subclass provides.

    Attributes:
        weights: `[class, corner]`: the load weights w, which sum to 1.
        bubble: `[class]`: beta, which is what a unit source adds to the cell's mean of u.
    """

    weights: Single
    bubble: Single

    def __init__(self, layout: Layout, grid: Grid) -> None:
        self.layout = layout
        self.grid = grid
        self.anisotropy = layout.A.anisotropy

    def matrices(self, operator: Operator) -> System:
        if operator.uptake is None:
            return operator.system_of(operator.links, operator.robin)
        c = self._condensed(operator, operator.uptake)
        sink = self._to_corners(operator, c)
        if operator.robin is not None:
            sink += operator.robin
        if operator.mass is not MassRule.MEANS:
            return operator.system_of(operator.links, sink)
        # The reaction's matrix is c w w^T. Its row sums are in the sink, and the rest are links.
        classes = operator.diffusion.classes
        cells = np.flatnonzero(classes)
        weights = self.weights[classes.ravel()[cells]]
        first, second = pairs(self.grid.dim).T
        links = -c.ravel()[cells, None] * weights[:, first] * weights[:, second]
        return operator.system_of(operator.links.plus(cells, links), sink)

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        grid = self.grid
        cut = operator.geometry.cut
        source = operator.geometry.sources(samples)
        if excess is not None:
            source = -excess if source is None else source - excess
        if source is None and not samples.drive and not any(samples.inflow) and not cut:
            return Load(None)
        load = Load(None, source, self._slopes(samples, operator))
        b = self._to_corners(operator, self.net_source(operator, load, None))
        if operator.mass is MassRule.NODAL:
            tilts = self._tilts(samples, operator)
            load = load._replace(tilts=tilts)
            by_corner = self.weights[operator.diffusion.classes] * tilts
            b += grid.assemble(np.moveaxis(by_corner, -1, 0))
        if load.slopes is not None:
            driven = operator.links.inflows(grid.field(), load.slopes)
            b -= grid.assemble(np.moveaxis(driven, -1, 0))
        if cut and samples.cut_terms:
            b += cut.load(samples.cut_terms, operator.links, load.slopes)
        return load._replace(nodal=add_on_sides(samples.inflow, grid, samples.A, b))

    def inflows(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Inflows:
        classes = operator.diffusion.classes
        at_corners = operator.links.inflows(u, load.slopes)
        source = self.net_source(operator, load, u)
        if source.any():
            at_corners -= self.weights[classes] * source[..., None]
        if operator.mass is not MassRule.MEANS and operator.uptake is not None:
            # The net source has the reaction at the cell's mean, but it acts at each corner.
            c = self._condensed(operator, operator.uptake)
            above_mean = corner_values(self.grid, u) - self._weighted_means(operator, u)[..., None]
            at_corners += c[..., None] * self.weights[classes] * above_mean
        if load.tilts is not None:
            at_corners -= self.weights[classes] * load.tilts
        return complete_inflows(samples, operator, load, u, at_corners, source, lumps_robin=True)

    def cell_means(self, operator: Operator, u: Array) -> Array:
        return self._weighted_means(operator, u)

    def net_source(self, operator: Operator, load: Load, u: Array | None) -> Array:
        """Return `[*cells]`: S, the integral of f - c u over each cell.

        Args:
            operator, load: The problem's linear system.
            u: The unknowns as a current field, or None for zeros.
        """
        grid = self.grid
        source = np.zeros(grid.local_cells) if load.source is None else load.source
        if operator.uptake is None:
            return source
        means = np.zeros(grid.local_cells) if u is None else self._weighted_means(operator, u)
        if load.slopes is not None:
            # The linear part that G causes has its mean at the cell's centre, and not at w's.
            centroids = (self.weights @ (corners(grid.dim) - 0.5))[operator.diffusion.classes]
            means -= np.einsum("...k,k...->...", centroids, load.slopes)
        return self._condensed(operator, source - operator.uptake * means)

    def mean_rises(self, operator: Operator, load: Load, u: Array) -> Array:
        """Return `[axis, *cells]`: the mean rise of u across each cell, less `load.slopes`.

        By the divergence theorem, the mean flux is the first moment of the uncut element's inflows.
        """
        inflows = operator.diffusion.inflows(u, load.slopes)
        source = self.net_source(operator, load, u)
        inflows -= self.weights[operator.diffusion.classes] * source[..., None]
        return self._rises(operator, np.moveaxis(inflows @ (corners(self.grid.dim) - 0.5), -1, 0))

    def _condensed(self, operator: Operator, values: Array) -> Array:
        """Divide `values[*cells]` by 1 + C beta."""
        assert operator.uptake is not None
        bubble = np.where(operator.without_interior, 0, self.bubble[operator.diffusion.classes])
        return values / (1 + operator.uptake * bubble)

    def _tilts(self, samples: SampledProblem, operator: Operator) -> Array:
        """Return `Load.tilts`, from the sources that are Q1 functions.

        If a function's mean over a cell is not that of its corners, as at a front in an initial
        state, the tilt is reduced until the corners stay within their range.
        """
        grid = self.grid
        weights = self.weights[operator.diffusion.classes].astype(float)
        tilts = np.zeros(weights.shape)
        for term in samples.source:
            if not isinstance(term, Weighted):
                continue
            fine = term.field.grid
            steps = tuple(slice(None, None, r) for r in np.floor_divide(fine.cells, grid.cells))
            nodes = grid.field()
            nodes[grid.covered] = term.field.values[fine.covered][steps]
            u = corner_values(grid, nodes)
            u -= term.field.mean_on(grid)[..., None]
            offset = (weights * u).sum(-1) / weights.sum(-1).clip(min=0.5)
            end = np.where(offset > 0, u.min(-1), u.max(-1))
            kept = np.divide(end, end - offset, out=np.zeros(end.shape), where=end != offset)
            scale = operator.geometry.integrals([Piecewise.of_rows(grid, term.weight)])
            tilts += (scale * kept.clip(0, 1))[..., None] * (u - offset[..., None])
        return tilts * np.expand_dims(operator.without_interior, -1)

    def _slopes(self, samples: SampledProblem, operator: Operator) -> Array | None:
        """Return `Load.slopes`, for G and for the point sources."""
        if not samples.drive and samples.points is None:
            return None
        grid = self.grid
        moments = np.zeros((grid.dim, *grid.local_cells))
        for axis, terms in enumerate(samples.drive):
            if (G := operator.geometry.integrals(terms)) is not None:
                moments[axis] = G * grid.cells[axis]
        if (cut := operator.geometry.cut) is not None:  # The cut matrices have the fractions too.
            moments /= cut.fractions.clip(min=1e-300)
        if samples.points is not None:
            # A point is a source spread over its cell, plus the dipole that moves it off centre.
            cells, places, rates = samples.points.in_cells(grid, samples.A)
            for moment, lever in zip(moments, (places - 0.5).T, strict=True):
                np.add.at(moment, cells, lever * rates * grid.unit)
        return self._rises(operator, moments)

    def _rises(self, operator: Operator, moments: Array) -> Array:
        """Find the rises of a linear u across the cells, from the first moments of its inflows.

        Both arrays are `[axis, *cells]`. This is Fourier's law, solved for the gradient.
        """
        A = self.layout.A.around(self.layout.split, self.grid.rows, 0)
        moments = moments * along(np.square(self.layout.lengths), 0, moments.ndim)
        return np.divide(moments, A, out=np.zeros(moments.shape), where=A > 0)

    def _weighted_means(self, operator: Operator, u: Array) -> Array:
        """Return `[*cells]`: w . u, for a current field u."""
        values = np.zeros(self.grid.local_cells)
        _weigh(self._kernel_cells(operator), u.ravel(), values.ravel())
        return values

    def _to_corners(self, operator: Operator, values: Array) -> Array:
        """Share `values[*cells]` among the corners by the load weights, and sum them as a field."""
        b = self.grid.field()
        _distribute(self._kernel_cells(operator), values.ravel(), b.ravel())
        return self.grid.fold(b)

    def _kernel_cells(self, operator: Operator) -> tuple[NDArray, ...]:
        """List the classes `[line, x]`, weights, first nodes of lines, and offsets of corners."""
        classes = operator.diffusion.classes.reshape(-1, self.grid.cells[-1])
        return classes, self.weights, self.grid.line_starts, self.grid.corner_offsets


@jit
def _distribute(cells: tuple, values: Array, b: Array) -> None:
    """Add each cell's value, times its load weights, to its corners in the flat field b."""
    classes, weights, starts, offsets = cells
    for line, start in enumerate(starts):
        for i, row in enumerate(classes[line]):
            # Weights in float32 miss the sum of 1 by rounding, but a floating cluster must stay in
            # balance. So the first corner takes what the others leave.
            rest = value = values[line * classes.shape[1] + i] if row else 0.0
            for corner in range(1, len(offsets)):
                b[np.uint64(start + i + offsets[corner])] += weights[row, corner] * value
                rest -= weights[row, corner] * value
            b[start + i] += rest


@jit
def _weigh(cells: tuple, u: Array, out: Array) -> None:
    """Write w . u for each cell. This is the transpose of `_distribute`, so constants are exact."""
    classes, weights, starts, offsets = cells
    for line, start in enumerate(starts):
        for i, row in enumerate(classes[line]):
            total = first = u[start + i]
            for corner in range(1, len(offsets)):
                total += weights[row, corner] * (u[np.uint64(start + i + offsets[corner])] - first)
            out[line * classes.shape[1] + i] = total
