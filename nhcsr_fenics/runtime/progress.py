"""One line on the terminal that says what a long call is doing, and for how long it has run."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

_QUIET_SECONDS = 1.0
"""A call that ends sooner shows nothing."""
_REFRESH_SECONDS = 0.25
_WIDTH = 60


@dataclass
class Activity:
    """What the package is doing, and how many steps of that are done."""

    name: str
    steps: int = 0


activities = [Activity("working")]
"""The activities that have begun and not ended, with the innermost last."""
cancellation: BaseException | None = None
"""In a run on one rank, the exception of a signal handler that has asked the run to stop."""
_is_showing = threading.Lock()


@contextlib.contextmanager
def doing(name: str) -> Iterator[None]:
    """Name what a block does."""
    activity = Activity(name)
    try:
        activities.append(activity)
        yield
    finally:
        activities[:] = [other for other in activities if other is not activity]


@contextlib.contextmanager
def shown(is_wanted: bool) -> Iterator[None]:
    """Show the innermost activity while a block runs, if that is wanted and stderr is a terminal.

    A thread writes the line, so that it also moves while Numba compiles or a kernel runs.
    """
    is_terminal = sys.stderr is not None and getattr(sys.stderr, "isatty", bool)()
    if not is_terminal or not is_wanted or not _is_showing.acquire(blocking=False):
        yield
        return
    has_ended = threading.Event()
    writer = threading.Thread(target=_write_until, args=(has_ended,), daemon=True)
    try:
        with contextlib.suppress(RuntimeError):  # No more threads may be started.
            writer.start()
        yield
    finally:
        has_ended.set()
        _is_showing.release()
        if writer.is_alive():
            writer.join()


def _write_until(has_ended: threading.Event) -> None:
    start = time.monotonic()
    if has_ended.wait(_QUIET_SECONDS):
        return
    while not has_ended.is_set():
        activity = activities[-1]
        steps = f", step {activity.steps}" if activity.steps else ""
        line = f"nhcsr: {activity.name}{steps} [{time.monotonic() - start:.0f} s]"
        print(line.ljust(_WIDTH), end="\r", file=sys.stderr, flush=True)
        has_ended.wait(_REFRESH_SECONDS)
    print(" " * _WIDTH, end="\r", file=sys.stderr, flush=True)
