"""The elements of a fine solve in 2D, from the `lifted` network.

Each pixel is one element, which stands for the rx by ry Q1 cells of the reference grid in it. The
network predicts the element's matrix and load weights, and how its edges bend away from straight
lines. Inside a pixel A is constant, so the field there follows from its edges and its source.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import Setting, extend
from ..grid.grid import Grid
from ..grid.nodal import NodalField
from ..linalg.cell_matrices import CellMatrices
from ..linalg.krylov import Tick
from ..networks.checkpoint import Stored
from ..networks.lifted import network as lifted
from ..networks.lifted.decoder import amplitudes, paint
from ..networks.lifted.features import features
from ..runtime import threads
from ..runtime.arrays import Array, Index, Single, unit
from ..runtime.compilation import jit
from ..runtime.libraries import beside, is_tensor, slabs, to_device, to_numpy
from .base import Decoded, Layout, Load
from .classes import distinct
from .condensed import CondensedElements
from .operator import Operator
from .samples import SampledProblem
from .tiles import tiles

ASPECT = 3
"""The largest aspect ratio, of a pixel or of a reference cell, that the weights are trained for."""
_TILE_PIXELS = 4_200
"""The arrays of so many pixels stay in the cache. Repeating windows allow 16 times as many."""
_WORK_PER_PIXEL = 20
"""Encoding a pixel takes at least as long as a pass over so many values."""


class LiftedElements(CondensedElements):
    """One element for each pixel, and one class for each element.

    The network answers for a pixel's south and west edges. So each tile of rows is encoded with one
    more row and column of pixels, which answer for its top and right edges.

    Args:
        network: The weights.
        tick: Is called after each tile, to report progress.
        layout, grid: What the elements are made from, and the grid of the pixels.
    """

    uses_dirichlet_sides = True

    def __init__(self, network: Stored, tick: Tick, layout: Layout, grid: Grid) -> None:
        super().__init__(layout, grid)
        rows = grid.rows
        ny, nx = grid.cells
        self._tick = tick
        folded, self._basis = _specialise(network, layout.setting)
        self._A = _with_margin(layout.A[max(rows.start - 2, 0) : rows.stop + 3], rows, ny)

        count = len(rows) * nx + 1
        classes = np.arange(1, count, dtype=np.uint32).reshape(grid.local_cells)
        tables = [np.zeros(shape, np.float32) for shape in ((count, 6), (count, 4), count)]
        conductance, self.weights, self.bubble = tables
        self.diffusion = CellMatrices(grid, classes, conductance)
        self.conductivity = np.append(0, layout.A[rows.start : rows.stop])
        # What a unit source adds to a pixel's mean, with its edges held and with its edges free.
        held_bubble = np.trapezoid(np.trapezoid(self._basis[..., 0])) / math.prod(layout.r)
        bubbles = held_bubble, (1 - 1 / math.prod(layout.r)) / 12

        windows_repeat = np.count_nonzero(self._A[:, 1:] != self._A[:, :-1]) < 0.15 * self._A.size
        encoder = _encode_all
        tile_pixels = _TILE_PIXELS
        if windows_repeat:
            encoder = _encode_distinct
            tile_pixels *= 16
        like = folded.to_pairs
        height = max(8, tile_pixels // nx)
        bottom, top, left, right = layout.dirichlet

        def encode_tile(tile: range) -> tuple[range, Single]:
            """Fill the tables for some rows. Return the rows, and the weights of their edges."""
            first = rows.start + tile.start
            # The line of nodes in the tile on which each Dirichlet side lies, or -1 if it is none.
            lines = np.where([left, right, bottom, top], [0, nx, -first, ny - first], -1)
            block = self._A[tile.start : tile.stop + 5]
            if is_tensor(like):
                links, weights, edges = _encode_on_device(folded, block, lines)
            else:
                links, weights, edges = encoder(folded, *features(block, lines))
            A = self._A[tile.start + 1 : tile.stop + 3, 1:-2]
            _tabulate(links, weights, bubbles, A, tuple(t[1 + tile.start * nx :] for t in tables))
            tick()
            return tile, np.ascontiguousarray(edges)

        if is_tensor(like):  # A device takes few, large tiles, and torch's settings one thread.
            self._tiles = [encode_tile(range(len(rows))[slab]) for slab in slabs(len(rows), nx)]
            return
        runs = threads.split_rows(range(len(rows)), _WORK_PER_PIXEL * nx)
        row_tiles = [tile for run in runs for tile in tiles(run, height)]
        self._tiles = threads.map_tasks(encode_tile, row_tiles)

    def close(self) -> None:
        self._tiles.clear()

    @property
    def is_trained(self) -> bool:
        """Whether the contrast and the shapes of pixels and cells lie within the training's."""
        rx, ry, aspect = setting = self.layout.setting
        values_and_limits = [
            (self.layout.A.contrast, 1e8),
            (max(rx, ry), 32),
            (max(aspect, 1 / aspect), ASPECT),
            (max(setting.cell_aspect, 1 / setting.cell_aspect), ASPECT),
            (max(rx / ry, ry / rx), 2),
        ]
        return all(value <= 1.001 * limit for value, limit in values_and_limits)

    def decode(self, samples: SampledProblem, operator: Operator, load: Load, u: Array) -> Decoded:
        grid = self.grid
        rows = grid.rows
        ny = grid.cells[0]
        ry = self.layout.r[0]
        source = grid.strips.around(self.net_source(operator, load, u), 2, 3, of_nodes=False)
        source = _with_margin(source, rows, ny)
        u = grid.strips.around(u[grid.inner], 2, 3, of_nodes=True)
        u = _with_margin(u, rows, ny, of_nodes=True)
        scale = unit(np.abs(u).max() or np.abs(source).max())
        bottom, top, left, right = self.layout.dirichlet
        bottom &= rows.start == 0
        top &= rows.stop == ny
        # Beyond a Dirichlet side, u continues with its slope instead of being mirrored.
        for is_fixed, lines in ((left, u.T), (right, u.T[-2::-1]), (bottom, u), (top, u[-2::-1])):
            if is_fixed:
                lines[0] = 2 * lines[1] - lines[0]
        out = samples.grid.unfilled_field()

        def paint_tile(encoded: tuple[range, Single]) -> None:
            tile, edges = encoded
            pixels = slice(tile.start, tile.stop + 5)
            block = u[tile.start : tile.stop + 4], source[pixels], self._A[pixels]
            is_last = tile.stop == len(rows)
            south, west = bends = amplitudes(edges, *block, scale)
            # An edge on a Dirichlet side stays straight, until `prescribe` gives it its values.
            west[:, :, 0] *= not left
            west[:, :, -1] *= not right
            south[:, 0] *= not (bottom and tile.start == 0)
            south[:, -1] *= not (top and is_last)
            nodes = out[1 + tile.start * ry : 1 + tile.stop * ry + is_last, 1:-1]
            paint(*block, bends, scale, self._basis, nodes)
            self._tick()

        threads.map_tasks(paint_tile, self._tiles)
        samples.prescribe(out, samples.grid)
        return NodalField(samples.grid, out), None


