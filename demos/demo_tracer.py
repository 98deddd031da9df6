"""A tracer carried from left to right by the coarse, the corrected and the reference flow."""

from mpi4py import MPI

import numpy as np
import ufl
from common import integral, soil, transfer
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.figure import Figure
from petsc4py import PETSc

import nhcsr_fenics as nh

comm, A = MPI.COMM_WORLD, soil(64)
flow = {"f": 0.0, "dirichlet": {"left": 1.0, "right": 0.0}}
u_h = nh.solve_coarse(A, 16, **flow)
u = nh.correct(u_h, A, alpha=16)
V, q = u.function_space, nh.flux(u, A)
reference = nh.solve_coarse(A, 256, **flow)  # A direct solve on the fine mesh.
fluxes = {
    "coarse": transfer(nh.flux(u_h, A), q.function_space),
    "corrected": q,
    "reference": nh.flux(reference, A),
}
D, dt, steps = 0.05, 0.0125, 120


def breakthrough(q, series=None):
    """Solve c_t + q . grad c = D div grad c with c = 1 at the inlet; yield the outflow's c."""
    w, v, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="c")
    bc = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    step = (
        w * v + dt * ufl.dot(q, ufl.grad(w)) * v + dt * D * ufl.dot(ufl.grad(w), ufl.grad(v))
    ) * ufl.dx
    K, M = assemble_matrix(fem.form(step)), assemble_matrix(fem.form(w * v * ufl.dx))
    K.assemble(), M.assemble()
    K.zeroRowsLocal(bc.dof_indices()[0])
    solver, b = PETSc.KSP().create(comm), fem.Function(V).x
    solver.setOperators(K), solver.setType("preonly"), solver.pc.setType("lu")
    outflow = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 1 - 1e-9, q[0], 0)
    carried, discharge = fem.form(c * outflow * ufl.ds), integral(outflow * ufl.ds)
    for n in range(1, steps + 1):
        M.mult(c.x.petsc_vec, b.petsc_vec)
        bc.set(b.array)
        solver.solve(b.petsc_vec, c.x.petsc_vec)
        c.x.scatter_forward()
        if series and n % 5 == 0:
            series.write(n * dt, c)
        yield comm.allreduce(fem.assemble_scalar(carried)) / discharge
    solver.destroy()


axes = Figure(layout="constrained").subplots(
    subplot_kw={"xlabel": "time", "ylabel": "c at the outlet"}
)
for (name, q), style in zip(fluxes.items(), ("-", "-", "k:"), strict=True):
    curve = np.array(
        [
            0,
            *breakthrough(
                q, nh.TimeSeries("out/tracer.xdmf", A=A) if name == "corrected" else None
            ),
        ]
    )
    axes.plot(dt * np.arange(steps + 1), curve, style, label=name)
    if comm.rank == 0:
        print(f"{name:10} mean arrival time {dt * (1 - curve[1:]).sum():.5f}")
if comm.rank == 0:
    axes.legend().figure.savefig("out/tracer.png")
