"""The elements of the exact solution for an image of blocks, from the `gated` network.

The network sees the window of cells around each cell. It is the expensive step, so it runs only
once for each distinct window, in two stages:

- Cells whose windows are equal form a *class*, and share an element.
- Classes whose windows are equal once they are turned into the standard orientation have the same
  *shape*, and share one evaluation of the network.

The image is read in blocks of rows, so that the memory beyond the tables stays bounded.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import pairs
from ..grid.grid import Grid
from ..linalg.device_matrices import cell_matrices
from ..linalg.krylov import Tick
from ..media.image import Image, blocks
from ..networks.checkpoint import Stored
from ..networks.gated import decoder, features
from ..networks.gated.choking import reopen
from ..networks.gated.elements import constant_axis, elements, extruded, real_columns
from ..networks.gated.network import respond
from ..runtime import threads
from ..runtime.arrays import Array, Index, Mask, Single
from .base import Layout, Load
from .classes import ElementClasses, column_keys, window_keys
from .gradients.gated import GatedVjp
from .gradients.residual import Vjp
from .interiors import WindowElements
from .operator import Operator
from .samples import SampledProblem
from .tiles import WINDOWS_PER_TILE, tiles, turned_back


class GatedElements(WindowElements):
    """Elements with a resistor, or *gate*, at each corner that conductors only touch.

    Only the conductances are tabulated by class at once. The other tables follow on first use.

    Args:
        network: The weights, whose precision the tables take.
        tick: Is called after each block of rows, to report progress.
        layout, grid: What the elements are made from, and the grid of their cells.
    """

    def __init__(self, network: Stored, tick: Tick, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        self._network = network
        self._dtype = network.weights["layers.0.bias"].dtype
        self._link_count = len(pairs(grid.dim))
        self._strength = features.strength(layout.A.contrast)
        classes = self._tabulate(tick)
        if (axis := constant_axis(layout.A)) is not None:
            # The elements are made exact along that axis, which depends on their orientation.
            self._store_unturned(extruded(self._by_class(slice(None)), axis, layout.lengths[axis]))
        conductance = self._by_class(slice(self._link_count), self.conductivity)
        self.diffusion = cell_matrices(grid, classes, conductance)

    @functools.cached_property
    def weights(self) -> Single:  # type: ignore[override]
        return self._by_class(slice(self._link_count, self._link_count + 2**self.grid.dim))

    @functools.cached_property
    def bubble(self) -> Single:  # type: ignore[override]
        column = self._link_count + 2**self.grid.dim
        resistivity = 1 / self.conductivity.clip(min=1e-30)
        return self._by_class(slice(column, column + 1), resistivity)[:, 0]

    @functools.cached_property
    def has_interface(self) -> Mask:
        """`[class]`: whether A changes across a face. Elsewhere the network has little to add."""
        return self._freedom != 1

    @functools.cached_property
    def _unit_elements(self) -> Single:  # type: ignore[override]
        return self._by_class(slice(None))

    @functools.cached_property
    def vjp(self) -> Vjp:
        return GatedVjp(self._network, self.layout, self.grid)

    def load(self, samples: SampledProblem, operator: Operator, excess: Array | None) -> Load:
        if samples.through is not None and not self.grid.periodic:
            # Only energies will be asked for, which need no table but the conductances. Freeing
            # the others before the solver is set up lets the largest volumes fit.
            if samples.wants_means:
                self.weights = self.weights  # This fills the cached property while it can be.
            for name in ("_by_shape", "_shapes", "_turns", "_freedom"):
                vars(self).pop(name, None)
        return super().load(samples, operator, excess)

    def _tabulate(self, tick: Tick) -> Index:
        """Fill the tables by class and by shape, and return the classes `[*cells]`."""
        grid = self.grid
        classes = np.empty(grid.local_cells, np.uint32)
        hash_tables = ElementClasses(), ElementClasses()
        # By class: A and the freedom; the shape and the turn. By shape: the element for A = 1.
        values = np.zeros((1, 2))
        labels = np.zeros((1, 2), np.uint32)
        by_shape = np.zeros((1, self._link_count + 2 * 2**grid.dim + 1), self._dtype)
        for rows in blocks(grid.rows, math.prod(grid.cells[1:]) // threads.count()):
            _append((values, labels, by_shape), self._classify(rows, classes, *hash_tables))
            tick()
        del hash_tables  # Freeing them before the copies are made lowers the peak of memory.
        self.conductivity, self._freedom = values.T.copy()
        self._by_shape = by_shape
        self._shapes, self._turns = labels.T.copy()
        return classes

    def _classify(
        self, rows: range, classes: Index, windows: ElementClasses, shapes: ElementClasses
    ) -> tuple[list, list, list]:
        """Write the classes of some rows of cells, and encode the shapes that are new.

        One thread fills the two hash tables, in a fixed order, so that results repeat.

        Returns:
            Three lists of tiles: the new classes' A and freedom, their shapes and turns, and the
            elements of the new shapes.
        """
        grid = self.grid
        runs = threads.split_rows(rows, math.prod(grid.cells[1:]))
        new_classes = []
        for run, (block, keys) in zip(runs, threads.map_tasks(self._hashed, runs), strict=True):
            out = classes[run.start - grid.rows.start :][: len(run)]
            new_cells = windows.classify_windows(keys, block, features.REACH[grid.dim], out)
            new_classes += [(block, cells) for cells in tiles(new_cells, 4 * WINDOWS_PER_TILE)]
        del keys
        if not new_classes:
            return [], [], []
        by_tile = threads.map_tasks(self._turned, new_classes)
        values, turns, turned, keys = zip(*by_tile, strict=True)
        unseen, shape = zip(*map(shapes.classify_keys, keys), strict=True)
        new_shapes = np.concatenate(threads.map_tasks(np.take, turned, unseen, [1] * len(keys)), 1)
        encoded = threads.map_tasks(self._encoded, tiles(new_shapes.T))
        return list(values), list(map(np.column_stack, zip(shape, turns, strict=True))), encoded

    def _hashed(self, rows: range) -> tuple[NDArray, NDArray]:
        """Return the stored values on some rows of cells with a margin, and the windows' hashes."""
        stored = self.layout.A.values
        reach = features.REACH[self.grid.dim]
        is_narrow = stored.itemsize == 1 or stored.dtype == np.float32
        dtype = stored.dtype.type if is_narrow else np.float64
        block = Image(stored).around(self.layout.split, rows, reach, self.grid.periodic, dtype)
        return block, window_keys(block, reach)

    def _turned(self, tile: tuple[NDArray, NDArray]) -> tuple[Array, Index, Single, NDArray]:
        """Turn the windows of some cells, which are given as a block and flat indices into it.

        Returns:
            A and the freedom as `[cell, 2]`, the turns, the turned windows `[place, cell]`, and
            the hashes of those.
        """
        window = features.WINDOW[self.grid.dim]
        A = self.layout.A.of(window.gather(*tile))
        turns, turned = window.turned(features.roots(A, self._dtype), self.layout.lengths)
        centre = A[len(A) // 2]
        values = np.column_stack([centre, decoder.freedom(A[window.faces], centre)])
        return values, turns, turned, column_keys(turned)

    def _encoded(self, tile: Single) -> Single:
        """Run the network on turned windows `[shape, place]`. Return their elements for A = 1."""
        windows = np.ascontiguousarray(tile.T)
        if self._dtype != np.float64:
            return self._elements_of(windows)
        # Weights in float64 ask for an answer that is smooth in A.
        dim = self.grid.dim
        blend = np.zeros((len(tile), real_columns(dim).shape[1]), self._dtype)
        for turn, shapes, share, near in features.WINDOW[dim].blends(windows, self.layout.lengths):
            rows = self._elements_of(near, features.ROUNDING)
            blend[shapes] += share[:, None] * rows[:, real_columns(dim)[turn]]
        return blend

    def _elements_of(self, windows: Single, rounding: float | None = None) -> Single:
        """Return `[shape, column]` for turned windows `[place, shape]`. See `features`."""
        seen = features.features(windows, self.layout.lengths, rounding)
        outputs = respond(self._network.weights, seen.inputs)
        if self._strength < 1:
            seen.fade[:] *= self._strength
            seen.gates[:] **= self._strength
        if self.grid.dim == 3:
            reopen(windows, seen.gates)
        return elements(outputs, seen, self.layout.lengths)

    def _store_unturned(self, table: Single) -> None:
        """Make each class a shape of its own, from its element in the image's orientation."""
        identity = (np.diff(real_columns(self.grid.dim).astype(int)) == 1).all(1).argmax()
        self._by_shape = table
        self._shapes = np.arange(len(table), dtype=np.uint32)
        self._turns = np.full(len(table), identity, np.uint32)

    def _by_class(self, columns: slice, factors: Array | None = None) -> Single:
        """Return `[class, column]`: some columns of `_unit_elements`, times `factors[class]`."""
        sources = real_columns(self.grid.dim)[:, columns].copy()
        return turned_back(self._by_shape, sources, self._shapes, self._turns, factors)


def _append(tables: tuple[NDArray, ...], new_rows: tuple[list, ...]) -> None:
    """Append a list of tiles to each table, in place.

    Collecting all tiles and joining them at the end would leave as much memory again in the heap.
    """
    for table, parts in zip(tables, new_rows, strict=True):
        count = len(table)
        table.resize((count + sum(map(len, parts)), table.shape[1]), refcheck=False)
        if parts:
            np.concatenate(parts, out=table[count:])
