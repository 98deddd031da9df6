"""An ordinary DOLFINx script for a 2 mm sample with a leaky outlet, with one line added."""

from mpi4py import MPI

import ufl
from common import integral, soil
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import nhcsr_fenics as nh

length, A = 2e-3, 1e-10 * soil(128)  # Permeability over viscosity, in SI units.
leak, outside = 4e-6, 1e5


def pixel(x):
    i, j = (128 * x[:2] / length).astype(int)
    return A[j, i]


def solve(cells):
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), (length, length)], (cells, cells), mesh.CellType.quadrilateral
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(pixel)
    bcs = [fem.dirichletbc(2e5, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    outlet = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > length - 1e-9)
    ds = ufl.ds(subdomain_data=mesh.meshtags(domain, 1, outlet, 1))(1)
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx + leak * p * v * ds
    L = leak * outside * v * ds
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="flow_")
    return problem.solve(), a, L, bcs


p_h, a, L, bcs = solve(32)
p = nh.correct(p_h, A, alpha=16, a=a, L=L, bcs=bcs)  # The one line.
nh.plot(p_h, p, A=A, titles=["coarse", "corrected"], path="out/own_script.png")

for name, field in ("coarse", p_h), ("corrected", p), ("reference", solve(512)[0]):
    k = fem.Function(fem.functionspace(field.function_space.mesh, ("DG", 0)))
    k.interpolate(pixel)
    discharge = integral(-k * field.dx(0) / length * ufl.dx)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name:10} discharge {discharge:.4e} m^2/s")
