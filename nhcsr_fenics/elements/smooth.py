"""The elements for a medium with smooth interfaces, of which the image holds samples or means.

There are three kinds of pixel. Where the interface near a pixel is *curved*, the network predicts
the element. A grey pixel that straddles a *flat* interface has a closed form. Each pixel of these
two kinds is a class of its own. All other pixels are *plain*: they have the element of a uniform
medium, and those with the same A form one class.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.clusters import joined
from ..grid.grid import Grid
from ..linalg.cell_matrices import CellMatrices
from ..linalg.device_matrices import cell_matrices
from ..linalg.krylov import Tick
from ..media.image import Image, blocks
from ..media.plateaus import plateaus
from ..networks.checkpoint import Stored
from ..networks.gated.decoder import freedom
from ..networks.smooth import elements
from ..networks.smooth.network import WINDOW
from ..networks.window import Window, real_corners, turned_pairs
from ..runtime import threads
from ..runtime.arrays import Array, Index, Single
from ..runtime.diagnostics import Diagnostic, TrainingRangeWarning
from ..runtime.libraries import constant, library, zeros
from ..runtime.parallel import sum_over_ranks
from .base import Layout
from .classes import ElementClasses, window_keys
from .interiors import WindowElements
from .tiles import tiles, turned_back

_TRAINED_ASPECT = 4
"""The largest ratio of a pixel's longest side to its shortest that the networks are trained for."""
_CALIBRATION = {
    ("samples", 2): (3.75, 0.8, 2),
    ("means", 2): (0.5, 1.0, 1.5),
    ("restored", 2): (2.25, 0.33, 1.5),
    ("samples", 3): (3, 0.39, 1.5),
    ("means", 3): (2.25, 0.58, 1.5),
    ("restored", 3): (2.5, 0.16, 1.25),
}
"""The factors on the scatter and on the bias in `resolution_error`, and the bias's power.

They are fitted to `training.smooth.evaluate --validation`, to cover about nine errors in ten.
"""
_AREA_UNCERTAINTY = {"samples": 0.2, "means": 0.02}
"""A pixel's uncertainty along an axis on which the medium is constant: that of its open area."""
_LEAST_ERROR = 1e-3


def _seen_by_network(A: Image) -> Image:
    """Return the samples of A, or for a grey scan each pixel's share of the better phase.

    A plateau has no interface, so it is shown as a pure phase. Its elements still get its own A.
    """
    if A.phases is None:
        return A
    shares = A.phases.shares
    is_plateau = plateaus(shares, A.ndim)
    if is_plateau.any():
        shares = np.maximum(shares, is_plateau)
    return Image(shares)


