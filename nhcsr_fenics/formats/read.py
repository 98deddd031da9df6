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
    """Read an image of the conductivity A from a file, as a plain array.

    The file may be a picture, a stack or a folder of slices, an array, a text table, a mesh, an
    Eclipse deck or a MODFLOW model. Pictures, ESRI grids and MODFLOW arrays store their top row
    first, so their rows are flipped. Arrays and text matrices are taken as they are stored. The
    cells of a mesh and the points of a table are placed by their coordinates.

    An array has no pixel sizes and no physical axes. So a graded grid is refused, and you get a
    warning if the file has swapped or reversed axes, or pixel sizes that differ by over 1%. Use
    `read_scan` for such files.

    The call needs no DOLFINx and is not collective. Under MPI, each rank reads the file itself.

    Args:
        path: The file, or a folder of slices. Slices are ordered by the numbers in their names.
        phases: The value of A for each grey value, such as `{0: 100.0, 255: 1.0}`. Every grey value
            in the image needs an entry, and A may be 0. A 1-bit picture has the values 0 and 1, and
            255 also stands for its white. With `threshold`, it is the value of A for each range of
            grey values from dark to bright, such as `(100.0, 1.0)`.

            By default the file's values are A. Whole numbers with a zero among them are probably
            labels, so they are refused unless the file calls them a permeability.
        threshold: The grey value that separates two phases, or a rising list of such values for
            more phases. A pixel that equals a threshold belongs to the brighter phase.
        key: The name of the array, column or keyword to read, if the file has several. One name for
            each of x, y and z, such as `("PERMX", "PERMY", "PERMZ")`, reads a diagonal tensor.
        index: The number of the one slice to read from a stack, along its first axis and counting
            from 0.
        decimal: The decimal mark of a text file, `"."` or `","`. It is needed only if the numbers
            are ambiguous, as `1.234` can be.
        volume: With True, read all slices of a stack as a 3D image. The default is False. A TIFF or
            NetCDF file whose slices are frames in time is refused. ImageJ often labels slices as
            frames or channels, so its stacks get only a warning.
        shape: The numbers of pixels `(ny, nx)` or `(nz, ny, nx)`, for a file that does not state
            them. In the file, x must run fastest.
        dtype: The type of the values in a raw file, as NumPy names it, such as `"uint16"` or
            `">f4"`.
        stored: With True, read the numbers as they are stored, and with False as a viewer shows
            them. The two differ for a TIFF in which 0 is white, for a grey palette, and for a file
            with a scale or an offset. The default, None, reads the shown numbers, with a warning
            for such a TIFF.

    Returns:
        The array `[y, x]` or `[z, y, x]`, with row 0 at the bottom. A tensor has two more axes, in
        the order x, y, z. A 2D image is float64, and a volume is float32 if that loses nothing.

    Raises:
        FileNotFoundError: If there is no file at the path.
        ValueError: If the file is cut off, damaged, ambiguous or too large. The message says what
            to pass.
        ImportError: If the format needs a library that is not installed. The message names it.

    Note:
        A pixel that the file marks as missing (nodata) must get an A from `phases`, or lie outside
        the mask of `read_scan`. Some marks count even if the file does not declare them. These are
        -9999 in ESRI grids, -9966699 in SGeMS, and NetCDF's default fill values. Values outside
        NetCDF's `valid_range` are missing too, and the masked pixels of a TIFF are `np.nan`. Any
        other customary mark, such as -999 or 1e30, gets a warning if it lies far from all other
        values.

        A file is refused before its values are allocated if it exceeds the memory or one of these
        limits:

        - An image or a slice may have 2^28 pixels, a stack 2^22 slices, and a volume 2^33 voxels.
        - A text or mesh file may have 2 GiB. For a deck, that counts all the files which it
          includes. It may include 10,000 files, nested up to 100 deep.
        - An Eclipse or MODFLOW model counts 160 bytes of memory for each cell.
        - Repeats such as `60*0.2` may give 2^28 values, or as many as the array has if its size is
          known. In a deck they may give 100 values for each cell, or 2^22.
    """
    options = {"index": index, "decimal": decimal, "shape": shape, "dtype": dtype, "stored": stored}
    with naming(Path(path)):
        components = _read_components(Path(path), key, options, volume, upright=False)
        values, request = components[0]
        request.grid.check_fits_array(values.shape, str(path))
        A = Unmapped(components).mapped(phases, threshold, None, "blocks")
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
    """Read an image of the conductivity A from a file, with the size and position of its pixels.

    This reads the same files as `read_coefficient`, which describes the shared arguments and the
    limits in full. In addition, the array is flipped and transposed so that x, y and z are the
    file's physical axes, and each coordinate rises with its index. So the top layer of a reservoir
    comes last, and MATLAB's pages lie along z. Oblique axes are kept in their stored order, with a
    warning.

    All lengths are in the unit that the file has along x. If a file gives values at points, each
    point is the centre of a pixel. If a calibrated ImageJ stack states no spacing, its slices are
    one unit thick, and you get a warning unless that makes the voxels cubes.

    The call needs no DOLFINx and is not collective. Under MPI, each rank reads the file itself.

    Args:
        path: The file, or a folder of slices.
        pixel_size: The size of a pixel, as for a `Scan`. It takes the place of the file's sizes,
            while the origin stays the file's. A grid whose cells are not boxes, such as one with
            sloping layers, is refused unless you pass it.
        mask: A boolean array that is true in the sample, or `"cylinder"`, as for a `Scan`. It
            refers to the array after it has been flipped and transposed. Pixels outside the sample
            need no phase, and may be marked as missing.
        pixels: What a value means, as for a `Scan`: `"blocks"`, which is the default, `"samples"`
            for a segmented scan, or `"means"` for a grey scan of two phases.
        phases: The value of A for each grey value, such as `{0: 100.0, 255: 1.0}`. With
            `threshold`, it is the value of A for each range of grey values from dark to bright.
            With `pixels="means"`, it names the grey values of the two pure phases, such as
            `{40: 1.0, 200: 0.0}`. Grey values between those two are then mapped linearly, and the
            others are clipped. By default the file's values are A.
        threshold: The grey value that separates two phases, or a rising list of such values.
        key: The name of the array, column or keyword to read, or one name for each axis of a
            diagonal tensor.
        index: The number of the one slice to read from a stack, counting from 0 at the lowest z.
        decimal: The decimal mark of a text file, `"."` or `","`, if its numbers are ambiguous.
        volume: With True, read all slices of a stack as a 3D image. The default is False.
        shape: The numbers of pixels `(ny, nx)` or `(nz, ny, nx)`, for a file that does not state
            them.
        dtype: The type of the values in a raw file, as NumPy names it.
        stored: With True, read the numbers as they are stored. By default, or with False, read them
            as a viewer shows them.

    Returns:
        A `Scan`. Its `pixel_size` and `origin` are None if the file does not state them. Its `unit`
        is the file's unit of length, such as `"µm"`. That is an empty string if the file names no
        unit, or if you pass `pixel_size`.

    Raises:
        FileNotFoundError: If there is no file at the path.
        ValueError: If the file is cut off, damaged, ambiguous or too large. The message says what
            to pass.
        ImportError: If the format needs a library that is not installed. The message names it.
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
            unit=file.unit,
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
        unit: The unit of the file's own sizes, or an empty string.
    """

    components: list[_Component]
    pixel_size: Sizes | None = None
    origin: tuple[float, ...] | None = None
    unit: str = ""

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
                "axes of the array and not of the world, and the file's origin is dropped",
            )
        unit = ""
        if pixel_size is None:
            pixel_size = grid.pixel_size(values.ndim, str(path))
            unit = grid.unit
        sizes = pixel_sizes(pixel_size, values.shape)
        if len(components) == 3 and not grid.customary:
            # The keys name the components along the stored axes, so they turn with those axes.
            components = [components[2 - axis] for axis in grid.order[::-1]]
        if sizes is None:
            return cls(components)
        return cls(components, sizes, grid.origin(values.ndim), unit)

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
