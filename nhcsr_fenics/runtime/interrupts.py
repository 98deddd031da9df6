"""Ctrl-C, held back until all ranks can stop together and PETSc is not running.

PETSc would swallow a KeyboardInterrupt in one of its callbacks, or make it an error of its own.
"""

import contextlib
import signal
import threading
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType

from .mpi import MPI

__all__ = ["defer_interrupts", "in_petsc", "is_pending"]


@dataclass
class _Watch:
    comm: MPI.Comm | None = None
    pending: bool = False
    solves: int = 0


_watch = _Watch()


@contextlib.contextmanager
def defer_interrupts(comm: MPI.Comm) -> Iterator[None]:
    """Raise KeyboardInterrupt on all ranks at the block's next solve or end. Collective."""
    if _watch.comm is not None:
        yield
        return

    def handle(_: int, frame: FrameType | None) -> None:
        # Numba calls Python to return an array, and makes an error there a SystemError.
        names = (each.f_code.co_name for each, _ in traceback.walk_stack(frame))
        is_safe = not _watch.solves and "_numba_unpickle" not in names
        if _watch.pending or (comm.size == 1 and is_safe):
            raise KeyboardInterrupt
        _watch.pending = True

    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    _watch.comm = comm
    try:
        if is_ours:
            signal.signal(signal.SIGINT, handle)
        yield
        if is_pending():
            raise KeyboardInterrupt
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        was_pending = _watch.pending
        vars(_watch).update(vars(_Watch()))
    if was_pending:  # It came after the ranks last spoke.
        raise KeyboardInterrupt


def is_pending() -> bool:
    """Tell whether any rank has been interrupted. Collective."""
    return _watch.comm is not None and _watch.comm.allreduce(_watch.pending, MPI.LOR)


@contextlib.contextmanager
def in_petsc() -> Iterator[None]:
    """Mark a solve. If it is not within another, raise afterwards what has been held back."""
    _watch.solves += 1
    try:
        yield
    finally:
        _watch.solves = max(_watch.solves - 1, 0)
    if not _watch.solves and is_pending():
        raise KeyboardInterrupt
