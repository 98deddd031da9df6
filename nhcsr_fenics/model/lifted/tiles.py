"""Run `lifted` on a strip of pixel rows, in tiles of bounded memory. NumPy in, NumPy out."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional as F

from ...pixel import Array, Setting, conductances, extend, unit
from ..interface import Encoding, Strip
from .decoder import amplitudes, paint
from .features import Single, features
from .network import Folded, Lifted

__all__ = ["LiftedModel"]

_TILE_PIXELS = 17_000


class LiftedModel(NamedTuple):
    network: Lifted

    def encode(self, strip: Strip) -> Encoding:
        return _Q1(strip) if strip.setting[:2] == (1, 1) else _Encoded(self.network, strip)

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: list[str]) -> str:
        rx, ry, aspect = setting = strip.setting
        found = {
            "a contrast": (1 / strip.A.min(), 1e8),
            "cells a pixel": (max(rx, ry), 32),
            "a pixel aspect": (max(aspect, 1 / aspect), 3),
            "a cell aspect": (max(setting.cell_aspect, 1 / setting.cell_aspect), 3),
            "a ratio of cells a pixel along x and y": (max(rx / ry, ry / rx), 2),
        }
        reasons = " and for ".join(
            f"{name} up to {limit:g}, not {value:.3g}"
            for name, (value, limit) in found.items()
            if value > 1.001 * limit and rx * ry > 1
        )
        return reasons and f"the lifted weights were trained for {reasons}"


class _Q1:
    """With one cell a pixel the lift is the reference, and needs no network."""

    def __init__(self, strip: Strip) -> None:
        A, self._rows, _, setting, _ = strip
        self.conductance = conductances(setting.aspect)[:, None, None] * A[self._rows]
        self.share = None

    def decode(self, nodes: Array, load: Array, out: Array) -> None:
        out[...] = nodes[self._rows.start : self._rows.stop + 1]


@functools.lru_cache(maxsize=16)
def _specialise(network: Lifted, setting: Setting) -> tuple[Folded, Array]:
    """The folded network, and the basis that `paint` takes."""
    rx, ry, _ = setting
    folded, count = network.fold(setting), min(network.profiles, max(rx, ry) - 1)
    profiles = [network.edge_profiles(s) for s in (setting, setting.transposed())]
    if count < network.profiles:
        # An edge has fewer inner nodes than profiles, so the head may as well answer for the nodes.
        folded = folded.recombined([F.pad(p, (0, count - p.shape[1])) for p in profiles])
        along_x, along_y = (np.eye(count, r - 1) for r in (rx, ry))
    else:
        along_x, along_y = (p.cpu().numpy() for p in profiles)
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


def _around(image: Array, rows: range, of_nodes: bool = False) -> Array:
    """Rows of pixels with two before and three after, or their nodes with one and two. Mirrored."""
    y, x = (_mirror(n, of_nodes) for n in image.shape)
    return image[y[rows.start : rows.stop + 5 - of_nodes]].take(x, 1)


class _Encoded:
    def __init__(self, network: Lifted, strip: Strip) -> None:
        A, rows, dirichlet, setting, tick = strip
        folded, self._basis = _specialise(network, setting)
        self._rows, self._dirichlet, self._tick = rows, dirichlet, tick
        (ny, nx), device = A.shape, folded.to_pairs.device
        # One more row and column of pixels answer for the top and right edges.
        self._A = _around(A, rows)

        self._tiles: list[tuple[int, int, Single]] = []
        self.conductance = np.empty((6, len(rows), nx))
        self.share = np.empty((4, len(rows), nx))
        height = max(16, _TILE_PIXELS // nx)
        for start in range(0, len(rows), height):
            stop, first = min(start + height, len(rows)), rows.start + start
            walls = np.where(dirichlet, [0, nx, -first, ny - first], -1)
            inputs = features(self._A[start : stop + 5], walls)
            encoding = network(*(torch.from_numpy(x[None]).to(device) for x in inputs), folded)
            conductance, share, weight = (part[0].cpu().numpy() for part in encoding)
            own = self._A[start + 2 : stop + 2, 2:-3]
            np.multiply(conductance[:, :-1, :-1], own, out=self.conductance[:, start:stop])
            self.share[:, start:stop] = share[:, :-1, :-1]
            self._tiles.append((start, stop, np.ascontiguousarray(weight)))
            tick()

    def decode(self, nodes: Array, load: Array, out: Array) -> None:
        rows, ry, (left, right, bottom, top) = self._rows, len(self._basis) - 1, self._dirichlet
        bottom, top = bottom and rows.start == 0, top and rows.stop == len(load)
        scale = unit(np.abs(nodes).max() or np.abs(load).max())
        u, loads = _around(nodes, rows, of_nodes=True), _around(load, rows)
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
            paint(*block, bent, scale, self._basis, out[start * ry : stop * ry + 1])
            self._tick()
