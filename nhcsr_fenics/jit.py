"""Compilation of the few loops that NumPy cannot do in one pass over memory."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

__all__ = ["jit", "jit_inline", "jit_sum", "registers"]

_MANY = 6
"""So many kernels to compile mean a wait that needs explaining."""


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    # No reassociation: stencils are written in differences, which must stay differences.
    return _compile(function, {"contract"})


def jit_sum(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a sum that may be taken in any order, which lets it be vectorised."""
    return _compile(function, {"contract", "reassoc"})


def jit_inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of other kernels, which is written out in each."""
    return _compile(function, {"contract"}, forceinline=True)


def _registers(_: Any) -> Any:
    """Give a kernel a pointer to eight floats, which stay in registers if its loops unroll."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(numba.float64), size=8)

    return numba.types.CPointer(numba.float64)(), emit


registers: Callable[[], Any] = intrinsic(_registers)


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


def _compile(function: Callable[..., Any], liberties: set[str], **more: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {
        "fastmath": liberties,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "nogil": True,
    }
    compiled: Any = numba.njit(function, **options, **more)
    with contextlib.suppress(RuntimeError, OSError):  # No folder to cache in is writable.
        compiled._cache = _KernelCache(function)
    return compiled
