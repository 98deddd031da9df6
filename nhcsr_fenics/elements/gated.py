"""The elements of the exact solution, from the `gated` network, in blocks of bounded memory."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.grid import Grid
from ..image import blocks
from ..jit import jit
from ..network.backend import beside, to_numpy
from ..network.checkpoint import Stored
from ..network.gated import decoder, features
from ..network.gated.choking import reopen
from ..network.gated.elements import elements, extruded, real_columns
from ..network.gated.network import respond
from ..pixel import Array, Single, pairs
from ..solver.cell_matrices import CellMatrices
from ..solver.krylov import Tick
from .base import Layout
from .classes import ElementClasses
from .own_corners import CornerElements

__all__ = ["GatedElements"]

_TILE = 1024
"""Windows that are encoded at once, which keeps all their arrays in the processor's cache."""
_FAINT = 1.3
"""Below this contrast of the whole image, the gates and the network's part fade out."""


class GatedElements(CornerElements):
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
                at = new[first : first + 4 * _TILE]
                turn, near = features.WINDOW[grid.dim].turns(root, at, layout.lengths)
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


@jit
def _turn_back(shapes: tuple, columns: NDArray, factor: Array, out: Single) -> None:
    rows, shape, turn = shapes
    for i in range(len(out)):
        row = shape[i]
        turned = turn[i]
        scale = out.dtype.type(factor[i])
        for k in range(out.shape[1]):
            out[i, k] = rows[row, columns[turned, k]] * scale
