"""Plain DOLFINx solves with a given coefficient on the unit box, and their errors."""

import math

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy import ndimage

import nhcsr_fenics as nh
from tests.support.plain import DIRECT
from tests.support.stated import box, gathered, total


def cells_of(A, pixels, simplex=False, jitter=False):
    """A mesh with cells of about so many pixels. With jitter, they do not follow the pixels."""
    count = round(len(A) / pixels) + jitter
    domain = box([count] * A.ndim, simplex)
    x = domain.geometry.x[:, : A.ndim]
    if jitter:
        shifts = np.random.default_rng(1).uniform(-0.22, 0.22, (*[count + 1] * A.ndim, A.ndim))
        x += (abs(x - 0.5) < 0.4999) * shifts[*np.rint(x.T * count).astype(int)] / count
    return domain


def solved(K, degree=1, axis=None):
    """Solve with f = 1 and u = 0 all round or, given an axis, for u that rises along it by 1."""
    domain = K.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", degree))
    w, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    held = slice(domain.topology.dim) if axis is None else [axis]
    dofs = fem.locate_dofs_geometrical(V, lambda x: (abs(x[held] - 0.5) > 0.5 - 1e-9).any(0))
    if axis is not None:
        g.interpolate(lambda x: x[axis])
    a = ufl.dot(K * ufl.grad(w), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, float(axis is None)) * v * ufl.dx
    options = {"petsc_options": DIRECT, "petsc_options_prefix": "upscaled_"}
    return LinearProblem(a, L, bcs=[fem.dirichletbc(g, dofs)], **options).solve()


def discharge(K, degree=1, axis=0):
    """The flow through the box under a drop of 1, which equals the solution's energy."""
    u = solved(K, degree, axis)
    return total(ufl.dot(K * ufl.grad(u), ufl.grad(u)) * ufl.dx)


def exact_field(A, split):
    """The exact solution for f = 1, on the nodes of pixels that are split so many times."""
    pixels = np.kron(A, np.ones([split // 2] * A.ndim))
    return gathered(nh.correct(nh.solve_coarse(A, 4), pixels, split * len(A) // 4, r=math.inf))


def _error(comm, x, values, field, weights=1.0):
    exact = ndimage.map_coordinates(field, x.T[::-1] * (len(field) - 1), order=1, mode="nearest")
    squares = [np.sum(weights * part**2) for part in (values - exact, exact)]
    return math.sqrt(np.divide(*comm.allreduce(np.array(squares))))


def nodal_error(u, field):
    """The relative error of u's nodal values against a field on a grid."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local
    x = V.tabulate_dof_coordinates()[:owned, : field.ndim]
    return _error(V.mesh.comm, x, u.x.array[:owned], field)


def l2_error(u, field):
    """The relative L2 error of u against a field on a grid."""
    domain = u.function_space.mesh
    element = u.function_space.element.basix_element
    points, weights = basix.make_quadrature(domain.basix_cell(), 2 * element.degree + 2)
    cells = np.arange(domain.topology.index_map(field.ndim).size_local, dtype=np.int32)
    volume = abs(ufl.JacobianDeterminant(domain))
    parts = ufl.as_vector([*ufl.SpatialCoordinate(domain), u, volume])
    *x, values, volumes = (
        fem.Expression(parts, points).eval(domain, cells).reshape(-1, len(parts)).T
    )
    return _error(
        domain.comm, np.transpose(x), values, field, volumes * np.tile(weights, len(cells))
    )
