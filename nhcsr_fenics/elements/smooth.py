"""The elements for the samples or the means of a medium with smooth interfaces."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.clusters import joined
from ..grid.grid import Grid
from ..linalg.cell_matrices import CellMatrices
from ..linalg.krylov import Tick
from ..media.image import Image, blocks
from ..networks.backend import to_numpy
from ..networks.checkpoint import Stored
from ..networks.gated.decoder import freedom
from ..networks.smooth import elements
from ..networks.smooth.network import WINDOW
from ..networks.window import Window, real_corners, turned_pairs
from ..runtime import threads
from ..runtime.arrays import Array, Index, Mask, Single
from ..runtime.compilation import jit
from ..runtime.parallel import sum_over_ranks
from .base import Layout
from .classes import ElementClasses, window_keys
from .own_corners import CornerElements

__all__ = ["SmoothElements"]

_TILE = 1024
"""Windows that are encoded at once, which keeps all their arrays in the processor's cache."""
_ASPECT = 4
"""The longest side of a pixel over the shortest that the networks are trained for."""
_SCATTER = 3
_BIAS = {("samples", 2): 0.9, ("means", 2): 0.9, ("samples", 3): 0.39, ("means", 3): 0.9}
"""The factors on the cells' doubts where they cancel, and on their mean to the power 1.5.

With them, `training.smooth.evaluate --validation` finds nine errors in ten covered.
"""
_LEAST_DOUBT = 1e-3


