"""Run `gated` on a strip, in blocks of bounded memory."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..image import blocks
from ..jit import jit
from ..network.backend import beside, to_numpy
from ..network.checkpoint import Stored
from ..network.gated import features
from ..network.gated.choking import reopen
from ..network.gated.decoder import decode, freedom
from ..network.gated.elements import elements, real_columns
from ..network.gated.network import respond
from ..pixel import Array, Index, Single, pairs
from .base import Decoded, Lift, Strip, Table
from .classes import ElementClasses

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
    """Pixels of one *kind* have the same window. Those of one *shape* have it once turned."""

    def __init__(self, network: Stored, strip: Strip) -> None:
        self._strip, dim, sides = strip, strip.A.ndim, strip.sides
        reach, links = features.REACH[dim], len(pairs(dim))
        across = np.multiply(strip.A.shape, strip.split)[1:]
        kind, kinds, shapes = (
            np.empty((len(strip.rows), *across), np.uint32),
            ElementClasses(),
            ElementClasses(),
        )
        rows = [np.zeros((1, links + 2 * 2**dim + 1), np.float32)]
        values, labels = [np.zeros((2, 1))], [np.zeros((2, 1), np.uint32)]
        for run in blocks(strip.rows, math.prod(across)):
            block = strip.A.around(strip.split, run, reach, strip.periodic)
            new = kinds.sort(block, reach, kind[run.start - strip.rows.start :][: len(run)])
            values.append(np.array([block.take(new), freedom(block, new)]))
            root = features.roots(block if len(new) else block[:0])
            for first in range(0, len(new), 4 * _TILE):
                turn, near = features.turns(root, new[first : first + 4 * _TILE], sides)
                unseen, shape = shapes.of_columns(near)
                labels.append(np.array([shape, turn]))
                rows += [
                    _elements(network, near.take(unseen[k : k + _TILE], 1), sides)
                    for k in range(0, len(unseen), _TILE)
                ]
            strip.tick()
        self._A, self._freedom = np.concatenate(values, 1)
        self._shapes = np.concatenate(rows), *np.concatenate(labels, 1)
        share, bubble = (
            self._by_kind(links, links + 2**dim),
            self._by_kind(links + 2**dim, -(2**dim)),
        )
        bubble = bubble[:, 0] / self._A.clip(min=1e-30).astype(np.float32)
        self.table = Table(kind, self._by_kind(0, links, self._A), share, bubble)

    def decode(self, lifted: Lift, out: Array) -> Decoded:
        kind, strip = self.table.kind, self._strip
        if lifted.active is not None:
            kind = kind * lifted.active
        return decode(kind, self._rows, self._A, self._freedom, strip.r, strip.sides, lifted, out)

    @functools.cached_property
    def _rows(self) -> Single:
        return self._by_kind(0, None)

    def _by_kind(self, start: int, stop: int | None, factor: Array | None = None) -> Single:
        """Some columns of each kind's element."""
        columns = real_columns(self._strip.A.ndim)[:, start:stop].copy()
        out = np.empty((len(self._A), columns.shape[1]), np.float32)
        _turn_back(*self._shapes, columns, np.ones(len(out)) if factor is None else factor, out)
        return out


def _elements(network: Stored, near: Single, sides: tuple[float, ...]) -> Single:
    seen = features.features(near, sides)
    y = respond(network.weights, beside(network.weights["layers.0.bias"], seen.inputs))
    if len(sides) == 3:
        reopen(near, seen.gates)
    return elements(to_numpy(y), seen, sides)


@jit
def _turn_back(
    rows: Single, shape: Index, turn: Index, columns: NDArray, factor: Array, out: Single
) -> None:
    for kind in range(len(out)):
        row, turned, scale = shape[kind], turn[kind], np.float32(factor[kind])
        for k in range(out.shape[1]):
            out[kind, k] = rows[row, columns[turned, k]] * scale
