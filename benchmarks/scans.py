"""The whole public scans against plain fine solves: errors, times and effective conductivity.

mpirun -n 2 python -m benchmarks.scans FOLDER
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import nhcsr_fenics as nh
from benchmarks.timing import timed
from tests.support.plain import FLOW, Case, from_nodal, integral, nodal, resampled
from training import metrics, testing_media

folder = Path(sys.argv[1])
spe10 = Case(nh.read_coefficient(folder / "spe10.npy"), high=(60 * 6.096, 220 * 3.048))
cases = {f"{name}, f = 1": Case(A) for name, A in testing_media.scans(folder).items()}
cases["Berea, flow"] = cases["Berea, f = 1"].but(f=0.0, dirichlet=FLOW)
cases |= {"SPE10, f = 1": spe10, "SPE10, flow": spe10.but(f=0.0, dirichlet=FLOW)}


def row(case):
    ny, nx = case.A.shape
    problem = {"f": case.f, "dirichlet": case.dirichlet, "size": case.high}
    u_h, results = nh.solve_coarse(case.A, (nx // 4, ny // 4), **problem), []
    times = [timed(lambda: results.append(nh.correct(u_h, case.A, 16)), n) for n in (1, 3)]
    times.append(timed(lambda: results.append(case.solve((4 * nx, 4 * ny)))))
    V, reference = results[0].function_space, nodal(results[-1])
    cheap = [
        from_nodal(V, resampled(nodal(u), reference.shape)) for u in (u_h, case.solve((nx, ny)))
    ]
    errors = [metrics.percent(*case.errors(u, reference)) for u in (*cheap, results[0])]
    conductivity = ""
    if case.f == 0:
        fine = from_nodal(V, reference)
        exact = integral(-nh.coefficient(V.mesh, case.A) * fine.dx(0), V.mesh) / case.high[1]
        found = nh.effective_conductivity(case.A, r=4, pixel_size=np.divide(case.high, (nx, ny)))[
            0, 0
        ]
        conductivity = metrics.percent(abs(found / exact - 1))
    return [f"{nx}x{ny}", *errors, conductivity, *(f"{seconds:.2f}" for seconds in times)]


rows = [[name, *row(case)] for name, case in cases.items()]
header = ["Scan", "Pixels", "Coarse", "Q1 on the pixels", "Corrected", "Conductivity"]
if MPI.COMM_WORLD.rank == 0:
    print(metrics.markdown([*header, "First call, s", "Later call, s", "Direct solve, s"], rows))
