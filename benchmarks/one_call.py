"""One kind of call on an image, with any commit's package: its time, memory and stages, as JSON.

Arguments: tortuosity, medium or field; and a .npy file.
"""

import contextlib
import json
import resource
import statistics
import sys
import tempfile
import time

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import common
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.runtime.timers import StageTimer

kind, A = sys.argv[1], np.load(sys.argv[2])
lengths = iter(range(1, 99))
steps = []


def tortuosity(A):
    return lambda: nh.tortuosity(A)


def medium(A):
    u_h = nh.solve_coarse(A, len(A) // 4)
    return lambda: nh.correct(u_h, A, 16)


def field(A):
    """A whole script. A box of a new size has no fine mesh yet."""

    def run():
        flow = {"f": 0.0, "dirichlet": {"left": 1, "right": 0}, "size": next(lengths)}
        with common.Timer("nhcsr: coarse"):
            u_h = nh.solve_coarse(A, len(A) // 4, **flow)
        u = nh.correct(u_h, A, 4, f=0.0)
        with common.Timer("nhcsr: flux"):
            q = nh.flux(u, A)
        with tempfile.TemporaryDirectory() as folder, common.Timer("nhcsr: export"):
            nh.write_xdmf(f"{folder}/u.xdmf", u, q, A=A)

    return run


def touched():
    """The bytes that each stage must read or write, with the steps that the solve took."""
    unknowns = np.count_nonzero(ndimage.maximum_filter(A > 0, 2))
    links = 4 * (3 if A.ndim == 3 else 4) * unknowns
    # A step passes the links three times, and reads or writes a vector ten times.
    step = 3 * links + 80 * unknowns
    found = {"encode": A.nbytes + 4 * A.size, "set up": 4 * A.size + 2 * links}
    found["solve"] = steps.count("nhcsr: solve") * step
    if kind == "medium":
        fine = 8 * 16 * A.size
        found |= {"decode": fine, "smooth": 2 * fine, "write": 4 * fine}
    if kind == "field":
        sizes = {"coarse": 1, "mesh": 136, "decode": 48, "flux": 48, "export": 2 * 97}
        found |= {stage: size * A.size for stage, size in sizes.items()}
    return found


def clock(stage):
    with contextlib.suppress(RuntimeError):
        return common.timing(f"nhcsr: {stage}")[1].total_seconds()
    return 0.0


def peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


prepare = globals()[kind]
prepare(A[(slice(52 if A.ndim == 3 else 128),) * A.ndim].copy())()
call = prepare(A)
before = peak()
if kind == "medium":
    call()
tick = StageTimer.tick
StageTimer.tick = lambda self: (steps.append(self._name), tick(self))
started = {stage: clock(stage) for stage in touched()}
times = []
for _ in range({"tortuosity": 3, "medium": 9, "field": 1}[kind]):
    steps.clear()
    start = time.perf_counter()
    call()
    times.append(time.perf_counter() - start)
result = {"seconds": statistics.median(times), "growth": peak() - before, "bytes": touched()}
result["stages"] = {stage: (clock(stage) - at) / len(times) for stage, at in started.items()}
print(json.dumps(result, default=int))
