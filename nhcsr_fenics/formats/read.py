"""From a file of any supported kind to a coefficient: an array, or a `Scan`."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..media.scan import Scan, Sizes, meaning, pixel_sizes, sample
from ..runtime.arrays import Mask
from ..runtime.diagnostics import AmbiguousInputWarning, IgnoredInputWarning, warn
from ..runtime.memory import available_memory
from . import readers
from .readers.phases import Phases, Threshold, mapped

__all__ = ["Unmapped", "naming", "read_coefficient", "read_scan"]

Found = list[tuple[NDArray, readers.Request]]
"""The values that each key names, and what the file says of them."""


def read_coefficient(
    path: str | os.PathLike[str],
    *,
    phases: Phases | None = None,
    threshold: Threshold | None = None,
    key: str | Sequence[str] | None = None,
    index: int | None = None,
    decimal: str | None = None,
    volume: bool = False,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    stored: bool | None = None,
) -> NDArray:
    """Read A, as an array `[y, x]` or `[z, y, x]` with row 0 at the bottom.

    Pictures, ESRI grids and MODFLOW arrays store the top row first and are flipped. Arrays and text
    matrices are taken as stored. Cells of a mesh, and points of a table, are placed by their
    coordinates. A volume comes as float32 where that loses nothing. An array has no pixel sizes and
    no physical axes, so where the file's matter a warning points to `read_scan`.

    Args:
        path: The file, or a folder of slices.
        phases: A for each grey value, as `{0: 100.0, 255: 1.0}`. With `threshold`, A for each
            range from dark to bright, as `(100.0, 1.0)`. With neither, the file's values are A.
            A phase may be 0.
        threshold: One or more grey values. A pixel at a threshold belongs to the brighter range.
        key: The name of the array, column or keyword, where the file has several. One name for
            each of x, y and z reads a diagonal tensor.
        index: The slice of a stack, along its first axis.
        decimal: "." or ",", for a text file that leaves it open.
        volume: Read all slices.
        shape: (ny, nx) or (nz, ny, nx), for a file that has no sizes. x runs fastest.
        dtype: The type of a raw file's values, as NumPy names it.
        stored: Take a picture's stored numbers, or else those that a viewer shows. They differ for
            a min-is-white TIFF, a grey palette, and a file with a scale or an offset.

    Raises:
        ValueError: With what was found and what to pass.
        ImportError: If the format needs an extra, which it names.
    """
    options = {"index": index, "decimal": decimal, "shape": shape, "dtype": dtype, "stored": stored}
    with naming(Path(path)):
        found = _read(Path(path), key, options, volume, upright=False)
        values, request = found[0]
        request.layout.report_dropped(values.shape, str(path))
        return Scan(Unmapped(found, None, None).mapped(phases, threshold, None)).values


def read_scan(
    path: str | os.PathLike[str],
    *,
    pixel_size: Any = None,
    mask: ArrayLike | str | None = None,
    pixels: str = "blocks",
    phases: Phases | None = None,
    threshold: Threshold | None = None,
    key: str | Sequence[str] | None = None,
    index: int | None = None,
    decimal: str | None = None,
    volume: bool = False,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    stored: bool | None = None,
) -> Scan:
    """Read A with the sizes and the place of its pixels, in the file's own units.

    The array is turned so that x, y and z are the file's physical axes, each rising: the top layer
    of a reservoir comes last, and MATLAB's pages are z. Oblique axes are kept in stored order, with
    a warning. What the file does not say is left at None.

    Args:
        path: The file, or a folder of slices.
        pixel_size: Takes the place of the file's sizes; see `Scan`.
        mask: The sample, in the turned array; see `Scan`. Values outside it need no phase, and may
            be nodata.
        pixels: What the values mean; see `Scan`. For "means", `phases` names the grey values of
            the two pure phases. Those between them are mapped linearly, and the rest are clipped.
        index: The slice to take, along z of the turned array.
        phases, threshold, key, decimal, volume, shape, dtype, stored: See `read_coefficient`.

    Raises:
        ValueError: With what was found and what to pass.
        ImportError: If the format needs an extra, which it names.
    """
    options = {"index": index, "decimal": decimal, "shape": shape, "dtype": dtype, "stored": stored}
    meaning(pixels)
    with naming(Path(path)):
        file = Unmapped.read(Path(path), key, options, volume, pixel_size)
        inside = sample(mask, file.values.shape, file.pixel_size)
        A = file.mapped(phases, threshold, inside, pixels)
        return Scan(A, pixel_size=file.pixel_size, origin=file.origin, mask=mask, pixels=pixels)


class Unmapped(NamedTuple):
    """A file's own values along its physical axes, before they are turned into A."""

    found: Found
    pixel_size: Sizes | None
    origin: tuple[float, ...] | None

    @classmethod
    def read(
        cls, path: Path, key: Any, options: dict[str, Any], volume: bool, pixel_size: Any
    ) -> "Unmapped":
        """Read a file. The arguments, and the entries of `options`, are those of `read_scan`."""
        found = _read(path, key, options, volume, upright=True)
        values, request = found[0]
        layout = request.layout
        if layout.oblique:
            warn(
                AmbiguousInputWarning,
                f"'{path}' has oblique axes. They are kept in stored order, so x, y and z are the "
                "array's own, and the file's origin is dropped",
            )
        if pixel_size is None:
            pixel_size = layout.pixel_size(values.ndim, str(path))
        sizes = pixel_sizes(pixel_size, values.shape)
        origin = None if sizes is None else layout.origin(values.ndim)
        if len(found) == 3 and not layout.customary:
            # The keys name the components along the grid's own axes, which turn with it.
            found = [found[2 - k] for k in layout.order[::-1]]
        return cls(found, sizes, origin)

    @property
    def values(self) -> NDArray:
        """The first array, `[y, x]` or `[z, y, x]`."""
        return self.found[0][0]

    def mapped(
        self,
        phases: Phases | None,
        threshold: Threshold | None,
        inside: Mask | None,
        pixels: str = "blocks",
    ) -> NDArray:
        """Turn the values into A. Only those `inside` the sample need a phase."""
        options = phases, threshold, pixels == "means"
        parts = [mapped(values, *options, asked, inside) for values, asked in self.found]
        return _joined(parts)


