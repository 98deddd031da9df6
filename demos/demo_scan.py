"""Correct a coarse solution through a scan, and compare it with a fine solve.

mpirun -n 2 python demos/demo_scan.py [--image scan.png]
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import errors, soil, transfer
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import nhcsr_fenics as nh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--image", type=Path, help="a grey scan; default: a generated soil")
parser.add_argument(
    "--threshold", type=float, default=128, help="darker pixels get A = 100, others 1"
)
parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the results")
args = parser.parse_args()
if not args.image:
    A = soil(128)
elif args.image.suffix.lower() in (".png", ".tif", ".tiff"):
    A = nh.read_coefficient(args.image, threshold=args.threshold, phases=(100.0, 1.0))
else:
    A = nh.read_coefficient(args.image)
ny, nx = (n // 4 for n in A.shape)
A, size = A[: 4 * ny, : 4 * nx], (nx / max(nx, ny), ny / max(nx, ny))  # 4x4 pixels a coarse cell


def timed(function):
    function()  # Compilation and the fine mesh are paid once, by this call.
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def fine_solve():
    w, v, a = ufl.TrialFunction(V), ufl.TestFunction(V), nh.coefficient(V.mesh, A)
    boundary = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, boundary), V)]
    options = {
        "ksp_type": "cg",
        "pc_type": "gamg",
        "ksp_rtol": 1e-7,
        "ksp_error_if_not_converged": True,
    }
    form = a * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx
    return LinearProblem(
        form, v * ufl.dx, bcs=bcs, petsc_options=options, petsc_options_prefix="fine_"
    ).solve()


u_h, coarse_time = timed(lambda: nh.solve_coarse(A, (nx, ny), size=size))
u, corrected_time = timed(lambda: nh.correct(u_h, A, alpha=16))
V = u.function_space
reference, fine_time = timed(fine_solve)

lines = [f"{4 * nx}x{4 * ny} pixels, {V.dofmap.index_map.size_global} fine nodes, second calls"]
for name, field, seconds in (
    ("coarse", transfer(u_h, V), coarse_time),
    ("corrected", u, corrected_time),
):
    l2, energy = errors(field, reference, A)
    lines.append(f"{name:10} {seconds:7.3f} s   L2 error {l2:7.3%}   energy error {energy:7.3%}")
lines.append(f"{'fine solve':10} {fine_time:7.3f} s   (CG with GAMG to 1e-7)")

error = fem.Function(V, name="error")
error.x.array[:] = u.x.array - reference.x.array
reference.name = "reference"
nh.write_xdmf(args.out / "demo.xdmf", u, reference, error, A=A)
titles = ["coarse", "corrected", "reference", "error of corrected"]
nh.plot(u_h, u, reference, error, A=A, titles=titles, path=args.out / "demo.png")
if MPI.COMM_WORLD.rank == 0:
    print(*lines, f"wrote {args.out / 'demo.xdmf'} and {args.out / 'demo.png'}", sep="\n")
