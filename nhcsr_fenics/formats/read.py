"""Read the coefficient A from a file of any supported format, as an array or as a `Scan`.

Reading has three steps. A reader in `readers/` returns the stored values and notes where the
pixels lie. For a `Scan`, the values are then turned to the physical axes. Last, `readers.phases`
maps the values to A.
"""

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
from ..runtime.errors import NothingConducts
from ..runtime.memory import available_memory
from . import readers
from .readers.phases import Phases, Threshold, pure_phases, to_coefficient

_Component = tuple[NDArray, readers.Request]
"""The values that one key names, and the request in which the reader noted what it learnt."""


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
    """Read the coefficient A as an array `[y, x]` or `[z, y, x]`, with row 0 at the bottom.

    Pictures, ESRI grids and MODFLOW arrays store the top row first, so their rows are flipped.
    Arrays and text matrices are taken as they are stored. The cells of a mesh and the points of a
    table are placed by their coordinates. A volume is returned as float32 if that loses nothing.

    An array has no pixel sizes and no physical axes. If the file states sizes or axes that would
    change the result, a warning recommends `read_scan`.

    Args:
        path: The file, or a folder of slices.
        phases: The value of A for each grey value, such as `{0: 100.0, 255: 1.0}`. With
            `threshold`, the value of A for each range of grey values from dark to bright, such as
            `(100.0, 1.0)`. A phase may have A = 0. Without `phases`, the file's values are A.
        threshold: The grey value or values that separate the phases. A pixel that equals a
            threshold belongs to the brighter phase.
        key: The name of the array, column or keyword, if the file has several. One name for each
            of x, y and z reads a diagonal tensor.
        index: The slice to take from a stack, along its first axis.
        decimal: The decimal mark, "." or ",", for a text file whose numbers do not reveal it.
        volume: Whether to read all slices of a stack.
        shape: (ny, nx) or (nz, ny, nx), for a file that does not state it. x runs fastest.
        dtype: The type of a raw file's values, as NumPy names it.
        stored: True for a picture's stored numbers, and False for those that a viewer shows. They
            differ for a min-is-white TIFF, a grey palette, and a file with a scale or an offset.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message says what to pass.
        ImportError: If the format needs an extra that is not installed. The message names it.
    """
    options = {"index": index, "decimal": decimal, "shape": shape, "dtype": dtype, "stored": stored}
    with naming(Path(path)):
        components = _read_components(Path(path), key, options, volume, upright=False)
        values, request = components[0]
        request.grid.check_fits_array(values.shape, str(path))
        A = Unmapped(components, None, None).mapped(phases, threshold, None, "blocks")
        return Scan(A).values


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
    """Read the coefficient A with the sizes and the position of its pixels, in the file's units.

    The array is flipped and transposed so that x, y and z are the file's physical axes, and each
    coordinate rises with its index. So the top layer of a reservoir comes last, and MATLAB's pages
    lie along z. Oblique axes are kept in their stored order, with a warning. The pixel sizes and
    the origin are None if the file does not state them.

    Args:
        path: The file, or a folder of slices.
        pixel_size: Replaces the file's pixel sizes; see `Scan`.
        mask: The pixels of the turned array that belong to the sample; see `Scan`. The other
            pixels need no phase, and may be marked as nodata.
        pixels: What the values mean; see `Scan`. For "means", `phases` names the grey values of
            the two pure phases, which the scan keeps. Grey values between those are mapped
            linearly, and the rest are clipped.
        index: The slice to take, along z of the turned array.
        phases, threshold, key, decimal, volume, shape, dtype, stored: See `read_coefficient`.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous. The message says what to pass.
        ImportError: If the format needs an extra that is not installed. The message names it.
    """
    options = {"index": index, "decimal": decimal, "shape": shape, "dtype": dtype, "stored": stored}
    meaning(pixels)
    with naming(Path(path)):
        file = Unmapped.read(Path(path), key, options, volume, pixel_size)
        inside = sample(mask, file.values.shape, file.pixel_size)
        A = file.mapped(phases, threshold, inside, pixels)
        return Scan(
            A,
            pixel_size=file.pixel_size,
            origin=file.origin,
            mask=mask,
            pixels=pixels,
            phases=pure_phases(phases, pixels),
        )


