"""Send one rank Ctrl-C at seeded moments of an endless run of solves."""

import contextlib
import os
import signal
import sys
import threading

from mpi4py import MPI

import numpy as np

import nhcsr_fenics as nh

comm = MPI.COMM_WORLD
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
rng = np.random.default_rng(0)
A = rng.choice([1.0, 1e4], (256, 256))
u_h = nh.solve_coarse(A, 16)
expected = nh.correct(u_h, A, 16, r=1).x.array.copy()


def interrupt_within_a_call(delay):
    """Wait, and then for the main thread to be within a solve on the pixel grid."""
    main = threading.main_thread().ident
    while not threading.Event().wait(delay):
        frame = sys._current_frames()[main]
        while frame and frame.f_code.co_name != "run_pass":
            frame = frame.f_back
        if frame:
            return os.kill(os.getpid(), signal.SIGINT)


for delay in rng.uniform(0.002, 0.05, 12):
    if comm.rank == comm.size - 1:
        threading.Thread(target=interrupt_within_a_call, args=(delay,)).start()
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            with contextlib.suppress(RuntimeError):
                nh.correct(u_h, A, 16, r=1)

assert np.array_equal(nh.correct(u_h, A, 16, r=1).x.array, expected)
print("interrupted every time")
