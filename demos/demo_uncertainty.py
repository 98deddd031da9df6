"""How much do a soil's peak pressure and conductivity vary? Each rank takes its share of media."""

import sys

from mpi4py import MPI

import numpy as np
from common import soil
from tqdm import tqdm

import nhcsr_fenics as nh

world, count = MPI.COMM_WORLD, int(sys.argv[1]) if len(sys.argv) > 1 else 300

mine = []
for seed in tqdm(range(world.rank, count, world.size), "media on rank 0", disable=world.rank > 0):
    A = soil(64, seed)
    u_h = nh.solve_coarse(A, cells=16, comm=MPI.COMM_SELF)
    u = nh.correct(u_h, A, alpha=16)
    K = nh.effective_conductivity(A, comm=MPI.COMM_SELF)
    mine.append([u_h.x.array.max(), u.x.array.max(), K[0, 0], K[1, 1]])

samples = world.reduce(mine)
if world.rank == 0:
    print(f"{len(samples)} media")
    names = "coarse peak", "corrected peak", "conductivity along x", "conductivity along y"
    for name, values in zip(names, np.transpose(samples), strict=True):
        low, high = np.quantile(values, [0.05, 0.95])
        print(f"{name:22} mean {values.mean():.5g}, 90% between {low:.3g} and {high:.3g}")
