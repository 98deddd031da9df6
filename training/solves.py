"""Finite element solutions of the paper's problem as arrays `[y, x]`, on one rank."""

from mpi4py import MPI

import numpy as np

import nhcsr_fenics as nh
from nhcsr_fenics.adapter.piecewise import Piecewise
from nhcsr_fenics.pixel import Array, Setting
from nhcsr_fenics.problem.equation import Problem, Side
from nhcsr_fenics.solver.grid_operator import INNER
from nhcsr_fenics.solver.parallel import Strips
from nhcsr_fenics.solver.reference import Reference


def coarse(A: Array, cells: int) -> Array:
    """The Q1 solution on that many cells a side, for f = 1 and u = 0 on the boundary."""
    return (
        nh.solve_coarse(A, cells, comm=MPI.COMM_SELF).x.array.reshape(cells + 1, cells + 1).copy()
    )


def reference(A: Array, r: int, tol: float = 1e-8) -> Array:
    """The same with r cells a pixel of a square image, by multigrid from zero."""
    problem = Problem(
        Piecewise(np.array([[1 / A.max()]])), [Side(np.zeros(2), np.ones(2, bool))] * 4
    )
    pixels, walls = Strips.even(MPI.COMM_SELF, len(A)), problem.walls((r * len(A), r * len(A)))
    solver = Reference(pixels, A / A.max(), Setting(r, r, 1.0), walls, reused=False)
    u = solver.level.field()
    solver.refine(u, problem.load(solver.level), tol, lambda: None)
    solver.close()
    return u[INNER]
