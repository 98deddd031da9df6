"""Finds the pixels that have the same surroundings, so that a network runs once for all of them.

Surroundings are compared only by a 64-bit hash, their *key*. Among a million classes, two keys
collide in one of 4e7 images.
"""

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Index, Mask, lines, strides
from ..runtime.compilation import jit, jit_inner

MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=(3, 5), dtype=np.uint64) * 2 + 1
"""`[axis, place]`: odd random factors for the places of a window along each axis, x first."""
_KEYS_PER_LINE = 256
"""A plain list of keys is looked up in lines of this length, as an image is in its own lines."""


class ElementClasses:
    """Numbers keys from 1 in the order in which they first appear. Class 0 is for zero pixels.

    This is a hash table with linear probing, which is at most half full. A slot holds a class, or
    0 if it is empty, and a second array holds each class's key.

    Attributes:
        count: The number of classes so far, with class 0.
    """

    def __init__(self) -> None:
        self.count = 1
        self._keys = np.zeros(2**11, np.uint64)
        self._slots = np.zeros(2**12, np.uint32)

    def classify_windows(self, keys: NDArray, block: NDArray, reach: int, out: Index) -> NDArray:
        """Find the class of the window around each pixel of a block.

        Args:
            keys: The block's `window_keys`.
            block: The pixels, with a margin of `reach` on every side.
            reach: How many pixels a window extends from its centre.
            out: Receives the classes. It has the shape of the block without its margin.

        Returns:
            For each new class, the flat index into `block` of one of its pixels.
        """
        steps = strides(block.shape)
        starts = steps @ lines(out.shape)
        centre = reach * steps.sum()
        is_nonzero = block.ravel()[centre:] != 0
        return self._classify(keys, is_nonzero, starts, out.reshape(len(starts), -1)) + centre

    def classify_keys(self, keys: NDArray) -> tuple[NDArray, Index]:
        """Return the index of one key of each new class, and the class of every key."""
        count = len(keys)
        starts = np.arange(0, count, _KEYS_PER_LINE)
        classes = np.empty((len(starts), _KEYS_PER_LINE), np.uint32)
        keys = np.append(keys, np.full(classes.size - count, keys[-1]))
        firsts = self._classify(keys, np.ones(len(keys), bool), starts, classes)
        return firsts, classes.ravel()[:count]

    def _classify(self, keys: NDArray, is_nonzero: Mask, starts: NDArray, out: Index) -> NDArray:
        """Fill `out[line, i]` with the class of `keys[starts[line] + i]`, and grow as needed."""
        firsts = np.empty(out.size, np.int64)
        old_count = self.count
        line = 0
        while line < len(starts):
            while self.count + out.shape[1] > len(self._keys):
                self._keys = np.pad(self._keys, (0, 3 * len(self._keys)))
                self._slots = np.zeros(2 * len(self._keys), np.uint32)
                _rehash(self._keys[: self.count], self._slots)
            table = (self._keys, self._slots, self.count)
            unused = firsts[self.count - old_count :]
            done, self.count = _look_up(keys, is_nonzero, starts[line:], table, out[line:], unused)
            line += done
        return firsts[: self.count - old_count]


def window_keys(block: NDArray, reach: int) -> NDArray:
    """Hash each window of `2 * reach + 1` pixels a side, one axis after the other.

    The result is flat. A window's key stands at the index of the window's first pixel.
    """
    keys = np.empty(block.size, np.uint64)
    _hash_values(block.ravel().view(f"u{block.itemsize}"), keys)
    for stride, multipliers in zip(strides(block.shape)[::-1], MULTIPLIERS, strict=False):
        _hash_runs(keys, stride, multipliers[: 2 * reach + 1])
    return keys


def column_keys(*tables: NDArray) -> NDArray:
    """Hash the columns of some arrays `[row, column]`, as if the arrays were stacked."""
    keys = np.zeros(tables[0].shape[1], np.uint64)
    for table in tables:
        _absorb_rows(table.view(f"u{table.itemsize}"), keys)
    return keys


def distinct(*tables: NDArray) -> tuple[NDArray, Index]:
    """Return the index of one column of each distinct kind, and each column's kind from 0 on.

    This is `np.unique` along the columns of the stacked arrays, without its sort.
    """
    firsts, classes = ElementClasses().classify_keys(column_keys(*tables))
    return firsts, classes - np.uint32(1)


@jit_inner
def _mix(key: np.uint64) -> np.uint64:
    """Scramble the bits of a key, one to one, by shifts and a multiplication."""
    key = (key ^ (key >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return key ^ (key >> np.uint64(29))


@jit
def _absorb_rows(table: Index, keys: NDArray) -> None:
    """Mix each row of a table into the keys of its columns, in chunks that stay in the cache."""
    for first in range(0, len(keys), 2048):
        target = keys[first : first + 2048]
        for k in range(len(table)):
            source = table[k, first:]
            for i in range(len(target)):
                target[i] = _mix(target[i] + source[i] + np.uint64(1))


@jit
def _hash_values(values: NDArray, out: NDArray) -> None:
    for i in range(len(out)):
        out[i] = _mix(_mix(np.uint64(values[i]) + np.uint64(1)))


@jit
def _hash_runs(keys: NDArray, stride: int, multipliers: NDArray) -> None:
    """Replace each key by the hash of the run of keys that starts at it and has that stride.

    The results for runs that reach past the end of their axis mean nothing.
    """
    complete = keys[: len(keys) - stride * (len(multipliers) - 1)]
    sums = np.empty(2048, np.uint64)
    for first in range(0, len(complete), len(sums)):
        target = complete[first : first + len(sums)]
        sums[:] = 0
        for k, multiplier in enumerate(multipliers):
            source = keys[first + k * stride :]
            for i in range(len(target)):
                sums[i] += multiplier * source[i]
        for i in range(len(target)):
            target[i] = _mix(sums[i])


@jit
def _rehash(class_keys: NDArray, slots: Index) -> None:
    """Enter all classes into empty slots."""
    mask = np.uint64(len(slots) - 1)
    for number in range(1, len(class_keys)):
        slot = class_keys[number] & mask
        while slots[slot]:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = number


@jit
def _look_up(
    keys: NDArray, is_nonzero: Mask, starts: NDArray, table: tuple, out: Index, firsts: NDArray
) -> tuple[int, int]:
    """Classify lines of keys for as long as the table has room for a line of new classes.

    `firsts` receives the index of each new class's first key.

    Returns:
        The number of lines that were done, and the new number of classes.
    """
    class_keys, slots, count = table
    mask = np.uint64(len(slots) - 1)
    old_count = count
    for line, start in enumerate(starts):
        if count + out.shape[1] > len(class_keys):
            return line, count
        # This loop has no branch, so the processor fetches many slots from memory at once.
        for i in range(out.shape[1]):
            out[line, i] = slots[keys[np.uint64(start + i)] & mask]
        for i in range(out.shape[1]):
            at = np.uint64(start + i)
            if not is_nonzero[at]:
                out[line, i] = 0
            elif not out[line, i] or class_keys[out[line, i]] != keys[at]:
                slot = keys[at] & mask
                while slots[slot] and class_keys[slots[slot]] != keys[at]:
                    slot = (slot + np.uint64(1)) & mask
                if not slots[slot]:
                    class_keys[count] = keys[at]
                    slots[slot] = count
                    firsts[count - old_count] = at
                    count += 1
                out[line, i] = slots[slot]
    return len(starts), count
