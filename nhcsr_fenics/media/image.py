"""An image of any real type and dimension, read as float64 one block at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Array

__all__ = ["Components", "Image", "Phases", "blocks"]

Components = dict[tuple[int, int], Array]
"""A tensor's entries by their array axes. Each is a number or an array, and a missing one is 0."""

FLOOR = 1e-10
"""What a zero stands for on a coarse mesh, as a part of the largest A. 0 would be singular."""
_BLOCK = 2**20


def blocks(rows: range, row_size: int) -> Iterator[range]:
    """Cut the rows into runs of about a million values."""
    step = max(1, _BLOCK // max(row_size, 1))
    return (range(start, min(start + step, rows.stop)) for start in rows[::step])


class Phases(NamedTuple):
    """The two phases of a grey scan.

    Attributes:
        shares: The part of each pixel that the better one fills.
        worse: The other's A, over that of the better one.
        is_restored: Whether the shares were estimated from a blurred or noisy scan.
    """

    shares: NDArray
    worse: float
    is_restored: bool


class Statistics(NamedTuple):
    """What one pass over an image's values finds.

    Attributes:
        largest: The largest value.
        smallest: The smallest value above zero.
        porosity: The fraction of the pixels whose value is above zero.
    """

    largest: float
    smallest: float
    porosity: float


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """The conductivity A on pixels `[y, x]` or `[z, y, x]`. No value is negative.

    The array is never copied or converted as a whole, since a volume may fill most of the memory.
    Indexing an image returns that part of it as float64.

    Attributes:
        values: The stored array, of any real type.
        transform: Maps stored values to the conductivity, or None if they are the conductivity.
        anisotropy: The upper triangle of a tensor that multiplies each pixel's value, or an empty
            dict for a scalar image. The product of the tensor's diagonal is 1.
        pixels: What a value means: "blocks", "samples" or "means", as in a `Scan`.
        phases: The two phases of a grey scan, if `pixels` is "means".
        known_statistics: The statistics, if they follow from another image's without a pass.
    """

    values: NDArray
    transform: Callable[[Array], Array] | None = None
    anisotropy: Components = dataclasses.field(default_factory=dict)
    pixels: str = "blocks"
    phases: Phases | None = None
    known_statistics: Statistics | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def size(self) -> int:
        return self.values.size

    def __getitem__(self, key: Any) -> Array:
        return self.of(self.values[key])

    def of(self, stored: NDArray) -> Array:
        """Return the conductivities that some stored values stand for."""
        part = np.asarray(stored, np.float64)
        return part if self.transform is None else self.transform(part)

    def parts(self) -> Iterator[NDArray]:
        """Yield the stored array in blocks of rows."""
        runs = blocks(range(self.shape[0]), self.size // self.shape[0])
        return (self.values[rows.start : rows.stop] for rows in runs)

    def described(self, **attributes: Any) -> "Image":
        """Return the same values with another `anisotropy`, `pixels` or `phases`."""
        return dataclasses.replace(self, known_statistics=self.statistics, **attributes)

    @functools.cached_property
    def statistics(self) -> Statistics:
        """The range of the values and the porosity, from one pass over the image."""
        if self.known_statistics is not None:
            return self.known_statistics
        largest = 0.0
        smallest = math.inf
        conducting = 0
        for part in self._conductivity_parts():
            high = part.max()
            count = int(np.count_nonzero(part))
            low = part.min() if count == part.size else np.where(part, part, high).min()
            largest = max(largest, float(high))
            smallest = min(smallest, float(low) or math.inf)
            conducting += count
        return Statistics(largest, smallest, conducting / self.size)

    def _conductivity_parts(self) -> Iterator[NDArray]:
        """Yield the conductivities in blocks of rows, in the stored type where that serves."""
        return self.parts() if self.transform is None else map(self.of, self.parts())

    @property
    def largest(self) -> float:
        return self.statistics.largest

    @property
    def smallest(self) -> float:
        return self.statistics.smallest

    @property
    def porosity(self) -> float:
        return self.statistics.porosity

    def fingerprint_parts(self) -> list[NDArray]:
        """List the arrays whose bytes tell this image from any other of its shape."""
        meaning = np.frombuffer(self.pixels.encode(), np.uint8)
        return [meaning, *self.parts(), *self.anisotropy.values()]

    @property
    def contrast(self) -> float:
        return self.largest / self.smallest if self.porosity == 1 else math.inf

    @property
    def is_uniform(self) -> bool:
        return self.contrast == 1 and not any(entry.ndim for entry in self.anisotropy.values())

    @property
    def has_tensors(self) -> bool:
        """Whether it is more than a scalar image whose axes are stretched."""
        return any(i != j or entry.ndim for (i, j), entry in self.anisotropy.items())

    @functools.cached_property
    def stretch(self) -> Array:
        """The anisotropy's typical diagonal, which acts as the inverse squares of lengths do."""
        diagonal = [self.anisotropy.get((i, i), 1.0) for i in range(self.ndim)]
        return np.exp([np.log(entry).mean() for entry in diagonal])

    @functools.cached_property
    def turning(self) -> float:
        """About the largest ratio of a tensor's eigenvalues, once the stretch is taken out."""
        if not self.has_tensors:
            return 1.0
        diagonal = [self.anisotropy[i, i] / self.stretch[i] for i in range(self.ndim)]
        ratio = functools.reduce(np.maximum, diagonal) / functools.reduce(np.minimum, diagonal)
        for (i, j), entry in self.anisotropy.items():
            if i != j:
                skew = np.abs(entry) / np.sqrt(self.anisotropy[i, i] * self.anisotropy[j, j])
                ratio = ratio * (1 + skew) / np.maximum(1 - skew, 1e-12)
        return float(np.max(ratio))

    def along(self, axis: int, other: int | None = None) -> "Image":
        """Return the image of one entry of the tensor: on its diagonal, or with another axis."""
        i, j = sorted((axis, axis if other is None else other))
        entry = self.anisotropy.get((i, j), np.asarray(float(i == j)))
        if entry.ndim:
            return Image(self[...] * entry)
        return self if not self.anisotropy and i == j else self.mapped(lambda a: entry * a)

    def entry(self, component: tuple[int, ...]) -> "Image":
        """Do as `along` for a component in the user's order, x first. With none, stay as it is."""
        return self.along(*(self.ndim - 1 - k for k in component)) if component else self

    def entries(self) -> list[tuple["Image", set[tuple[int, int]]]]:
        """List the images of the tensor's distinct entries, each with its places in it."""
        if not self.anisotropy:
            return [(self, {(i, i) for i in range(self.ndim)})]
        return [(self.along(*at), {at, at[::-1]}) for at in self.anisotropy]

    def mean(self) -> float:
        parts = self._conductivity_parts()
        return sum(float(part.sum(dtype=np.float64)) for part in parts) / self.size

    def equals(self, other: "Image") -> bool:
        """Compare the pixels of two images that have no more than fits in memory twice."""
        if (self.shape, self.pixels) != (other.shape, other.pixels):
            return False
        if self.anisotropy.keys() != other.anisotropy.keys():
            return False
        alike = all(np.array_equal(x, other.anisotropy[at]) for at, x in self.anisotropy.items())
        if self.values is other.values:
            return alike and self.largest == other.largest
        return alike and np.array_equal(self[...], other[...])

    def mapped(self, function: Callable[[Array], Array]) -> "Image":
        """Return the scalar image of `function(pixel)`."""
        first = self.transform
        return Image(self.values, function if first is None else lambda a: function(first(a)))

    def relative(self, floor: float = 0.0) -> "Image":
        """Divide by the largest value, with `floor` for a zero."""
        largest = self.largest
        if floor and self.porosity < 1:
            floored = self.mapped(lambda a: np.where(a > 0, a / largest, floor))
            return dataclasses.replace(floored, anisotropy=self.anisotropy)
        return self._scaled(lambda a: a / largest)

    def times(self, factor: float) -> "Image":
        """Multiply by a number above zero."""
        return self._scaled(lambda a: factor * a)

    def _scaled(self, scale: Callable[[Any], Any]) -> "Image":
        statistics = Statistics(scale(self.largest), scale(self.smallest), self.porosity)
        transform = self.mapped(scale).transform
        return dataclasses.replace(self, transform=transform, known_statistics=statistics)

    @property
    def has_part_solids(self) -> bool:
        """Whether some pixels are solid in part, as a grey scan's are beside a zero phase."""
        return self.phases is not None and not self.phases.worse

    def conducting(self) -> "Image":
        """Return the part of each pixel in which A is not zero."""
        if self.phases is not None and self.has_part_solids:
            return Image(self.phases.shares)
        return self.mapped(np.sign)

    def where_conducting(self) -> "Image":
        """Return A's mean over that part. It must not have been multiplied by another field."""
        if not self.has_part_solids:
            return self
        better = self.largest / float(self.conducting().values.max())
        return self.mapped(lambda a: better * np.sign(a))

    def layered(self, axis: int) -> bool:
        """Tell whether the image is constant along an array axis."""
        if any(entry.ndim and np.ptp(entry, axis).any() for entry in self.anisotropy.values()):
            return False
        first = self.values[:1]
        probe = self.values[
            tuple(slice(None) if k == axis else slice(None, None, 7) for k in range(self.ndim))
        ]
        if (probe != probe.take([0], axis)).any():
            return False
        return all(
            bool((part == (part.take([0], axis) if axis else first)).all()) for part in self.parts()
        )

    def around(
        self,
        split: tuple[int, ...],
        rows: range,
        reach: int,
        wrap: bool = False,
        dtype: type = np.float64,
    ) -> NDArray:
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
        if self.transform is not None:
            part = self.of(part)
        return part.astype(dtype, copy=False)
