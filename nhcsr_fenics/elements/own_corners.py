"""The field inside elements that each have values of their own at their corners."""

import abc
import itertools

import numpy as np

from ..grid.cell import corners
from ..grid.grid import Grid
from ..grid.nodal import CellMeans, NodalField
from ..media.image import blocks
from ..networks.gated import decoder
from ..runtime.arrays import Array, Mask, Single, along
from ..runtime.parallel import raise_collectively
from .base import Layout, Load
from .corner_flows import with_margins
from .learned import LearnedElements
from .operator import Operator
from .samples import SampledProblem

__all__ = ["CornerElements"]

_TWIST = 0.002
"""With it, a source in one cell of a uniform medium gets the exact mean, in 2D and in 3D."""


class CornerElements(LearnedElements):
    """Elements that `decoder` can look into."""

    _freedom: Array

    def __init__(self, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        self.may_be_thinned = grid.dim == 3

    @property
    @abc.abstractmethod
    def _rows(self) -> Single:
        """`[class, ...]`, for A = 1: the links, load weights, bubble and resistors."""

    def decode(
        self, samples: SampledProblem, operator: Operator, load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        fine = samples.grid
        r, lengths = self.layout[2:4]
        classes = operator.diffusion.classes
        values = fine.field()
        weight = fine.field()
        means = np.zeros((1 + fine.dim, *classes.shape))
        source = self.net_source(operator, load, u)
        nodes = u[self.grid.covered]

        def paint(run: range) -> None:
            for rows in blocks(run, 32 * classes[:1].size):
                own = slice(rows.start, rows.stop)
                slopes = None if load.slopes is None else load.slopes[:, own]
                given = nodes[rows.start : rows.stop + 1], source[own], slopes
                behind, means[:, own] = decoder.own_values(classes[own], table, lengths, *given)
                fields = values[rows.start * r[0] :], weight[rows.start * r[0] :]
                decoder.paint(classes[own], self._conductivity, behind, r, *fields)

        def fill(run: range) -> None:
            own = slice(run.start, run.stop)
            decoder.fill(classes[own], means[0, own], r, values[run.start * r[0] :])

        with raise_collectively(fine.comm):
            table = self._rows, self._conductivity, self._freedom
            self.grid.each_run(paint)
        defined = fine.fold(weight) > 0
        np.divide(fine.fold(values), weight, out=values, where=defined)
        if operator.active is not None and min(r) > 1:
            defined[fine.covered] |= _inner_nodes(operator.active, r)
        where = None if operator.active is None else defined
        undefined = samples.prescribe(values, fine, where)
        if operator.active is not None:
            means[0][~operator.active] = undefined
        if operator.uptake is None and load.source is not None and not samples.is_uniform:
            means[0] -= _twisted(self.grid, load.source, self._conductivity[classes])
        if min(r) > 1:
            fine.exchange(values)
            self.grid.each_run(fill)
        means[1:] *= along(np.array(self.grid.cells), 0, means.ndim)
        return NodalField(fine, values, CellMeans(self.grid, means)), where


def _twisted(grid: Grid, source: Array, A: Array) -> Array:
    """Estimate by how much the cells' means are too high, where a source varies along two axes.

    The bubble is right for uniform and for layered sources. Collective.
    """
    source = with_margins(grid, source)
    A = with_margins(grid, A)
    surplus = np.zeros(A.shape)
    for first, second in itertools.combinations(range(grid.dim), 2):
        blocks = []
        for steps in corners(2):
            index = [slice(None)] * grid.dim
            index[first], index[second] = (slice(k, k - 1 or None) for k in steps)
            blocks.append(((-1) ** steps.sum(), tuple(index)))
        twist = sum(sign * source[at] for sign, at in blocks)
        around = np.array([A[at] for _, at in blocks])
        twist = np.divide(twist, around.mean(0), out=np.zeros(around[0].shape), where=around.all(0))
        for sign, at in blocks:
            surplus[at] += sign * twist
    return _TWIST * surplus[grid.inner]


def _inner_nodes(active: Mask, r: tuple[int, ...]) -> Mask:
    """Mark the nodes that lie inside an active cell, once each is divided by r."""
    for axis, count in enumerate(r):
        active = np.repeat(active, count, axis)
        active.swapaxes(0, axis)[::count] = False
    return np.pad(active, (0, 1))