class SmoothElements(WindowElements):
    """One element for each pixel, whose conductances are all positive.

    Args:
        network: The weights for this kind of pixel and this dimension.
        tick: Is called after each block of rows, to report progress.
        layout, grid: What the elements are made from, and the grid of the pixels.
    """

    error = 0.003
    is_monotone = True

    def __init__(self, network: Stored, tick: Tick, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        A = layout.A
        self._input = _seen_by_network(A)
        classes = self._tabulate(network, tick)
        self.diffusion = cell_matrices(grid, classes, self._links)

    def _tabulate(self, network: Stored, tick: Tick) -> Index:
        """Fill the tables by class, and return the classes `[*cells]`."""
        grid = self.grid
        A = self.layout.A
        runs = list(blocks(grid.rows, 4 * math.prod(grid.cells[1:])))
        classes = np.empty(grid.local_cells, np.uint32)
        varied = np.empty(grid.local_cells, np.uint8)
        conducts = joined(A, grid) if A.porosity < 1 else np.broadcast_to(True, grid.local_cells)

        def local(run: range) -> slice:
            return slice(run.start - grid.rows.start, run.stop - grid.rows.start)

        def survey(run: range) -> tuple[Array, NDArray]:
            """Find the pixels at interfaces. Return A on the others, and the hashes of that."""
            varied[local(run)] = self._interface_axes(run)
            plain = A[run.start : run.stop]
            # Solid that joins two conductors carries a flow only in the conservative flux.
            plain = np.where(plain, plain, conducts[local(run)] * elements.OPEN * A.smallest)
            plain *= varied[local(run)] == 0
            return plain, window_keys(plain, 0)

        def encode(run: range, first_class: int) -> None:
            self._encode(network, run, varied[local(run)], classes[local(run)], first_class)
            tick()

        by_value = ElementClasses()
        values = [np.zeros(1)]
        for batch in tiles(runs, threads.count()):
            for run, (plain, keys) in zip(batch, threads.map_tasks(survey, batch), strict=True):
                new_cells = by_value.classify_windows(keys, plain, 0, classes[local(run)])
                values.append(plain.take(new_cells))
        counts = [int(np.count_nonzero(varied[local(run)])) for run in runs]
        self._allocate(np.concatenate(values), sum(counts))
        threads.map_tasks(encode, runs, by_value.count + np.cumsum([0, *counts])[:-1])
        return classes

    def resolution_error(self, matrices: CellMatrices, u: Array) -> float:
        """Estimate the relative error in a solution's energy that is due to the scan's resolution.

        The network gives each pixel a relative uncertainty, which is weighted here by the pixel's
        share of the energy. Independent errors add up as the root of the sum of the squares. A
        systematic error grows as a power of the sum. Collective.

        Args:
            matrices: The elements' matrices on the active cells.
            u: The unknowns, as a current field.
        """
        energies = matrices.energies(u)
        errors = energies * self._uncertainty
        rows, along = self._axial_energies(matrices, u)
        errors[rows] += along * (_AREA_UNCERTAINTY[self.layout.A.pixels] - self._uncertainty[rows])
        local_sums = list(map(float, [energies.sum(), errors.sum(), errors @ errors]))
        energy, total, squares = sum_over_ranks(self.grid.comm, local_sums)
        if not energy > 0:
            return 0.0
        A = self.layout.A
        kind = "restored" if A.phases is not None and A.phases.is_restored else A.pixels
        scatter_factor, bias_factor, power = _CALIBRATION[kind, A.ndim]
        scatter = scatter_factor * math.sqrt(squares) / energy
        bias = bias_factor * (total / energy) ** power
        return math.hypot(scatter, bias, _LEAST_ERROR)

    def doubt(self) -> Diagnostic | None:
        aspect = max(self.layout.lengths) / min(self.layout.lengths)
        if aspect <= 1.05 * _TRAINED_ASPECT:
            return None
        return Diagnostic(
            TrainingRangeWarning,
            f"the pixels are {aspect:.2g} times as long as wide, counting any anisotropy of A, but "
            f"pixels='{self.layout.A.pixels}' is trained up to a ratio of {_TRAINED_ASPECT}: use "
            "pixels='blocks'",
        )

    @functools.cached_property
    def _unit_elements(self) -> Single:  # type: ignore[override]
        A = self.conductivity.clip(min=1e-30).astype(np.float32)[:, None]
        no_resistors = np.zeros_like(self.weights)
        return np.hstack([self._links / A, self.weights, self.bubble[:, None] * A, no_resistors])

    def _axial_energies(self, matrices: CellMatrices, u: Array) -> tuple[NDArray, Array]:
        """Return the classes that are constant along an axis, and their energies along it."""
        xp = library(u)
        (rows,) = xp.where(self._constant_axis >= 0)
        is_along = [elements.is_along(self.grid.dim, k) for k in range(self.grid.dim)]
        axes = xp.asarray(self._constant_axis[rows], dtype=xp.int32)
        links = zeros(self._links, (1 + len(rows), self._links.shape[1]))
        links[1:] = self._links[rows] * constant(u, is_along)[axes]
        renumbered = zeros(matrices.classes, (len(self._links),))
        renumbered[rows] = xp.ones_like(renumbered[rows]).cumsum(0, dtype=renumbered.dtype)
        return rows, cell_matrices(self.grid, renumbered[matrices.classes], links).energies(u)[1:]

    def _block(self, image: Image, run: range, reach: int) -> NDArray:
        """Take some rows of an image as float32, with a margin of `reach` pixels."""
        return image.around(self.layout.split, run, reach, self.grid.periodic, np.float32)

    def _interface_axes(self, run: range) -> NDArray[np.uint8]:
        """Set, for each pixel of some rows, a bit for each axis along which its neighbours vary.

        A plain pixel gets 0.
        """
        block = self._block(self._input, run, 1)
        varied = elements.variations(block, 1)
        at_interface = elements.is_curved(varied)
        if self.layout.A.phases is not None:
            shares = block[self.grid.inner]
            at_interface |= (shares > 0) & (shares < 1)
        return varied * (at_interface & (self.layout.A.values[run.start : run.stop] > 0))

    def _allocate(self, plain_values: Array, interface_pixels: int) -> None:
        """Make the tables by class, and fill in the plain classes, which come first."""
        self.conductivity = np.pad(plain_values, (0, interface_pixels))
        count = len(self.conductivity)
        uniform = elements.plain(self.layout.lengths)
        self._links = np.zeros((count, len(uniform.links)), np.float32)
        self._constant_axis = np.full(count, -1, np.int8)
        self.weights = np.zeros((count, len(uniform.weights)), np.float32)
        self.bubble = np.zeros(count, np.float32)
        self._uncertainty = np.zeros(count, np.float32)
        self._freedom = np.ones(count, np.float32)
        self._store(np.arange(1, len(plain_values)), uniform)

    def _encode(
        self, network: Stored, run: range, varied: NDArray, classes: Index, first_class: int
    ) -> None:
        """Number the interface pixels of some rows from `first_class` on, and fill their tables."""
        A = self.layout.A
        lengths = self.layout.lengths
        reach = WINDOW[A.pixels, A.ndim].reach
        cells = np.flatnonzero(varied)
        rows = first_class + np.arange(len(cells))
        classes.ravel()[cells] = rows
        in_block = np.flatnonzero(np.pad(varied, reach))
        axes = varied.take(cells)
        block = self._block(self._input, run, reach)
        values = block if A.phases is None else self._block(A, run, reach)
        self.conductivity[rows] = A[run.start : run.stop].take(cells)
        cross = Window(A.ndim, 1, 1)
        neighbours = cross.gather(values, in_block)[cross.faces]
        self._freedom[rows] = freedom(neighbours, values.take(in_block))

        if A.phases is not None:
            for axis in range(A.ndim):
                flat = np.flatnonzero(axes == 1 << axis)
                layered = elements.straddling(block, in_block[flat], axis, lengths, A.phases)
                self._store(rows[flat], layered)
        image = elements.prepared(block, A.phases)
        for curved in tiles(np.flatnonzero(elements.is_curved(axes))):
            seen = elements.see(image, in_block[curved], lengths, A.phases)
            element = elements.learned(network.weights, seen, lengths)
            if A.has_part_solids:
                element = elements.beside_solid(element, seen)
            self._store(rows[curved], element, seen.turn)
        in_window = elements.variations(block, reach, reach).take(cells)
        for axis in range(A.ndim):
            self._extrude(rows[elements.is_curved(axes) & (in_window >> axis & 1 == 0)], axis)

    def _extrude(self, rows: NDArray, axis: int) -> None:
        """Make the elements in some rows of the tables exact along an axis."""
        A = self.conductivity[rows]
        stored = elements.Element(self._links[rows].T / A, self.weights[rows].T, None, None)
        exact = elements.extruded(stored, axis, self.layout.lengths)
        self._links[rows] = (exact.links * A).T
        self.weights[rows] = exact.weights.T
        self._constant_axis[rows] = axis

    def _store(self, rows: NDArray, element: elements.Element, turns: Index | None = None) -> None:
        """Write elements for A = 1 into some rows of the tables, scaled by A and turned back."""
        A = self.conductivity[rows]
        links = element.links.T.astype(np.float32, copy=False)
        weights = element.weights.T
        if turns is None:
            links = links * A[:, None].astype(np.float32)
        else:
            pixels = np.arange(len(rows), dtype=np.uint32)
            links = turned_back(links, turned_pairs(self.grid.dim), pixels, turns, A)
            weights = turned_back(weights, real_corners(self.grid.dim).argsort(1), pixels, turns)
        self._links[rows] = links
        self.weights[rows] = weights
        self.bubble[rows] = element.bubble[0] / A.clip(min=1e-30)
        self._uncertainty[rows] = element.doubt[0]
