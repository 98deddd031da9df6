"""Threads that help with a caller's tasks.

Waking a sleeping thread can take longer than a sweep, so each first waits awake for about a
millisecond. `concurrent.futures` loses 0.2 ms a call that way, and this a quarter of it.
"""

import atexit
import collections
import contextlib
import contextvars
import functools
import os
import queue
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from .compilation import jit

__all__ = ["run"]

_LOOKS = 2000
"""How often a thread looks for a change, and gives way to others, before it sleeps."""


def run(function: Callable[..., Any], tasks: list[tuple], helpers: int) -> list:
    """Return each task's result. The caller works too, so waits for none that has not begun."""
    job = _Job(function, tasks)
    _pool().offer(job, min(helpers, len(tasks) - 1))
    return job.finish()


class _Job:
    """Tasks that threads take in turn. An error drops those that are left."""

    def __init__(self, function: Callable[..., Any], tasks: list[tuple]) -> None:
        self._context = contextvars.copy_context()
        self._function = function
        self._waiting = collections.deque(enumerate(tasks))
        self._results: list = [None] * len(tasks)
        self._errors: list[BaseException] = []
        self._helpers: set[int] = set()
        self._ends = _Mailbox()

    def help(self) -> None:
        self._helpers.add(threading.get_ident())
        try:
            self._context.copy().run(self._work)
        except BaseException as error:
            self._errors.append(error)
        self._helpers.remove(threading.get_ident())
        self._ends.put(None)

    def finish(self) -> list:
        try:
            self._work()
        finally:
            while self._helpers:
                self._ends.get()
        if self._errors:
            raise self._errors[0]
        return self._results

    def _work(self) -> None:
        try:
            while task := self._next():
                number, arguments = task
                self._results[number] = self._function(*arguments)
        finally:
            self._waiting.clear()

    def _next(self) -> tuple[int, tuple] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None


class _Mailbox:
    """A queue whose readers wait awake at first, without the GIL."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue = queue.SimpleQueue()
        self._count = np.zeros(1, np.int64)

    def put(self, item: object) -> None:
        self._queue.put(item)
        self._count[0] += 1

    def get(self) -> Any:
        count = self._count[0]
        if self._queue.empty():
            _await_change(self._count, count)
        return self._queue.get()


class _Pool:
    """Its threads start when they are first needed, and end before Python does."""

    def __init__(self) -> None:
        self._jobs = _Mailbox()
        self._threads: list[threading.Thread] = []
        self._is_open = True
        _await_change(np.zeros(1, np.int64), np.int64(1))  # It is compiled before any fork.
        atexit.register(self._close)

    def offer(self, job: _Job, helpers: int) -> None:
        with contextlib.suppress(RuntimeError):  # No more threads may be started.
            while self._is_open and len(self._threads) < helpers:
                thread = threading.Thread(target=self._serve, name="nhcsr", daemon=True)
                thread.start()
                self._threads.append(thread)
        for _ in self._threads[:helpers]:
            self._jobs.put(job)

    def _serve(self) -> None:
        while job := self._jobs.get():
            job.help()
            del job

    def _close(self) -> None:
        self._is_open = False
        threads = [thread for thread in self._threads if thread.is_alive()]
        self._threads.clear()
        for _ in threads:
            self._jobs.put(None)
        for thread in threads:
            thread.join()


@functools.cache
def _pool() -> _Pool:
    return _Pool()


os.register_at_fork(after_in_child=_pool.cache_clear)
_give_way = numba.types.ExternalFunction("sched_yield", numba.int32())


@jit
def _await_change(counter: NDArray, value: int) -> None:
    for _ in range(_LOOKS):
        if counter[0] != value:
            return
        _give_way()
