"""Heat entering a scan from its left side: coarse time steps that carry a fine state."""

from mpi4py import MPI

import ufl
from common import integral, soil
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import nhcsr_fenics as nh

A = soil(128)
domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
w, v, old, dt = (
    ufl.TrialFunction(V),
    ufl.TestFunction(V),
    fem.Function(V),
    fem.Constant(domain, 2e-3),
)
k = nh.coefficient(domain, A)
a, L = (w * v + dt * k * ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx, old * v * ufl.dx
bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="heat_")

corrector, series = nh.Corrector(V, A, 16, a=a, bcs=bcs), nh.TimeSeries("out/heat.xdmf", A=A)
u = 0.0
for step in range(1, 21):
    u_h = problem.solve()
    u = corrector(u_h, L=L, replace={old: u})  # The fine step starts from the last fine result.
    old.x.array[:] = u_h.x.array
    series.write(step * float(dt), u)
nh.plot(u_h, u, A=A, titles=["coarse", "corrected"], path="out/heat.png")

for name, field in ("coarse", u_h), ("corrected", u):
    stored = integral(field * ufl.dx)
    if domain.comm.rank == 0:
        print(f"{name:10} stored heat {stored:.4f}")
