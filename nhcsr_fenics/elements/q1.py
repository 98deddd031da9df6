"""No network: Q1 on cells so fine that the lift is the reference."""

from collections.abc import Callable

import numpy as np

from ..pixel import Array, conductances
from .base import Decoded, Lift, Strip, Table

__all__ = ["Plain"]


class Plain:
    halo, sees_sides = (0, 0), False

    def encode(self, strip: Strip) -> "_Q1":
        return _Q1(strip)

    def doubt(self, strip: Strip, coarse: tuple[int, ...], unusual: Callable[[], list[str]]) -> str:
        return ""


class _Q1:
    def __init__(self, strip: Strip) -> None:
        first = strip.split[0]
        A = strip.A[strip.rows.start // first : strip.rows.stop // first]
        values = np.union1d(A, [0])
        kind = np.searchsorted(values, A).astype(np.uint32)
        for axis, count in enumerate(strip.split):
            kind = np.repeat(kind, count, axis)
        self.table = Table(kind, np.outer(values, conductances(strip.sides)))

    def decode(self, lifted: Lift, out: Array) -> Decoded:
        out[(slice(1, 1 + len(lifted.nodes)), *[slice(1, -1)] * (out.ndim - 1))] = lifted.nodes
        return Decoded()
