"""Coefficients and nonlinear terms as users write them, for a `stated.Script` on any mesh."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.spatial import KDTree
from ufl import dx, grad, inner

from tests.support.plain import random_medium, smooth_field
from tests.support.stated import Script, box


def crystal(angle, ratio):
    """Tensors `[..., 2, 2]` that conduct `ratio` times better along a direction than across."""
    along = np.stack([np.cos(angle), np.sin(angle)], -1)
    return np.eye(2) + (ratio - 1) * along[..., None] * along[..., None, :]


def polycrystal(n, grains, ratio=10, seed=0):
    rng = np.random.default_rng(seed)
    centres = np.moveaxis(np.indices((n, n)), 0, -1) + 0.5
    _, grain = KDTree(rng.random((grains, 2)) * n).query(centres)
    return crystal(rng.random(grains)[grain] * np.pi, ratio)


def tensor_function(s, tensors):
    """A DG0 Function of the cells' mean tensors."""
    k = s.function(fem.functionspace(s.mesh, ("DG", 0, (s.dim, s.dim))))
    for i, j in np.ndindex(s.dim, s.dim):
        entry = s.image(tensors[..., i, j])
        del s.replace[entry]
        k.x.array[i * s.dim + j :: s.dim**2] = entry.x.array
    return k


def conducting(s, k, dx=dx):
    return inner(k * grad(s.u), grad(s.v)) * dx


def radial(s):
    s.a = conducting(s, (s.x[1] + 0.05) * s.k)


def depth_trend(s):
    s.a = conducting(s, ufl.exp(-s.constant(3.0) * s.x[-1]) * s.k, dx(degree=3))


def exponential(s):
    s.a = conducting(s, ufl.exp(s.image(np.log(s.A) - 2)))
    s.given = None


def mixing_rule(s):
    porosity = s.image(0.05 + 0.5 * smooth_field(s.A.shape, 3, 1.0))
    s.a = conducting(s, porosity**1.5 * s.k + s.constant(0.02) * (1 - porosity))


def two_images(s):
    s.a = conducting(s, s.k * s.image(random_medium(s.A.shape, 7, 10.0)))


def tagged_materials(s):
    cells = np.arange(len(s.mesh.geometry.dofmaps[0]), dtype=np.int32)
    x, y = s.unit(mesh.compute_midpoints(s.mesh, s.dim, cells).T)[:2]
    numbers = 1 + (x > 0.25) * (1 + (np.abs(y - 0.5) < 0.25) * (x < 0.75))
    measure = dx(subdomain_data=mesh.meshtags(s.mesh, s.dim, cells, numbers.astype(np.int32)))
    s.a = sum(conducting(s, s.constant(k), measure(n)) for n, k in ((1, 1.0), (2, 50.0), (3, 0.1)))
    s.given = None


def written_out(s):
    weights = [1.0] * (s.dim - 1) + [0.1]
    s.a = sum(w * s.k * s.u.dx(i) * s.v.dx(i) for i, w in enumerate(weights)) * dx


def slanted(s):
    K = np.eye(s.dim)
    K[:2, :2] = crystal(0.5, 6)
    s.a = conducting(s, s.k * s.constant(K))


def diagonal_of_images(s):
    other = s.image(random_medium(s.A.shape, 7, 30.0))
    s.a = conducting(s, ufl.diag(ufl.as_vector([s.k] * (s.dim - 1) + [other])))


def grains(s):
    s.given = polycrystal(len(s.A), 20)
    s.a = conducting(s, tensor_function(s, s.given))


COEFFICIENTS = [
    radial,
    depth_trend,
    exponential,
    mixing_rule,
    two_images,
    tagged_materials,
    written_out,
    slanted,
    diagonal_of_images,
    grains,
]


def flow(s):
    s.fix(1.0, "left")
    s.fix(0.0, "right")


def source(s):
    s.L = s.constant(1.0) * s.v * dx
    s.fix(0.0)


def scripted(coefficient, loads, A, cells, **options):
    """A script, whose attribute `given` is what to pass for A."""
    s = Script(A, box(cells, **options))
    s.given = A
    coefficient(s)
    loads(s)
    return s


def quadratic(s, u):
    flow(s)
    return s.k * (1 + 4 * u**2) * inner(grad(u), grad(s.v)) * dx


def steep(s, u):
    flow(s)
    return s.k * ufl.exp(4 * u) * inner(grad(u), grad(s.v)) * dx(degree=3)


def uptake(s, u):
    s.fix(1.0, "left")
    return s.k * inner(grad(u), grad(s.v)) * dx + 60 * u / (0.1 + u) * s.v * dx(degree=3)


def radiating(s, u):
    s.fix(2.0, "left")
    loss = 5 * (u**4 - s.constant(0.5) ** 4) * s.v * s.ds("right", "top")(degree=3)
    return s.k * inner(grad(u), grad(s.v)) * dx + loss


def unsaturated(s, u):
    """Richards' equation with gravity, negated as a whole."""
    s.fix(0.0, "bottom")
    q = -s.k * ufl.exp(2 * u) * (grad(u) + ufl.as_vector([0, 1] + [0] * (s.dim - 2)))
    return inner(q, grad(s.v)) * dx(degree=3) + s.constant(0.3) * s.v * s.ds("top")


RESIDUALS = [quadratic, steep, uptake, radiating, unsaturated]


def newton(residual, A, cells, **options):
    """The script, its residual and its solution, by DOLFINx's own Newton solver."""
    s = Script(A, box(cells, **options))
    u = s.function()
    u.x.array[:] = 0 if residual is uptake else 0.5  # From above, Newton passes its pole.
    F = residual(s, u)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    solver = {"snes_rtol": 1e-12, "snes_atol": 1e-11, "snes_error_if_not_converged": True}
    problem = NonlinearProblem(
        F, u, bcs=s.bcs, petsc_options_prefix="newton_", petsc_options=direct | solver
    )
    problem.solve()
    return s, F, u
