"""A tracer carried from left to right by the coarse, the corrected and the reference flow.

The scheme is upwind on DG0. It keeps the tracer between 0 and 1 as the flux balances in each cell.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from common import integral, soil
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, assemble_vector
from matplotlib.figure import Figure
from petsc4py import PETSc
from ufl import dS, ds, dx

import nhcsr_fenics as nh

comm = MPI.COMM_WORLD
A = soil(64)
dt = 0.0125
steps = 120


def mixed_flux(cells):
    """Solve the flow in plain DOLFINx by mixed elements, with the means of A on the cells."""
    domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    Q = fem.functionspace(domain, ("RT", 1))
    W = ufl.MixedFunctionSpace(Q, fem.functionspace(domain, ("DG", 0)))
    q, p = ufl.TrialFunctions(W)
    w, v = ufl.TestFunctions(W)
    n = ufl.FacetNormal(domain)
    k = nh.cell_means(nh.coefficient(domain, A))
    a = (ufl.dot(q, w) / k - p * ufl.div(w) - ufl.div(q) * v) * dx
    L = -ufl.conditional(n[0] < -0.5, ufl.dot(w, n), 0) * ds + fem.Constant(domain, 0.0) * v * dx
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-9)
    closed = fem.dirichletbc(fem.Function(Q), fem.locate_dofs_topological(Q, 1, walls))
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    blocks = ufl.extract_blocks(a), ufl.extract_blocks(L)
    problem = LinearProblem(*blocks, bcs=[closed], petsc_options_prefix="f_", petsc_options=direct)
    return problem.solve()[0]


def breakthrough(q, series=None):
    """Solve c_t + div(q c) = 0 with c = 1 at the inlet. Return the outflow's c, and c's range."""
    domain = q.function_space.mesh
    V = fem.functionspace(domain, ("DG", 0))
    w = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    c = fem.Function(V, name="c")
    normal_flux = ufl.dot(q, ufl.FacetNormal(domain))
    leaving = ufl.max_value(normal_flux, 0)
    entering = ufl.max_value(-normal_flux, 0)
    a = w * v / dt * dx + ufl.jump(leaving * w) * ufl.jump(v) * dS + leaving * w * v * ds
    L = fem.form(c * v / dt * dx + entering * v * ds)

    K = assemble_matrix(fem.form(a))
    K.assemble()
    solver = PETSc.KSP().create(comm)
    solver.setOperators(K)
    solver.setType("preonly")
    solver.pc.setType("lu")
    carried = fem.form(c * leaving * ds)
    discharge = integral(leaving * ds)

    curve = [0.0]
    low = high = 0.0
    for step in range(1, steps + 1):
        b = assemble_vector(L)
        solver.solve(b, c.x.petsc_vec)
        b.destroy()
        c.x.scatter_forward()
        curve.append(comm.allreduce(fem.assemble_scalar(carried)) / discharge)
        low = c.x.array.min(initial=low)
        high = c.x.array.max(initial=high)
        if series and step % 5 == 0:
            series.write(step * dt, c)
    solver.destroy()
    return np.array(curve), comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX)


u_h = nh.solve_coarse(A, 16, f=0.0, dirichlet={"left": 1.0, "right": 0.0})
u = nh.correct(u_h, A, 16, r=math.inf)
runs = {
    "coarse": (mixed_flux(16), None, "-"),
    "corrected": (nh.flux(u, conservative=True), nh.TimeSeries("out/tracer.xdmf", A=A), "-"),
    "reference": (mixed_flux(256), None, "k:"),
}

figure = Figure(layout="constrained")
axes = figure.subplots(subplot_kw={"xlabel": "time", "ylabel": "c at the outlet"})
for name, (q, series, style) in runs.items():
    curve, low, high = breakthrough(q, series)
    axes.plot(dt * np.arange(steps + 1), curve, style, label=name)
    arrival = dt * (1 - curve[1:]).sum()
    if comm.rank == 0:
        print(f"{name:10} mean arrival time {arrival:.5f}, c from {low:.1e} up to {high:.9f}")
if comm.rank == 0:
    axes.legend()
    figure.savefig("out/tracer.png")
