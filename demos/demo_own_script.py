"""An ordinary DOLFINx script for flow through a 2 mm sample, with one line added."""

from mpi4py import MPI

import ufl
from common import integral, soil
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import nhcsr_fenics as nh

length, A = 2e-3, 1e-10 * soil(128)  # Permeability over viscosity, in SI units.


def pixel(x):
    i, j = (128 * x[:2] / length).astype(int)
    return A[j, i]


def solve(cells):
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (length, length)], (cells, cells), mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    a = fem.Function(fem.functionspace(domain, ("DG", 0)))
    a.interpolate(pixel)
    inlet = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    outlet = fem.locate_dofs_geometrical(V, lambda x: x[0] > length - 1e-9)
    bcs = [fem.dirichletbc(2e5, inlet, V), fem.dirichletbc(1e5, outlet, V)]
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form, load = (
        a * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
    )
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(
        form, load, bcs=bcs, petsc_options=options, petsc_options_prefix="flow_"
    ).solve()


p_h = solve(32)
p = nh.correct(p_h, A, alpha=16)  # The one line.

for name, field in ("coarse", p_h), ("corrected", p), ("reference", solve(512)):
    a = fem.Function(fem.functionspace(field.function_space.mesh, ("DG", 0)))
    a.interpolate(pixel)
    discharge = integral(-a * field.dx(0) / length * ufl.dx)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name:10} discharge {discharge:.4e} m^2/s")
