"""Run a list of tasks on the calling thread and on helpers from a `ThreadPoolExecutor`."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
import queue
from collections.abc import Callable
from typing import Any


def run(function: Callable[..., Any], tasks: list[tuple], helpers: int) -> list:
    """Return each task's result. After an error, the tasks that have not begun are skipped.

    The caller takes tasks too, so it never waits for a helper that is still waking up.

    Args:
        function: Is called once for each task.
        tasks: The arguments of each call.
        helpers: The most threads that may work beside the caller.
    """
    waiting = iter(list(enumerate(tasks)))
    results: list = [None] * len(tasks)
    errors: list[BaseException] = []
    finished: queue.SimpleQueue = queue.SimpleQueue()

    def work() -> None:
        for number, arguments in waiting:
            try:
                if not errors:
                    results[number] = function(*arguments)
            except BaseException as error:
                errors.append(error)
            finished.put(number)

    # While Python shuts down, or if no more threads may be started, the caller works alone.
    with contextlib.suppress(RuntimeError):
        for _ in range(min(helpers, len(tasks) - 1)):
            _executor(os.getpid(), helpers).submit(contextvars.copy_context().run, work)
    work()
    for _ in tasks:
        finished.get()
    if errors:
        raise errors[0]
    return results


@functools.lru_cache(maxsize=1)
def _executor(process_id: int, helpers: int) -> concurrent.futures.Executor:
    """Return the process's pool. A forked child has no threads, so its id gets it a new pool."""
    return concurrent.futures.ThreadPoolExecutor(helpers, thread_name_prefix="nhcsr")
