"""A is integrated exactly."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import nhcsr_fenics as nh
from tests.support.plain import (
    FLOW,
    QUADS,
    TRIANGLES,
    Case,
    distance,
    from_nodal,
    integral,
    nodal,
    random_medium,
    resampled,
)

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "problem", [{}, {"f": 0.0, "dirichlet": FLOW}, {"dirichlet": 2.0, "high": (3.0, 2.0)}]
)
def test_the_coarse_solve_is_the_plain_one(problem):
    case = Case(random_medium((24, 32)), **problem)
    u_h = nh.solve_coarse(case.A, (8, 6), f=case.f, dirichlet=case.dirichlet, size=case.high)
    assert distance(nodal(u_h), nodal(case.solve((8, 6), "exact"))) < 1e-11


@pytest.mark.parametrize("preconditioner", ["gamg", "jacobi"])
def test_a_preconditioner_that_is_no_factorisation_gets_cg(preconditioner):
    case, options = Case(random_medium(32)), PETSc.Options("nhcsr_coarse_")
    options["pc_type"] = preconditioner
    try:
        u_h = nh.solve_coarse(case.A, 32)
    finally:
        del options["pc_type"]
    assert distance(nodal(u_h), nodal(case.solve((32, 32), "exact"))) < 1e-8


def test_galerkin_orthogonality_where_pixels_straddle_cells():
    # On a mesh that refines both, a(u_h, v) = (f, v) must hold for every coarse v.
    case = Case(random_medium((10, 7)))
    coarse = nodal(nh.solve_coarse(case.A, (3, 4)))
    V = fem.functionspace(case.mesh((21, 20)), ("Lagrange", 1))
    a = case.sampled(fem.functionspace(V.mesh, ("DG", 0)))
    test = np.pad(np.random.default_rng(0).random((3, 2)), 1)
    u, v = (from_nodal(V, resampled(values, (21, 22))) for values in (coarse, test))
    assert integral(a * ufl.inner(ufl.grad(u), ufl.grad(v)), V.mesh) == pytest.approx(
        integral(v, V.mesh), rel=1e-11
    )


@pytest.mark.parametrize(
    ("kind", "diagonal", "degree"),
    [(QUADS, "right", 1), (QUADS, "right", 2), (TRIANGLES, "right", 2), (TRIANGLES, "left", 2)],
)
def test_the_coefficient_has_the_images_moments_on_each_cell(kind, diagonal, degree):
    case = Case(random_medium(7), low=(1.0, -1.0), high=(2.0, 1.0))

    def weighted(a):
        # A polynomial of the needed degree that differs from cell to cell of a 3x3 mesh.
        x = ufl.SpatialCoordinate(a.function_space.mesh)
        s, t = 3 * (x[0] - 1), 1.5 * (x[1] + 1)
        across = s - t if diagonal == "right" else s + t
        lines = [s - 1, t - 2] + [across - 1] * (kind == TRIANGLES)
        steps = sum(ufl.conditional(line > 0, 2.0**k, 0) for k, line in enumerate(lines))
        polynomial = (s * t) ** (2 * degree) if kind == QUADS else (s + 2 * t) ** 2
        return integral(a * (1 + steps) * polynomial, a.function_space.mesh)

    coarse, fine = (case.mesh(n, kind, diagonal=mesh.DiagonalType[diagonal]) for n in (3, 21))
    exact = weighted(case.sampled(fem.functionspace(fine, ("DG", 0))))
    assert weighted(nh.coefficient(coarse, case.A, degree=degree)) == pytest.approx(
        exact, rel=1e-11
    )
    assert weighted(nh.coefficient(fine, case.A)) == pytest.approx(exact, rel=1e-11)