class SmoothElements(CornerElements):
    """A pixel at an interface is a class of its own. The others have plain elements, by their A."""

    error = 0.003
    _is_lumped = True

    def __init__(self, network: Stored, tick: Tick, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        A = layout.A
        self._shown = A if A.phases is None else Image(A.phases.shares)
        self._reach = WINDOW[A.pixels, grid.dim].reach
        runs = list(blocks(grid.rows, 4 * math.prod(grid.cells[1:])))
        classes = np.empty(grid.local_cells, np.uint32)
        varied = np.empty(grid.local_cells, np.uint8)
        conducts = joined(A, grid) if A.porosity < 1 else np.broadcast_to(True, grid.local_cells)

        def survey(run: range) -> tuple[Array, NDArray]:
            own = self._own(run)
            varied[own] = self._special(run)
            plain = A[run.start : run.stop]
            # Solid that joins two conductors carries a flow only in the conservative flux.
            plain = np.where(plain, plain, conducts[own] * elements.OPEN * A.smallest)
            plain *= varied[own] == 0
            return plain, window_keys(plain, 0)

        by_value = ElementClasses()
        values = [np.zeros(1)]
        for start in range(0, len(runs), threads.count()):
            some = runs[start : start + threads.count()]
            for run, (plain, keys) in zip(some, threads.map_tasks(survey, some), strict=True):
                values.append(plain.take(by_value.sort(keys, plain, 0, classes[self._own(run)])))
        counts = [int(np.count_nonzero(varied[self._own(run)])) for run in runs]
        self._allocate(np.concatenate(values), sum(counts))

        def encode(run: range, first: int) -> None:
            own = self._own(run)
            self._encode(network, run, varied[own], classes[own], first)
            tick()

        threads.map_tasks(encode, runs, by_value.count + np.cumsum([0, *counts])[:-1])
        self._diffusion = CellMatrices(grid, classes, self._links)

    def conducting(self) -> Array | Mask:
        rows = self.grid.rows
        present = self.diffusion.classes > 0
        return self.layout.A.conducting()[rows.start : rows.stop] * present

    def resolution_error(self, matrices: CellMatrices, u: Array) -> float:
        energies = matrices.energies(u)
        doubts = energies * self._doubt
        own = np.array([energies.sum(), doubts.sum(), doubts @ doubts])
        whole, total, squares = sum_over_ranks(self.grid.comm, own)
        if not whole > 0:
            return 0.0
        scatter = _SCATTER * math.sqrt(squares) / whole
        bias = _BIAS[self.layout.A.pixels, self.grid.dim] * (total / whole) ** 1.5
        return math.hypot(scatter, bias, _LEAST_DOUBT)

    def doubt(self) -> str:
        aspect = max(self.layout.lengths) / min(self.layout.lengths)
        if aspect <= 1.05 * _ASPECT:
            return ""
        return (
            f"the pixels are {aspect:.2g} times as long as wide, or the anisotropy makes them so, "
            f"but pixels='{self.layout.A.pixels}' is trained up to {_ASPECT}: use pixels='blocks'"
        )

    def close(self) -> None:
        super().close()
        vars(self).pop("_rows", None)

    @functools.cached_property
    def _rows(self) -> Single:
        A = self._conductivity.clip(min=1e-30).astype(np.float32)[:, None]
        no_resistors = np.zeros_like(self.weights)
        return np.hstack([self._links / A, self.weights, self.bubble[:, None] * A, no_resistors])

    def _own(self, run: range) -> slice:
        return slice(run.start - self.grid.rows.start, run.stop - self.grid.rows.start)

    def _around(self, image: Image, run: range, reach: int) -> NDArray:
        return image.around(self.layout.split, run, reach, self.grid.periodic, np.float32)

    def _special(self, run: range) -> NDArray[np.uint8]:
        """Tell along which axes each pixel's surroundings vary, or 0 if its element is plain."""
        block = self._around(self._shown, run, 1)
        varied = elements.variations(block, 1)
        is_special = elements.is_curved(varied)
        if self.layout.A.phases is not None:
            shares = block[self.grid.inner]
            is_special |= (shares > 0) & (shares < 1)
        return varied * (is_special & (self.layout.A.values[run.start : run.stop] > 0))

    def _allocate(self, plain_values: Array, special: int) -> None:
        """Make the tables by class, and fill in the plain elements."""
        count = len(plain_values) + special
        uniform = elements.plain(self.layout.lengths)
        self._links = np.zeros((count, len(uniform.links)), np.float32)
        self.weights = np.zeros((count, len(uniform.weights)), np.float32)
        self.bubble = np.zeros(count, np.float32)
        self._doubt = np.zeros(count, np.float32)
        self._conductivity = np.zeros(count)
        self._conductivity[: len(plain_values)] = plain_values
        self._freedom = np.ones(count, np.float32)
        rows = np.arange(1, len(plain_values))
        self._store(rows, elements.Element(*(part.repeat(len(rows), 1) for part in uniform)))

    def _encode(
        self, network: Stored, run: range, varied: NDArray[np.uint8], classes: Index, first: int
    ) -> None:
        """Give the special pixels of some rows the classes from `first` on."""
        A, _, _, lengths = self.layout[:4]
        cells = np.flatnonzero(varied)
        rows = first + np.arange(len(cells))
        classes.ravel()[cells] = rows
        at = np.flatnonzero(np.pad(varied, self._reach))
        along = varied.take(cells)
        block = self._around(self._shown, run, self._reach)
        values = block if A.phases is None else self._around(A, run, self._reach)
        self._conductivity[rows] = A[run.start : run.stop].take(cells)
        cross = Window(A.ndim, 1, 1)
        self._freedom[rows] = freedom(cross.gather(values, at)[cross.faces], values.take(at))

        if A.phases is not None:
            for axis in range(self.grid.dim):
                some = np.flatnonzero(along == 1 << axis)
                layered = elements.straddling(block, at[some], axis, lengths, A.phases)
                self._store(rows[some], layered)
        curved = np.flatnonzero(elements.is_curved(along))
        image = elements.prepared(block, A.phases)
        for start in range(0, len(curved), _TILE):
            some = curved[start : start + _TILE]
            seen = elements.see(image, at[some], lengths, A.phases)
            found = elements.learned(network.weights, seen, lengths)
            found = elements.Element(*map(to_numpy, found))
            self._store(
                rows[some],
                elements.beside_solid(found, seen) if A.has_part_solids else found,
                seen.turn,
            )

    def _store(self, rows: NDArray, element: elements.Element, turn: Index | None = None) -> None:
        """Write elements for A = 1 into the tables, each turned back and scaled by its A."""
        dim = self.grid.dim
        pairs = turned_pairs(dim)
        corners = real_corners(dim).argsort(1)
        if turn is None:
            turn = np.zeros(len(rows), np.uint32)
            pairs = np.sort(pairs)
            corners = np.sort(corners)
        A = self._conductivity[rows]
        links, weights = (np.ascontiguousarray(part, np.float32) for part in element[:2])
        _turn_back(links, pairs, turn, A, rows, self._links)
        _turn_back(weights, corners, turn, np.ones(len(rows)), rows, self.weights)
        self.bubble[rows] = element.bubble[0] / A.clip(min=1e-30)
        self._doubt[rows] = element.doubt[0]


@jit
def _turn_back(
    turned: Single, columns: NDArray, turn: Index, factor: Array, rows: NDArray, out: Single
) -> None:
    for i, row in enumerate(rows):
        scale = np.float32(factor[i])
        for k in range(out.shape[1]):
            out[row, k] = turned[columns[turn[i], k], i] * scale
