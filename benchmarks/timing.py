"""What the benchmark's workers share."""

import os
import statistics
import time

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter


def medium(pixels, seed):
    return np.where(np.random.default_rng(seed).random((pixels, pixels)) < 0.5, 1.0, 100.0)


def rock(pixels, seed, contrast):
    """Conducting pores, about ten pixels across, that fill a fifth of the image."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(pixels, pixels)), 3)
    return np.where(field > np.quantile(field, 0.8), contrast, 1.0)


def timed(function, repeats=1, comm=MPI.COMM_WORLD):
    """The median wall time of a collective call, on its slowest rank."""
    times = []
    for _ in range(repeats):
        comm.barrier()
        start = time.perf_counter()
        function()
        times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
    return statistics.median(times)


def alone(function, repeats):
    """The time on rank 0, with a thread for each rank. The others sleep: a barrier would spin."""
    world = MPI.COMM_WORLD
    seconds = 0.0
    if world.rank == 0:
        os.environ["OMP_NUM_THREADS"] = str(world.size)
        seconds = timed(function, repeats, MPI.COMM_SELF)
        os.environ["OMP_NUM_THREADS"] = "1"
    waiting = world.Ibarrier()
    while not waiting.Test():
        time.sleep(0.02)
    return world.bcast(seconds)
