"""What the user asks of a file, and the checks that every format makes before it allocates."""

import importlib
import math
from collections.abc import Iterable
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
from .layout import Layout

__all__ = [
    "CUT_OFF",
    "Request",
    "check_bytes",
    "check_size",
    "doubt_vector",
    "library",
    "named_file",
]

MAX_PIXELS = 2**28
MAX_BYTES = 2**31
"""For files that must be read whole: text and meshes."""
CUT_OFF = "the file is cut off"


@dataclass
class Request:
    """The options of a call, and what a reader finds beside the values.

    A reader takes the options that apply with `option`. It sets `layout` before it asks for
    `slices`, as a turn decides which of them are needed.

    Attributes:
        upright: The array is to be turned to the physical axes, and `index=` counts along z.
        layout: Where the pixels lie, of the array as the reader returns it.
        nodata: The values that mark a missing pixel.
        inactive: The pixels where A is 0 whatever their values, shaped as those.
        holds_A: The format says that the values are A, and no labels.
    """

    options: dict[str, Any]
    volume: bool
    upright: bool = False
    layout: Layout = field(default_factory=Layout)
    nodata: tuple[float, ...] = ()
    inactive: Mask | None = None
    holds_A: bool = False
    _taken: set[str] = field(default_factory=set)
    _after_turn: range | None = None

    def option(self, name: str) -> Any:
        self._taken.add(name)
        return self.options[name]

    def ignored(self) -> list[str]:
        return [
            n for n, value in self.options.items() if value is not None and n not in self._taken
        ]

    def choose(self, names: Iterable[str], any_case: bool = False) -> str:
        """Return the array that `key=` names, or the only one."""
        names = sorted(names)
        key = self.option("key")
        fold = str.lower if any_case else str
        for name in names:
            if key is not None and fold(name) == fold(str(key).lstrip("/")):
                return name
        if key is None and len(names) == 1:
            return names[0]
        raise ValueError(
            f"it holds the arrays {names}: pass one as key=" if names else "it holds no array"
        )

    def shape(self, count: int | None = None) -> tuple[int, ...]:
        """Return `shape=`, for a file that has no sizes, and `count` values."""
        given = self.option("shape")
        if given is None:
            found = "" if count is None else f" of its {count} values"
            raise ValueError(
                f"it does not give the layout{found}: pass shape=(ny, nx) or (nz, ny, nx)"
            )
        if np.ndim(given) != 1 or any(checks.positive(n, "shape") % 1 for n in given):
            raise ValueError(
                f"shape= must be whole numbers, as (ny, nx) or (nz, ny, nx), not {given}"
            )
        shape = tuple(map(int, given))
        if count is not None and math.prod(shape) != count:
            cause = f"{CUT_OFF}, or " * (count < math.prod(shape))
            raise ValueError(f"{cause}shape={shape} does not fit: it holds {count} values")
        return shape

    def slices(
        self, shape: tuple[int, ...], dtype: DTypeLike = np.float64, whole: bool = False
    ) -> range:
        """Tell which slices of an array to read, once that is known to be within the limits.

        `whole` says that the format must be read whole for any of them.
        """
        check_size(shape, dtype, whole or self.volume)
        stored = (1, *shape)[-3:]
        shown = stored
        if self.upright:
            shown = tuple(stored[k] for k in self.layout.order)
        given = self.option("shape")
        if given is not None and tuple(given) not in (stored, shown, stored[1:]):
            raise ValueError(f"shape={tuple(given)} does not fit: its array has shape {shape}")
        chosen = self._chosen(shown, is_stack=len(shape) == 3)
        first = self.layout.axes[0]
        if not self.upright or (first.along == 2 and not first.falling):
            return chosen
        check_size(shape, dtype)
        self._after_turn = chosen
        return range(stored[0])

    def _chosen(self, shape: tuple[int, ...], is_stack: bool) -> range:
        count = shape[0]
        if self.volume:
            return range(count)
        index = self.options["index"]
        if not is_stack and index not in (0, -1):
            return range(1)
        self.option("index")
        if count == 1 and index is None:
            return range(1)
        if index is None or not -count <= index < count:
            raise ValueError(
                f"it is a stack of {count} slice(s), shape {shape}: pass index= from 0 to "
                f"{count - 1}, or volume=True"
            )
        return range(index % count, index % count + 1)

    def is_vector(self, shape: tuple[int, ...]) -> bool:
        """Tell whether an array is a mere list of values, which `shape=` arranges."""
        is_line = len(shape) == 2 and 1 in shape and self.options["shape"] is not None
        return len(shape) == 1 or is_line

    def part(self, array: Any) -> NDArray:
        """Take the slices that are asked for of anything like an array, as `[z, y, x]`."""
        if self.is_vector(array.shape):
            shape = self.shape(math.prod(array.shape))
            check_size(shape, array.dtype)
            array = np.reshape(array, shape)
        chosen = self.slices(tuple(array.shape), array.dtype)
        if len(array.shape) == 2:
            return np.asarray(array[...])[None]
        taken = np.asarray(array[chosen.start : chosen.stop])
        return taken if len(chosen) == array.shape[0] else taken.copy()

    def finish(self, values: NDArray) -> NDArray:
        """Turn a reader's slices into the image that was asked for."""
        if self.upright:
            values = self.layout.turned(values)
        if self._after_turn is not None:
            values = values[self._after_turn.start : self._after_turn.stop]
        return values if self.volume else values[0]

    def unpack(
        self, values: NDArray, scale: float, offset: float, nodata: Iterable[float] = ()
    ) -> NDArray:
        """Return `scale * values + offset`. Pixels with a value in `nodata` keep it."""
        with np.errstate(over="ignore"):
            kind = values.dtype if values.dtype.kind == "f" else float
            self.nodata = tuple(np.array(list(nodata), kind).tolist())
        if (scale, offset) == (1, 0) or self.option("stored"):
            return values
        is_exact = values.itemsize <= 2 and scale == 1 and not offset % 1 and abs(offset) < 2**23
        scaled = values.astype(np.float32 if is_exact else float)
        scaled *= scale
        scaled += offset
        for mark in self.nodata:
            marked = values == mark
            if (scaled[~marked] == mark).any():  # A true value would pass for a missing one.
                scaled[np.isin(values, self.nodata)] = np.nan
                self.nodata = (math.nan,)
                break
            scaled[marked] = mark
        return scaled


