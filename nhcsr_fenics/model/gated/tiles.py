"""Run `gated` on a strip, in blocks of bounded memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...image import blocks
from ...pixel import Array, pairs
from ..backend import beside, to_numpy
from ..checkpoint import Stored
from ..interface import Decoded, Lift, Strip, Table
from ..kinds import Kinds
from . import features
from .decoder import decode, freedom
from .elements import elements
from .network import respond

__all__ = ["GatedModel"]

_TILE = 1024
"""Kinds that are encoded at once, which keeps all their arrays in the processor's cache."""


class GatedModel(NamedTuple):
    network: Stored
    halo: tuple[int, int] = (0, 0)
    sees_sides: bool = False

    def encode(self, strip: Strip) -> "_Encoded":
        return _Encoded(self.network, strip)

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: Callable[[], list[str]]) -> str:
        return ""


class _Encoded:
    def __init__(self, network: Stored, strip: Strip) -> None:
        self._strip, dim, sides = strip, strip.A.ndim, strip.sides
        reach, links, like = features.REACH[dim], len(pairs(dim)), network.weights["layers.0.bias"]
        across = np.multiply(strip.A.shape, strip.split)[1:]
        kind, kinds = np.empty((len(strip.rows), *across), np.uint32), Kinds(reach)
        rows, values = [np.zeros((1, links + 2 * 2**dim + 1), np.float32)], [np.zeros((2, 1))]
        for run in blocks(strip.rows, math.prod(across)):
            block = strip.A.around(strip.split, run, reach, strip.periodic)
            new = kinds.sort(block, kind[run.start - strip.rows.start :][: len(run)])
            values.append(np.array([block.take(new), freedom(block, new)]))
            images = features.roots_and_logs(block if len(new) else block[:0])
            for first in range(0, len(new), _TILE):
                x, fade, gates = features.features(*images, new[first : first + _TILE], sides)
                y = to_numpy(respond(network.weights, beside(like, x)))
                rows.append(elements(np.multiply(y, fade, out=y), gates, sides))
            strip.tick()
        self._rows, (self._A, self._freedom) = np.concatenate(rows), np.concatenate(values, 1)
        conductance = self._rows[:, :links] * self._A[:, None].astype(np.float32)
        bubble = self._rows[:, links + 2**dim] / self._A.clip(min=1e-30).astype(np.float32)
        self.table = Table(kind, conductance, self._rows[:, links : links + 2**dim].copy(), bubble)

    def decode(self, lifted: Lift, out: Array) -> Decoded:
        kind, strip = self.table.kind, self._strip
        if lifted.live is not None:
            kind = kind * lifted.live
        return decode(kind, self._rows, self._A, self._freedom, strip.r, strip.sides, lifted, out)
