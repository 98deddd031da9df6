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

from ... import checks, compat

__all__ = ["CUT_OFF", "Request", "check_bytes", "library"]

MAX_PIXELS = 2**28
MAX_BYTES = 2**31
"""For files that must be read whole: text and meshes."""
CUT_OFF = "the file is cut off"


@dataclass
class Request:
    """The options of `read_coefficient`. A reader takes those that apply with `option`.

    Attributes:
        nodata: Set by a reader: the value that marks a missing pixel.
    """

    options: dict[str, Any]
    volume: bool
    nodata: float | None = None
    _taken: set[str] = field(default_factory=set)

    def option(self, name: str) -> Any:
        self._taken.add(name)
        return self.options[name]

    def ignored(self) -> list[str]:
        return [
            n for n, value in self.options.items() if value is not None and n not in self._taken
        ]

    def choose(self, names: Iterable[str]) -> str:
        """Return the array that `key=` names, or the only one."""
        names = sorted(names)
        key = self.option("key")
        if key is not None and str(key).lstrip("/") in names:
            return str(key).lstrip("/")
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
        if len(shape) not in (2, 3) or not math.prod(shape):
            raise ValueError(f"its array has shape {shape}, but A must be 2D or 3D")
        if np.dtype(dtype).kind not in "biuf":
            raise ValueError(f"it holds {np.dtype(dtype)}, not real numbers")
        count = shape[0] if len(shape) == 3 else 1
        given = self.option("shape")
        if (
            given is not None
            and tuple(given)[-len(shape) :] != shape
            and (count, tuple(given)) != (1, shape[1:])
        ):
            raise ValueError(f"shape={tuple(given)} does not fit: its array has shape {shape}")
        if math.prod(shape[-2:]) > MAX_PIXELS:
            raise ValueError(
                f"{shape[-1]}x{shape[-2]} pixels are too large: the limit is {MAX_PIXELS} pixels"
            )
        limit = min(checks.MAX_VOXELS, checks.memory() // (2 * np.dtype(dtype).itemsize + 4))
        if (whole or self.volume) and math.prod(shape) > limit:
            raise ValueError(
                f"a volume of shape {shape} is too large: the limit with this memory is "
                f"{limit:.3g} voxels"
            )
        if self.volume:
            return range(count)
        index = (
            self.options["index"]
            if len(shape) == 2 and self.options["index"] not in (0, -1)
            else self.option("index")
        )
        if count == 1 and (index is None or "index" not in self._taken):
            return range(1)
        if index is None or not -count <= index < count:
            raise ValueError(
                f"it is a stack of {count} slice(s), shape {shape}: pass index= from 0 to "
                f"{count - 1}, or volume=True"
            )
        return range(index % count, index % count + 1)

    def part(self, array: Any, whole: bool = False) -> NDArray:
        """Take the slices that are asked for of anything like an array, as `[z, y, x]`."""
        chosen = self.slices(tuple(array.shape), array.dtype, whole)
        return np.array(
            array[chosen.start : chosen.stop] if len(array.shape) == 3 else array[...], ndmin=3
        )


def check_bytes(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"its {size} bytes are too large: the limit for this kind is {MAX_BYTES}")


def library(name: str, extra: str) -> ModuleType:
    """Import a module that only one format needs."""
    try:
        compat.load_apart(name)
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"this kind of file needs the extra nhcsr-fenics[{extra}]: `pip install '.[{extra}]'` "
            f"in a clone ({error})"
        ) from error
