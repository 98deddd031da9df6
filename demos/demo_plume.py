"""A contaminant plume, carried and dispersed by the corrected flow through an aquifer."""

from mpi4py import MPI

import numpy as np
import ufl
from common import integral
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.ndimage import gaussian_filter
from ufl import dot, dx, grad

import nhcsr_fenics as nh

noise = gaussian_filter(np.random.default_rng(2).normal(size=(64, 64)), 1.5)
A = np.exp(1.5 * noise / noise.std())
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solve(forms):
    return LinearProblem(**forms, petsc_options=MUMPS, petsc_options_prefix="plume_").solve()


def fixed(V, value, side):
    return fem.dirichletbc(
        value, fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - side) < 1e-9), V
    )


def flow(V):
    """The head falls from 1 on the left to 0 on the right."""
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = nh.coefficient(V.mesh, A) * dot(grad(w), grad(v)) * dx
    L = fem.Constant(V.mesh, 0.0) * v * dx
    return {"a": a, "L": L, "bcs": [fixed(V, 1.0, 0), fixed(V, 0.0, 1)]}


def transport(V, q):
    """Clean water enters on the left, and takes up a solute from a spill."""
    c, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    speed = ufl.sqrt(dot(q, q) + 1e-12)
    dispersion = 0.002 * speed * ufl.Identity(2) + 0.018 * ufl.outer(q, q) / speed
    spill = ufl.exp(-200 * ((x[0] - 0.2) ** 2 + (x[1] - 0.5) ** 2))
    upwinded = v + ufl.CellDiameter(V.mesh) / (4 * speed) * dot(q, grad(v))  # This is SUPG.
    a = (dot(dispersion * grad(c), grad(v)) + dot(q, grad(c)) * upwinded) * dx
    return {"a": a, "L": spill * upwinded * dx, "bcs": [fixed(V, 0.0, 0)]}


def plain(cells):
    """Solve both problems on so many cells a side."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))
    head = solve(flow(V))
    q = nh.flux(head, A)
    return head, q, solve(transport(V, q))


head_h, q, solute_h = plain(16)
V = head_h.function_space
head = nh.correct(head_h, A, 16, **flow(V))
fine_flux = nh.flux(head, conservative=True)
solute = nh.correct(solute_h, None, 16, **transport(V, q), replace={q: fine_flux})
solute.name = "solute"
nh.write_xdmf("out/plume.xdmf", solute, A=A)
nh.plot(solute_h, solute, A=A, titles=["coarse", "corrected"], path="out/plume.png")

for name, field in ("coarse", solute_h), ("corrected", solute), ("fine", plain(256)[2]):
    stored = integral(field * dx)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name:10} stored solute {stored:.5f}")
