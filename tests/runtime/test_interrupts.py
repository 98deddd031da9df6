"""The exception of a signal handler reaches the caller as itself, and on every rank."""

import signal
import sys

import pytest

from nhcsr_fenics.runtime.interrupts import defer_interrupts, uninterrupted
from nhcsr_fenics.runtime.mpi import MPI

pytestmark = pytest.mark.parallel


@pytest.fixture
def handle_sigterm():
    before = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, before)


def test_an_exit_waits_for_the_end_of_the_solve_and_reaches_all_ranks(handle_sigterm):
    handle_sigterm(handler := lambda *_: sys.exit(3))
    reached = []
    with pytest.raises(SystemExit) as raised, defer_interrupts(MPI.COMM_WORLD):
        with uninterrupted():
            if MPI.COMM_WORLD.rank == 0:
                signal.raise_signal(signal.SIGTERM)
            reached.append("the end of the solve")
        reached.append("beyond it")
    assert (raised.value.code, reached) == (3, ["the end of the solve"])
    assert signal.getsignal(signal.SIGTERM) is handler


def test_a_second_exception_is_not_held_back(handle_sigterm):
    handle_sigterm(lambda *_: sys.exit(3))
    sent = []
    with pytest.raises(SystemExit), defer_interrupts(MPI.COMM_WORLD), uninterrupted():
        for count in range(3):
            sent.append(count)
            signal.raise_signal(signal.SIGTERM)
    assert sent == [0, 1]


def test_a_handler_that_raises_nothing_runs_at_once(handle_sigterm):
    calls = []
    handle_sigterm(lambda number, _: calls.append(number))
    with defer_interrupts(MPI.COMM_WORLD), uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        assert calls == [signal.SIGTERM]
