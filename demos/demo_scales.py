"""One coarse solution at many scales, whole and fractional."""

from mpi4py import MPI

from common import errors, soil

import nhcsr_fenics as nh

A = soil(64)
u_h = nh.solve_coarse(A, cells=16)

fields = {}
for alpha in (2, 4, 7.5, 10, 16, 33.3):
    corrector = nh.Corrector(u_h.function_space, A, alpha)
    u = fields[f"alpha = {alpha}"] = corrector(u_h)
    estimate = corrector.estimate_error(u_h)
    l2, _ = errors(u, corrector(u_h, tol=1e-8), A)
    if MPI.COMM_WORLD.rank == 0:
        nodes = corrector.V.dofmap.index_map.size_global
        print(
            f"alpha {alpha:4}: {nodes:6} nodes, L2 error {l2:.3%}, energy estimate {estimate:.2%}"
        )

nh.plot(*fields.values(), titles=list(fields), banded=True, path="out/scales.png")
