"""Compilation of the few loops that NumPy cannot do in one pass over memory."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

from . import compile_ahead, progress, threads
from .garbage import without_collection
from .lean_compiler import LeanCompiler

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


def jit_inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jit`, for a function that only kernels call. It takes less time to compile."""
    return numba.extending.register_jitable(fastmath={"contract"}, error_model="numpy")(function)


class _KernelFile(CompileResultCacheImpl):
    """What is stored of a kernel."""

    def reduce(self, compiled: Any) -> tuple:
        # Loading the environment of a helper such as np.empty imports a part of Numba's compiler.
        # One that holds no Python objects is never used.
        *parts, environments = super().reduce(compiled)
        return *parts, tuple(environment for environment in environments if environment.consts)

    def rebuild(self, context: Any, stored: tuple) -> Any:
        # Parsing the LLVM code takes half of the time to load a kernel. It is needed only to list
        # the symbols, and to compile another kernel that calls this one.
        (name, kind, (machine_code, llvm_code)), description, *parts = stored
        context.codegen()._engine._defined_symbols.add(description.llvm_cpython_wrapper_name)
        library = name, kind, (machine_code, llvm.parse_assembly("").as_bitcode())
        kernel = super().rebuild(context, (library, description, *parts))
        kernel.library._get_module_for_linking = lambda: llvm.parse_bitcode(llvm_code)
        return kernel


class _KernelCache(FunctionCache):
    """Numba's cache on disk, changed so that a damaged, full or read-only one only costs time."""

    _impl_class = _KernelFile
    misses = 0

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.kernel = f"{function.__module__}.{function.__name__}"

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
        # Two processes that save at the same moment can mix up the versions of a kernel.
        if kernel is not None and kernel.signature.args == signature:
            return kernel
        if progress.cancellation is not None:  # A solver's first step compiles many kernels.
            raise progress.cancellation
        _KernelCache.misses += 1
        mpi = sys.modules.get("mpi4py.MPI")  # Importing MPI here would start it.
        if mpi is None or mpi.COMM_WORLD.rank == 0:
            if _KernelCache.misses == _ANNOUNCED_MISS:
                print(_ANNOUNCEMENT, file=sys.stderr, flush=True)
            if threads.has_several():
                compile_ahead.start(self.kernel)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def _compile(function: Callable[..., Any], fastmath: set[str]) -> Callable[..., Any]:
    compiled: Any = numba.njit(function, fastmath=fastmath, pipeline_class=LeanCompiler, **_OPTIONS)
    with contextlib.suppress(RuntimeError, OSError):  # No folder to cache in is writable.
        compiled._cache = _KernelCache(function)
    compiled.compile = progress.doing("compile")(without_collection()(compiled.compile))
    return compiled
