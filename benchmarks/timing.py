"""What the benchmark's workers share."""

import statistics
import time

from mpi4py import MPI

import numpy as np


def medium(pixels, seed):
    return np.where(np.random.default_rng(seed).random((pixels, pixels)) < 0.5, 1.0, 100.0)


def timed(function, repeats=1):
    """The median wall time of a collective call, on its slowest rank."""
    times = []
    for _ in range(repeats):
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        function()
        times.append(MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
    return statistics.median(times)