@contextlib.contextmanager
def naming(path: Path, what: str = "A") -> Iterator[None]:
    """Raise whatever goes wrong with a file as a ValueError that names it."""
    if not path.exists():
        raise FileNotFoundError(f"no file at '{path}'")
    try:
        yield
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        reason = str(error)
        if type(error) not in (ValueError, TypeError, PermissionError):
            reason = f"it is cut off or damaged ({type(error).__name__}: {error})"
        raise ValueError(f"cannot read {what} from '{path}': {reason}") from error


def _read(path: Path, key: Any, options: dict[str, Any], volume: bool, upright: bool) -> Found:
    if volume and options["index"] is not None:
        raise ValueError("pass volume=True for all slices or index= for one, not both")
    keys = [key]
    if isinstance(key, tuple | list):
        keys = list(key)
        if len(keys) != 3 and (volume or len(keys) != 2):
            raise ValueError(f"key= must be one name, or one for each axis of a tensor, not {key}")
    found = []
    for each in keys:
        request = readers.Request(options | {"key": each}, bool(volume), upright)
        found.append((request.finish(readers.read(path, request)), request))
    if len(shapes := {values.shape for values, _ in found}) > 1:
        raise ValueError(f"the arrays {key} of a tensor differ in shape: {sorted(shapes)}")
    ignored = request.ignored()
    if len(keys) > 1 and "key" in ignored:
        raise ValueError(f"it has no named arrays, so key={key} cannot make a tensor")
    if ignored:
        warn(
            IgnoredInputWarning,
            f"'{path}' has no use for {' and '.join(f'{name}=' for name in ignored)}",
        )
    return found


def _joined(parts: list[NDArray]) -> NDArray:
    """Return the only array, or the tensor with these on its diagonal. A 2D one is float64."""
    dim = parts[0].ndim
    dtype = np.float64 if dim == 2 else np.result_type(*parts)
    if len(parts) == 1:
        return np.asarray(parts[0], dtype)
    if dim * dim * parts[0].size * np.dtype(dtype).itemsize > available_memory() / 2:
        raise ValueError(f"a tensor on {parts[0].shape} pixels is too large for this memory")
    tensor = np.zeros((*parts[0].shape, dim, dim), dtype)
    for k in range(dim):
        tensor[..., k, k] = parts[k]
    return tensor
