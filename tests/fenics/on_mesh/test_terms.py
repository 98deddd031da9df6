"""Forms and meshes that the pixel grid cannot hold, against closed forms. A warning fails."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dot, dx, grad

import nhcsr_fenics as nh
from tests.support.features import LU, lognormal, solved
from tests.support.shapes import Problem, across, from_arrays, near, sampled
from tests.support.stated import total

LAYERS = np.tile([1.0, 8.0, 2.0, 0.5, 4.0, 1.0, 16.0, 2.0], (8, 1))


def unit_square(cells, comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, cells, cells)


def distance(u, exact):
    """Return the largest error at the nodes, over the largest value."""
    values = exact(u.function_space.tabulate_dof_coordinates().T)
    comm = u.function_space.mesh.comm
    error = comm.allreduce(np.abs(u.x.array - values).max(initial=0), MPI.MAX)
    return error / comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def test_a_term_of_one_quadrature_point_beside_a_mass_term():
    """FFCx would reuse the value of u at that point in the mass term."""

    def solution(cells):
        problem = layered(unit_square(cells))
        problem.a += 50 * problem.u * problem.v * dx - problem.u * problem.v.dx(0) * dx
        problem.fix(1.0, near(0, 0))
        return problem, solved(problem)

    (problem, u_h), (_, fine) = solution(4), solution(16)
    u = nh.correct(u_h, LAYERS, 4, **problem.forms)
    assert total(u**2 * dx) == pytest.approx(total(fine**2 * dx), rel=1e-9)


def through_layers(x):
    """The solution that falls from 1 to 0 across LAYERS."""
    resistance = np.append(0, np.cumsum(1 / LAYERS[0]))
    return 1 - np.interp(x[0], np.linspace(0, 1, 9), resistance / resistance[-1])


def layered(domain, degree=1):
    return Problem(domain, nh.coefficient(domain, LAYERS), degree)


@pytest.mark.parallel
@pytest.mark.parametrize("is_conservative", [False, True])
@pytest.mark.parametrize("r", [None, np.inf])
def test_advection_across_layers(is_conservative, r):
    p = layered(unit_square(3))
    b = p.constant([6, 0])
    p.a += (-p.u * dot(b, grad(p.v)) if is_conservative else dot(b, grad(p.u)) * p.v) * dx
    across(p)
    u = nh.correct(solved(p), LAYERS, 16, r=r, **p.forms)

    def exact(x):
        peclet = 6 * np.mean(1 / LAYERS)
        return 1 - np.expm1(peclet * (1 - through_layers(x))) / np.expm1(peclet)

    assert distance(u, exact) < 0.005


@pytest.mark.parallel
def test_nitsches_terms():
    p = layered(unit_square(3))
    ends = p.ds(lambda *x: near(0, 0)(*x) | near(0, 1)(*x))
    penalty = 200 / ufl.CellDiameter(p.mesh)
    test = penalty * p.v - p.k * dot(grad(p.v), p.n)
    p.a += (p.u * test - p.k * dot(grad(p.u), p.n) * p.v) * ends
    p.L += (1 - p.x[0]) * test * ends
    assert distance(nh.correct(solved(p), LAYERS, 8, **p.forms), through_layers) < 1e-6


@pytest.mark.parallel
def test_degree_three():
    p = Problem(unit_square(2), 1.0, 3)
    p.L = np.pi**2 * ufl.sin(np.pi * p.x[0]) * p.v * dx
    p.fix(0.0, lambda *x: near(0, 0)(*x) | near(0, 1)(*x))
    u = nh.correct(solved(p), None, 4, **p.forms)
    assert u.function_space.element.basix_element.degree == 3
    assert distance(u, lambda x: np.sin(np.pi * x[0])) < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("stand_in", [nh.coefficient, nh.upscale])
def test_a_plane_mesh_with_three_coordinates(stand_in):
    flat = unit_square(3, MPI.COMM_SELF)
    x = flat.geometry.x + np.array([0, 0, 2.5])
    domain = from_arrays(x, flat.geometry.dofmaps[0], "triangle")
    p = Problem(domain, stand_in(domain, LAYERS))
    across(p)
    u_h = solved(p)
    u = nh.correct(u_h, LAYERS, 8, **p.forms, point_sources={(0.5, 0.5, 2.5): 0.0})
    assert distance(u, through_layers) < 0.005
    assert nh.flux(u_h, LAYERS).ufl_shape == (3,)


@pytest.mark.parallel
def test_loads_that_do_not_balance_are_refused():
    p = layered(unit_square(2), 3)
    with pytest.raises(ValueError, match="no steady state"):
        nh.correct(fem.Function(p.V), LAYERS, 4, **p.forms, point_sources={(0.3, 0.3): 1.0})


def test_the_estimate_includes_what_the_results_mesh_loses():
    p = Problem(unit_square(4), 0.01)
    p.a += dot(p.constant([1, 0]), grad(p.u)) * p.v * dx
    across(p)
    with nh.Corrector(p.V, None, 2, r=np.inf, **p.forms) as corrector:
        u = corrector(u_h := solved(p))
        estimate = corrector.estimate_error(u_h)
    exact = 1 - ufl.exp(100 * (ufl.SpatialCoordinate(u.function_space.mesh)[0] - 1))
    error = np.sqrt(total((u - exact) ** 2 * dx(degree=20)))
    assert estimate > error > 0.1


@pytest.mark.parallel
def test_a_coefficient_on_the_parent_mesh():
    parent = unit_square(4)
    cells = mesh.locate_entities(parent, 2, lambda x: x[1] < 0.5 + 1e-9)
    part, cell_map, _, _ = mesh.create_submesh(parent, 2, cells)
    p = Problem(part, 1.0)
    p.a = nh.coefficient(parent, LAYERS) * dot(grad(p.u), grad(p.v)) * dx(part)
    across(p)
    options = {"petsc_options": LU, "petsc_options_prefix": "parent_", "entity_maps": [cell_map]}
    u_h = fem.petsc.LinearProblem(p.a, p.L, bcs=p.bcs, **options).solve()
    assert distance(nh.correct(u_h, None, 8, **p.forms), through_layers) < 0.005


@pytest.mark.parallel
def test_parts_that_share_no_nodes_stay_apart():
    half = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (0.5, 1)], (2, 4))
    x, cells = half.geometry.x[:, :2], half.geometry.dofmaps[0]
    both = np.vstack([x, x + np.array([0.5, 0])]), np.vstack([cells, cells + len(x)])
    p = layered(from_arrays(*both, "triangle"))
    across(p)
    u = nh.correct(solved(p), LAYERS, 4, **p.forms)
    assert total(u * dx) == pytest.approx(0.5) and total(u * (1 - u) * dx) < 1e-9


def test_a_periodic_mesh():
    n, comm = 8, MPI.COMM_SELF
    nodes = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    corners = [nodes[j : n + j, i : n + i].ravel() for j in (0, 1) for i in (0, 1)]
    cells = np.transpose(corners)
    x = np.transpose(np.divmod(nodes.ravel(), n + 1)[::-1]).copy() / n
    # The vertices of the top row are those of the bottom row, but their coordinates are their own.
    glued = from_arrays(x[: -n - 1], cells % (n * n + n), "quadrilateral", comm=comm).topology
    geometry = mesh.create_geometry(
        dolfinx.common.IndexMap(comm, len(x)),
        np.ascontiguousarray(cells[glued.original_cell_index], np.int32),
        fem.coordinate_element(mesh.CellType.quadrilateral, 1),
        x,
        np.arange(len(x)),
    )
    joined = dolfinx.cpp.mesh.Mesh_float64(comm, glued._cpp_object, geometry._cpp_object)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    p = Problem(mesh.Mesh(joined, ufl.Mesh(element)), 1.0)
    p.a += p.u * p.v * dx
    p.L = (1 + 4 * np.pi**2) * ufl.sin(2 * np.pi * p.x[1]) * p.v * dx
    u = nh.correct(solved(p), None, 4, **p.forms)
    assert distance(u, lambda x: np.sin(2 * np.pi * x[1])) < 0.005


@pytest.mark.parallel
def test_a_steep_nonlinearity_follows_kirchhoffs_transform():
    p = layered(unit_square(8))
    p.fix(7.0, near(0, 0))
    p.fix(0.0, near(0, 1))

    def exact(x):
        return np.log1p(np.expm1(7) * through_layers(x))

    u_h = fem.Function(p.V)
    u_h.interpolate(exact)
    F = p.k * ufl.exp(u_h) * dot(grad(u_h), grad(p.v)) * dx
    options = LU | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True}
    NonlinearProblem(F, u_h, bcs=p.bcs, petsc_options=options, petsc_options_prefix="k_").solve()
    u = nh.correct(u_h, LAYERS, 16, F=F, bcs=p.bcs, r=np.inf)
    rate = np.expm1(7) / np.mean(1 / LAYERS)
    assert total(nh.flux(u)[0] * dx) == pytest.approx(rate, rel=0.02)
    assert distance(u, exact) < 0.02


def test_transport_by_a_corrected_flux():
    A = lognormal((16, 16), 1)

    def flow(domain, k):
        p = Problem(domain, k)
        across(p)
        return p, solved(p)

    def transport(domain, q):
        p = Problem(domain, 0.03)
        p.a += dot(q, grad(p.u)) * p.v * dx
        p.L = ufl.exp(-50 * ((p.x[0] - 0.3) ** 2 + (p.x[1] - 0.5) ** 2)) * p.v * dx
        p.fix(0.0, near(0, 0))
        return p, solved(p)

    fine = unit_square(128)
    k = sampled(fine, A)
    stored = total(transport(fine, -k * grad(flow(fine, k)[1]))[1] * dx)

    coarse = unit_square(8)
    p, head_h = flow(coarse, nh.coefficient(coarse, A))
    head = nh.correct(head_h, A, 16, **p.forms)
    q = nh.flux(head_h, A)
    p, c_h = transport(coarse, q)
    p.replace[q] = nh.flux(head, conservative=True)
    c = nh.correct(c_h, None, 16, **p.forms)
    assert total(c * dx) == pytest.approx(stored, rel=0.01)
    assert total(c_h * dx) != pytest.approx(stored, rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("given", ["flux", "flux of A", "expression"])
def test_a_uniform_solute_stays_uniform_in_conservative_form(given):
    A = lognormal((16, 16), 1)
    domain = unit_square(4)
    flow = Problem(domain, nh.coefficient(domain, A))
    across(flow)
    head_h = solved(flow)
    head = nh.correct(head_h, A, 2, r=np.inf, **flow.forms)
    p = Problem(domain, 0.05)
    q = nh.flux(head_h, A)
    p.a += -p.u * dot(q, grad(p.v)) * dx + dot(q, p.n) * p.u * p.v * p.ds(near(0, 1))
    p.fix(1.0, near(0, 0))
    fluxes = {"flux": nh.flux(head), "flux of A": nh.flux(head, 2 * A).copy()}
    p.replace[q] = fluxes.get(given, nh.flux(head) / 0.5)
    c = nh.correct(solved(p), None, 2, **p.forms)
    assert distance(c, lambda x: 1 + 0 * x[0]) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("velocity", [0, 3])
def test_a_corrector_takes_another_scan_whose_pixels_the_mesh_cuts(velocity):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0.25, 0), (7.75, 8)], (3, 4))
    uniform, layers = (nh.Scan(A, pixel_size=1.0) for A in (np.ones((8, 8)), LAYERS))
    k = nh.coefficient(domain, layers)
    p = Problem(domain, k)
    if velocity:
        p.a += velocity * p.u.dx(1) * p.v * dx
    p.fix(1.0, near(0, 0.25))
    p.fix(0.0, near(0, 7.75))
    u = nh.Corrector(p.V, uniform, 2, **p.forms)(solved(p), A=layers)
    resistances = np.append(0, np.cumsum(np.diff(np.arange(9).clip(0.25, 7.75)) / LAYERS[0]))
    falls = 1 - resistances / resistances[-1]
    assert distance(u, lambda x: np.interp(x[0], np.arange(9).clip(0.25, 7.75), falls)) < 0.01


@pytest.mark.parallel
def test_the_estimate_follows_data_that_change_after_a_call():
    p = Problem(unit_square(4), 0.05)
    velocity = p.constant([0.1, 0])
    p.a += dot(velocity, grad(p.u)) * p.v * dx
    across(p)
    corrector, fresh = (nh.Corrector(p.V, None, 2, r=np.inf, **p.forms) for _ in range(2))
    corrector(solved(p))
    assert corrector.estimate_error(solved(p)) == pytest.approx(fresh.estimate_error(solved(p)))
    velocity.value[0] = 2
    assert corrector.estimate_error(solved(p)) > 0.1


@pytest.mark.parallel
def test_a_vector_space_is_refused_with_a_way_out():
    V = fem.functionspace(unit_square(2), ("Lagrange", 1, (2,)))
    with pytest.raises(ValueError, match="upscale"):
        nh.correct(fem.Function(V), LAYERS, 4)
