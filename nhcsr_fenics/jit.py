"""Compilation of the few loops that NumPy cannot do in one pass over memory."""

from collections.abc import Callable
from typing import Any

import numba

__all__ = ["jit"]


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    # No reassociation: stencils are written in differences, which must stay differences.
    options: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder to cache in is writable.
        return numba.njit(function, **options)
