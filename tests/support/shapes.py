"""Meshes that are no box in equal cells, made with plain DOLFINx and SciPy, and solves on them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import Delaunay, KDTree
from ufl import dx, grad, inner

from tests.support.plain import DIRECT
from tests.support.stated import total

WORLD = MPI.COMM_WORLD


def from_arrays(x, cells, kind, degree=1, comm=WORLD):
    element = basix.ufl.element("Lagrange", kind, degree, shape=(x.shape[1],))
    count = None if comm.rank == 0 else 0
    return mesh.create_mesh(comm, np.int64(cells[:count]), ufl.Mesh(element), x[:count])


def ring(centre, radius, count):
    angles = 2 * np.pi * np.arange(count) / count
    return centre + radius * np.stack([np.cos(angles), np.sin(angles)], 1)


def is_in(points, loops):
    """By the parity of the edges that a ray along x crosses."""
    a = np.concatenate(loops)
    b = np.concatenate([np.roll(loop, 1, 0) for loop in loops])
    x, y = points[:, :1], points[:, 1:]
    with np.errstate(all="ignore"):
        meeting = a[:, 0] + (y - a[:, 1]) / (b[:, 1] - a[:, 1]) * (b[:, 0] - a[:, 0])
    return (((a[:, 1] > y) != (b[:, 1] > y)) & (meeting > x)).sum(1) % 2 == 1


def polygon(*loops, h=0.085, jitter=0.25, comm=WORLD):
    """Triangles of size about h within the first loop of corners, less the others.

    With no jitter, they follow a lattice of that spacing wherever the boundary lets them.
    """
    loops = [np.array(loop, float) for loop in loops]
    edges = [pair for loop in loops for pair in zip(loop, np.roll(loop, -1, 0), strict=True)]
    parts = [int(np.ceil(np.linalg.norm(b - a) / h - 1e-9)) for a, b in edges]
    rim = np.concatenate([np.linspace(*e, n + 1)[:-1] for e, n in zip(edges, parts, strict=True)])
    lattice = np.stack(np.meshgrid(*[np.arange(0, 1, h)] * 2), -1).reshape(-1, 2)
    lattice += np.random.default_rng(0).uniform(-jitter, jitter, lattice.shape) * h
    is_apart = KDTree(rim).query(lattice)[0] > 0.75 * h
    x = np.concatenate([rim, lattice[is_apart & is_in(lattice, loops)]])
    cells = Delaunay(x).simplices
    areas = np.abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]))
    cells = cells[is_in(x[cells].mean(1), loops) & (areas > 1e-6 * h**2)]
    used, cells = np.unique(cells, return_inverse=True)
    return from_arrays(x[used], cells.reshape(-1, 3), "triangle", comm=comm)


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
L_SHAPE = [(0, 0), (1, 0), (1, 0.47), (0.52, 0.47), (0.52, 1), (0, 1)]


def moved(domain, function):
    dim = domain.geometry.dim
    domain.geometry.x[:, :dim] = function(domain.geometry.x[:, :dim].copy())
    return domain


def graded(n=17, comm=WORLD):
    square = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    return moved(square, lambda x: x ** [1.6, 0.8])


def rounded(x, axes):
    """Push the unit square or cube out into the ball along some axes."""
    d = 2 * x[:, :axes] - 1
    x[:, :axes] = 0.5 + d / 2 * (np.abs(d).max(1) / np.linalg.norm(d, axis=1).clip(1e-30))[:, None]
    return x


def curved(domain, function):
    """A mesh of triangles with a geometry of degree 2, whose nodes are moved. On one rank."""
    V = fem.functionspace(domain, ("Lagrange", 2))
    x = function(V.tabulate_dof_coordinates()[:, : domain.geometry.dim])
    return from_arrays(x, V.dofmap.list, domain.topology.cell_name(), 2)


class Problem:
    """-div(k grad u) = 0 on a mesh in the unit box, for a function to add terms to."""

    def __init__(self, domain, k, degree=1):
        self.mesh, self.k, self.dim = domain, k, domain.topology.dim
        self.V = fem.functionspace(domain, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x, self.n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
        self.a = inner(k * grad(self.u), grad(self.v)) * dx
        self.L = self.constant(0) * self.v * dx
        self.bcs, self.replace, self.outlet = [], {}, None

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def facets(self, where):
        facets = mesh.locate_entities_boundary(self.mesh, self.dim - 1, lambda x: x[0] < np.inf)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return np.sort(facets[where(*mesh.compute_midpoints(self.mesh, self.dim - 1, facets).T)])

    def ds(self, where):
        return ufl.ds(subdomain_data=mesh.meshtags(self.mesh, self.dim - 1, self.facets(where), 3))(
            3
        )

    def fix(self, value, where=lambda x, y, z: x < np.inf):
        """The last condition is the outlet."""
        dofs = fem.locate_dofs_topological(self.V, self.dim - 1, self.facets(where))
        g = fem.Function(self.V)
        g.interpolate(value if callable(value) else lambda x: 0 * x[0] + value)
        if callable(value):
            self.replace[g] = value
        self.bcs.append(fem.dirichletbc(g, dofs))
        self.outlet = where

    def solve(self):
        options = {"petsc_options": DIRECT, "petsc_options_prefix": "shapes_"}
        return LinearProblem(self.a, self.L, bcs=self.bcs, **options).solve()

    def rate(self, u):
        """What leaves through the outlet, by the residual of the forms."""
        held = fem.Function(self.V)
        held.x.array[self.bcs[-1].dof_indices()[0]] = 1
        return total(ufl.action(self.L, held)) - total(ufl.action(ufl.action(self.a, u), held))

    @property
    def forms(self):
        return {"a": self.a, "L": self.L, "bcs": self.bcs, "replace": self.replace}


def refined(domain, times):
    for _ in range(times):
        domain.topology.create_entities(1)
        domain.topology.create_entities(domain.topology.dim - 1)
        domain = mesh.uniform_refine(domain)
    return domain


def sampled(domain, A):
    """The pixel at each cell's midpoint, for a mesh whose bounding box is the unit one."""
    k = fem.Function(fem.functionspace(domain, ("DG", 0, A.shape[domain.topology.dim :])))
    dim = domain.topology.dim
    at = k.function_space.tabulate_dof_coordinates()[:, dim - 1 :: -1] * A.shape[:dim]
    k.x.array[:] = A[tuple(at.astype(int).T)].ravel()
    return k


