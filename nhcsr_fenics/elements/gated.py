"""The elements of the exact solution, from the `gated` network, in blocks of bounded memory."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import pairs
from ..grid.cell_flows import prefetch
from ..grid.grid import Grid
from ..linalg.cell_matrices import CellMatrices
from ..linalg.krylov import Tick
from ..media.image import Image, blocks
from ..networks.backend import beside, to_numpy
from ..networks.checkpoint import Stored
from ..networks.gated import decoder, features
from ..networks.gated.choking import reopen
from ..networks.gated.elements import elements, extruded, real_columns
from ..networks.gated.network import respond
from ..runtime import threads
from ..runtime.arrays import Array, Index, Single
from ..runtime.compilation import jit
from .base import Layout
from .classes import ElementClasses, column_keys, window_keys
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
        self._network = network
        self._dtype = to_numpy(network.weights["layers.0.bias"]).dtype
        self._links = len(pairs(grid.dim))
        classes = np.empty(grid.local_cells, np.uint32)
        tables = ElementClasses(), ElementClasses()
        found: tuple[NDArray, ...] = (
            np.zeros((1, 2)),
            np.zeros((1, 2), np.uint32),
            np.zeros((1, self._links + 2 * 2**grid.dim + 1), self._dtype),
        )
        for run in blocks(grid.rows, math.prod(grid.cells[1:]) // threads.count()):
            for table, tiles in zip(found, self._encode(run, classes, *tables), strict=True):
                _append(table, tiles)
            tick()
        del tables
        values, labels, rows = found
        self._conductivity, self._freedom = values.T.copy()
        self._shapes: tuple[NDArray, ...] = rows, *labels.T.copy()
        del found, values, labels
        constant = [axis for axis in range(3) if grid.dim == 3 and layout.A.layered(axis)]
        if len(constant) == 1:
            self._extrude(constant[0])
        conductance = self._by_class(0, self._links, self._conductivity)
        self._diffusion = CellMatrices(grid, classes, conductance)

    @functools.cached_property
    def weights(self) -> Single:  # type: ignore[override]
        return self._by_class(self._links, self._links + 2**self.grid.dim)

    @functools.cached_property
    def bubble(self) -> Single:  # type: ignore[override]
        column = self._links + 2**self.grid.dim
        return self._by_class(column, column + 1, 1 / self._conductivity.clip(min=1e-30))[:, 0]

    def close(self) -> None:
        super().close()
        vars(self).pop("_rows", None)

    def keep_matrices_only(self) -> None:
        super().keep_matrices_only()
        for name in ("_shapes", "_freedom"):
            vars(self).pop(name, None)

    def _encode(
        self, rows: range, classes: Index, windows: ElementClasses, shapes: ElementClasses
    ) -> tuple[list, list, list]:
        """Sort some rows' cells. Only the two tables are filled by one thread, in a fixed order.

        Returns:
            In tiles: the new classes' A and freedom; their shapes and turns; and the new shapes.
        """
        grid = self.grid
        runs = threads.split_rows(rows, math.prod(grid.cells[1:]))
        tiles = []
        for run, (block, keys) in zip(runs, threads.map_tasks(self._hashed, runs), strict=True):
            own = classes[run.start - grid.rows.start :][: len(run)]
            new = windows.sort(keys, block, features.REACH[grid.dim], own)
            tiles += [(block, new[k : k + 4 * _TILE]) for k in range(0, len(new), 4 * _TILE)]
        del keys
        if not tiles:
            return [], [], []
        values, turns, near, keys = zip(*threads.map_tasks(self._turned, tiles), strict=True)
        unseen, shape = zip(*map(shapes.of_keys, keys), strict=True)
        columns = np.concatenate(threads.map_tasks(np.take, near, unseen, [1] * len(near)), 1)
        parts = [columns[:, k : k + _TILE] for k in range(0, columns.shape[1], _TILE)]
        encoded = threads.map_tasks(functools.partial(_encoded, self._network, self.layout), parts)
        return list(values), list(map(np.column_stack, zip(shape, turns, strict=True))), encoded

    def _hashed(self, rows: range) -> tuple[NDArray, NDArray]:
        """Return some rows and their margins as they are stored, and their windows' keys."""
        A, split = self.layout[:2]
        reach = features.REACH[self.grid.dim]
        is_narrow = A.values.itemsize == 1 or A.values.dtype == np.float32
        dtype = A.values.dtype.type if is_narrow else np.float64
        block = Image(A.values).around(split, rows, reach, self.grid.periodic, dtype)
        return block, window_keys(block, reach)

    def _turned(self, tile: tuple[NDArray, NDArray]) -> tuple[Array, Index, Single, NDArray]:
        """For some pixels of a block: their A and freedom, turns, turned windows, and keys."""
        block, at = tile
        window = features.WINDOW[self.grid.dim]
        A = self.layout.A.of(window.gather(block, at))
        turn, near = window.turned(features.roots(A, self._dtype), self.layout.lengths)
        own = A[len(A) // 2]
        values = np.column_stack([own, decoder.freedom(A[window.faces], own)])
        return values, turn, near, column_keys(near)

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
        rows, shape, turn = self._shapes
        factor = np.ones(len(out)) if factor is None else factor
        threads.map_rows(functools.partial(_turn_back, rows, columns), out, shape, turn, factor)
        return out


def _append(table: NDArray, tiles: list[NDArray]) -> None:
    """Grow a table in place. A list of all tiles would leave as much again in the heap."""
    count = len(table)
    table.resize((count + sum(map(len, tiles)), table.shape[1]), refcheck=False)
    if tiles:
        np.concatenate(tiles, out=table[count:])


def _encoded(network: Stored, layout: Layout, near: Single) -> Single:
    near = np.ascontiguousarray(near)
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
def _turn_back(
    rows: Single, columns: NDArray, out: Single, shape: Index, turn: Index, factor: Array
) -> None:
    for i in range(len(out)):
        prefetch(rows, shape[min(i + 8, len(out) - 1)])
        row = shape[i]
        turned = turn[i]
        scale = out.dtype.type(factor[i])
        for k in range(out.shape[1]):
            out[i, k] = rows[row, columns[turned, k]] * scale
