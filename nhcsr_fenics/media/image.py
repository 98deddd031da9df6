"""The conductivity as the solvers see it: an array of any real type, read as float64 in blocks."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime import threads
from ..runtime.arrays import Array
from ..runtime.libraries import constant, is_tensor, library, slabs, to_device, to_numpy

Components = dict[tuple[int, int], Array]
"""A tensor's entries, keyed by pairs of array axes. Each is a number or an array. Others are 0."""

FLOOR = 1e-10
"""The fraction of the largest A that replaces a zero where 0 would make a matrix singular."""
_BLOCK_SIZE = 2**20


def blocks(rows: range, row_size: int) -> Iterator[range]:
    """Cut rows of `row_size` values each into blocks of about a million values, to bound memory."""
    step = max(1, _BLOCK_SIZE // max(row_size, 1))
    return (range(start, min(start + step, rows.stop)) for start in rows[::step])


def _unchanged(values: Array) -> Array:
    return values


class Phases(NamedTuple):
    """The two phases of a grey scan.

    Attributes:
        shares: The fraction of each pixel that the better conductor fills, `[*pixels]`.
        worse: The conductivity of the other phase, divided by that of the better one.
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


class Given(NamedTuple):
    """What the user passed for an image. A gradient by the image has that shape.

    Attributes:
        references: Weak references to the array, and to the `Scan` if it came in one.
        shape: The array's shape.
        largest: The largest value of the image, before it was scaled in any way.
        pixels: For each axis, the array's pixel that each pixel of the image shows. It is None
            unless a `Scan` was laid onto a box.
    """

    references: tuple[weakref.ref, ...]
    shape: tuple[int, ...]
    largest: float = 1.0
    pixels: list[NDArray] | None = None

    @classmethod
    def of(cls, data: Any) -> "Given":
        """Refer to an array, a `Scan` or a nested list. A list allows no weak reference."""
        objects = [data, getattr(data, "values", None)]
        arrays = [x for x in objects if hasattr(x, "__array__")]
        return cls(tuple(map(weakref.ref, arrays)), tuple(np.shape(data)))


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """The conductivity A on pixels `[y, x]` or `[z, y, x]`. No value is negative.

    The array is never copied or converted as a whole, since a volume may fill most of the memory.
    Indexing an image returns that part of it as float64.

    Attributes:
        values: The stored array, of any real type. For a flow through a whole sample it may be a
            torch tensor on a GPU. Only what such a flow needs works on that: see `on_host`.
        transform: Maps stored values to the conductivity. The default leaves them as they are.
        anisotropy: The upper triangle of a tensor that multiplies each pixel's value, or an empty
            dict for a scalar image. The product of the tensor's diagonal is 1.
        pixels: What a value means: "blocks", "samples" or "means", as in a `Scan`.
        phases: The two phases of a grey scan, if `pixels` is "means".
        known_statistics: The statistics, if they follow from another image's without a pass.
        given: What the user passed, if the image is that or a multiple of it.
    """

    values: NDArray
    transform: Callable[[Array], Array] = _unchanged
    anisotropy: Components = dataclasses.field(default_factory=dict)
    pixels: str = "blocks"
    phases: Phases | None = None
    known_statistics: Statistics | None = None
    given: Given | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> Array:
        return self.of(to_numpy(self.values[key]))

    def of(self, stored: Any) -> Any:
        """Return the conductivities that an array or a tensor of stored values stands for."""
        xp = library(stored)
        return self.transform(xp.asarray(stored, dtype=xp.float64))

    @property
    def on_host(self) -> "Image":
        """The same image as a NumPy array. A tensor is copied from its device only once."""
        return self._copy_on_host if is_tensor(self.values) else self

    @functools.cached_property
    def _copy_on_host(self) -> "Image":
        return self.described(values=to_numpy(self.values))

    def parts(self) -> Iterator[NDArray]:
        """Yield the stored array in blocks of rows."""
        if is_tensor(self.values):
            return (self.values[slab] for slab in slabs(self.shape[0], self.size // self.shape[0]))
        runs = blocks(range(self.shape[0]), self.size // self.shape[0])
        return (self.values[rows.start : rows.stop] for rows in runs)

    def described(self, **attributes: Any) -> "Image":
        """Return an image of the same values with another `anisotropy`, `pixels` or `phases`."""
        return dataclasses.replace(self, known_statistics=self.statistics, **attributes)

    @functools.cached_property
    def statistics(self) -> Statistics:
        """The range of the values and the porosity, from one pass over the image."""
        if self.known_statistics is not None:
            return self.known_statistics

        def of_part(part: Any) -> tuple[float, float, int]:
            xp = library(part)
            high = part.max()
            count = int(xp.count_nonzero(part))
            if count < math.prod(part.shape):
                part = xp.where(part > 0, part, high)
            return float(high), float(part.min()) or math.inf, count

        highs, lows, counts = zip(*self._map_parts(of_part), strict=True)
        return Statistics(max(highs), min(lows), sum(counts) / self.size)

    def _map_parts(self, function: Callable[[Any], Any]) -> list:
        """Apply a function to each block of conductivities, in the stored type if possible."""

        def apply(part: NDArray) -> Any:
            return function(part if self.transform is _unchanged else self.of(part))

        if is_tensor(self.values):
            return list(map(apply, self.parts()))
        return threads.map_tasks(apply, self.parts())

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
        """The largest value divided by the smallest, which is infinite if there is a zero."""
        if self.porosity == 1:
            return self.largest / self.smallest
        return math.inf

    @property
    def is_uniform(self) -> bool:
        """Whether all pixels have the same conductivity, which may be a tensor."""
        return self.contrast == 1 and not any(entry.ndim for entry in self.anisotropy.values())

    @property
    def has_tensors(self) -> bool:
        """Whether the anisotropy varies or has off-diagonal entries, so no `stretch` removes it."""
        return any(i != j or entry.ndim for (i, j), entry in self.anisotropy.items())

    @functools.cached_property
    def stretch(self) -> Array:
        """The geometric mean of each diagonal entry of the anisotropy, `[axis]`.

        A constant factor s along an axis has the same effect as dividing its lengths by sqrt(s).
        """
        diagonal = [self.anisotropy.get((i, i), 1.0) for i in range(self.ndim)]
        return np.exp([np.log(entry).mean() for entry in diagonal])

    @functools.cached_property
    def turning(self) -> float:
        """An estimate of the tensors' largest condition number, once `stretch` is divided out."""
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
        """Return the scalar image of the tensor's entry `[axis, other]`, or `[axis, axis]`."""
        if other is None:
            other = axis
        i, j = sorted((axis, other))
        entry = self.anisotropy.get((i, j), np.asarray(float(i == j)))
        if entry.ndim:
            return Image(self[...] * entry)
        if not self.anisotropy and i == j:
            return self
        return self.mapped(lambda a: entry * a)

    def entry(self, component: tuple[int, ...]) -> "Image":
        """Return `along` for a component in the user's order, x first. For (), return the image."""
        if not component:
            return self
        return self.along(*(self.ndim - 1 - k for k in component))

    def entries(self) -> list[tuple["Image", set[tuple[int, int]]]]:
        """List the images of the tensor's distinct entries, each with the indices that have it."""
        if not self.anisotropy:
            return [(self, {(i, i) for i in range(self.ndim)})]
        return [(self.along(*at), {at, at[::-1]}) for at in self.anisotropy]

    def mean(self) -> float:
        """Return the arithmetic mean of the pixels' values."""
        float64 = library(self.values).float64
        return sum(self._map_parts(lambda part: float(part.sum(dtype=float64)))) / self.size

    def equals(self, other: "Image") -> bool:
        """Compare two images. Unless they share an array, both must fit in memory as float64."""
        same_layout = self.shape == other.shape and self.pixels == other.pixels
        if not same_layout or self.anisotropy.keys() != other.anisotropy.keys():
            return False
        alike = all(np.array_equal(x, other.anisotropy[at]) for at, x in self.anisotropy.items())
        if self.values is other.values:
            return alike and self.largest == other.largest
        return alike and np.array_equal(self[...], other[...])

    def mapped(self, function: Callable[[Array], Array]) -> "Image":
        """Return the scalar image of `function(pixel)`, which is evaluated when it is read."""
        first = self.transform
        return Image(self.values, lambda a: function(first(a)))

    def relative(self, floor: float = 0.0) -> "Image":
        """Divide by the largest value, and replace each zero by `floor`."""
        largest = self.largest
        if floor and self.porosity < 1:
            floored = self.mapped(lambda a: np.where(a > 0, a / largest, floor))
            return dataclasses.replace(floored, anisotropy=self.anisotropy)
        return self._scaled(lambda a: a / largest)

    def times(self, factor: float) -> "Image":
        """Multiply by a number above zero."""
        return self._scaled(lambda a: factor * a)

    def _scaled(self, scale: Callable[[Any], Any]) -> "Image":
        """Apply a positive scaling, which keeps all attributes and needs no new statistics pass."""
        statistics = Statistics(scale(self.largest), scale(self.smallest), self.porosity)
        transform = self.mapped(scale).transform
        return dataclasses.replace(self, transform=transform, known_statistics=statistics)

    @property
    def has_part_solids(self) -> bool:
        """Whether pixels can be partly solid, as in a grey scan whose worse phase is zero."""
        return self.phases is not None and not self.phases.worse

    def conducting(self) -> "Image":
        """Return the image of the fraction of each pixel in which A is not zero."""
        if self.phases is not None and self.has_part_solids:
            return Image(self.phases.shares)
        return self.mapped(np.sign)

    def where_conducting(self) -> "Image":
        """Return the image of A's mean over the conducting fraction of each pixel.

        A must not have been multiplied by another field.
        """
        if not self.has_part_solids:
            return self
        better = self.largest / float(self.conducting().values.max())
        return self.mapped(lambda a: better * np.sign(a))

    def layered(self, axis: int) -> bool:
        """Tell whether the image is constant along an array axis."""
        if any(entry.ndim and np.ptp(entry, axis).any() for entry in self.anisotropy.values()):
            return False
        # Every seventh line along the axis is tried first, which rules out most images quickly.
        lines = self.values.swapaxes(axis, -1)[(slice(None, None, 7),) * (self.ndim - 1)]
        if (lines != lines[..., :1]).any():
            return False
        if axis == 0:
            return all((part == self.values[:1]).all() for part in self.parts())
        first = (slice(None),) * axis + (slice(1),)
        return all((part == part[first]).all() for part in self.parts())

    def around(
        self,
        split: tuple[int, ...],
        rows: range,
        reach: int,
        wrap: bool = False,
        dtype: type = np.float64,
    ) -> NDArray:
        """Take some rows of the image with its pixels split into cells, and a halo around them.

        Args:
            split: The number of cells that each pixel becomes along each axis.
            rows: The rows of those cells to take.
            reach: The width of the halo on every side, in cells.
            wrap: Whether the image repeats beyond its ends. Otherwise it is mirrored there.
            dtype: The type of the result.
        """
        part = self.stored_around(split, rows, reach, wrap)
        if self.transform is not _unchanged:
            part = self.of(part)
        return part.astype(dtype, copy=False)

    def stored_around(
        self, split: tuple[int, ...], rows: range, reach: int, wrap: bool, like: Any = None
    ) -> Any:
        """Take the stored values as `around` takes the conductivities.

        Args:
            split, rows, reach, wrap: As for `around`.
            like: A tensor, if the result is to be on its device. Each pixel is sent there once.
        """
        first, *others = self.indices_around(split, rows, reach, wrap)
        if like is None:
            part = self.values[first]
            for axis, index in enumerate(others, 1):
                if reach or split[axis] > 1:
                    part = part.take(index, axis)
            return part
        needed, first = np.unique(first, return_inverse=True)
        part = to_device(like, self.values if len(needed) == self.shape[0] else self.values[needed])
        for axis, index in enumerate([first, *others]):
            part = part.index_select(axis, constant(like, index))
        return part

    def indices_around(
        self, split: tuple[int, ...], rows: range, reach: int, wrap: bool
    ) -> list[NDArray]:
        """List, for each axis, the pixel that each cell of `around` shows for these arguments."""
        mode: Any = "wrap" if wrap else "symmetric"
        by_axis = zip(self.shape, split, strict=True)
        first, *others = (np.pad(np.arange(n * k) // k, reach, mode) for n, k in by_axis)
        return [first[rows.start : rows.stop + 2 * reach], *others]
