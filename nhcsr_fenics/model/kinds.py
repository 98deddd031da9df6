"""Find the pixels that have the same surroundings, so that each kind is encoded once.

Surroundings are told apart by a 64-bit hash. Among a million kinds, two collide once in 4e7 images.
"""

import numpy as np
from numpy.typing import NDArray

from ..jit import jit
from ..pixel import Array, Index, lines, strides

__all__ = ["Kinds", "distinct"]

_FACTORS = np.random.default_rng(0).integers(2**63, size=(3, 5), dtype=np.uint64) * np.uint64(
    2
) + np.uint64(1)
_LINE = 256


class Kinds:
    """The kinds that have been seen, numbered from 1."""

    def __init__(self) -> None:
        self.count = 1
        self._keys, self._numbers = np.zeros(2**12, np.uint64), np.zeros(2**12, np.uint32)

    def sort(self, block: Array, reach: int, out: Index) -> NDArray[np.int64]:
        """Write the kind of each pixel of `block` that has `reach` more around it. A zero has 0.

        Returns:
            For each new kind, a flat index into `block`.
        """
        keys = _mixed(block.ravel().view(np.uint64))
        steps = strides(block.shape)
        for step, factors in zip(steps[::-1], _FACTORS, strict=False):
            keys = _window_sums(keys, step, factors[: 2 * reach + 1])
        starts, centre = steps @ lines(out.shape), reach * steps.sum()
        lines_out = out.reshape(len(starts), -1)
        return self._look_up(keys, block.ravel()[centre:], starts, lines_out) + centre

    def of_columns(self, *rows: NDArray) -> tuple[NDArray[np.int64], Index]:
        """Of arrays `[row, column]` of four-byte values: a column a new kind, and all kinds."""
        keys = np.zeros(count := rows[0].shape[1], np.uint64)
        for part in rows:
            _absorb(part.view(np.uint32), keys)
        starts = np.arange(0, count, _LINE)
        kinds = np.empty((len(starts), _LINE), np.uint32)
        keys = np.append(keys, np.full(kinds.size - count, keys[-1]))
        return self._look_up(keys, np.ones(len(keys)), starts, kinds), kinds.ravel()[:count]

    def _look_up(self, keys: NDArray, A: Array, starts: NDArray, out: Index) -> NDArray[np.int64]:
        table = self._keys, self._numbers
        self._keys, self._numbers, new = _look_up(keys, A, starts, *table, self.count, out)
        self.count += len(new)
        return new


def distinct(*rows: NDArray) -> tuple[NDArray[np.int64], Index]:
    """As `Kinds.of_columns` on its own, with kinds from 0."""
    first, kinds = Kinds().of_columns(*rows)
    return first, kinds - np.uint32(1)


@jit
def _absorb(rows: Index, keys: NDArray) -> None:
    for first in range(0, len(keys), 2048):
        target = keys[first : first + 2048]
        for k in range(len(rows)):
            source = rows[k, first:]
            for i in range(len(target)):
                target[i] = _mix(target[i] + source[i] + np.uint64(1))


@jit
def _mix(key: np.uint64) -> np.uint64:
    key = (key ^ (key >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return key ^ (key >> np.uint64(29))


@jit
def _mixed(values: NDArray) -> NDArray:
    out = np.empty_like(values)
    for i, value in enumerate(values):
        out[i] = _mix(_mix(value + np.uint64(1)))
    return out


@jit
def _window_sums(keys: NDArray, stride: int, factors: NDArray) -> NDArray:
    out = np.zeros(len(keys) - stride * (len(factors) - 1), np.uint64)
    for first in range(0, len(out), 2048):
        target = out[first : first + 2048]
        for k, factor in enumerate(factors):
            source = keys[first + k * stride :]
            for i in range(len(target)):
                target[i] += factor * source[i]
        for i in range(len(target)):
            target[i] = _mix(target[i])
    return out


@jit
def _slot(key: np.uint64, keys: NDArray, numbers: Index) -> np.uint64:
    mask = np.uint64(len(keys) - 1)
    slot = key & mask
    while numbers[slot] and keys[slot] != key:
        slot = (slot + np.uint64(1)) & mask
    return slot


@jit
def _look_up(
    found: NDArray, A: Array, starts: NDArray, keys: NDArray, numbers: Index, count: int, out: Index
) -> tuple[NDArray, ...]:
    new, added = np.empty(out.size, np.int64), 0
    for line, start in enumerate(starts):
        while 2 * (count + added + out.shape[1]) > len(keys):
            old_keys, old_numbers = keys, numbers
            keys, numbers = np.zeros(4 * len(keys), np.uint64), np.zeros(4 * len(keys), np.uint32)
            for k in np.flatnonzero(old_numbers):
                slot = _slot(old_keys[k], keys, numbers)
                keys[slot], numbers[slot] = old_keys[k], old_numbers[k]
        added = _look_up_line(found, A, start, keys, numbers, count, out[line], new, added)
    return keys, numbers, new[:added]


@jit
def _look_up_line(
    found: NDArray,
    A: Array,
    start: int,
    keys: NDArray,
    numbers: Index,
    count: int,
    out: Index,
    new: NDArray,
    added: int,
) -> int:
    mask = np.uint64(len(keys) - 1)
    for i in range(len(out)):
        at = np.uint64(start + i)
        if not A[at]:
            out[i] = 0
            continue
        slot = found[at] & mask
        while numbers[slot] and keys[slot] != found[at]:
            slot = (slot + np.uint64(1)) & mask
        if not numbers[slot]:
            keys[slot], numbers[slot], new[added] = found[at], count + added, at
            added += 1
        out[i] = numbers[slot]
    return added
