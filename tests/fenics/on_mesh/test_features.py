"""Features below a pixel, on meshes that are graded to them. A warning fails."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nhcsr_fenics as nh
from tests.support import features
from tests.support.features import Feature, Scene, lognormal, solved, square
from tests.support.plain import rock
from tests.support.shapes import Problem, moved, near
from tests.support.stated import total

STANDARD = features.standard_scenes()


def corrected(scene, alpha=8, **options):
    p = scene.coarse()
    u_h = solved(p)
    return p, u_h, nh.correct(u_h, scene.A, alpha, **p.forms, **options)


def outflow(u):
    q = nh.flux(u, conservative=True)
    return total(ufl.dot(q, ufl.FacetNormal(q.function_space.mesh)) * ufl.ds)


@pytest.mark.parametrize("name", STANDARD)
def test_the_standard_features_match_a_converged_plain_solve(name):
    _, u_h, u = corrected(STANDARD[name])
    reference = STANDARD[name].reference()
    assert reference.error(u) < 0.015
    assert reference.error(u_h) > 0.025


def test_a_layer_in_a_volume():
    scene = dataclasses.replace(features.standard_volumes()["layer"], A=lognormal((4, 4, 4), 4, 1))
    _, _, u = corrected(scene, 2)
    assert scene.reference(1).error(u) < 0.03


# In scenes 10, 50 and 87 the pixel grid nearly sees the feature.
@pytest.mark.parametrize("seed", [1, 10, 50, 87])
def test_a_drawn_problem_is_never_worse_than_its_input(seed):
    coarse_error, error, estimate, imbalance = features.measured(features.drawn_scene(seed))
    assert error <= max(coarse_error, 0.01)
    assert estimate >= error / 3 or error <= 0.01
    assert imbalance < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["foil", "fracture", "mild advection"])
def test_any_number_of_ranks_agree(name):
    def moments(comm):
        scene = dataclasses.replace(STANDARD[name], A=lognormal((16, 16)), cells=6, comm=comm)
        u = corrected(scene, 4)[2]
        q = nh.flux(u, conservative=True)
        x = ufl.SpatialCoordinate(u.function_space.mesh)
        return [total(term * ufl.dx) for term in (u**2, u * x[0] * x[1], q[0] * x[1])]

    assert moments(MPI.COMM_WORLD) == pytest.approx(moments(MPI.COMM_SELF), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("width", [1e-3, 1e-5])
def test_all_of_a_narrow_source_leaves(width):
    scene = Scene([square((0.4, 0.3), width, f=2.5 / width**2)], lognormal((16, 16)), (0.0, 0.0))
    assert outflow(corrected(scene, 2)[2]) == pytest.approx(2.5, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("is_box", [False, True])
def test_all_of_a_wide_tagged_source_leaves(kind, is_box):
    dim = 3 if kind == "tetrahedron" else 2
    lines = np.linspace(0, 1, 8) ** (1 if is_box else 1.1)
    domain = features.product_mesh([lines] * dim, kind != "quadrilateral", MPI.COMM_WORLD)
    A = lognormal((12,) * dim, sigma=0.5)
    p = Problem(domain, nh.coefficient(domain, A))
    tags = features.tags_of(domain, dim, [Feature((0, 0.1, 0)[:dim], (0.68, 0.83, 1)[:dim])])
    dx = ufl.dx(domain, subdomain_data=tags)(1)
    f = fem.Function(fem.functionspace(domain, ("DG", 0)))
    f.interpolate(lambda x: 1 + x[0])
    p.L = f**2 * p.v * dx
    p.fix(0.0, near(0, 0))
    u = nh.correct(solved(p), A, 2, r=np.inf, **p.forms)
    assert outflow(u) == pytest.approx(total(f**2 * dx), rel=1e-6)


@pytest.mark.parallel
def test_a_contact_resistance_is_in_series_with_the_layers_of_an_image():
    A = np.tile([1.0, 4.0, 2.0, 1.0], (4, 1))
    scene = Scene([Feature((0.3, 0), (0.3001, 1), k=1e-4)], A)
    flux = total(nh.flux(corrected(scene, 2)[2])[0] * ufl.dx)
    assert flux == pytest.approx(1 / (np.mean(1 / A) + 1), rel=1e-3)


def test_a_result_on_the_mesh_serves_like_any_other(folder):
    scene = dataclasses.replace(STANDARD["foil"], A=lognormal((16, 16)), degree=2)
    u = corrected(scene, 4)[2]
    assert u.function_space.element.basix_element.degree == 2
    fine = u.function_space.mesh
    assert total(nh.cell_means(u) * ufl.dx) == pytest.approx(total(u * ufl.dx), rel=1e-3)

    normal_part = ufl.dot(nh.flux(u, conservative=True), ufl.FacetNormal(fine))
    is_outlet = ufl.conditional(ufl.FacetNormal(fine)[0] > 0.5, 1, 0)
    reference = scene.reference()
    rate = reference.problem.rate(reference.u)
    assert total(is_outlet * normal_part * ufl.ds) == pytest.approx(rate, rel=0.005)
    assert total(nh.flux(u)[0] * ufl.dx) == pytest.approx(rate, rel=0.005)

    V = fem.functionspace(
        features.product_mesh([np.linspace(0, 1, 41)] * 2, True, fine.comm), ("P", 2)
    )
    assert reference.error(corrected(scene, 4, V=V)[2]) < 0.01

    meshio = pytest.importorskip("meshio")
    nh.write_xdmf(folder / "u.xdmf", u, A=scene.A)
    stored = meshio.read(folder / "u.xdmf")
    x = np.pad(stored.points[:, :2], ((0, 0), (0, 1)))
    assert stored.point_data["u"].ravel() == pytest.approx(reference.at(x), abs=0.02)


@pytest.mark.parallel
def test_zero_phases_beside_a_foil():
    A = np.ones((16, 16))
    A[10:, 4:12] = 0
    scene = Scene([Feature((0, 0.3), (1, 0.301), k=1000)], A)
    flux = total(nh.flux(corrected(scene, 4)[2])[0] * ufl.dx)
    reference = dataclasses.replace(scene, A=np.maximum(A, 1e-10)).reference(4)
    assert flux == pytest.approx(reference.problem.rate(reference.u), rel=0.005)


def test_a_sealed_pore_does_not_drive_the_refinement():
    A = np.ones((16, 16))
    A[8:14, 7:13] = 0
    A[10:12, 9:11] = 1
    p = Scene([], A, cells=4).coarse()
    p.a += p.k * p.u.dx(1) * p.v * ufl.dx
    with nh.Corrector(p.V, A, 16, r=np.inf, **p.forms) as corrector:
        assert corrector.estimate_error(solved(p)) < 0.005


@pytest.mark.parallel
def test_a_result_that_would_not_fit_is_refused_at_once():
    p = STANDARD["river"].coarse()
    with pytest.raises(ValueError, match="too large"):
        nh.correct(solved(p), STANDARD["river"].A, 2**12, **p.forms)


def test_a_time_loop_carries_the_fine_state():
    scene = Scene([Feature((0.47, 0), (0.471, 0.8), k=1e-3)], lognormal((16, 16)))
    reference = scene.reference()

    def steps(p, correct):
        old = fem.Function(p.V)
        p.a += 50 * p.u * p.v * ufl.dx
        p.L += 50 * old * p.v * ufl.dx
        p.bcs = []
        p.fix(1.0, near(0, 0))
        correct = correct(p)
        for _ in range(3):
            u_h = solved(p)
            u = correct(u_h)
            old.x.array[:] = u_h.x.array
        return u_h, u

    reference.u = steps(reference.problem, lambda p: lambda u: u)[1]
    u_h, u = steps(scene.coarse(), lambda p: nh.Corrector(p.V, scene.A, 4, **p.forms))
    assert reference.error(u) < 0.01 < reference.error(u_h)


def test_a_flat_layer_that_dips_through_the_image():
    A = rock((8, 8, 8))

    def stated(cells):
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, *cells, mesh.CellType.hexahedron)
        moved(domain, lambda x: (x + np.outer(x[:, 0], [0, 0, 5])) * (5000, 5000, 20))
        p = Problem(domain, nh.coefficient(domain, A))
        p.L = p.constant(1.0) * p.v * ufl.dx
        p.fix(0.0, near(0, 0))
        return p

    p = stated((4, 4, 2))
    u = nh.correct(solved(p), A, 4, **p.forms)
    fine = solved(stated((64, 32, 8)))
    assert total(u * ufl.dx) == pytest.approx(total(fine * ufl.dx), rel=0.04)