class Unmapped(NamedTuple):
    """A file's values, such as grey values or labels, before they are mapped to A.

    Attributes:
        components: One array for a scalar, or the diagonal of a tensor in the order x, y, z.
        pixel_size: The sizes along x, y and z as in `Scan`, or None if they are not known.
        origin: The lowest corner in the same order, or None if it is not known.
    """

    components: list[_Component]
    pixel_size: Sizes | None
    origin: tuple[float, ...] | None

    @classmethod
    def read(
        cls, path: Path, key: Any, options: dict[str, Any], volume: bool, pixel_size: Any
    ) -> "Unmapped":
        """Read a file, and turn its values to the physical axes.

        Args:
            path, key, volume, pixel_size: See `read_scan`.
            options: The arguments `index`, `decimal`, `shape`, `dtype` and `stored` of `read_scan`.
        """
        components = _read_components(path, key, options, volume, upright=True)
        values, request = components[0]
        grid = request.grid
        if grid.oblique:
            warn(
                AmbiguousInputWarning,
                f"'{path}' has oblique axes. They are kept in stored order, so x, y and z are the "
                "array's own, and the file's origin is dropped",
            )
        if pixel_size is None:
            pixel_size = grid.pixel_size(values.ndim, str(path))
        sizes = pixel_sizes(pixel_size, values.shape)
        if len(components) == 3 and not grid.customary:
            # The keys name the components along the stored axes, so they turn with those axes.
            components = [components[2 - axis] for axis in grid.order[::-1]]
        return cls(components, sizes, None if sizes is None else grid.origin(values.ndim))

    @property
    def values(self) -> NDArray:
        """The values of the first component, `[y, x]` or `[z, y, x]`."""
        return self.components[0][0]

    def mapped(
        self, phases: Phases | None, threshold: Threshold | None, inside: Mask | None, pixels: str
    ) -> NDArray:
        """Map the values to A, which is `[y, x]` or `[z, y, x]`, with two more axes for a tensor.

        Args:
            phases, threshold, pixels: See `read_scan`.
            inside: The pixels of the sample, or None for all pixels. Only these need a phase.
        """
        diagonal = [
            to_coefficient(values, phases, threshold, pixels == "means", request, inside)
            for values, request in self.components
        ]
        return _scalar_or_tensor(diagonal)


@contextlib.contextmanager
def naming(path: Path, what: str = "A") -> Iterator[None]:
    """Turn any failure to read `what` from a file into a ValueError that names the file."""
    if not path.exists():
        raise FileNotFoundError(f"no file at '{path}'")
    try:
        yield
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        reason = str(error)
        if isinstance(error, NothingConducts):
            raise NothingConducts(f"cannot read {what} from '{path}': {reason}") from error
        if type(error) not in (ValueError, TypeError, PermissionError):
            reason = f"it is cut off or damaged ({type(error).__name__}: {error})"
        raise ValueError(f"cannot read {what} from '{path}': {reason}") from error


def _read_components(
    path: Path, key: Any, options: dict[str, Any], volume: bool, upright: bool
) -> list[_Component]:
    """Read the array of each key, and warn of options that the file's format has no use for."""
    if volume and options["index"] is not None:
        raise ValueError("pass volume=True for all slices or index= for one, not both")
    keys = [key]
    if isinstance(key, tuple | list):
        keys = list(key)
        if len(keys) != 3 and (volume or len(keys) != 2):
            raise ValueError(f"key= must be one name, or one for each axis of a tensor, not {key}")
    components = []
    for name in keys:
        request = readers.Request(options | {"key": name}, bool(volume), upright, keys)
        components.append((request.finish(readers.read(path, request)), request))
    if len(shapes := {values.shape for values, _ in components}) > 1:
        raise ValueError(f"the arrays {key} of a tensor differ in shape: {sorted(shapes)}")
    unused = [f"{name}=" for name in request.unused_options()]
    if len(keys) > 1 and "key=" in unused:
        raise ValueError(f"it has no named arrays, so key={key} cannot make a tensor")
    if unused:
        warn(IgnoredInputWarning, f"'{path}' has no use for {' and '.join(unused)}")
    return components


def _scalar_or_tensor(diagonal: list[NDArray]) -> NDArray:
    """Return the only array, or the tensor with this diagonal. In 2D the result is float64."""
    shape = diagonal[0].shape
    dim = len(shape)
    dtype = np.float64 if dim == 2 else np.result_type(*diagonal)
    if len(diagonal) == 1:
        return np.asarray(diagonal[0], dtype)
    if dim * dim * diagonal[0].size * np.dtype(dtype).itemsize > available_memory() / 2:
        raise ValueError(f"a tensor on {shape} pixels is too large for this memory")
    tensor = np.zeros((*shape, dim, dim), dtype)
    for axis in range(dim):
        tensor[..., axis, axis] = diagonal[axis]
    return tensor
