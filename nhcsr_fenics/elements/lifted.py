"""Run `lifted` on a strip of pixel rows, in tiles of bounded memory. NumPy in, NumPy out."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..jit import jit
from ..network.backend import beside, to_numpy
from ..network.checkpoint import Stored
from ..network.lifted.decoder import amplitudes, paint
from ..network.lifted.features import features
from ..network.lifted.network import (
    Folded,
    at_corners,
    at_nodes,
    at_pixels,
    edge_profiles,
    encode,
    fold,
)
from ..pixel import Array, Index, Setting, Single, extend, unit
from .base import Decoded, Lift, Strip, Table
from .classes import distinct

__all__ = ["LiftedModel"]

_TILE_PIXELS = 4_200
"""Their arrays stay in the cache. Where surroundings repeat, tiles are 16 times as large."""


class LiftedModel(NamedTuple):
    network: Stored
    halo: tuple[int, int] = (2, 3)
    sees_sides: bool = True

    def encode(self, strip: Strip) -> "_Encoded":
        return _Encoded(self.network, strip)

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: Callable[[], list[str]]) -> str:
        rx, ry, aspect = setting = strip.setting
        found = {
            "a contrast": (strip.A.contrast, 1e8),
            "cells a pixel": (max(rx, ry), 32),
            "a pixel aspect": (max(aspect, 1 / aspect), 3),
            "a cell aspect": (max(setting.cell_aspect, 1 / setting.cell_aspect), 3),
            "a ratio of cells a pixel along x and y": (max(rx / ry, ry / rx), 2),
        }
        reasons = " and for ".join(
            f"{name} up to {limit:g}, not {value:.3g}"
            for name, (value, limit) in found.items()
            if value > 1.001 * limit
        )
        return reasons and f"the lifted weights were trained for {reasons}"


@functools.lru_cache(maxsize=16)
def _specialise(network: Stored, setting: Setting) -> tuple[Folded, Array]:
    """The folded network, and the basis that `paint` takes."""
    rx, ry, _ = setting
    most = len(network.weights["profile.1.bias"])
    folded, count = fold(network.weights, setting), min(most, max(rx, ry) - 1)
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
    """From the rows of a halo: pixels with two before and three after, or nodes with one and two.

    Beyond the image's `total` rows they are mirrored.
    """
    y = _mirror(total + of_nodes, of_nodes)[rows.start : rows.stop + 5 - of_nodes]
    return part[y - max(rows.start - 2, 0)].take(_mirror(part.shape[1], of_nodes), 1)


def _each(folded: Folded, nodes: Single, pixels: Single) -> list[Single]:
    like = folded.to_pairs
    return list(map(to_numpy, encode(folded, beside(like, nodes), beside(like, pixels))))


def _each_kind_once(folded: Folded, nodes: Single, pixels: Single) -> list[Single]:
    like, shape = folded.to_pairs, pixels.shape[1:]
    first, kinds = distinct(flat := nodes.reshape(len(nodes), -1))
    hidden = to_numpy(at_nodes(folded.layers, beside(like, flat.take(first, 1))))
    corners = np.reshape(at_corners(kinds.reshape(nodes.shape[1:])), (4, -1))
    first, kinds = distinct(corners, flat := pixels.reshape(len(pixels), -1))
    around = [beside(like, hidden.take(corner, 1)) for corner in corners[:, first]]
    found = map(to_numpy, at_pixels(folded, around, beside(like, flat.take(first, 1))))
    return [
        _spread(part.reshape(-1, len(first)), kinds).reshape(*part.shape[:-1], *shape)
        for part in found
    ]


@jit
def _spread(by_kind: Single, kinds: Index) -> Single:
    out = np.empty((len(by_kind), len(kinds)), np.float32)
    for k in range(len(out)):
        source, target = by_kind[k], out[k]
        for i in range(len(kinds)):
            target[i] = source[kinds[i]]
    return out


class _Encoded:
    def __init__(self, network: Stored, strip: Strip) -> None:
        self._strip, rows, (ny, nx) = strip, strip.rows, strip.A.shape
        folded, self._basis = _specialise(network, strip.setting)
        # One more row and column of pixels answer for the top and right edges.
        self._A = _around(strip.A[max(rows.start - 2, 0) : rows.stop + 3], rows, ny)

        self._tiles: list[tuple[int, int, Single]] = []
        repeats = np.count_nonzero(self._A[:, 1:] != self._A[:, :-1]) < 0.15 * self._A.size
        count, height = len(rows) * nx + 1, max(8, _TILE_PIXELS * (16 if repeats else 1) // nx)
        kind = np.arange(1, count, dtype=np.uint32).reshape(len(rows), nx)
        columns = [np.zeros(shape, np.float32) for shape in ((count, 6), (count, 4), count)]
        self.table = Table(kind, *columns)
        # A source lifts a pixel's mean by the first with its edges held, and by the second if not.
        held = np.trapezoid(np.trapezoid(self._basis[..., 0])) / math.prod(strip.r)
        means = held, (1 - 1 / math.prod(strip.r)) / 12
        for start in range(0, len(rows), height):
            stop, first = min(start + height, len(rows)), rows.start + start
            walls = np.where(strip.dirichlet, [0, nx, -first, ny - first], -1)
            inputs = features(self._A[start : stop + 5], walls)
            conductance, share, weight = (_each_kind_once if repeats else _each)(folded, *inputs)
            own = self._A[start + 1 : stop + 3, 1:-2]
            _tabulate(conductance, share, means, own, *(part[1 + start * nx :] for part in columns))
            self._tiles.append((start, stop, np.ascontiguousarray(weight)))
            strip.tick()

    def decode(self, lifted: Lift, out: Array) -> Decoded:
        rows, (ny, _), ry = self._strip.rows, self._strip.A.shape, len(self._basis) - 1
        left, right, bottom, top = self._strip.dirichlet
        bottom, top = bottom and rows.start == 0, top and rows.stop == ny
        u = _around(lifted.nodes, rows, ny, of_nodes=True)
        loads = np.zeros(self._A.shape) if lifted.load is None else _around(lifted.load, rows, ny)
        scale = unit(np.abs(u).max() or np.abs(loads).max())
        for odd, lines in ((left, u.T), (right, u.T[-2::-1]), (bottom, u), (top, u[-2::-1])):
            if odd:
                lines[0] = 2 * lines[1] - lines[0]
        for start, stop, weight in self._tiles:
            block = u[start : stop + 4], loads[start : stop + 5], self._A[start : stop + 5]
            south, west = bent = amplitudes(weight, *block, scale)
            # A Dirichlet edge is straight. The caller sets finer boundary values.
            west[:, :, 0] *= not left
            west[:, :, -1] *= not right
            south[:, 0] *= not (bottom and start == 0)
            south[:, -1] *= not (top and stop == len(rows))
            paint(*block, bent, scale, self._basis, out[1 + start * ry : 2 + stop * ry, 1:-1])
            self._strip.tick()
        return Decoded()


@jit
def _tabulate(
    conductance: Single,
    share: Single,
    means: tuple[float, float],
    A: Array,
    links: Single,
    shares: Single,
    bubbles: Single,
) -> None:
    """Fill a table's rows. A has one more pixel on every side."""
    for j in range(A.shape[0] - 2):
        for i in range(A.shape[1] - 2):
            row, a = j * (A.shape[1] - 2) + i, A[j + 1, i + 1]
            along_x = 1 / (a + A[j + 1, i]) + 1 / (a + A[j + 1, i + 2])
            along_y = 1 / (a + A[j, i + 1]) + 1 / (a + A[j + 2, i + 1])
            bubbles[row] = means[0] / a + (means[1] - means[0]) * (along_x + along_y) / 2
            for pair in range(6):
                links[row, pair] = conductance[pair, j, i] * a
            for corner in range(4):
                shares[row, corner] = share[corner, j, i]
