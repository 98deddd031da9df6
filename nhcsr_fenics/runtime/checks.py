"""Checks of the user's numbers and arrays. Each returns the value, or raises a clear error."""

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array
from .libraries import to_numpy


def real_array(values: ArrayLike, name: str) -> Array:
    """Return a finite float64 copy of `values`, in C order."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values: fill them first")
    array = np.asarray(to_numpy(values))
    if array.dtype.kind not in "biuf":
        kind = "complex" if array.dtype.kind == "c" else f"{type(values).__name__} ({array.dtype})"
        raise TypeError(f"{name} must hold real numbers, not {kind}")
    array = np.array(array, np.float64, order="C")
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{name} must be finite, but holds {array[tuple(first)]} at {first}")
    return array


def positive(value: object, name: str) -> float:
    """Return a finite number above zero as a float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def by_axis(value: object, dim: int, name: str) -> tuple[float, ...]:
    """Return one positive number for each axis, in array order.

    Args:
        value: One number for all axes, or a sequence in the user's order x, y, z.
        dim: The number of axes.
        name: The name of the argument, for the message of an error.
    """
    values = list(value) if isinstance(value, tuple | list | np.ndarray) else [value] * dim
    if len(values) != dim:
        raise ValueError(f"{name} must be one number, or {dim} for {'xyz'[:dim]}, not {value}")
    return tuple(positive(number, name) for number in values)[::-1]


def tolerance(tol: object) -> float | None:
    """Check the argument `tol`, which is a positive number or None."""
    if tol is None:
        return None
    return positive(tol, "tol")


def resolution(r: object) -> float:
    """Check `r`, the cells a pixel: a whole number, or infinity for the exact solution."""
    if isinstance(r, numbers.Real) and r == math.inf:
        return math.inf
    if (whole := positive(r, "r")) % 1:
        raise ValueError(f"r must be a whole number or math.inf, not {r}")
    return whole
