"""Touch each library that can clash with those of DOLFINx's wheel: torch's BLAS, and HDF5."""

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx import io

import nhcsr_fenics as nh
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.paper.network import PaperNetwork

A = 1 + 99 * np.random.default_rng(0).integers(2, size=(64, 64))
u_h = nh.solve_coarse(A, 16)
checkpoint.save("swin.safetensors", PaperNetwork(encoder="swin", blocks=1))
exact = nh.correct(u_h, A, 8, tol=1e-6)
for model, within in (("lifted", 0.01), ("paper", 0.5), ("swin.safetensors", 2)):
    u = nh.correct(u_h, A, 8, model=model)
    assert np.abs(u.x.array - exact.x.array).max() < within * exact.x.array.max()

nh.write_xdmf("ours.xdmf", u)
with io.XDMFFile(MPI.COMM_WORLD, "theirs.xdmf", "w") as file:
    file.write_mesh(u.function_space.mesh)
assert len(meshio.read("ours.xdmf").points) == len(meshio.read("theirs.xdmf").points) == 129**2
