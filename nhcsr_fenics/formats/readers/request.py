"""What the user asks of a file, and the checks that every reader makes before it allocates.

Error messages call the file "it", because `read.naming` puts the file's name in front of them.
"""

import importlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...media.validation import MAX_VOXELS
from ...runtime import checks, installation
from ...runtime.arrays import Mask
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ...runtime.memory import available_memory
from .file_grid import FileGrid

MAX_PIXELS = 2**28
"""The most pixels in an image or a slice, and the most numbers in an array of a mesh."""
MAX_BYTES = 2**31
"""The largest size of a file that can only be read whole, such as a text or a mesh."""
_MODEL_CELL_BYTES = 160
_MAX_SLICES = 2**22
_MAX_NODATA_VALUES = 8
"""Missing pixels with more distinct values than this are all set to NaN."""
CUT_OFF = "the file is cut off"


@dataclass
class Request:
    """The options of one call, and what the reader learns from the file beside the values.

    A reader gets each option that applies to its format from `option`, so that the others can be
    reported as unused. It must set `grid` before it calls `slices` or `part`, because the
    directions of the axes decide which stored slices are needed.

    Attributes:
        options: The arguments `key`, `index`, `decimal`, `shape`, `dtype` and `stored` of the call.
        volume: Whether all slices are wanted.
        upright: Whether the array will be turned to the physical axes. `index=` then counts along
            the physical z, and not along the first stored axis.
        all_keys: The keys of all components, of which this request reads one.
        grid: Where the pixels of the array that the reader returns lie.
        nodata: The values that mark a missing pixel.
        inactive: The pixels where A is 0 whatever their values, `[z, y, x]` like those values.
        holds_A: Whether the format says that the values are A itself, and so cannot be labels.
    """

    options: dict[str, Any]
    volume: bool
    upright: bool = False
    all_keys: Sequence[str | None] = ()
    grid: FileGrid = field(default_factory=FileGrid)
    nodata: tuple[float, ...] = ()
    inactive: Mask | None = None
    holds_A: bool = False
    _used_options: set[str] = field(default_factory=set)
    _slices_after_turn: slice = field(default_factory=lambda: slice(None))

    def option(self, name: str) -> Any:
        """Return an option, and note that this format has a use for it."""
        self._used_options.add(name)
        return self.options[name]

    def unused_options(self) -> list[str]:
        """Return the names of the options that the user passed and no reader asked for."""
        passed = [name for name, value in self.options.items() if value is not None]
        return [name for name in passed if name not in self._used_options]

    def choose(self, names: Iterable[str], any_case: bool = False) -> str:
        """Return the one of the file's array names that `key=` gives, or else the only one."""
        names = sorted(names)
        if not names:
            raise ValueError("it holds no array")
        key = self.option("key")
        if key is None and len(names) == 1:
            return names[0]
        normalise = str.lower if any_case else str
        for name in names:
            if key is not None and normalise(name) == normalise(str(key).lstrip("/")):
                return name
        raise ValueError(f"it holds the arrays {names}: pass one as key=")

    def shape(self, count: int | None = None) -> tuple[int, ...]:
        """Return `shape=` for a file that states no shape, and check it against `count` values."""
        given = self.option("shape")
        if given is None:
            raise ValueError(
                f"it does not give the layout of {count or 'its'} values: pass shape=(ny, nx) or "
                "(nz, ny, nx)"
            )
        if np.ndim(given) != 1 or any(checks.positive(n, "shape") % 1 for n in given):
            raise ValueError(f"shape= must be whole numbers, (ny, nx) or (nz, ny, nx), not {given}")
        shape = tuple(map(int, given))
        if count is not None:
            check_count(count, math.prod(shape), f"shape={shape} does not fit its {count} values")
        return shape

    def slices(self, shape: tuple[int, ...], dtype: DTypeLike, whole: bool = False) -> range:
        """Check a stored array against the limits, and return which of its slices must be read.

        Args:
            shape: The shape of the stored array, in 2D or 3D.
            dtype: The type of its values.
            whole: Whether the format must be read whole, even if only one slice is wanted.
        """
        check_size(shape, dtype, whole or self.volume)
        stored = turned = (1, *shape)[-3:]
        if self.upright:
            turned = tuple(stored[axis] for axis in self.grid.order)
        given = self.option("shape")
        if given is not None and tuple(given) not in (stored, turned, stored[1:]):
            raise ValueError(f"shape={tuple(given)} does not fit: its array has shape {shape}")
        wanted = self._wanted_slices(turned, is_stack=len(shape) == 3)
        first_axis = self.grid.axes[0]
        if not self.upright or (first_axis.along == 2 and not first_axis.falling):
            return wanted
        # The stored slices are not those along the rising z, so all must be read and turned.
        check_size(shape, dtype)
        self._slices_after_turn = slice(wanted.start, wanted.stop)
        return range(stored[0])

    def _wanted_slices(self, shape: tuple[int, ...], is_stack: bool) -> range:
        count = shape[0]
        index = self.options["index"]
        # A 2D image has a use for `index=` only if that names its one slice.
        if self.volume or not (is_stack or index in (0, -1)):
            return range(count)
        if self.option("index") is None and count == 1:
            return range(1)
        if index is None or not -count <= index < count:
            raise ValueError(
                f"it is a stack of {count} slice(s), shape {shape}: pass index= from 0 to "
                f"{count - 1}, or volume=True"
            )
        return range(index % count, index % count + 1)

    def is_vector(self, shape: tuple[int, ...]) -> bool:
        """Tell whether a stored array is only a list of values, which `shape=` must arrange."""
        is_row_or_column = len(shape) == 2 and 1 in shape and self.options["shape"] is not None
        return len(shape) == 1 or is_row_or_column

    def part(self, array: Any) -> NDArray:
        """Return the needed slices of an array or of a data set on disk, as `[z, y, x]`."""
        if self.is_vector(array.shape):
            shape = self.shape(math.prod(array.shape))
            check_size(shape, array.dtype)
            array = array[...].reshape(shape)
        needed = self.slices(tuple(array.shape), array.dtype)
        if len(array.shape) == 2:
            return array[...][None]
        values = array[needed.start : needed.stop]
        # A view of one slice would keep the whole array in memory.
        return values if len(needed) == array.shape[0] else values.copy()

    def finish(self, values: NDArray) -> NDArray:
        """Turn a reader's slices `[z, y, x]` into the image or volume that the user asked for."""
        if self.upright:
            values = self.grid.turned(values)[self._slices_after_turn]
        if self.volume:
            return values
        return values[0]

    def unpack(self, values: NDArray, scale: float, offset: float, nodata: Any) -> NDArray:
        """Return `scale * values + offset`, unless the user asks for the stored numbers.

        Args:
            values: The stored numbers.
            scale, offset: The file's linear calibration.
            nodata: A list of the stored numbers that mark missing pixels. They are not scaled.
        """
        # A mark must be rounded as the values were, or it would equal none of them.
        with np.errstate(over="ignore"):
            precision = values.dtype if values.dtype.kind == "f" else float
            self.nodata = tuple(np.array(nodata, precision).tolist())
        if (scale, offset) == (1, 0) or self.option("stored"):
            return values
        is_exact = values.itemsize <= 2 and scale == 1 and not offset % 1 and abs(offset) < 2**23
        scaled = values.astype(np.float32 if is_exact else float)
        missing = np.isin(values, self.nodata)
        np.multiply(scaled, scale, out=scaled, where=~missing)
        np.add(scaled, offset, out=scaled, where=~missing)
        return self.mark_missing(scaled, missing)

    def mark_missing(self, values: NDArray, missing: Mask) -> NDArray:
        """Note the values of the `missing` pixels as nodata, and return the values.

        The missing pixels become NaN if another pixel has the value of one of them.
        """
        marks = np.unique(values[missing]).tolist()
        if len(marks) > _MAX_NODATA_VALUES or (np.isin(values, marks) & ~missing).any():
            values = np.where(missing, np.float32(np.nan), values)
            marks = [math.nan]
        self.nodata = (*filter(math.isnan, self.nodata), *marks)
        return values