@functools.lru_cache(maxsize=16)
def _specialise(network: Stored, setting: Setting) -> tuple[lifted.Folded, Array]:
    """Fold the division of a pixel into the network's weights, and compute the basis in a pixel.

    Returns:
        The folded network, and the basis `[y, x, function]` on a pixel's reference nodes. The first
        function is the bubble. The others extend each edge profile from each of the four edges.
    """
    rx, ry, _ = setting
    profile_count = len(network.weights["profile.1.bias"])
    folded = lifted.fold(network.weights, setting)
    count = min(profile_count, max(rx, ry) - 1)
    profiles = [lifted.edge_profiles(network.weights, s) for s in (setting, setting.transposed())]
    if count < profile_count:
        # An edge has fewer inner nodes than profiles, so the network answers for the nodes instead.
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
def _mirrored_indices(count: int, of_nodes: bool) -> np.ndarray:
    """Index the nodes or the pixels along an axis, with the margins of `_with_margin`."""
    if of_nodes:
        return np.pad(np.arange(count), (1, 2), "reflect")
    return np.pad(np.arange(count), (2, 3), "symmetric")


def _with_margin(halo: Array, rows: range, total: int, of_nodes: bool = False) -> Array:
    """Return this rank's values `[y, x]` with the margin that the network reads.

    Along each axis, pixels get two more before and three after, and nodes get one and two. Beyond
    the sides of the image they are mirrored.

    Args:
        halo: This rank's rows, with up to two rows before and three after from its neighbours.
        rows, total: This rank's rows of pixels, and the number of rows in the image.
        of_nodes: Whether the values belong to nodes.
    """
    y = _mirrored_indices(total + of_nodes, of_nodes)[rows.start : rows.stop + 5 - of_nodes]
    return halo[y - max(rows.start - 2, 0)].take(_mirrored_indices(halo.shape[1], of_nodes), 1)


