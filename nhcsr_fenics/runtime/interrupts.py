"""Hold back Ctrl-C, and what other signal handlers raise, until it is safe to stop.

An exception that arrives at an arbitrary moment does harm in three ways. The other ranks wait for
ever in their next collective call. A kept solver is left in the middle of a cycle. And PETSc and
Numba, where they have called back into Python, swallow it or turn it into an error of their own.
"""

import contextlib
import functools
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType

from . import progress
from .mpi import MPI
from .parallel import may_raise_alone, picklable

_SIGNALS = tuple(signal.valid_signals())


@dataclass
class _Deferral:
    """The state of the outermost `defer_interrupts` block.

    Attributes:
        comm: Its ranks, or None outside such a block.
        pending: The exception that this rank holds back.
        depth: The number of `uninterrupted` blocks that are open.
    """

    comm: MPI.Comm | None = None
    pending: BaseException | None = None
    depth: int = 0


class _Left(Exception):
    """Takes all ranks out of a `raise_collectively` block, as one has an exception pending."""


_state = _Deferral()


@contextlib.contextmanager
def defer_interrupts(comm: MPI.Comm) -> Iterator[None]:
    """Raise the exception of any rank's signal handler on all ranks together. Collective.

    Handlers still run at once. On several ranks, their exception is raised at the next stage or
    step, or at the end of this block. A second exception is never held back.
    """
    if _state.comm is not None:
        yield
        return
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    in_python = {number: handler for number, handler in handlers.items() if callable(handler)}
    wrappers = {number: functools.partial(_run_handler, in_python[number]) for number in in_python}
    try:
        _state.comm = comm
        for number, wrapper in wrappers.items():
            signal.signal(number, wrapper)
        with contextlib.suppress(_Left):
            yield
        raise_pending()
    finally:
        _state.comm = progress.cancellation = None
        late, _state.pending = _state.pending, None
        for number, wrapper in wrappers.items():
            if signal.getsignal(number) is wrapper:  # A handler may have installed another.
                signal.signal(number, handlers[number])
    if late is not None:  # It arrived after the ranks last communicated.
        raise late


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Mark a block, such as a solve, that must not be left at an arbitrary moment. Collective.

    The outermost such block raises at its end what has been held back. A long block should end
    early once `is_pending` says so.
    """
    depth = _state.depth
    try:
        _state.depth = depth + 1
        yield
    finally:
        _state.depth = depth
    raise_pending()


def is_pending() -> bool:
    """Tell whether any rank holds an exception back. Collective."""
    return _state.comm is not None and _state.comm.allreduce(_state.pending is not None, MPI.LOR)


def leave_block_if_pending() -> None:
    """End a long `raise_collectively` block early, if this rank holds an exception back."""
    if _state.pending is not None and may_raise_alone.get() and not _state.depth:
        raise _Left


def raise_pending() -> None:
    """Raise any rank's pending exception, unless an `uninterrupted` block is open. Collective."""
    if _state.comm is not None and not _state.depth and is_pending():
        errors = _state.comm.allgather(_state.pending and picklable(_state.pending))
        raise _state.pending or next(filter(None, errors))


def _run_handler(handler: Callable, number: int, frame: FrameType | None) -> None:
    """Run the user's signal handler, and hold its exception back unless raising is safe."""
    try:
        handler(number, frame)
    except BaseException as error:
        # Numba calls Python to return an array, and turns an exception there into a SystemError.
        callers = (caller.f_code.co_name for caller, _ in traceback.walk_stack(frame))
        is_safe = not _state.depth and "_numba_unpickle" not in callers
        if _state.comm is None or _state.pending:
            raise
        # It stays pending even if it is raised now, as other threads must stop too, and as LLVM's
        # calls back into Python swallow it.
        _state.pending = error
        if _state.comm.size == 1:
            progress.cancellation = error
            if is_safe:
                raise