def check_size(shape: tuple[int, ...], dtype: DTypeLike = np.float64, whole: bool = True) -> None:
    """Refuse an array that is not an image or a volume, or that is past the limits.

    Args:
        shape: The shape that the file states.
        dtype: The type of the values.
        whole: Whether the whole array will be in memory, and not only one slice of it.
    """
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"its array has shape {shape}, but A must be 2D or 3D")
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"it holds {np.dtype(dtype)}, not real numbers")
    check_limit(math.prod(shape[-2:]), MAX_PIXELS, "pixels")
    check_limit(math.prod(shape[:-2]), _MAX_SLICES, "slices")
    if whole:
        # There must be room for the values, one copy of them, and A as float32.
        limit = min(MAX_VOXELS, available_memory() // (2 * np.dtype(dtype).itemsize + 4))
        check_limit(math.prod(shape), limit, "voxels", " with this memory")


def check_model_size(shape: tuple[int, ...]) -> None:
    """Refuse a simulator's grid that is too large. Its geometry and flags are read beside A."""
    limit = available_memory() // _MODEL_CELL_BYTES
    check_limit(math.prod(shape), limit, "cells", " with this memory")
    check_size(shape)


def check_limit(count: int, limit: float, items: str, basis: str = "") -> None:
    """Refuse a file that has, or claims to have, too many of something.

    Args:
        count: How many the file has.
        limit: How many it may have.
        items: What is counted, in the plural.
        basis: Words that say what the limit depends on.
    """
    if count > limit:
        raise ValueError(
            f"it is too large: the limit{basis} is {limit:.0f} {items}, and it has {count}"
        )


def check_bytes(path: Path) -> None:
    """Refuse a file that is too large to be read whole."""
    check_limit(path.stat().st_size, MAX_BYTES, "bytes for this kind of file")


def check_count(count: int, expected: int, message: str) -> None:
    """Refuse a wrong number of values or bytes.

    Args:
        count: How many the file holds.
        expected: How many its shape calls for.
        message: The error's text. If there are too few, it adds that the file may be cut off.
    """
    if count < expected:
        raise ValueError(f"{CUT_OFF}, or {message}")
    if count > expected:
        raise ValueError(message)


def reshaped(values: NDArray, shape: tuple[int, ...], name: str) -> NDArray:
    """Reshape the values of an array, or raise an error that names it.

    Args:
        values: The numbers that were read.
        shape: The shape that the file or the user states.
        name: What the error calls the array.
    """
    message = f"the {values.size} values of {name} do not fit the shape {shape}"
    check_count(values.size, math.prod(shape), message)
    return values.reshape(shape)


def warn_if_row(shape: tuple[int, ...], path: Path) -> None:
    """Warn of a single row or column, which may be an image that was saved as a list."""
    if min(shape) == 1 < max(shape):
        message = f"'{path}' is one row or column of {max(shape)} values"
        warn(AmbiguousInputWarning, f"{message}: pass shape= if it stands for an image")


def named_file(name: str, entry: str, *folders: Path) -> Path:
    """Find a file that another file refers to.

    The name may come from Windows, so it may have backslashes, and letters in the wrong case.

    Args:
        name: The path as the other file gives it.
        entry: What the error calls the place where the name stands.
        folders: The folders from which the path may start, in the order in which to try them.
    """
    paths = [folder / form for folder in folders for form in (name, name.replace("\\", "/"))]
    for path in paths:
        if path.is_file():
            return path
    for path in paths:
        alike = [file for file in path.parent.glob("*") if file.name.lower() == path.name.lower()]
        if len(alike) == 1 and alike[0].is_file():
            return alike[0]
    raise ValueError(
        f"{entry} names '{name}', which is missing: put that file at '{paths[1]}', or mend the name"
    )


def library(name: str, extra: str) -> ModuleType:
    """Import a module that only one format needs, or say which extra installs it."""
    try:
        installation.load_apart(name)
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this kind of file needs the extra nhcsr-fenics[{extra}]: `pip install '.[{extra}]'` "
            f"in a clone ({error})"
        ) from error
