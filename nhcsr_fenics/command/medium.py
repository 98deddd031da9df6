"""From the command's flags to a `Scan`: read, cropped, masked and segmented."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.intake import shared_image
from ..formats.read import Unmapped, naming
from ..media.scan import Scan, pixel_sizes, sample
from ..runtime import checks
from ..runtime.arrays import Array, Mask
from ..runtime.mpi import MPI
from ..runtime.parallel import package_comm

__all__ = ["Medium", "read_medium"]

_LAYOUT = ("index", "decimal", "shape", "dtype", "stored")
_MOST_PHASES = 5
"""Otsu's search takes the number of bins to the power of the number of thresholds."""


class Medium(NamedTuple):
    """The sample that the flags describe. Tuples are in array order.

    Attributes:
        scan: With pixel sizes, and with 0 outside its mask.
        sized_by: "file", "--pixel-size" or "--size", or None for square pixels of no known size.
        size: The lengths along x, y and z, where those were given and not the pixel sizes.
        crop: The part of the file's pixels.
    """

    scan: Scan
    sized_by: str | None
    size: tuple[float, ...] | None
    crop: tuple[slice, ...]
    threshold: list[float] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.values.shape[: len(self.crop)]

    @property
    def widths(self) -> list[Array]:
        """Each pixel's width along each axis."""
        assert self.scan.pixel_size is not None
        return list(map(np.broadcast_to, self.scan.pixel_size[::-1], self.shape))

    def conducts(self) -> NDArray:
        """Return the part of each pixel in which A is not zero."""
        values = self.scan.values
        if self.scan.pixels == "means":
            return shared_image(package_comm(MPI.COMM_WORLD), self.scan).conducting()[...]
        return values.any((-2, -1)) if values.ndim > len(self.shape) else values > 0

    def along(self, axis: int) -> NDArray:
        """Return A, or a tensor's entry along an array axis."""
        if self.scan.pixels == "means":
            return shared_image(package_comm(MPI.COMM_WORLD), self.scan).values
        if self.scan.values.ndim == len(self.shape):
            return self.scan.values
        component = len(self.shape) - 1 - axis
        return self.scan.values[..., component, component]


def read_medium(args: argparse.Namespace) -> Medium:
    """Read the image. Only the sample's pixels need a phase, and count for a threshold."""
    layout = {name: getattr(args, name) for name in _LAYOUT}
    with naming(args.image):
        given = args.pixel_size if args.size is None else 1.0
        file = Unmapped.read(args.image, args.key, layout, args.volume, given)
    shape = file.values.shape
    crop = _crop(args.crop, shape)
    counts = file.values[crop].shape

    size = None
    origin = None
    if args.size is not None:
        sized_by = "--size"
        size = checks.by_axis(args.size, len(shape), "--size")[::-1]
    elif file.pixel_size is None:
        sized_by = None
        size = tuple(n / max(counts) for n in counts[::-1])
    else:
        sized_by = "file" if args.pixel_size is None else "--pixel-size"
    if size is None:
        sizes, origin = _placed(file, crop)
    else:
        sizes = np.divide(size, counts[::-1]).tolist()

    mask = args.mask
    if mask not in (None, "cylinder"):
        mask = _mask_in(Path(mask), args, shape)[crop]
    mask = inside = sample(mask, counts, pixel_sizes(sizes, counts))
    if args.crop:
        inside = np.zeros(shape, bool)
        inside[crop] = True if mask is None else mask

    threshold = args.threshold
    if threshold == "auto":
        threshold = _otsu(file.values if inside is None else file.values[inside], args.phases)
    with naming(args.image):
        A = np.ascontiguousarray(file.mapped(args.phases, threshold, inside, args.pixels)[crop])
        if mask is not None:
            A[~mask] = 0
        scan = Scan(A, pixel_size=sizes, origin=origin, mask=mask, pixels=args.pixels)
    return Medium(scan, sized_by, size, crop, threshold)


def _crop(ranges: list[tuple[int, int | None]] | None, shape: tuple[int, ...]) -> tuple[slice, ...]:
    names = "xyz"[: len(shape)]
    ranges = ranges or [(0, None)] * len(shape)
    if len(ranges) != len(shape):
        raise ValueError(f"--crop needs a range for each of {', '.join(names)}, not {len(ranges)}")
    crop = []
    for (start, stop), count, name in zip(ranges, shape[::-1], names, strict=True):
        stop = count if stop is None else stop
        if not start < stop <= count:
            raise ValueError(
                f"--crop {start}:{stop} is no part of the image's {count} pixels along {name}"
            )
        crop.append(slice(start, stop))
    return tuple(crop[::-1])


def _placed(file: Unmapped, crop: tuple[slice, ...]) -> tuple[list, list[float]]:
    """Return the pixel sizes and the lowest corner of a part of a file, along x, y and z."""
    assert file.pixel_size is not None
    sizes = []
    origin = list(file.origin or [0.0] * len(crop))
    for k, part in enumerate(crop[::-1]):
        widths = np.broadcast_to(file.pixel_size[k], file.values.shape[-1 - k])
        sizes.append(widths[part])
        origin[k] += widths[: part.start].sum()
    return sizes, origin


def _mask_in(path: Path, args: argparse.Namespace, shape: tuple[int, ...]) -> Mask:
    layout = dict.fromkeys(_LAYOUT) | {"index": args.index}
    if not path.exists():
        raise FileNotFoundError(f"--mask must be cylinder or a file, but there is none at '{path}'")
    with naming(path, "the mask"):
        values = Unmapped.read(path, None, layout, args.volume, 1.0).values
    if values.shape != shape:
        theirs, ours = ("x".join(map(str, each[::-1])) for each in (values.shape, shape))
        raise ValueError(f"--mask has {theirs} pixels, but the image has {ours}")
    return values > 0


def _otsu(values: NDArray, phases: Any) -> list[float]:
    """Find the grey values that best divide a histogram into the phases."""
    from skimage.filters import threshold_multiotsu, threshold_otsu

    if phases is None or not 2 <= len(phases) <= _MOST_PHASES:
        raise ValueError(
            f"--threshold auto needs --phases with 2 to {_MOST_PHASES} values of A from dark to "
            "bright, as in --phases 1,0"
        )
    low = float(values.min())
    high = float(values.max())
    if not np.isfinite(high - low):
        raise ValueError("--threshold auto needs finite grey values: leave others out with --mask")
    bins = 4096 if len(phases) == 2 else 256
    if values.dtype.kind != "f":
        # Each bin then holds equally many whole numbers.
        step = np.ceil((high - low + 1) / bins)
        low -= 0.5
        high = low + step * bins
    counts, edges = np.histogram(
        values.view("u1") if values.dtype == bool else values, bins, (low, high)
    )
    filled = np.flatnonzero(counts)
    if len(filled) < len(phases):
        raise ValueError(f"--threshold auto finds too few grey values for {len(phases)} phases")
    histogram = counts, np.arange(bins)
    if len(phases) == 2:
        last = [threshold_otsu(hist=histogram)]
    else:
        last = threshold_multiotsu(hist=histogram, classes=len(phases))
    # Where the histogram has a gap, take its middle.
    above = np.searchsorted(filled, last, "right")
    return ((edges[filled[above - 1] + 1] + edges[filled[above]]) / 2).tolist()
