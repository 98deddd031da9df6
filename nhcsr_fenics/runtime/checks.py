"""Checks of the user's plain arguments, and warnings that point at the user's line."""

import contextlib
import functools
import inspect
import math
import numbers
import os
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..media import tensors
from ..media.image import Image
from .arrays import Array

__all__ = [
    "MAX_VOXELS",
    "by_axis",
    "image",
    "memory",
    "positive",
    "real_array",
    "resolution",
    "tolerance",
    "warn",
]

MAX_VOXELS = 2**33


def real_array(values: ArrayLike, name: str) -> Array:
    """Return a finite float64 copy of `values`, in C order."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values: fill them first")
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        found = "complex" if array.dtype.kind == "c" else f"{type(values).__name__} ({array.dtype})"
        raise TypeError(f"{name} must hold real numbers, not {found}")
    array = np.array(array, np.float64, order="C")
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but holds {array[tuple(first)]} at {first}")
    return array


def image(values: ArrayLike, name: str = "A") -> Image:
    """Check a coefficient. A 2D one is copied, and a volume is left where and as it is."""
    volume = isinstance(values, np.ndarray) and values.ndim == 3 and values.dtype.kind in "biuf"
    in_place = volume and not np.ma.is_masked(values)
    array = np.asarray(values) if in_place else real_array(values, name)
    if array.ndim in (4, 5) and array.shape[-2:] == (array.ndim - 2,) * 2 and array.size:
        return _conducting(_tensor_image(array, name), name)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} must be a 2D or 3D array of pixels, or of tensors as [y, x, 2, 2] or "
            f"[z, y, x, 3, 3], but is {array.ndim}D with shape {array.shape}"
        )
    if array.size > MAX_VOXELS:
        raise ValueError(f"{name} of shape {array.shape} is too large: the limit is 2048^3 voxels")
    A = Image(array)
    before = 0
    for part in A.parts() if array.dtype.kind in "if" else ():
        if not 0 <= part.min() <= part.max() < math.inf:
            first = np.argwhere(~((part >= 0) & np.isfinite(part)))[0]
            value = part[tuple(first)]
            first[0] = first[0] + before
            kind = "positive or zero" if np.isfinite(value) else "finite"
            raise ValueError(f"{name} must be {kind}, but holds {value:g} at {first.tolist()}")
        before += len(part)
    return _conducting(A.survey(), name)


def _tensor_image(array: Array, name: str) -> Image:
    by_array_axis = array[..., ::-1, ::-1]
    entries = {(i, j): by_array_axis[..., i, j] for i, j in np.ndindex(array.shape[-2:])}
    if fault := tensors.first_fault(entries):
        cause, pixel = fault
        raise ValueError(
            f"{name} must hold symmetric positive tensors, but the one at {list(pixel)} is "
            f"{cause}: {array[pixel].tolist()}"
        )
    return tensors.image_of(entries)


def _conducting(A: Image, name: str) -> Image:
    if not A.largest:
        raise ValueError(f"{name} must be positive somewhere, but is zero everywhere")
    return A


def positive(value: object, name: str) -> float:
    """Check a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def by_axis(value: object, dim: int, name: str) -> tuple[float, ...]:
    """Take one positive number for each of x, y and z, or one for all, into array order."""
    values = list(value) if isinstance(value, tuple | list | np.ndarray) else [value] * dim
    if len(values) != dim:
        raise ValueError(f"{name} must be one number, or {dim} for {'xyz'[:dim]}, not {value}")
    return tuple(positive(each, name) for each in values)[::-1]


def tolerance(tol: object) -> float | None:
    return None if tol is None else positive(tol, "tol")


def resolution(r: object) -> float:
    """Check the cells a pixel: a whole number, or infinity for the exact solution."""
    if isinstance(r, numbers.Real) and r == math.inf:
        return math.inf
    if (whole := positive(r, "r")) % 1:
        raise ValueError(f"r must be a whole number or math.inf, not {r}")
    return whole


@functools.cache
def memory(root: Path = Path("/")) -> float:
    """Return the bytes that this process may use: the machine's, or its container's or job's."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    groups = [""]
    with contextlib.suppress(OSError):
        groups += [
            line.split(":", 2)[-1] for line in (root / "proc/self/cgroup").read_text().split()
        ]
    for group in map(Path, groups):
        for folder in (group, *group.parents):
            for version, name in ((".", "memory.max"), ("memory", "memory.limit_in_bytes")):
                with contextlib.suppress(OSError, ValueError):
                    limit = root / "sys/fs/cgroup" / version / str(folder).lstrip("/") / name
                    found.append(int(limit.read_text()))
    return min(found)


def warn(message: str) -> None:
    """Issue a UserWarning from the first caller outside this package."""
    package = str(Path(__file__).parents[1]), contextlib.__file__  # The second has our decorators.
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
