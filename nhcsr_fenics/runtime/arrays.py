"""The array types of the package, and helpers for indexing arrays in C order."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Single = NDArray[np.float32]
Index = NDArray[np.uint32]
Mask = NDArray[np.bool_]


def along(values: NDArray, axis: int, dim: int) -> NDArray:
    """Reshape a vector so that it broadcasts along one axis of an array.

    Args:
        values: The vector.
        axis: The axis of the array along which the values vary.
        dim: The number of the array's axes.
    """
    return values.reshape(-1, *[1] * (dim - 1 - axis))


def strides(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Return `[axis]`: how far the flat index of an array in C order moves along each axis."""
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def lines(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Return `[axis, line]`: the index at which each of an array's lines along x starts."""
    return np.indices((*shape[:-1], 1)).reshape(len(shape), -1)


def selected(values: NDArray, mask: Mask | None) -> NDArray:
    """Return the values where a mask is true. With no mask, return the array itself."""
    return values if mask is None else values[mask]


def unit(largest: float) -> float:
    """Return a power of two just above `largest`. Dividing by it scales without any rounding."""
    return 2.0 ** math.frexp(largest)[1]


def quotient(numerator: float, denominator: float, at_zero: float) -> float:
    """Divide two numbers, or return `at_zero` if the denominator is zero."""
    return numerator / denominator if denominator else at_zero


def relative_norm(error_squared: float, size_squared: float) -> float:
    """Return an error's norm over a solution's, from their squares. It lies between 0 and 1."""
    if error_squared <= 0:
        return 0.0
    return math.sqrt(error_squared / max(size_squared, error_squared))