def _encode_all(folded: lifted.Folded, nodes: Single, pixels: Single) -> list[Single]:
    """Run the network on the features `[feature, y, x]` of a tile's nodes and pixels.

    Returns:
        The conductances, the load weights and the weights of the edges, each as `[..., y, x]`.
    """
    return list(lifted.encode(folded, nodes, pixels))


def _encode_on_device(folded: lifted.Folded, A: Array, lines: NDArray) -> list[Single]:
    """Do as `_encode_all` does, with the features computed on the network's device too."""
    from ..networks.lifted import in_torch  # It imports torch.

    inputs = in_torch.features(to_device(folded.to_pairs, A), lines)
    return list(map(to_numpy, lifted.encode(folded, *inputs)))


def _encode_distinct(folded: lifted.Folded, nodes: Single, pixels: Single) -> list[Single]:
    """Do as `_encode_all` does, but run the network once for each distinct node and pixel."""
    node_inputs = nodes.reshape(len(nodes), -1)
    firsts, classes = distinct(node_inputs)
    hidden = lifted.at_nodes(folded.layers, node_inputs.take(firsts, 1))
    corners = np.reshape(lifted.at_corners(classes.reshape(nodes.shape[1:])), (4, -1))
    pixel_inputs = pixels.reshape(len(pixels), -1)
    firsts, classes = distinct(corners, pixel_inputs)
    around = [hidden.take(corner, 1) for corner in corners[:, firsts]]
    outputs = lifted.at_pixels(folded, around, pixel_inputs.take(firsts, 1))
    return [
        _spread(part.reshape(-1, len(firsts)), classes).reshape(*part.shape[:-1], *pixels.shape[1:])
        for part in outputs
    ]


@jit
def _spread(by_class: Single, classes: Index) -> Single:
    """Return `by_class[:, classes]`, without NumPy's conversion and checks of the indices."""
    out = np.empty((len(by_class), len(classes)), np.float32)
    for k in range(len(out)):
        source = by_class[k]
        target = out[k]
        for i in range(len(classes)):
            target[i] = source[classes[i]]
    return out


@jit
def _tabulate(links: Single, weights: Single, bubbles: tuple, A: Array, tables: tuple) -> None:
    """Fill a tile's rows of the tables of conductances, load weights and bubbles.

    `links[pair, y, x]` and `weights[corner, y, x]` are for A = 1. `A[y, x]` has a margin of one.
    """
    link_table, weight_table, bubble_table = tables
    held, free = bubbles
    for j in range(A.shape[0] - 2):
        for i in range(A.shape[1] - 2):
            row = j * (A.shape[1] - 2) + i
            a = A[j + 1, i + 1]
            # The better a neighbour conducts, the more firmly it holds the edge between the two.
            along_x = 1 / (a + A[j + 1, i]) + 1 / (a + A[j + 1, i + 2])
            along_y = 1 / (a + A[j, i + 1]) + 1 / (a + A[j + 2, i + 1])
            bubble_table[row] = held / a + (free - held) * (along_x + along_y) / 2
            for pair in range(6):
                link_table[row, pair] = links[pair, j, i] * a
            for corner in range(4):
                weight_table[row, corner] = weights[corner, j, i]
