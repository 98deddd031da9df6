"""The elements of a fine solve in 2D, from the `lifted` network, in tiles of bounded memory."""

import functools
import math

import numpy as np

from ..grid.cell import Setting, extend
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..linalg.cell_matrices import CellMatrices
from ..linalg.krylov import Tick
from ..networks.backend import beside, to_numpy
from ..networks.checkpoint import Stored
from ..networks.lifted.decoder import amplitudes, paint
from ..networks.lifted.features import features
from ..networks.lifted.network import (
    Folded,
    at_corners,
    at_nodes,
    at_pixels,
    edge_profiles,
    encode,
    fold,
)
from ..runtime import threads
from ..runtime.arrays import Array, Index, Mask, Single, unit
from ..runtime.compilation import jit
from .base import Layout, Load
from .classes import distinct
from .learned import LearnedElements
from .operator import Operator
from .samples import SampledProblem

__all__ = ["ASPECT", "LiftedElements"]

ASPECT = 3
"""The longest side of a pixel or a cell over its shortest, up to which the weights are trained."""
_TILE_PIXELS = 4_200
"""Their arrays stay in the cache. Where surroundings repeat, tiles are 16 times as large."""
_EFFORT = 20
"""Encoding a pixel takes as long as a pass over at least so many values."""


class LiftedElements(LearnedElements):
    """One for each pixel. One more row and column of pixels answer for the top and right edges."""

    def __init__(self, network: Stored, tick: Tick, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        rows = grid.rows
        ny, nx = grid.cells
        self._tick = tick
        folded, self._basis = _specialise(network, layout.setting)
        self._A = _around(layout.A[max(rows.start - 2, 0) : rows.stop + 3], rows, ny)

        count = len(rows) * nx + 1
        classes = np.arange(1, count, dtype=np.uint32).reshape(grid.local_cells)
        tables = [np.zeros(shape, np.float32) for shape in ((count, 6), (count, 4), count)]
        conductance, self.weights, self.bubble = tables
        self._diffusion = CellMatrices(grid, classes, conductance)
        self._conductivity = np.append(0, layout.A[rows.start : rows.stop])
        # A source raises a pixel's mean by the first with its edges held, and by the second if not.
        held = np.trapezoid(np.trapezoid(self._basis[..., 0])) / math.prod(layout.r)
        bubbles = held, (1 - 1 / math.prod(layout.r)) / 12

        repeats = np.count_nonzero(self._A[:, 1:] != self._A[:, :-1]) < 0.15 * self._A.size
        encoder = _each_class_once if repeats else _each
        height = max(8, _TILE_PIXELS * (16 if repeats else 1) // nx)
        bottom, top, left, right = layout.dirichlet

        def encode_tile(tile: range) -> tuple[int, int, Single]:
            start, stop = tile.start, tile.stop
            first = rows.start + start
            lines = np.where([left, right, bottom, top], [0, nx, -first, ny - first], -1)
            links, weights, edges = encoder(folded, *features(self._A[start : stop + 5], lines))
            own = self._A[start + 1 : stop + 3, 1:-2]
            own_tables = tuple(part[1 + start * nx :] for part in tables)
            _tabulate(links, weights, bubbles, own, own_tables)
            tick()
            return start, stop, np.ascontiguousarray(edges)

        runs = threads.split_rows(range(len(rows)), _EFFORT * nx)
        tiles = [run[k : k + height] for run in runs for k in range(0, len(run), height)]
        self._tiles = threads.map_tasks(encode_tile, tiles)

    def close(self) -> None:
        super().close()
        self._tiles.clear()

    def fit(self, layout: Layout) -> bool:
        return layout == self.layout

    def doubt(self) -> str:
        rx, ry, aspect = setting = self.layout.setting
        found = {
            "a contrast": (self.layout.A.contrast, 1e8),
            "cells a pixel": (max(rx, ry), 32),
            "a pixel aspect": (max(aspect, 1 / aspect), ASPECT),
            "a cell aspect": (max(setting.cell_aspect, 1 / setting.cell_aspect), ASPECT),
            "a ratio of cells a pixel along x and y": (max(rx / ry, ry / rx), 2),
        }
        reasons = " and for ".join(
            f"{name} up to {limit:g}, not {value:.3g}"
            for name, (value, limit) in found.items()
            if value > 1.001 * limit
        )
        return reasons and f"the lifted weights were trained for {reasons}"

    def decode(
        self, samples: SampledProblem, operator: Operator, load: Load, u: Array
    ) -> tuple[NodalField, Mask | None]:
        grid = self.grid
        rows = grid.rows
        ny = grid.cells[0]
        ry = self.layout.r[0]
        source = grid.strips.around(self.net_source(operator, load, u), 2, 3, of_nodes=False)
        source = _around(source, rows, ny)
        u = _around(grid.strips.around(u[grid.inner], 2, 3, of_nodes=True), rows, ny, of_nodes=True)
        scale = unit(np.abs(u).max() or np.abs(source).max())
        bottom, top, left, right = self.layout.dirichlet
        bottom &= rows.start == 0
        top &= rows.stop == ny
        # Beyond a Dirichlet side u goes on with its slope.
        for odd, lines in ((left, u.T), (right, u.T[-2::-1]), (bottom, u), (top, u[-2::-1])):
            if odd:
                lines[0] = 2 * lines[1] - lines[0]
        out = samples.grid.field()

        def paint_tile(tile: tuple[int, int, Single]) -> None:
            start, stop, edges = tile
            block = u[start : stop + 4], source[start : stop + 5], self._A[start : stop + 5]
            south, west = bent = amplitudes(edges, *block, scale)
            # A Dirichlet edge is straight, until it gets its own values.
            west[:, :, 0] *= not left
            west[:, :, -1] *= not right
            south[:, 0] *= not (bottom and start == 0)
            south[:, -1] *= not (top and stop == len(rows))
            last = stop * ry + (stop == len(rows))
            paint(*block, bent, scale, self._basis, out[1 + start * ry : 1 + last, 1:-1])
            self._tick()

        threads.map_tasks(paint_tile, self._tiles)
        samples.prescribe(out, samples.grid)
        return NodalField(samples.grid, out), None


@functools.lru_cache(maxsize=16)
def _specialise(network: Stored, setting: Setting) -> tuple[Folded, Array]:
    """Return the folded network, and the basis that `paint` takes."""
    rx, ry, _ = setting
    most = len(network.weights["profile.1.bias"])
    folded = fold(network.weights, setting)
    count = min(most, max(rx, ry) - 1)
    profiles = [edge_profiles(network.weights, s) for s in (setting, setting.transposed())]
    if count < most:
        # An edge has fewer inner nodes than profiles, so the head may as well answer for the nodes.
        folded = folded.recombined([p @ beside(p, np.eye(p.shape[1], count)) for p in profiles])
        along_x, along_y = (np.eye(count, r - 1) for r in (rx, ry))
    else:
        along_x, along_y = (to_numpy(p).astype(float) for p in profiles)
    edges = np.zeros((count, 4, ry + 1, rx + 1))
    edges[:, 0, 0, 1:-1] = edges[:, 1, -1, 1:-1] = along_x
    edges[:, 2, 1:-1, 0] = edges[:, 3, 1:-1, -1] = along_y
    bubble = extend(np.zeros((1, ry + 1, rx + 1)), setting, source=1.0)
    basis = np.concatenate([bubble, *extend(edges, setting)])
    return folded, np.moveaxis(basis, 0, -1).copy()


@functools.lru_cache(maxsize=32)
def _mirror(n: int, of_nodes: bool) -> np.ndarray:
    if of_nodes:
        return np.pad(np.arange(n), (1, 2), "reflect")
    return np.pad(np.arange(n), (2, 3), "symmetric")


def _around(part: Array, rows: range, total: int, of_nodes: bool = False) -> Array:
    """Take from a halo the pixels with two before and three after, or nodes with one and two.

    Beyond the image's `total` rows they are mirrored.
    """
    y = _mirror(total + of_nodes, of_nodes)[rows.start : rows.stop + 5 - of_nodes]
    return part[y - max(rows.start - 2, 0)].take(_mirror(part.shape[1], of_nodes), 1)


def _each(folded: Folded, nodes: Single, pixels: Single) -> list[Single]:
    like = folded.to_pairs
    return list(map(to_numpy, encode(folded, beside(like, nodes), beside(like, pixels))))


def _each_class_once(folded: Folded, nodes: Single, pixels: Single) -> list[Single]:
    like = folded.to_pairs
    of_nodes = nodes.reshape(len(nodes), -1)
    first, classes = distinct(of_nodes)
    hidden = to_numpy(at_nodes(folded.layers, beside(like, of_nodes.take(first, 1))))
    corners = np.reshape(at_corners(classes.reshape(nodes.shape[1:])), (4, -1))
    of_pixels = pixels.reshape(len(pixels), -1)
    first, classes = distinct(corners, of_pixels)
    around = [beside(like, hidden.take(corner, 1)) for corner in corners[:, first]]
    found = map(to_numpy, at_pixels(folded, around, beside(like, of_pixels.take(first, 1))))
    return [
        _spread(part.reshape(-1, len(first)), classes).reshape(*part.shape[:-1], *pixels.shape[1:])
        for part in found
    ]


@jit
def _spread(by_class: Single, classes: Index) -> Single:
    out = np.empty((len(by_class), len(classes)), np.float32)
    for k in range(len(out)):
        source = by_class[k]
        target = out[k]
        for i in range(len(classes)):
            target[i] = source[classes[i]]
    return out


@jit
def _tabulate(links: Single, weights: Single, bubbles: tuple, A: Array, tables: tuple) -> None:
    """Fill the tables' rows. A has one more pixel on every side."""
    of_links, of_weights, of_bubbles = tables
    held, free = bubbles
    for j in range(A.shape[0] - 2):
        for i in range(A.shape[1] - 2):
            row = j * (A.shape[1] - 2) + i
            a = A[j + 1, i + 1]
            along_x = 1 / (a + A[j + 1, i]) + 1 / (a + A[j + 1, i + 2])
            along_y = 1 / (a + A[j, i + 1]) + 1 / (a + A[j + 2, i + 1])
            of_bubbles[row] = held / a + (free - held) * (along_x + along_y) / 2
            for pair in range(6):
                of_links[row, pair] = links[pair, j, i] * a
            for corner in range(4):
                of_weights[row, corner] = weights[corner, j, i]
