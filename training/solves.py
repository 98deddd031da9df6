"""Finite element solutions of the paper's problem as arrays `[y, x]`, on one rank."""

from mpi4py import MPI

import numpy as np

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.spaces import by_rows
from nhcsr_fenics.grid.cell import Setting
from nhcsr_fenics.grid.grid import DirichletNodes, Grid
from nhcsr_fenics.grid.piecewise import Piecewise
from nhcsr_fenics.linalg.reference import Reference
from nhcsr_fenics.runtime.arrays import Array


def coarse(A: Array, cells: int) -> Array:
    """The Q1 solution on that many cells a side, for f = 1 and u = 0 on the boundary."""
    return by_rows(nh.solve_coarse(A, cells, comm=MPI.COMM_SELF))


def reference(A: Array, r: int, tol: float = 1e-8) -> Array:
    """The same with r cells a pixel of a square image, by multigrid from zero."""
    dirichlet = DirichletNodes((np.ones(r * len(A) + 1, bool),) * 4)
    solver = Reference(
        Grid.even(MPI.COMM_SELF, A.shape), A / A.max(), Setting(r, r, 1.0), dirichlet
    )
    u, b = solver.level.field(), solver.level.field()
    Piecewise.constant(1 / A.max(), 2).add_load(solver.level, b)
    solver.refine(u, b, tol)
    solver.close()
    return u[solver.level.inner]
