"""One size in a new process: the first call, later calls by stage, and peak memory. Prints JSON."""

import json
import resource
import sys

from mpi4py import MPI

import numpy as np
from dolfinx import common
from timing import medium, timed

import nhcsr_fenics as nh

STAGES = ("read", "sample", "encode", "set up", "solve", "decode", "smooth", "write")
comm, (pixels, alpha) = MPI.COMM_WORLD, map(int, sys.argv[1:])


def peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def stages():
    return np.array([common.timing(f"nhcsr: {name}")[1].total_seconds() for name in STAGES])


nh.correct(nh.solve_coarse(medium(32, 0), 8), medium(32, 0), alpha)
before, A = peak(), medium(pixels, 0)
u_h = nh.solve_coarse(A, pixels // 4)
first = timed(lambda: nh.correct(u_h, A, alpha))
repeats, start = 9 if pixels <= 512 else 3, stages()
later = timed(lambda: nh.correct(u_h, A, alpha), repeats)
result = {
    "nodes": (pixels // 4 * alpha + 1) ** 2,
    "first": first,
    "later": later,
    "stages": dict(zip(STAGES, (stages() - start) / repeats, strict=True)),
    "peak": comm.allreduce(peak(), MPI.MAX),
    "growth": comm.allreduce(peak() - before),
}
if comm.rank == 0:
    print(json.dumps(result))
