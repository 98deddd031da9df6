"""Compilation of the few loops that NumPy cannot do in one pass over memory."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

from . import progress
from .garbage import without_collection

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}
_ANNOUNCEMENT = "nhcsr-fenics: compiling its kernels, which takes some seconds on first use"
_ANNOUNCED_MISS = 6
"""Once this many kernels were not in the cache, the wait is long enough to need explaining."""


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel with Numba on its first call. It releases the GIL, and checks no indices.

    Its sums are not reordered: stencils are written in differences, which must stay differences.
    """
    return _compile(function, {"contract"})


def jit_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile like `jit`, but let sums be taken in any order, so that they are vectorised."""
    return _compile(function, {"contract", "reassoc"})


class _KernelFile(CompileResultCacheImpl):
    """What is stored of a kernel."""

    def reduce(self, compiled: Any) -> tuple:
        # Loading the environment of a helper such as np.empty imports a part of Numba's compiler.
        # One that holds no Python objects is never used.
        *parts, environments = super().reduce(compiled)
        return *parts, tuple(environment for environment in environments if environment.consts)


class _KernelCache(FunctionCache):
    """Numba's cache on disk, changed so that a damaged, full or read-only one only costs time."""

    _impl_class = _KernelFile
    misses = 0

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own method first loads all that compiling needs, which takes a tenth of a
            # short script's time.
            rtsys.initialize(context)
            kernel = self._load_overload(signature, context)
        except Exception:
            kernel = None
            with contextlib.suppress(OSError):
                self.flush()
        if kernel is None:
            if progress.cancellation is not None:  # A solver's first step compiles many kernels.
                raise progress.cancellation
            _KernelCache.misses += 1
            # Only rank 0 speaks. Importing MPI here would start it.
            mpi = sys.modules.get("mpi4py.MPI")
            if _KernelCache.misses == _ANNOUNCED_MISS and not (mpi and mpi.COMM_WORLD.rank):
                print(_ANNOUNCEMENT, file=sys.stderr, flush=True)
        return kernel

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def _compile(function: Callable[..., Any], fastmath: set[str]) -> Callable[..., Any]:
    compiled: Any = numba.njit(function, fastmath=fastmath, **_OPTIONS)
    with contextlib.suppress(RuntimeError, OSError):  # No folder to cache in is writable.
        compiled._cache = _KernelCache(function)
    compiled.compile = progress.doing("compile")(without_collection()(compiled.compile))
    return compiled
