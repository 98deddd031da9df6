"""Reconstructs the field inside gated and smooth elements.

Such an element may have a resistor between each node and its interior, so the cells around a node
each have a value of their own there. Each cell interpolates its own values on its faces, and a node
that cells share takes their mean weighted by A. A bump inside then gives the cell its mean of u.
"""

import itertools

import numpy as np

from ..grid.grid import Grid
from ..grid.nodal import CellMeans, NodalField
from ..linalg.pixel_solver import System
from ..media.image import blocks
from ..networks.gated import decoder
from ..runtime.arrays import Array, Mask, Single, along
from ..runtime.parallel import raise_collectively
from .base import Decoded, Load
from .condensed import CondensedElements
from .corner_flows import with_margins
from .operator import Operator
from .samples import SampledProblem

_TWIST_FACTOR = 0.002
"""With this factor, a source in one cell of a uniform medium gets the exact mean, in 2D and 3D."""


class WindowElements(CondensedElements):
    """Elements that a network predicts from the window around each cell, with one shared decoder.

    A subclass provides two more tables by class:

    - `_unit_elements`, a cached property: `[class, column]`, for A = 1. The columns are the
      conductances, the load weights, the bubble and the resistors.
    - `_freedom`: how far a cell's faces follow the cell itself rather than its neighbours.
    """

    _unit_elements: Single
    _freedom: Array

    def matrices(self, operator: Operator) -> System:
        # The edges carry most of what these elements conduct, so multigrid may drop other links.
        may_be_thinned = self.grid.dim == 3 and operator.uptake is None
        return super().matrices(operator)._replace(may_be_thinned=may_be_thinned)

    def close(self) -> None:
        vars(self).pop("_unit_elements", None)

    def decode(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Decoded:
        fine = samples.grid
        r = self.layout.r
        lengths = self.layout.lengths
        classes = operator.diffusion.classes
        values = fine.field()
        weight = fine.field()
        # `[1 + axis, *cells]`: each cell's mean of u, and then its mean rise along each axis.
        means = np.zeros((1 + fine.dim, *classes.shape))
        source = np.where(operator.without_interior, 0, self.net_source(operator, load, u))
        nodes = u[self.grid.covered]

        def paint_faces(run: range) -> None:
            for block in blocks(run, 32 * classes[:1].size):
                rows = slice(block.start, block.stop)
                slopes = None if load.slopes is None else load.slopes[:, rows]
                state = nodes[block.start : block.stop + 1], source[rows], slopes
                inner, means[:, rows] = decoder.own_values(classes[rows], tables, lengths, *state)
                fields = values[block.start * r[0] :], weight[block.start * r[0] :]
                decoder.paint(classes[rows], self.conductivity, inner, r, *fields)

        def fill_interiors(run: range) -> None:
            rows = slice(run.start, run.stop)
            decoder.fill(classes[rows], means[0, rows], r, values[run.start * r[0] :])

        with raise_collectively(fine.comm):
            tables = self._unit_elements, self.conductivity, self._freedom
            self.grid.each_run(paint_faces)
        is_painted = fine.fold(weight) > 0
        np.divide(fine.fold(values), np.maximum(weight, 1e-300, out=weight), out=values)
        defined = None
        if operator.active is None:
            samples.prescribe(values, fine)
        else:
            defined = is_painted
            if min(r) > 1:
                defined[fine.covered] |= _interior_nodes(operator.active, r)
            means[0][~operator.active] = samples.prescribe(values, fine, defined)
        if operator.uptake is None and load.source is not None and not samples.is_uniform:
            means[0] -= _twist_error(self.grid, load.source, self.conductivity[classes])
        if min(r) > 1:
            fine.exchange(values)
            self.grid.each_run(fill_interiors)
        means[1:] *= along(np.array(self.grid.cells), 0, means.ndim)
        return NodalField(fine, values, CellMeans(self.grid, means)), defined


def _twist_error(grid: Grid, source: Array, A: Array) -> Array:
    """Estimate by how much the cells' means of u are too high. All arrays are `[*cells]`.

    The bubble is exact for uniform and for layered sources. Its error is proportional to the
    source's *twist*: the mixed second difference over four cells around a node. Collective.
    """
    source = with_margins(grid, source)
    A = with_margins(grid, A)
    surplus = np.zeros(A.shape)
    for i, j in itertools.combinations(range(grid.dim), 2):
        twist = np.diff(np.diff(source, axis=i), axis=j)
        windows = np.lib.stride_tricks.sliding_window_view(A, (2, 2), (i, j))
        around = np.array([windows[..., y, x] for y, x in np.ndindex(2, 2)])
        twist = np.divide(twist, around.mean(0), out=np.zeros(twist.shape), where=around.all(0))
        # The transposed difference gives each node's twist back to its four cells.
        surplus += np.diff(np.diff(twist, 1, i, prepend=0, append=0), 1, j, prepend=0, append=0)
    return _TWIST_FACTOR * surplus[grid.inner]


def _interior_nodes(active: Mask, r: tuple[int, ...]) -> Mask:
    """Mark the reference nodes that lie strictly inside an active cell, of r reference cells."""
    for axis, count in enumerate(r):
        active = np.repeat(active, count, axis)
        active.swapaxes(0, axis)[::count] = False
    return np.pad(active, (0, 1))
