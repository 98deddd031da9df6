"""What the exact solution costs beside the default, its error against time, and its solver."""

import json
import math

from mpi4py import MPI

import numpy as np
from timing import medium, rock, timed

import nhcsr_fenics as nh
from nhcsr_fenics.grid.cell import conductances
from nhcsr_fenics.grid.grid import DirichletNodes, Grid
from nhcsr_fenics.linalg.cell_matrices import CellMatrices
from nhcsr_fenics.linalg.pixel_solver import Goal, PixelSolver, System
from training import finite_volumes as volumes

comm = MPI.COMM_WORLD


def cost(A):
    """Pairs of times at alpha 16: for r = math.inf, and for the default."""
    u_h = nh.solve_coarse(A, len(A) // 4)
    calls = [lambda r=r: nh.correct(u_h, A, 16, r=r) for r in (math.inf, None)]
    return [[timed(call, 3) for call in calls] for _ in range(10)][1:]


def curves(A):
    """For each method, the time and the error of the conductivity along x as it is refined."""

    def ours(split=1, **arguments):
        return A.mean() / nh.tortuosity(volumes.refined(A, (split, split)), **arguments)

    def on_volumes(r, corrected):
        grid = volumes.Volumes(volumes.refined(A, (r, r)), (1,), corrected, rtol=3e-3)
        return grid.flow().conductivity

    methods = {
        "r = math.inf, then with split pixels": [ours, lambda: ours(2)],
        "Q1, r = 1 to 16": [lambda r=r: ours(r=r) for r in (1, 2, 4, 8, 16)],
        "plain volumes, r = 1 to 8": [lambda r=r: on_volumes(r, False) for r in (1, 2, 4, 8)],
        "corrected volumes, r = 1 to 4": [lambda r=r: on_volumes(r, True) for r in (1, 2, 4)],
    }
    exact = volumes.conductivity(A)
    return {
        name: [[abs(call() / exact - 1), timed(call, 3)][::-1] for call in calls]
        for name, calls in methods.items()
    }


def iterations(contrast):
    """Of each multigrid to 1e-6, and its time with its set-up, for Q1 on rock and f = 1."""
    pores, sides = rock(256, 0, 2.0) > 1, (1.0, 1.0)
    grid, walls = Grid.even(comm, (256, 256)), DirichletNodes((np.ones(257, bool),) * 4)
    kind = np.where(pores, 2 * (contrast < math.inf), 1).astype(np.uint32)
    table = np.outer([0, 1, min(contrast, 1e30)], conductances(sides))
    elements, found = CellMatrices(grid, kind, table), []
    if contrast == math.inf:  # The pores are then holes.
        elements = elements._replace(classes=kind * (volumes.anchored(1.0 * ~pores, (0, 1)) > 0))

    def solve(claimed):
        solver = PixelSolver(System(elements, walls, sides, claimed), reused=False, prefix="nhcsr_")
        convergence = solver.solve(grid.field(), grid.field(np.ones(grid.shape)), Goal(1e-6))
        solver.close()
        return convergence.iterations

    for claimed in (math.inf, 1.0)[: 1 + (contrast <= 1e6)]:
        found.append([solve(claimed), timed(lambda claimed=claimed: solve(claimed), 5)])
    return found


results = {"cost": {"random": cost(medium(128, 0)), "rock": cost(rock(256, 0, 100.0))}}
if comm.size == 1:
    results["iterations"] = {
        f"{c:g}": iterations(c) for c in (10, 1e2, 1e3, 1e4, 1e6, 1e8, math.inf)
    }
    results["curves"] = {
        "random pixels, contrast 100": curves(medium(128, 0)),
        "rock, contrast 100": curves(rock(256, 0, 100.0)),
    }
if comm.rank == 0:
    print(json.dumps(results, default=np.ndarray.tolist))
