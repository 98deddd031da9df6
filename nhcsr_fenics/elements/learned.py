"""How the elements that are not Q1's take a problem's terms: by each cell's mean of them."""

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..linalg.cell_matrices import CellMatrices
from ..runtime.arrays import Array, Single, along
from ..runtime.compilation import jit
from .base import Elements, Load
from .integrals import add_on_sides, hats
from .operator import Operator
from .samples import SampledProblem

__all__ = ["LearnedElements"]


class LearnedElements(Elements):
    """Cells with the same surroundings may share a row of each table. Row 0 is a zero pixel.

    Attributes:
        weights: `[class, corner]`: the load weights. They give a cell's mean from its corners, and
            each corner its part of the cell's source.
        bubble: `[class]`: what a unit source adds to the cell's mean.
    """

    _diffusion: CellMatrices
    _conductivity: Array
    weights: Single
    bubble: Single
    _is_lumped = False
    """Whether c acts on each corner alone, which keeps u in its bounds if no link is negative."""

    @property
    def diffusion(self) -> CellMatrices:
        return self._diffusion

    @property
    def conductivity(self) -> Array:
        return self._conductivity

    def matrices(self, operator: Operator) -> tuple[CellMatrices, Array | None]:
        if operator.uptake is None:
            return operator.links, operator.robin
        # c acts on each cell's mean, with the cell's bubble condensed out.
        classes = operator.diffusion.classes
        c = operator.uptake / (1 + operator.uptake * self.bubble[classes])
        sink = self._to_corners(operator, c)
        if operator.robin is not None:
            sink += operator.robin
        if self._is_lumped:
            return operator.links, sink
        cells = np.flatnonzero(classes)
        weights = self.weights[classes.ravel()[cells]]
        first, second = pairs(self.grid.dim).T
        links = -c.ravel()[cells, None] * weights[:, first] * weights[:, second]
        return operator.links.plus(cells, links), sink

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        grid = self.grid
        source = self.sources(samples)
        if excess is not None:
            source = -excess if source is None else source - excess
        if source is None and not samples.drive and not any(samples.inflow) and not self.cut:
            return Load(None)
        load = Load(None, source, self._slopes(samples), on_outline=samples.cut_terms)
        b = self._to_corners(operator, self.net_source(operator, load, None))
        if load.slopes is not None:
            b -= grid.assemble(
                np.moveaxis(operator.links.inflows(grid.field(), load.slopes), -1, 0)
            )
        if self.cut is not None:
            b += self.cut.load(samples.cut_terms, operator.links, load.slopes)
        return load._replace(nodal=add_on_sides(samples.inflow, grid, samples.A, b))

    def inflows(
        self, samples: SampledProblem, operator: Operator, load: Load, u: Array
    ) -> tuple[Array, Array]:
        at_corners = operator.links.inflows(u, load.slopes)
        source = self.net_source(operator, load, u)
        if source.any():
            at_corners -= self.weights[operator.diffusion.classes] * source[..., None]
        if self._is_lumped and operator.uptake is not None:
            classes = operator.diffusion.classes
            c = operator.uptake / (1 + operator.uptake * self.bubble[classes])
            means = self.cell_values(operator, u)
            above = np.stack([u[self.grid.at(at)] - means for at in corners(self.grid.dim)], -1)
            at_corners += c[..., None] * self.weights[classes] * above
        return at_corners, source

    def robin_loss(self, h: Array, u: Array) -> Array:
        return h @ hats(self.grid.dim - 1) * u

    def net_source(self, operator: Operator, load: Load, u: Array | None) -> Array:
        """Integrate f - c u over each cell, for the nodal values u or for zeros."""
        grid = self.grid
        source = np.zeros(grid.local_cells) if load.source is None else load.source
        if operator.uptake is None:
            return source
        classes = operator.diffusion.classes
        means = np.zeros(grid.local_cells) if u is None else self.cell_values(operator, u)
        if load.slopes is not None:
            lever = (self.weights @ (corners(grid.dim) - 0.5))[classes]
            means -= np.einsum("...k,k...->...", lever, load.slopes)
        return (source - operator.uptake * means) / (1 + operator.uptake * self.bubble[classes])

    def cell_values(self, operator: Operator, u: Array) -> Array:
        """Weigh each cell's corners."""
        values = np.zeros(self.grid.local_cells)
        _weigh(self._lines(operator), u.ravel(), values.ravel())
        return values

    def rises(self, moments: Array) -> Array:
        """Find `[axis, *cells]`: the rises of u whose inflows have these first moments."""
        A = self.layout.A.around(self.layout.split, self.grid.rows, 0)
        moments = moments * along(np.square(self.layout.lengths), 0, moments.ndim)
        return np.divide(moments, A, out=np.zeros(moments.shape), where=A > 0)

    def _slopes(self, samples: SampledProblem) -> Array | None:
        if not samples.drive and samples.points is None:
            return None
        grid = self.grid
        moments = np.zeros((grid.dim, *grid.local_cells))
        for axis, terms in enumerate(samples.drive):
            if (G := self.integrals(terms)) is not None:
                inside = 1 if self.cut is None else self.cut.fractions.clip(min=1e-300)
                moments[axis] = G * grid.cells[axis] / inside
        if samples.points is not None:
            # A point is a source spread over its cell, plus the dipole that moves it off centre.
            cells, t, rates = samples.points.in_cells(grid, samples.A)
            for moment, lever in zip(moments, (t - 0.5).T, strict=True):
                np.add.at(moment, cells, lever * rates * grid.unit)
        return self.rises(moments)

    def _to_corners(self, operator: Operator, values: Array) -> Array:
        b = self.grid.field()
        _distribute(self._lines(operator), values.ravel(), b.ravel())
        return self.grid.fold(b)

    def _lines(self, operator: Operator) -> tuple[NDArray, ...]:
        lines = operator.diffusion.classes.reshape(-1, self.grid.cells[-1])
        return lines, self.weights, self.grid.line_starts, self.grid.corner_offsets


@jit
def _distribute(cells: tuple, values: Array, b: Array) -> None:
    lines, weights, starts, offsets = cells
    for line, start in enumerate(starts):
        for i, row in enumerate(lines[line]):
            # Weights in float32 miss 1 by rounding, and a floating cluster must stay in balance.
            rest = own = values[line * lines.shape[1] + i] if row else 0.0
            for corner in range(1, len(offsets)):
                b[np.uint64(start + i + offsets[corner])] += weights[row, corner] * own
                rest -= weights[row, corner] * own
            b[start + i] += rest


@jit
def _weigh(cells: tuple, u: Array, out: Array) -> None:
    lines, weights, starts, offsets = cells
    for line, start in enumerate(starts):
        for i, row in enumerate(lines[line]):
            total = first = u[start + i]
            for corner in range(1, len(offsets)):
                total += weights[row, corner] * (u[np.uint64(start + i + offsets[corner])] - first)
            out[line * lines.shape[1] + i] = total
