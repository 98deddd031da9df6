"""Water rising through an unsaturated soil to a dry surface, as a nonlinear residual `F=`.

Richards' equation for the pressure head h, with Gardner's conductivity K = A exp(h / fringe).
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import integral, soil
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import nhcsr_fenics as nh

A = 1e-2 * soil(64)  # Saturated, in m/day, on a square metre.
FRINGE = 0.8
SURFACE = -2.0


def conductivity(h):
    return nh.coefficient(h.function_space.mesh, A) * ufl.exp(h / FRINGE)


def solve(cells):
    """Solve by Newton's method, with the water table at the bottom."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    h = fem.Function(V)
    h.interpolate(lambda x: SURFACE * x[1])
    v = ufl.TestFunction(V)
    up = ufl.as_vector([0.0, 1.0])
    F = conductivity(h) * ufl.inner(ufl.grad(h) + up, ufl.grad(v)) * ufl.dx(degree=4)
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    bcs = [fem.dirichletbc(0.0, bottom, V), fem.dirichletbc(SURFACE, top, V)]
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options["snes_error_if_not_converged"] = True
    NonlinearProblem(F, h, bcs=bcs, petsc_options=options, petsc_options_prefix="soil_").solve()
    return h, F, bcs


def evaporation(h):
    return -integral(conductivity(h) * (h.dx(1) + 1) * ufl.dx(degree=4))


coarse, F, bcs = solve(16)
h = nh.correct(coarse, A, 16, F=F, bcs=bcs)
q = nh.flux(h)
nh.plot(coarse, h, q, A=A, titles=["coarse", "corrected", "flux"], path="out/unsaturated.png")

rates = {
    "coarse": evaporation(coarse),
    "corrected": integral(q[1] * ufl.dx),
    "fine solve": evaporation(solve(256)[0]),
}
if MPI.COMM_WORLD.rank == 0:
    for name, rate in rates.items():
        print(f"{name:10} evaporation {1000 * rate:.3f} mm/day")
