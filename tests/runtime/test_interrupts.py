"""The exception of a signal handler reaches the caller as itself, and on every rank."""

import io
import signal
import sys
import threading

import pytest

from nhcsr_fenics.runtime.compilation import jit
from nhcsr_fenics.runtime.interrupts import defer_interrupts, uninterrupted
from nhcsr_fenics.runtime.mpi import MPI
from nhcsr_fenics.runtime.parallel import on_own_cores, raise_collectively
from nhcsr_fenics.runtime.timers import StageTimer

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


def test_a_long_stage_ends_at_its_next_step_on_all_ranks(handle_sigterm):
    handle_sigterm(lambda *_: sys.exit(3))
    comm, stages = MPI.COMM_WORLD, StageTimer()
    steps = []
    with pytest.raises(SystemExit), defer_interrupts(comm):
        with stages("encode"), raise_collectively(comm):
            for step in range(5):
                if step == 2 and comm.rank == comm.size - 1:
                    signal.raise_signal(signal.SIGTERM)
                stages.tick()
                steps.append(step)
        steps.append("beyond the stage")
    assert steps == list(range(2 if comm.rank == comm.size - 1 else 5))


def test_no_kernel_is_compiled_after_an_interrupt(handle_sigterm):
    if MPI.COMM_WORLD.size > 1:
        pytest.skip("several ranks must all reach the end of their step")
    handle_sigterm(lambda *_: sys.exit(3))
    kernel = jit(lambda x: x + 1)
    with pytest.raises(SystemExit), defer_interrupts(MPI.COMM_WORLD), uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        kernel(1)
    assert not kernel.signatures


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_long_call_names_its_stage_on_a_terminal(monkeypatch, is_terminal):
    written = threading.Event()

    class Screen(io.StringIO):
        def isatty(self):
            return is_terminal

        def flush(self):
            written.set()

    monkeypatch.setattr(sys, "stderr", Screen())
    is_shown = is_terminal and MPI.COMM_WORLD.rank == 0
    with on_own_cores(), StageTimer()("mesh"):
        written.wait(60 if is_shown else 1.2)
    assert ("nhcsr: mesh" in sys.stderr.getvalue()) == is_shown
