"""From a TIFF stack to its tortuosity and a flow field for ParaView.

mpirun -n 2 python demos/demo_volume.py [STACK.tif [THRESHOLD]]

Voxels below the threshold are pores. With no stack, one is generated.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import tifffile
import ufl
from common import integral
from scipy.ndimage import gaussian_filter

import nhcsr_fenics as nh

comm, path = MPI.COMM_WORLD, Path(sys.argv[1] if sys.argv[1:] else "out/volume.tif")
if not sys.argv[1:] and comm.rank == 0:
    field = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64, 64)), 2.5)
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, np.where(field > np.quantile(field, 0.65), 0, 255).astype(np.uint8))
comm.barrier()

threshold = float(sys.argv[2]) if sys.argv[2:] else 128
A = nh.read_coefficient(path, volume=True, threshold=threshold, phases=(1, 0))
tortuosity, size = nh.tortuosity(A, "x"), A.shape[::-1]

cells = [max(n // 4, 4) for n in size]
u_h = nh.solve_coarse(A, cells, f=0.0, size=size, dirichlet={"left": 1.0, "right": 0.0})
u = nh.correct(u_h, A, alpha=4)
q = nh.flux(u, A)
nh.write_xdmf("out/volume.xdmf", u, q, A=A)
nh.plot(u, q, A=A, titles=["u", "flux"], path="out/volume.png")

conductivity = integral(q[0] * ufl.dx) * size[0] / A.size
if comm.rank == 0:
    print(f"porosity {A.mean():.4f}, tortuosity {tortuosity:.4f}")
    if conductivity:
        print(f"from the field's flux, tortuosity {A.mean() / conductivity:.4f}")
