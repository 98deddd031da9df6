"""An image of any real type and dimension, read as float64 one block at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .pixel import Array

__all__ = ["Image", "blocks"]

FLOOR = 1e-10
"""What a zero stands for on a coarse mesh, as a part of the largest A. 0 would be singular."""
_BLOCK = 2**20


def blocks(rows: range, row_size: int) -> Iterator[range]:
    """Cut the rows into runs of about a million values."""
    step = max(1, _BLOCK // max(row_size, 1))
    return (range(start, min(start + step, rows.stop)) for start in rows[::step])


class Image:
    """Pixels `[y, x]` or `[z, y, x]` that are not negative. The array is never copied.

    Attributes:
        largest, smallest: Of the values above zero.
        porosity: The part of the pixels that is above zero.
    """

    def __init__(self, values: NDArray, through: Callable[[Array], Array] | None = None) -> None:
        self.values = values
        self._through = through
        self.shape = values.shape
        self.ndim = values.ndim
        self.size = values.size

    def __getitem__(self, key: Any) -> Array:
        part = np.asarray(self.values[key], np.float64)
        return part if self._through is None else self._through(part)

    def parts(self) -> Iterator[NDArray]:
        """Yield the stored array in blocks of rows."""
        runs = blocks(range(self.shape[0]), self.size // self.shape[0])
        return (self.values[rows.start : rows.stop] for rows in runs)

    def survey(self) -> "Image":
        """Find the attributes, in one pass."""
        self.largest = 0.0
        self.smallest = math.inf
        count = 0
        for part in self.parts():
            high = part.max()
            filled = int(np.count_nonzero(part))
            low = part.min() if filled == part.size else np.where(part, part, high).min()
            self.largest = max(self.largest, float(high))
            count = count + filled
            self.smallest = min(self.smallest, float(low) or math.inf)
        self.porosity = count / self.size
        return self

    @property
    def contrast(self) -> float:
        return self.largest / self.smallest if self.porosity == 1 else math.inf

    def mean(self) -> float:
        return sum(float(part.sum(dtype=np.float64)) for part in self.parts()) / self.size

    def mapped(self, function: Callable[[Array], Array]) -> "Image":
        """Return the image of `function(pixel)`."""
        first = self._through
        return Image(self.values, function if first is None else lambda a: function(first(a)))

    def relative(self, floor: float = 0.0) -> "Image":
        """Divide by the largest value, with `floor` for a zero."""
        largest = self.largest
        if floor and self.porosity < 1:
            return self.mapped(lambda a: np.where(a > 0, a / largest, floor))
        image = self.mapped(lambda a: a / largest)
        image.largest = 1.0
        image.smallest = self.smallest / largest
        image.porosity = self.porosity
        return image

    def layered(self, axis: int) -> bool:
        """Tell whether the image is constant along an array axis."""
        first = self.values[:1]
        probe = self.values[
            tuple(slice(None) if k == axis else slice(None, None, 7) for k in range(self.ndim))
        ]
        if (probe != probe.take([0], axis)).any():
            return False
        return all(
            bool((part == (part.take([0], axis) if axis else first)).all()) for part in self.parts()
        )

    def around(self, split: tuple[int, ...], rows: range, reach: int, wrap: bool = False) -> Array:
        """Take some rows of the image with each pixel split, and `reach` more on every side.

        Beyond its ends the image is mirrored, or repeated.
        """
        mode: Any = "wrap" if wrap else "symmetric"
        first, *others = (
            np.pad(np.arange(n * k) // k, reach, mode)
            for n, k in zip(self.shape, split, strict=True)
        )
        part = self.values[first[rows.start : rows.stop + 2 * reach]]
        for axis, index in enumerate(others, 1):
            part = part.take(index, axis) if reach or split[axis] > 1 else part
        return Image(part, self._through)[...]
