"""`solve_coarse` and `coefficient`, which integrate A exactly."""

from mpi4py import MPI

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
    rock,
)
from tests.support.shapes import moved, sampled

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
    coarse = nodal(nh.solve_coarse(case.A, (3, 4), size=1.0))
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


@pytest.mark.parametrize(("cells", "pixels"), [(2, 3), (3, 2)])
def test_the_coefficient_has_the_images_moments_on_tetrahedra(cells, pixels):
    # Tetrahedra of six cubes a side nest in both the coarse ones and the voxels.
    A = random_medium((pixels,) * 3)

    def weighted(n):
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
        x, y, z = ufl.SpatialCoordinate(domain)
        step = sampled(domain, np.random.default_rng(0).random((cells,) * 3))
        return integral(nh.coefficient(domain, A) * step * (x + 2 * y - 3 * z) ** 2, domain)

    assert weighted(cells) == pytest.approx(weighted(6), rel=1e-11)


def test_a_mean_over_any_cell_is_no_less_than_the_weakest_phase():
    domain = moved(mesh.create_unit_square(MPI.COMM_WORLD, 64, 64), lambda x: x ** [1.0, 1.2])
    means = nh.coefficient(domain, np.where(rock(32) > 1, 1, 1e-14)).x.array
    assert (means >= 1e-14).all()


@pytest.mark.parametrize("shape", [(12, 48), (48, 12), (6, 12, 24)])
def test_pixels_stay_square_unless_a_size_is_given(shape):
    A = np.broadcast_to(1.0 + np.arange(shape[-1]) // 4, shape)
    cells = [n // 2 for n in shape[::-1]]
    for size, lengths in (None, np.divide(shape, max(shape))), (1.0, np.ones(len(shape))):
        u_h = nh.solve_coarse(A, cells, f=0.0, size=size, dirichlet=FLOW)
        domain = u_h.function_space.mesh
        assert integral(1.0, domain) == pytest.approx(lengths.prod())
        # The layers are in series, so the flux is their harmonic mean over the length along x.
        along_x = integral(nh.flux(u_h, A)[0], domain) / lengths.prod()
        assert along_x == pytest.approx(1 / np.mean(1 / A) / lengths[-1])


def test_a_scan_keeps_its_own_box_with_no_size_or_the_former_default():
    scan = nh.Scan(np.ones((2, 4)), pixel_size=3.0)
    for size in (None, 1.0):
        domain = nh.solve_coarse(scan, 2, size=size).function_space.mesh
        assert integral(1.0, domain) == pytest.approx(72)
