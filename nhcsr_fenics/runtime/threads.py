"""Work shared between a process's threads. Kernels and NumPy release the GIL while they run.

Numba's own threads are not used: without TBB, they fail either after a fork or beside a user's
threads. No task may send a message or call PETSc.
"""

import contextlib
import contextvars
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import threadpoolctl
from numpy.typing import NDArray

from . import thread_pool

__all__ = ["count", "map_rows", "map_tasks", "share_of_cores", "split_rows", "using", "wanted"]

_FEWEST = 50_000
"""A thread gets no fewer values: handing them over takes as long as a pass over so many."""

_count = contextvars.ContextVar("threads", default=1)


def wanted(ranks_on_node: int) -> int:
    """Count the threads that OMP_NUM_THREADS asks for, or else this rank's share of the cores."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal() and int(asked):
        return int(asked)
    total = os.cpu_count() or 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else total
    return share_of_cores(usable, min(total, _quota() or total), ranks_on_node)


def share_of_cores(usable: int, total: int, ranks_on_node: int) -> int:
    """Count a rank's threads. A share that the launcher has bound it to is not divided again."""
    return max(1, min(usable, total // ranks_on_node))


def count() -> int:
    """Count the threads that the present call may use. Within a task it is 1."""
    return _count.get()


@contextlib.contextmanager
def using(threads: int) -> Iterator[None]:
    """Use so many threads. BLAS gets one in each: its products are small, and its own spin."""
    before = _count.set(threads)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _count.reset(before)


def map_tasks(function: Callable[..., Any], *arguments: Iterable) -> list:
    """Do as `map` does, on all threads."""
    tasks = list(zip(*arguments, strict=True))
    helpers = min(count(), len(tasks)) - 1
    if helpers < 1:
        return [function(*task) for task in tasks]
    before = _count.set(1)
    try:
        return thread_pool.run(function, tasks, helpers)
    finally:
        _count.reset(before)


def split_rows(rows: range, row_size: float = 1) -> list[range]:
    """Cut rows of so many values into one run for each thread that they can keep busy."""
    parts = max(1, min(count(), len(rows) // 2, int(len(rows) * row_size // _FEWEST)))
    ends = [rows.start + len(rows) * k // parts for k in range(parts + 1)]
    return [range(*pair) for pair in itertools.pairwise(ends)]


def map_rows(function: Callable[..., Any], *arrays: NDArray) -> list:
    """Call a function on runs of rows, which are the same in all arrays."""
    first = arrays[0]
    found = split_rows(range(len(first)), math.prod(first.shape[1:]))
    return map_tasks(
        lambda run: function(*(array[run.start : run.stop] for array in arrays)), found
    )


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _quota() -> int:
    """Count the cores that a container may keep busy, or 0 if it has no such limit."""
    with contextlib.suppress(OSError, ValueError):
        limit, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(limit) / int(period))
    return 0
