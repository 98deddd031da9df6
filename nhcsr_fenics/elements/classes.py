"""Find the pixels that have the same surroundings, so that each element class is encoded once.

A 64-bit hash tells surroundings apart. Among a million classes, two collide once in 4e7 images.
"""

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Index, Mask, lines, strides
from ..runtime.compilation import jit

__all__ = ["ElementClasses", "column_keys", "distinct", "window_keys"]

_FACTORS = np.random.default_rng(0).integers(2**63, size=(3, 5), dtype=np.uint64) * 2 + 1
_LINE = 256


class ElementClasses:
    """The classes seen so far, numbered from 1: their keys, and a hash table of the numbers."""

    def __init__(self) -> None:
        self.count = 1
        self._keys = np.zeros(2**11, np.uint64)
        self._slots = np.zeros(2**12, np.uint32)

    def sort(self, keys: NDArray, block: NDArray, reach: int, out: Index) -> NDArray[np.int64]:
        """Write the class of each pixel of `block` that has `reach` more around it. A zero has 0.

        Args:
            keys: The block's `window_keys`.

        Returns:
            For each new class, a flat index into `block`.
        """
        steps = strides(block.shape)
        starts = steps @ lines(out.shape)
        centre = reach * steps.sum()
        lines_out = out.reshape(len(starts), -1)
        return self._look_up(keys, block.ravel()[centre:] != 0, starts, lines_out) + centre

    def of_keys(self, keys: NDArray) -> tuple[NDArray[np.int64], Index]:
        """Sort some `column_keys`. Return one of each new class, and each one's class."""
        count = len(keys)
        starts = np.arange(0, count, _LINE)
        classes = np.empty((len(starts), _LINE), np.uint32)
        keys = np.append(keys, np.full(classes.size - count, keys[-1]))
        new = self._look_up(keys, np.ones(len(keys), bool), starts, classes)
        return new, classes.ravel()[:count]

    def _look_up(self, keys: NDArray, A: Mask, starts: NDArray, out: Index) -> NDArray[np.int64]:
        new = np.empty(out.size, np.int64)
        before = self.count
        line = 0
        while line < len(starts):
            while self.count + out.shape[1] > len(self._keys):
                self._keys = np.pad(self._keys, (0, 3 * len(self._keys)))
                self._slots = np.zeros(2 * len(self._keys), np.uint32)
                _enter(self._keys[: self.count], self._slots)
            table = (self._keys, self._slots, self.count)
            rest = new[self.count - before :]
            done, self.count = _look_up(keys, A, starts[line:], table, out[line:], rest)
            line += done
        return new[: self.count - before]


def window_keys(block: NDArray, reach: int) -> NDArray:
    """Hash each window of a block into the place of its first pixel."""
    keys = np.empty(block.size, np.uint64)
    _mix_all(block.ravel().view(f"u{block.itemsize}"), keys)
    for step, factors in zip(strides(block.shape)[::-1], _FACTORS, strict=False):
        _sum_windows(keys, step, factors[: 2 * reach + 1])
    return keys


def column_keys(*rows: NDArray) -> NDArray:
    """Hash each column of some arrays."""
    keys = np.zeros(rows[0].shape[1], np.uint64)
    for part in rows:
        _absorb(part.view(f"u{part.itemsize}"), keys)
    return keys


def distinct(*rows: NDArray) -> tuple[NDArray[np.int64], Index]:
    """Sort columns of some arrays. Return one of each class, and each one's class, from 0."""
    first, classes = ElementClasses().of_keys(column_keys(*rows))
    return first, classes - np.uint32(1)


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
def _mix_all(values: NDArray, out: NDArray) -> None:
    for i in range(len(out)):
        out[i] = _mix(_mix(np.uint64(values[i]) + np.uint64(1)))


@jit
def _sum_windows(keys: NDArray, stride: int, factors: NDArray) -> None:
    """Hash each window into its first key. Those that reach past the end mean nothing."""
    whole = keys[: len(keys) - stride * (len(factors) - 1)]
    sums = np.empty(2048, np.uint64)
    for first in range(0, len(whole), len(sums)):
        target = whole[first : first + len(sums)]
        sums[:] = 0
        for k, factor in enumerate(factors):
            source = keys[first + k * stride :]
            for i in range(len(target)):
                sums[i] += factor * source[i]
        for i in range(len(target)):
            target[i] = _mix(sums[i])


@jit
def _enter(keys: NDArray, slots: Index) -> None:
    mask = np.uint64(len(slots) - 1)
    for number in range(1, len(keys)):
        slot = keys[number] & mask
        while slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = number


@jit
def _look_up(
    found: NDArray, A: Mask, starts: NDArray, table: tuple, out: Index, new: NDArray
) -> tuple[int, int]:
    """Sort lines for as long as `keys` has room. Return their number, and that of the classes."""
    keys, slots, count = table
    mask = np.uint64(len(slots) - 1)
    before = count
    for line, start in enumerate(starts):
        if count + out.shape[1] > len(keys):
            return line, count
        # With no branch in it, this loop fetches many slots from memory at once.
        for i in range(out.shape[1]):
            out[line, i] = slots[found[np.uint64(start + i)] & mask]
        for i in range(out.shape[1]):
            at = np.uint64(start + i)
            if not A[at]:
                out[line, i] = 0
            elif not out[line, i] or keys[out[line, i]] != found[at]:
                slot = found[at] & mask
                while slots[slot] and keys[slots[slot]] != found[at]:
                    slot = (slot + np.uint64(1)) & mask
                if not slots[slot]:
                    keys[count] = found[at]
                    slots[slot] = count
                    new[count - before] = at
                    count += 1
                out[line, i] = slots[slot]
    return len(starts), count
