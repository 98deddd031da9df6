"""Turn the command's flags into a `Scan`: read the image, crop it, mask it and segment it."""

import argparse
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ..core.intake import shared_image
from ..formats.read import Unmapped, naming
from ..formats.readers.phases import pure_phases
from ..media.scan import Scan, pixel_sizes, sample
from ..runtime import checks
from ..runtime.arrays import Array, Mask, selected
from ..runtime.mpi import MPI
from ..runtime.parallel import package_comm

_READER_OPTIONS = ("index", "decimal", "shape", "dtype", "stored")
_PEAK_SAMPLES = 2**22
"""The most pixels that go into the histogram of a grey scan."""
_MAX_OTSU_PHASES = 5
"""The cost of Otsu's search is the number of bins to the power of the number of thresholds."""


class Medium(NamedTuple):
    """The sample that the flags describe. Tuples and lists are in array order, `[z, y, x]`.

    Attributes:
        scan: The values of A, which are 0 outside the mask. The scan always has pixel sizes.
        sized_by: Where those sizes came from: "file", "--pixel-size" or "--size". None means that
            no size is known, so that the pixels are square and the longest side has length 1.
        crop: The part of the file's pixels that the scan holds.
        threshold: The grey values that divide the phases, if the image was segmented by them.
        phases: The values of A as in --phases, with any grey values that "auto" has found.
        remapped: Makes the scan again, from other phases and thresholds.
    """

    scan: Scan
    sized_by: str | None
    crop: tuple[slice, ...]
    threshold: list[float] | None
    phases: Any
    remapped: Callable[[Any, list[float] | None], Scan]

    @property
    def dim(self) -> int:
        return len(self.crop)

    @property
    def phase_marks(self) -> str:
        """What a message calls the values that tell the phases apart."""
        if self.threshold is None:
            return "grey values"
        return "threshold"

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of pixels along each axis, without the axes of a tensor's components."""
        return self.scan.shape[: self.dim]

    @property
    def widths(self) -> list[Array]:
        """For each axis, the widths of all pixels along it."""
        assert self.scan.pixel_size is not None
        return list(map(np.broadcast_to, self.scan.pixel_size[::-1], self.shape))

    def volumes(self) -> Iterator[Array]:
        """Yield the pixels' volumes over the largest one's, layer by layer to bound the memory."""
        thicknesses, *in_layer = (widths / widths.max() for widths in self.widths)
        areas = math.prod(np.ix_(*in_layer), start=np.ones(()))
        return (thickness * areas for thickness in thicknesses)

    def conducting_fraction(self) -> NDArray:
        """Return the part of each pixel in which A is not zero, `[y, x]` or `[z, y, x]`."""
        if self.scan.pixels == "means":
            return shared_image(package_comm(MPI.COMM_WORLD), self.scan).conducting()[...]
        if self.scan.ndim == self.dim:
            return self.scan.values > 0
        return self.scan.values.any((-2, -1))

    def along(self, axis: int) -> NDArray:
        """Return A on each pixel. Of a tensor, return the diagonal entry along an array axis."""
        if self.scan.pixels == "means":
            return shared_image(package_comm(MPI.COMM_WORLD), self.scan).values
        if self.scan.ndim == self.dim:
            return self.scan.values
        component = self.dim - 1 - axis
        return self.scan.values[..., component, component]


def read_medium(args: argparse.Namespace) -> Medium:
    """Read the sample that the flags describe.

    Pixels outside the crop or the mask need no phase, and do not count for an automatic threshold.
    """
    reader_options = {name: getattr(args, name) for name in _READER_OPTIONS}
    with naming(args.image):
        # With --size, any pixel size will do that keeps the reader from taking the file's.
        pixel_size = args.pixel_size if args.size is None else 1.0
        file = Unmapped.read(args.image, args.key, reader_options, args.volume, pixel_size)
    crop = _crop_slices(args.crop, file.values.shape)
    shape = file.values[crop].shape

    sizes: Any
    origin = None
    if args.size is not None:
        sized_by = "--size"
        sizes = np.divide(checks.by_axis(args.size, len(shape), "--size"), shape)[::-1].tolist()
    elif file.pixel_size is None:
        sized_by = None
        sizes = [1 / max(shape)] * len(shape)
    else:
        sized_by = "file" if args.pixel_size is None else "--pixel-size"
        filled = np.broadcast_to(True, file.values.shape)
        placed = Scan(filled, pixel_size=file.pixel_size, origin=file.origin)[crop]
        sizes = placed.pixel_size
        origin = placed.origin

    # `mask` covers the crop and `in_sample` the whole file. None stands for all pixels.
    mask = args.mask
    if mask not in (None, "cylinder"):
        mask = _read_mask(args, file.values.shape)[crop]
    mask = sample(mask, shape, pixel_sizes(sizes, shape))
    in_sample = mask
    if args.crop:
        in_sample = np.zeros(file.values.shape, bool)
        in_sample[crop] = True if mask is None else mask

    def mapped(phases: Any, threshold: list[float] | None) -> Scan:
        with naming(args.image):
            A = np.ascontiguousarray(file.mapped(phases, threshold, in_sample, args.pixels)[crop])
            if mask is not None:
                A[~mask] = 0
            meaning = {"pixels": args.pixels, "phases": pure_phases(phases, args.pixels)}
            return Scan(A, pixel_size=sizes, origin=origin, unit=file.unit, mask=mask, **meaning)

    phases = args.phases
    threshold = args.threshold
    if threshold == "auto" and args.pixels == "means":
        phases = _phases_at_peaks(selected(file.values, in_sample), phases)
        threshold = None
    elif threshold == "auto":
        threshold = _otsu_thresholds(selected(file.values, in_sample), phases)
    return Medium(mapped(phases, threshold), sized_by, crop, threshold, phases, mapped)


