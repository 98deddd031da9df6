"""A pumping well in an aquifer that a river bends around, on a mesh from Gmsh.

It needs the extra `gmsh`. Lengths are in metres, and times in days.
"""

from pathlib import Path

from mpi4py import MPI

import gmsh
import ufl
from common import integral, soil
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import read_from_msh

import nhcsr_fenics as nh

comm = MPI.COMM_WORLD
RIVER, WELL = 1, 2
DRAWDOWN = 5.0
transmissivity = nh.Scan(10 * soil(96)[:64], pixel_size=10.0, origin=(-480, -320))


def write_mesh(path):
    """An ellipse, less a well field of 60 m across."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    river = shapes.addEllipse(0, 0, 0, 470, 310)
    well = shapes.addCircle(120, 40, 0, 30)
    aquifer = shapes.addPlaneSurface([shapes.addCurveLoop([curve]) for curve in (river, well)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(1, [river], RIVER)
    gmsh.model.addPhysicalGroup(1, [well], WELL)
    gmsh.model.addPhysicalGroup(2, [aquifer])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 50)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 16)
    gmsh.model.mesh.generate(2)
    Path(path).parent.mkdir(exist_ok=True)
    gmsh.write(path)
    gmsh.finalize()


def solve(domain, tags):
    """Return the head below the river's, its forms, and the well's rate by their residual."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    h, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = nh.coefficient(domain, transmissivity) * ufl.inner(ufl.grad(h), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, 0.0) * v * ufl.dx
    domain.topology.create_connectivity(1, 2)
    river, well = (fem.locate_dofs_topological(V, 1, tags.find(tag)) for tag in (RIVER, WELL))
    bcs = [fem.dirichletbc(0.0, river, V), fem.dirichletbc(-DRAWDOWN, well, V)]
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    head = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="well_").solve()
    rate = integral(ufl.action(ufl.action(a, head), head)) / DRAWDOWN
    return head, {"a": a, "L": L, "bcs": bcs}, rate


if comm.rank == 0:
    write_mesh("out/aquifer.msh")
model = read_from_msh("out/aquifer.msh", comm, gdim=2)
coarse, forms, coarse_rate = solve(model.mesh, model.facet_tags)

head = nh.correct(coarse, transmissivity, 16, **forms)
fine = head.function_space.mesh
tags = head.tags(model.facet_tags)
q = nh.flux(head, conservative=True)
rate = integral(ufl.dot(q, ufl.FacetNormal(fine)) * ufl.ds(WELL, subdomain_data=tags))

nh.write_xdmf("out/well.xdmf", head, q, A=transmissivity)
titles = ["coarse", "corrected", "flux"]
nh.plot(coarse, head, q, A=transmissivity, titles=titles, path="out/well.png")

rates = {"coarse": coarse_rate, "corrected": rate, "fine solve": solve(fine, tags)[2]}
if comm.rank == 0:
    for name, value in rates.items():
        print(f"{name:10} rate {value:.1f} m^3/day")