def check_size(shape: tuple[int, ...], dtype: DTypeLike = np.float64, whole: bool = True) -> None:
    """Refuse an array that is no image, or of which a slice or the `whole` is past the limits."""
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise ValueError(f"its array has shape {shape}, but A must be 2D or 3D")
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"it holds {np.dtype(dtype)}, not real numbers")
    if math.prod(shape[-2:]) > MAX_PIXELS:
        raise ValueError(
            f"{shape[-1]}x{shape[-2]} pixels are too large: the limit is {MAX_PIXELS} pixels"
        )
    limit = min(MAX_VOXELS, available_memory() // (2 * np.dtype(dtype).itemsize + 4))
    if whole and math.prod(shape) > limit:
        raise ValueError(
            f"a volume of shape {shape} is too large: the limit with this memory is "
            f"{limit:.3g} voxels"
        )


def doubt_vector(shape: tuple[int, ...], path: Path | str) -> None:
    if min(shape) == 1 < max(shape):
        warn(
            AmbiguousInputWarning,
            f"'{path}' is one row or column of {max(shape)} values: pass shape= if it stands for "
            "an image",
        )


def named_file(name: str, by: str, *folders: Path) -> Path:
    """Find the file that an entry of another names, in the first folder that has it."""
    tried = [folder / each for folder in folders for each in (name, name.replace("\\", "/"))]
    for path in tried:
        if path.is_file():
            return path
    # Windows ignores the letter case of names.
    for path in tried:
        others = path.parent.iterdir() if path.parent.is_dir() else ()
        alike = [each for each in others if each.name.lower() == path.name.lower()]
        if len(alike) == 1 and alike[0].is_file():
            return alike[0]
    raise ValueError(
        f"{by} names '{name}', which is missing: put that file at '{tried[1]}', or mend the name"
    )


def check_bytes(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"its {size} bytes are too large: the limit for this kind is {MAX_BYTES}")


def library(name: str, extra: str) -> ModuleType:
    """Import a module that only one format needs."""
    try:
        installation.load_apart(name)
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this kind of file needs the extra nhcsr-fenics[{extra}]: `pip install '.[{extra}]'` "
            f"in a clone ({error})"
        ) from error
