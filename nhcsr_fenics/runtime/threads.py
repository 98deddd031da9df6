"""Share work between the threads of a process. Kernels and NumPy release the GIL while they run.

Numba's own threads are not used: without TBB, they fail either after a fork or beside a user's
threads. A task must not send a message, call PETSc or warn, and no two may write to one place.
"""

import contextlib
import contextvars
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import threadpoolctl
from numpy.typing import NDArray

from . import thread_pool

_MIN_VALUES_A_THREAD = 50_000
"""Handing work to another thread takes as long as one pass over this many values."""

_count = contextvars.ContextVar("threads", default=1)
_is_in_task = contextvars.ContextVar("is in a task", default=False)
_this_thread = threading.local()


def count() -> int:
    """Return the number of threads that the present call may use. Within a task it is 1."""
    return 1 if _is_in_task.get() else _count.get()


def has_several() -> bool:
    """Tell whether the present call as a whole may use several threads."""
    return _count.get() > 1


@contextlib.contextmanager
def using(threads: int) -> Iterator[None]:
    """Let a block use so many threads.

    BLAS is held to one thread: our products are small, and its idle threads would spin.
    """
    token = _count.set(threads)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _count.reset(token)


def map_tasks(function: Callable[..., Any], *arguments: Iterable) -> list:
    """Return `list(map(function, *arguments))`, computed on all threads."""
    tasks = list(zip(*arguments, strict=True))
    helpers = count() - 1
    if not helpers or len(tasks) < 2:
        return [function(*task) for task in tasks]

    def run_task(*task: Any) -> Any:
        # The limit of MKL, and of OpenBLAS with OpenMP, holds only in the thread that has set it.
        if not hasattr(_this_thread, "blas_limit"):
            _this_thread.blas_limit = _blas().limit(limits=1)
        return function(*task)

    token = _is_in_task.set(True)
    try:
        return thread_pool.run(run_task, tasks, helpers)
    finally:
        _is_in_task.reset(token)


def split_rows(rows: range, row_size: float = 1) -> list[range]:
    """Cut rows of `row_size` values into one run for each thread that they can keep busy."""
    parts = max(1, min(count(), len(rows) // 2, int(len(rows) * row_size // _MIN_VALUES_A_THREAD)))
    ends = [rows.start + len(rows) * k // parts for k in range(parts + 1)]
    return [range(*pair) for pair in itertools.pairwise(ends)]


def map_rows(function: Callable[..., Any], *arrays: NDArray) -> list:
    """Cut arrays alike along their first axis, and call a function on each thread's pieces."""
    runs = split_rows(range(len(arrays[0])), math.prod(arrays[0].shape[1:]))
    if len(runs) == 1:
        return [function(*arrays)]
    return map_tasks(lambda run: function(*(array[run.start : run.stop] for array in arrays)), runs)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
