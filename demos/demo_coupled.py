"""Joule heating of a composite: two coupled unknowns in a mixed space, with `upscale`.

The potential V drives a current, whose heat raises the temperature T, which lowers the electrical
conductivity:

    -div(s grad V) = 0,    -div(k grad T) = s |grad V|^2,    s = sigma / (1 + T).

`correct` takes one scalar unknown only. Upscaled tensors serve any form, with no further step.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from common import integral, soil
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import nhcsr_fenics as nh

SIGMA = soil(64)
THERMAL = np.where(SIGMA > 1, 10.0, 0.5)
VOLTAGE = 2.0


def solve(cells, conductivity):
    """Apply the voltage from left to right, cool those two sides, and return two figures."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain, basix.ufl.mixed_element([linear, linear]))
    state = fem.Function(W)
    V, T = ufl.split(state)
    v, t = ufl.TestFunctions(W)

    s = conductivity(domain, SIGMA) / (1 + T)
    k = conductivity(domain, THERMAL)
    heat = ufl.dot(s * ufl.grad(V), ufl.grad(V))
    F = ufl.dot(s * ufl.grad(V), ufl.grad(v)) + ufl.dot(k * ufl.grad(T), ufl.grad(t)) - heat * t

    bcs = []
    for side in 0, 1:
        facets = mesh.locate_entities_boundary(domain, 1, lambda x, at=side: np.isclose(x[0], at))
        for unknown, value in (W.sub(0), side * VOLTAGE), (W.sub(1), 0.0):
            dofs = fem.locate_dofs_topological(unknown, 1, facets)
            bcs.append(fem.dirichletbc(value, dofs, unknown))
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options["snes_error_if_not_converged"] = True
    dx = ufl.dx(degree=2)
    problem = NonlinearProblem(
        F * dx, state, bcs=bcs, petsc_options=options, petsc_options_prefix="joule_"
    )
    problem.solve()
    return integral(heat * dx) / VOLTAGE, integral(T * dx)


results = {
    "16 x 16, coefficient": solve(16, nh.coefficient),
    "16 x 16, upscale": solve(16, nh.upscale),
    "256 x 256, fine solve": solve(256, nh.coefficient),
}
if MPI.COMM_WORLD.rank == 0:
    for name, (current, temperature) in results.items():
        print(f"{name:22} current {current:.3f}   mean temperature {temperature:.4f}")
