"""Checks of the user's plain arguments, and warnings that point at the user's line."""

import inspect
import math
import numbers
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .pixel import Array

__all__ = ["image", "pair", "positive", "real_array", "warn"]


def real_array(values: ArrayLike, name: str) -> Array:
    """A finite float64 copy of `values`, in C order."""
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


def image(values: ArrayLike) -> Array:
    """The coefficient A as a positive array `[y, x]` of our own."""
    A = real_array(values, "A")
    if A.ndim != 2 or not A.size:
        raise ValueError(f"A must be a 2D array of pixels, but is {A.ndim}D with shape {A.shape}")
    if A.min() <= 0:
        first = np.argwhere(A <= 0)[0].tolist()
        raise ValueError(
            f"A must be positive, but holds {A[tuple(first)]:g} at {first}; "
            "give an insulator a small value, such as 1e-6 of the largest"
        )
    return A


def positive(value: object, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def pair(value: object, name: str) -> tuple[float, float]:
    """One positive number for x and one for y, or one for both."""
    values = list(value) if isinstance(value, tuple | list | np.ndarray) else [value, value]
    if len(values) != 2:
        raise ValueError(f"{name} must be one number, or two for x and y, not {value}")
    return positive(values[0], name), positive(values[1], name)


def warn(message: str) -> None:
    """Issue a UserWarning from the first caller outside this package."""
    package, level = str(Path(__file__).parent), 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