def near(axis, value):
    return lambda *x: np.abs(x[axis] - value) < 1e-9


def around(centre, radius):
    return lambda x, y, z: np.hypot(x - centre[0], y - centre[1]) < radius


def across(p):
    p.fix(1.0, near(0, 0))
    p.fix(0.0, near(0, 1))


def with_a_source(p):
    p.L = p.constant(1.0) * p.v * dx
    p.fix(0.0)


def varying_values(p):
    p.fix(lambda x: 1 + np.sin(3 * x[0]) * x[1], lambda x, y, z: (x < 1e-9) | (y > 1 - 1e-9))
    p.fix(lambda x: 0.3 * x[1], near(0, 1))


HOLE = (0.41, 0.55)


def well(p):
    p.fix(1.0, lambda x, y, z: ~around(HOLE, 0.3)(x, y, z))
    p.fix(0.0, around(HOLE, 0.3))


def arc(first, last):
    """A part of the disc's rim, between two of its 40 corners."""

    def where(x, y, z):
        corner = np.arctan2(y - 0.5, x - 0.5) / np.pi * 20 % 40
        return (corner > first) & (corner < last)

    return where


def robin_and_inflow(p):
    p.a += p.constant(30.0) * (1 + p.x[1]) * p.u * p.v * p.ds(arc(1, 9))
    p.L = (3 - p.n[0]) * p.v * p.ds(arc(14, 24))
    p.fix(0.0, arc(28, 37))


def gravity(p):
    p.L = inner(p.k * p.constant([0.4, -1, 0][: p.dim]), grad(p.v)) * dx
    p.L += p.x[0] * p.v.dx(1) * dx
    across(p)


DISC = ring(0.5, 0.5, 40)
