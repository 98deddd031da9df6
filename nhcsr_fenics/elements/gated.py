"""The elements of the exact solution, from the `gated` network, in blocks of bounded memory."""

import functools
import itertools
import math

import numpy as np
from numpy.typing import NDArray

from ..conservation.faces import with_margins
from ..grid.grid import Grid
from ..grid.nodal import CellMeans, NodalField
from ..grid.parallel import together
from ..image import blocks
from ..jit import jit
from ..network.backend import beside, to_numpy
from ..network.checkpoint import Stored
from ..network.gated import decoder, features
from ..network.gated.choking import reopen
from ..network.gated.elements import elements, extruded, real_columns
from ..network.gated.network import respond
from ..pixel import Array, Mask, Single, along, corners, pairs
from ..problem.samples import Samples
from ..solver.cell_matrices import CellMatrices
from ..solver.krylov import Tick
from .base import Layout, Load
from .classes import ElementClasses
from .learned import LearnedElements
from .operator import Operator

__all__ = ["GatedElements"]

_TILE = 1024
"""Windows that are encoded at once, which keeps all their arrays in the processor's cache."""
_FAINT = 1.3
"""Below this contrast of the whole image, the gates and the network's part fade out."""
_TWIST = 0.002
"""With it, a source in one cell of a uniform medium gets the exact mean, in 2D and in 3D."""


class GatedElements(LearnedElements):
    """Cells of one *class* have the same window. Those of one *shape* have it once turned."""

    def __init__(self, network: Stored, tick: Tick, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        reach = features.REACH[grid.dim]
        links = len(pairs(grid.dim))
        count = 2**grid.dim
        classes = np.empty(grid.own_cells, np.uint32)
        windows = ElementClasses()
        shapes = ElementClasses()
        dtype = to_numpy(network.weights["layers.0.bias"]).dtype
        rows = [np.zeros((1, links + 2 * count + 1), dtype)]
        values = [np.zeros((2, 1))]
        labels = [np.zeros((2, 1), np.uint32)]
        for run in blocks(grid.rows, math.prod(grid.cells[1:])):
            block = layout.A.around(layout.split, run, reach, grid.periodic)
            new = windows.sort(block, reach, classes[run.start - grid.rows.start :][: len(run)])
            values.append(np.array([block.take(new), decoder.freedom(block, new)]))
            root = features.roots(block if len(new) else block[:0], dtype)
            for first in range(0, len(new), 4 * _TILE):
                turn, near = features.turns(root, new[first : first + 4 * _TILE], layout.lengths)
                unseen, shape = shapes.of_columns(near)
                labels.append(np.array([shape, turn]))
                for k in range(0, len(unseen), _TILE):
                    rows.append(_encoded(network, near.take(unseen[k : k + _TILE], 1), layout))
            tick()
        self._conductivity, self._freedom = np.concatenate(values, 1)
        self._shapes = np.concatenate(rows), *np.concatenate(labels, 1)
        constant = [axis for axis in range(3) if grid.dim == 3 and layout.A.layered(axis)]
        if len(constant) == 1:
            self._extrude(constant[0])
        self._diffusion = CellMatrices(grid, classes, self._by_class(0, links, self._conductivity))
        self.weights = self._by_class(links, links + count)
        for_unit_A = self._by_class(links + count, -count)[:, 0]
        self.bubble = for_unit_A / self._conductivity.clip(min=1e-30).astype(np.float32)

    def decode(
        self, samples: Samples, operator: Operator, load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        fine = samples.grid
        r = self.layout.r
        classes = operator.diffusion.classes
        with together(fine.comm):
            table = self._rows, self._conductivity, self._freedom
            given = u[self.grid.covered], self.net_source(operator, load, u), load.slopes
            own, means = decoder.own_values(classes, table, self.layout.lengths, *given)
            values = fine.field()
            weight = decoder.paint(classes, self._conductivity, own, r, values)
            del given, own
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
            decoder.fill(classes, means[0], r, values)
        means[1:] *= along(np.array(self.grid.cells), 0, means.ndim)
        return NodalField(fine, values, CellMeans(self.grid, means)), where

    def close(self) -> None:
        super().close()
        for name in ("_rows", "_shapes"):
            vars(self).pop(name, None)

    @functools.cached_property
    def _rows(self) -> Single:
        return self._by_class(0, None)

    def _extrude(self, axis: int) -> None:
        """Make each class a shape of its own, which is exact along the axis."""
        rows = extruded(self._by_class(0, None), axis, self.layout.lengths[axis])
        (unturned, *_) = np.flatnonzero((np.diff(real_columns(3).astype(int)) == 1).all(1))
        count = len(rows)
        self._shapes = rows, np.arange(count, dtype=np.uint32), np.full(count, unturned, np.uint32)

    def _by_class(self, start: int, stop: int | None, factor: Array | None = None) -> Single:
        """Take some columns of each class's element."""
        columns = real_columns(self.grid.dim)[:, start:stop].copy()
        out = np.empty((len(self._conductivity), columns.shape[1]), self._shapes[0].dtype)
        _turn_back(self._shapes, columns, np.ones(len(out)) if factor is None else factor, out)
        return out


def _encoded(network: Stored, near: Single, layout: Layout) -> Single:
    seen = features.features(near, layout.lengths)
    y = respond(network.weights, beside(network.weights["layers.0.bias"], seen.inputs))
    if (strength := (math.log(layout.A.contrast) / math.log(_FAINT)) ** 2) < 1:
        # Plain elements are right to first order in the contrast, and the gates are not.
        seen.fade[:] *= strength
        seen.gates[:] **= strength
    if layout.A.ndim == 3:
        reopen(near, seen.gates)
    return elements(to_numpy(y), seen, layout.lengths)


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


@jit
def _turn_back(shapes: tuple, columns: NDArray, factor: Array, out: Single) -> None:
    rows, shape, turn = shapes
    for i in range(len(out)):
        row = shape[i]
        turned = turn[i]
        scale = out.dtype.type(factor[i])
        for k in range(out.shape[1]):
            out[i, k] = rows[row, columns[turned, k]] * scale
