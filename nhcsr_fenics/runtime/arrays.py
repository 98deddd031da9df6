"""The array types of the package, and helpers for indexing arrays in C order."""

import math

import numpy as np
from numpy.typing import NDArray

__all__ = ["Array", "Index", "Mask", "Single", "along", "lines", "strides", "unit"]

Array = NDArray[np.float64]
Single = NDArray[np.float32]
Index = NDArray[np.uint32]
Mask = NDArray[np.bool_]


def along(values: NDArray, axis: int, dim: int) -> NDArray:
    """Shape a row of values to broadcast along one axis of an array."""
    return values.reshape(-1, *[1] * (dim - 1 - axis))


def strides(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Return the steps along each axis of a flat array in C order."""
    return np.cumprod([1, *shape[:0:-1]])[::-1]


def lines(shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Return `[array axis, line]`: where each line along x of an array starts."""
    return np.indices((*shape[:-1], 1)).reshape(len(shape), -1)


def unit(largest: float) -> float:
    """Find a power of two that brings values up to `largest` into float32's range."""
    return 2.0 ** math.frexp(largest)[1]