def _crop_slices(ranges: list[slice] | None, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Check the ranges of --crop, which are along x, y and z, and put them in array order."""
    names = "xyz"[: len(shape)]
    ranges = ranges or [slice(0, None)] * len(shape)
    if len(ranges) == 2 < len(shape):
        ranges = [*ranges, slice(0, None)]
    if len(ranges) != len(shape):
        raise ValueError(f"--crop needs a range for each of {', '.join(names)}, not {len(ranges)}")
    crop = []
    for part, count, name in zip(ranges, shape[::-1], names, strict=True):
        stop = count if part.stop is None else part.stop
        if not part.start < stop <= count:
            raise ValueError(
                f"--crop {part.start}:{stop} does not fit the image's {count} pixels along {name}"
            )
        crop.append(slice(part.start, stop))
    return tuple(crop[::-1])


def _read_mask(args: argparse.Namespace, image_shape: tuple[int, ...]) -> Mask:
    """Read the file that --mask names, which must have the shape of the uncropped image."""
    path = Path(args.mask)
    if not path.exists():
        raise FileNotFoundError(f"--mask must be cylinder or a file, but there is none at '{path}'")
    reader_options = dict.fromkeys(_READER_OPTIONS) | {"index": args.index}
    with naming(path, "the mask"):
        values = Unmapped.read(path, None, reader_options, args.volume, 1.0).values
    if values.shape != image_shape:
        actual, expected = ("x".join(map(str, n[::-1])) for n in (values.shape, image_shape))
        raise ValueError(f"--mask has {actual} pixels, but the image has {expected}")
    return values > 0


def _phases_at_peaks(greys: NDArray, phases: Any) -> dict[float, float]:
    """Give a dark and a bright A to the two most prominent peaks of the grey values' histogram."""
    if not isinstance(phases, list) or len(phases) != 2:
        raise ValueError(
            "--threshold auto with --pixels means needs the dark and the bright phase's A, as in "
            "--phases 1,0"
        )
    if greys.size > _PEAK_SAMPLES:
        greys = greys.flat[np.random.default_rng(0).integers(greys.size, size=_PEAK_SAMPLES)]
    greys = checks.real_array(greys, "the image")
    low, high = np.quantile(greys, [1e-4, 1 - 1e-4])
    width = (high - low) / 50 or 1.0  # The histogram is smoothed over this many grey values.
    counts, edges = np.histogram(greys, 560, (low - 3 * width, high + 3 * width))
    # The noise in the square root of a count is the same for small and for large counts.
    heights = np.sqrt(scipy.ndimage.gaussian_filter1d(counts.astype(float), 10, mode="constant"))
    peaks, measures = scipy.signal.find_peaks(heights, prominence=0.5)
    if len(peaks) < 2:
        raise ValueError(
            "--threshold auto finds no two peaks in the histogram: name the grey values of the "
            "pure phases, as in --phases 40=1,200=0"
        )
    tops = np.sort(edges[peaks[np.argsort(measures["prominences"])[-2:]]])
    # The median near a peak is exact for a phase without noise, whose peak is a single value.
    pure = [float(np.median(greys[np.abs(greys - top) <= 2 * width])) for top in tops]
    return dict(zip(pure, phases, strict=True))


def _otsu_thresholds(greys: NDArray, phases: Any) -> list[float]:
    """Find the thresholds that maximise the variance between the phases' grey values.

    N. Otsu, "A threshold selection method from gray-level histograms", IEEE Transactions on
    Systems, Man, and Cybernetics 9 (1979).
    """
    from skimage.filters import threshold_multiotsu, threshold_otsu

    if phases is None or not 2 <= len(phases) <= _MAX_OTSU_PHASES:
        raise ValueError(
            f"--threshold auto needs --phases with 2 to {_MAX_OTSU_PHASES} values of A from dark "
            "to bright, as in --phases 1,0"
        )
    low = float(greys.min())
    high = float(greys.max())
    if not np.isfinite(high - low):
        raise ValueError("--threshold auto needs finite grey values: leave others out with --mask")
    bins = 4096 if len(phases) == 2 else 256
    if greys.dtype == bool:
        greys = greys.view(np.uint8)
    if greys.dtype.kind != "f":
        # Widen the range so that every bin holds equally many whole numbers.
        bin_width = np.ceil((high - low + 1) / bins)
        low -= 0.5
        high = low + bin_width * bins
    counts, edges = np.histogram(greys, bins, (low, high))
    filled_bins = np.flatnonzero(counts)
    if len(filled_bins) < len(phases):
        raise ValueError(f"--threshold auto finds too few grey values for {len(phases)} phases")
    if len(phases) == 2:
        last_bins = [threshold_otsu(hist=(counts, np.arange(bins)))]
    else:
        last_bins = threshold_multiotsu(hist=(counts, np.arange(bins)), classes=len(phases))
    # Where empty bins lie between two phases, put the threshold in the middle of that gap.
    above = np.searchsorted(filled_bins, last_bins, "right")
    return ((edges[filled_bins[above - 1] + 1] + edges[filled_bins[above]]) / 2).tolist()
