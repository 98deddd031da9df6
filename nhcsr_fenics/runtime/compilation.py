"""Compilation of the few loops that NumPy cannot do in one pass over memory."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

__all__ = ["jit", "jit_sum"]

_MANY = 6
"""So many kernels to compile mean a wait that needs explaining."""


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    # No reassociation: stencils are written in differences, which must stay differences.
    return _compile(function, {"contract"})


def jit_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a sum that may be taken in any order, which lets it be vectorised."""
    return _compile(function, {"contract", "reassoc"})


class _KernelCache(FunctionCache):
    """A damaged, full or read-only cache costs time, and must not stop a run or a rank."""

    misses = 0

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba would first load all that compiling needs, which is a tenth of a short script.
            rtsys.initialize(context)
            found = self._load_overload(signature, context)
        except Exception:
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            _KernelCache.misses += 1
            mpi = sys.modules.get("mpi4py.MPI")
            if _KernelCache.misses == _MANY and not (mpi and mpi.COMM_WORLD.rank):
                print(
                    "nhcsr-fenics: compiling its kernels, which takes some seconds on first use",
                    file=sys.stderr,
                    flush=True,
                )
        return found

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def _compile(function: Callable[..., Any], liberties: set[str]) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "fastmath": liberties,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "nogil": True,
    }
    compiled: Any = numba.njit(function, **options)
    with contextlib.suppress(RuntimeError, OSError):  # No folder to cache in is writable.
        compiled._cache = _KernelCache(function)
    return compiled
