"""Keep more results than MPICH has communicators, and hold on to no solver."""

import gc
import os
from pathlib import Path

import numpy as np

import nhcsr_fenics as nh


def resident():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


rng, kept, memory = np.random.default_rng(0), [], []
for _ in range(110):
    A = 1 + 99 * rng.integers(2, size=(20, 20))
    u_h = nh.solve_coarse(A, 5)
    kept += [nh.correct(u_h, A, 8) for _ in range(19)] + [nh.correct(u_h, A, 8, tol=1e-3)]
    memory.append(resident() if len(kept) in (200, 2200) else None)

growth = (memory[-1] - memory[9]) / 2000
# A result owns its solution: two more fields, the pixels' elements, and some small objects.
assert growth < 5 * kept[0].x.array.nbytes + 40_000, f"{growth:.0f} bytes a call"
print("kept", len(kept))
