"""Meshes that are no box in equal cells, against plain solves on their shapes. A warning fails."""

import functools
import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.media_forms import polycrystal
from tests.support.plain import FLOW, distance, random_medium, rock, smooth_field
from tests.support.shapes import DISC, HOLE, L_SHAPE, SQUARE, Problem, near, polygon, ring, sampled
from tests.support.stated import box, by_cell, gathered, largest, total

ROCK = rock(48)
SMOOTH = 10 ** smooth_field(24)
PLATE = SQUARE, ring(HOLE, 0.2, 24)
WELL = SQUARE, ring(HOLE, 3 / 48, 16)


def stated(domain, build, A, degree=1):
    problem = Problem(domain, nh.coefficient(domain, A), degree)
    build(problem)
    return problem


@functools.cache
def lattice_mesh(loops, cells):
    return polygon(*loops, h=1 / cells, jitter=0)


def plain(loops, build, A, cells):
    domain = lattice_mesh(tuple(tuple(map(tuple, loop)) for loop in loops), cells)
    problem = Problem(domain, sampled(domain, np.where(A, A, 1e-12)))
    build(problem)
    return problem, problem.solve()


def gap(u, reference):
    return math.sqrt(total((u - reference) ** 2 * dx) / total(reference**2 * dx))


def outflow(u, where):
    q = nh.flux(u, conservative=True)
    on_result = Problem(q.function_space.mesh, 1.0)
    return total(inner(q, on_result.n) * on_result.ds(where))


def misfits(loops, build, A, cells, domain=None, degree=1):
    """The relative errors of the field and of the outlet's discharge."""
    coarse = stated(domain or polygon(*loops), build, A, degree)
    fine, reference = plain(loops, build, A, cells)
    u_h = coarse.solve()
    field = gap(nh.correct(u_h, A, 4, V=fine.V, **coarse.forms), reference)
    rate = outflow(nh.correct(u_h, A, 4, **coarse.forms), coarse.outlet)
    return field, abs(rate / fine.rate(reference) - 1)


@pytest.mark.parametrize(
    ("loops", "build", "options"),
    [
        ([SQUARE], shapes.across, {}),
        ([SQUARE], shapes.across, {"domain": shapes.graded}),
        ([L_SHAPE], shapes.varying_values, {}),
        ([DISC], shapes.with_a_source, {}),
        ([DISC], shapes.with_a_source, {"degree": 2}),
        ([DISC], shapes.robin_and_inflow, {}),
        (WELL, shapes.well, {}),
        (PLATE, shapes.across, {}),
        (PLATE, shapes.gravity, {}),
    ],
)
def test_rock(loops, build, options):
    if "domain" in options:
        options = {"domain": options["domain"]()}
    np.testing.assert_array_less(misfits(loops, build, ROCK, 288, **options), [0.01, 0.015])


@pytest.mark.parametrize("build", [shapes.across, shapes.with_a_source])
def test_random_pixels_in_a_square_give_what_a_box_does(build):
    A = random_medium(48)
    regular = stated(box((12, 12)), build, A)
    expected = nh.correct(regular.solve(), A, 16, r=math.inf, **regular.forms)
    coarse = stated(polygon(SQUARE), build, A)
    u = nh.correct(coarse.solve(), A, 16, V=expected.function_space, **coarse.forms)
    assert gap(u, expected) < 0.015


@pytest.mark.parametrize("A", [SMOOTH, polycrystal(24, 6, 5)], ids=np.ndim)
@pytest.mark.parallel
def test_ranks_agree_with_one(A):
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        problem = stated(polygon(DISC, ring(HOLE, 0.1, 9), comm=comm), shapes.robin_and_inflow, A)
        u = nh.correct(problem.solve(), A, 2, point_sources={(0.7, 0.6): 1.0}, **problem.forms)
        moments = [total(w**2 * dx) for w in (u, nh.cell_means(u), nh.flux(u))]
        found.append([*moments, outflow(u, problem.outlet)])
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_tensors_expressions_and_zeros():
    def expression(p):
        p.a = ufl.exp(p.x[1]) * ufl.sqrt(0.251 - (p.x[0] - 0.5) ** 2 - (p.x[1] - 0.5) ** 2) * p.k
        p.a = p.a * inner(grad(p.u), grad(p.v)) * dx(degree=2)
        shapes.robin_and_inflow(p)

    wall = np.ones((24, 24))
    wall[6:18, 11:13] = 0
    assert max(misfits([DISC], expression, SMOOTH, 144)) < 0.015
    assert max(misfits(PLATE, shapes.across, polycrystal(24, 6, 5), 144)) < 0.01
    assert misfits([L_SHAPE], shapes.across, wall, 144)[1] < 0.015


def test_heat_steps():
    def step(p):
        p.old = fem.Function(p.V)
        p.a += p.u * p.v / 0.004 * dx
        p.L = p.old * p.v / 0.004 * dx
        p.fix(1.0, shapes.arc(14, 24))

    coarse = stated(polygon(DISC), step, ROCK)
    fine, _ = plain([DISC], step, ROCK, 288)
    state = 0.0
    with nh.Corrector(coarse.V, ROCK, 4, V=fine.V, **coarse.forms) as corrector:
        for _ in range(3):
            u_h = coarse.solve()
            state = corrector(u_h, replace={coarse.old: state})
            coarse.old.x.array[:] = u_h.x.array
            fine.old.x.array[:] = fine.solve().x.array
            assert gap(state, fine.old) < 0.01


@pytest.mark.parametrize("axes", [2, 3], ids=["cylinder", "ball"])
def test_volumes(axes):
    def build(p):
        if axes == 3:
            return shapes.with_a_source(p)
        p.fix(1.0, near(2, 0))
        p.fix(0.0, near(2, 1))

    A = 10 ** smooth_field((8, 8, 8), length=1.5)
    domain = shapes.moved(box((4, 4, 4), simplex=True), lambda x: shapes.rounded(x, axes))
    coarse = stated(domain, build, A)
    finer = shapes.refined(domain, 2)
    fine = Problem(finer, nh.coefficient(finer, A), 2)
    build(fine)
    reference = fine.solve()
    assert gap(nh.correct(coarse.solve(), A, 2, V=fine.V, **coarse.forms), reference) < 0.02
    rate = outflow(nh.correct(coarse.solve(), A, 2, **coarse.forms), coarse.outlet)
    assert rate == pytest.approx(fine.rate(reference), rel=0.02)


@pytest.mark.parallel
def test_a_linear_field_is_exact_in_sheared_hexahedra():
    shear = np.array([[1, 0.3, 0], [0, 1, 0.2], [0, 0, -1]])
    domain = shapes.moved(box((2, 2, 2)), lambda x: 5 + x @ shear)
    problem = stated(domain, lambda p: p.fix(lambda x: x[0] - 2 * x[2]), np.ones((4, 4, 4)))
    u = nh.correct(problem.solve(), np.ones((4, 4, 4)), 2, **problem.forms)
    x = u.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(u.x.array, x[:, 0] - 2 * x[:, 2], atol=2e-3)
    for q in (nh.flux(u), nh.flux(u, conservative=True)):
        assert gap(q, ufl.as_vector([-1, 0, 2]) + 1e-30 * q) < 0.02


def test_on_a_uniform_disc_the_error_falls_with_the_square_of_the_pixel_size():
    domain = polygon(ring(0.5, 0.5, 1500), h=0.03)
    found = []
    for pixels in (128, 256):
        problem = stated(domain, shapes.with_a_source, np.ones((pixels, pixels)))
        u = nh.correct(problem.solve(), np.ones((pixels, pixels)), 2, **problem.forms)
        x = u.function_space.tabulate_dof_coordinates()[:, :2] - 0.5
        found.append(distance(u.x.array, (0.25 - (x**2).sum(1)) / 4))
    assert found[0] < 3e-4 and found[1] < found[0] / 3


@pytest.mark.parallel
def test_a_curved_geometry_is_followed():
    domain = shapes.curved(box((8, 8), True, comm=MPI.COMM_SELF), lambda x: shapes.rounded(x, 2))
    problem = stated(domain, shapes.with_a_source, np.ones((8, 8)), degree=2)
    u = nh.correct(problem.solve(), np.ones((8, 8)), 4, **problem.forms)
    x = ufl.SpatialCoordinate(u.function_space.mesh) - ufl.as_vector([0.5, 0.5])
    assert gap(u, (0.25 - inner(x, x)) / 4) < 0.004
    with pytest.warns(UserWarning, match="4 curved cells .* overlap"):  # The map has kinks.
        assert outflow(u, problem.outlet) == pytest.approx(np.pi / 4, rel=1e-3)


@pytest.mark.parametrize("radius", [1 / 48, 0.004])
def test_thiems_formula(radius):
    domain = polygon(ring(0.5, 0.5, 100), ring(0.5, radius, 24))
    is_well = shapes.around((0.5, 0.5), 0.1)
    problem = Problem(domain, 1.0)
    problem.fix(1.0, lambda *x: ~is_well(*x))
    problem.fix(0.0, is_well)
    u = nh.correct(problem.solve(), np.ones((48, 48)), 2, **problem.forms)
    assert outflow(u, is_well) == pytest.approx(2 * np.pi / np.log(0.5 / radius), rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("h", [0, 50, 1e5])
def test_a_small_well_with_a_rate_or_a_skin(h):
    is_well = shapes.around((0.5, 0.5), 0.1)
    problem = Problem(polygon(ring(0.5, 0.5, 100), ring(0.5, 0.03, 48)), 1.0)
    problem.fix(0.0, lambda *x: ~is_well(*x))
    problem.a += problem.constant(h) * problem.u * problem.v * problem.ds(is_well)
    problem.L = problem.constant(1 + h) * problem.v * problem.ds(is_well)
    u = nh.correct(problem.solve(), np.ones((8, 8)), 2, **problem.forms)
    resistance = 0.03 * np.log(0.5 / 0.03)
    inflow = (1 + h) / (1 + h * resistance)
    assert -outflow(u, is_well) == pytest.approx(2 * np.pi * 0.03 * inflow, rel=0.005)
    if not h:
        assert largest(u.x.array) == pytest.approx(resistance, rel=0.01)


def test_a_thin_material_is_resolved():
    def rate(width):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
        planes = [0, 0.4131, 0.4131 + width, 1]
        domain.geometry.x[:, 0] = np.interp(domain.geometry.x[:, 0], np.arange(4) / 3, planes)
        k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        k.interpolate(lambda x: np.where((x[0] > planes[1]) & (x[0] < planes[2]), 1e-4, 1))
        problem = Problem(domain, k)
        shapes.across(problem)
        return outflow(nh.correct(problem.solve(), None, 2, **problem.forms), problem.outlet)

    assert rate(0.25) == pytest.approx(1e-4 / 0.25, rel=0.01)
    assert rate(2e-4) == pytest.approx(1 / 3, rel=0.01)


def test_the_axis_of_a_radial_model_is_resolved():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 30, 2, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 0] = 1e-5 ** domain.geometry.x[:, 0]
    problem = Problem(domain, ufl.SpatialCoordinate(domain)[0])
    problem.fix(1.0, near(0, 1e-5))
    problem.fix(0.0, near(0, 1))
    u = nh.correct(problem.solve(), None, 1, **problem.forms)
    assert outflow(u, problem.outlet) == pytest.approx(1 / np.log(1e5), rel=0.005)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "domain",
    [
        lambda: polygon(SQUARE),
        shapes.graded,
        lambda: shapes.moved(box((3, 2, 3), simplex=True), lambda x: x**1.4),
        lambda: shapes.moved(box((3, 2, 3)), lambda x: x**1.4),
    ],
)
def test_the_coefficient_is_each_cells_mean(domain):
    domain = domain()
    dim = domain.topology.dim
    ramp = np.indices((200,) * 2 if dim == 2 else (60,) * 3).sum(0) + dim / 2
    ramp /= len(ramp)
    k = nh.coefficient(domain, ramp)
    exact = sum(ufl.SpatialCoordinate(domain))
    assert largest(by_cell(k - exact, domain) / by_cell(1, domain)) < 0.3 / len(ramp)
    A = random_medium((7,) * dim)
    assert total(nh.coefficient(domain, A) * dx) == pytest.approx(A.mean(), rel=1e-12)


@pytest.mark.parallel
def test_the_flux_balances_and_tags_carry_over():
    def build(p):
        p.L = p.constant(2.0) * p.v * dx + p.constant(0.5) * p.v * p.ds(near(1, 0))
        p.fix(0.0, near(0, 1))

    problem = stated(polygon(*PLATE), build, SMOOTH)
    u = nh.correct(problem.solve(), SMOOTH, 3, **problem.forms)
    fine = u.function_space.mesh
    assert (
        fine.topology.index_map(2).size_global
        == 16 * problem.mesh.topology.index_map(2).size_global
    )
    q = nh.flux(u, conservative=True)
    assert largest(by_cell(ufl.div(q) - 2, fine)) < 1e-9
    n = ufl.FacetNormal(fine)
    area = total(problem.constant(1) * dx)
    for where, expected in ((near(1, 0), -0.5), (near(0, 1), 0.5 + 2 * area), (near(0, 0), 0)):
        tags = u.tags(mesh.meshtags(problem.mesh, 1, problem.facets(where), 7))
        rate = total(inner(q, n) * ufl.ds(fine, subdomain_data=tags)(7))
        assert rate == pytest.approx(expected, abs=1e-6)
    chosen = mesh.locate_entities(problem.mesh, 2, lambda x: x[0] < 0.5)
    cells = mesh.meshtags(problem.mesh, 2, chosen, 4)
    areas = [
        total(1 * dx(m, subdomain_data=t)(4))
        for m, t in ((problem.mesh, cells), (fine, u.tags(cells)))
    ]
    assert areas[0] == pytest.approx(areas[1])


@pytest.mark.parallel
def test_tagged_cells_are_the_medium():
    domain = shapes.graded(8)
    cells = np.arange(len(domain.geometry.dofmaps[0]), dtype=np.int32)
    edge = 0.5**1.6
    numbers = 1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > edge).astype(np.int32)
    measure = dx(subdomain_data=mesh.meshtags(domain, 2, cells, numbers))
    p = Problem(domain, 1.0)
    p.a = sum(k * inner(grad(p.u), grad(p.v)) * measure(n) for n, k in ((1, 1.0), (2, 20.0)))
    shapes.across(p)
    u = nh.correct(p.solve(), None, 4, **p.forms)
    assert outflow(u, p.outlet) == pytest.approx(1 / (edge + (1 - edge) / 20), rel=0.01)


@pytest.mark.parametrize("regular", [True, False])
def test_a_window(regular):
    problem = stated(box((8, 8)) if regular else polygon(SQUARE), shapes.across, SMOOTH)
    whole = nh.correct(nh.solve_coarse(SMOOTH, 8, f=0.0, dirichlet=FLOW), SMOOTH, 12, r=math.inf)
    window = shapes.moved(box((12, 12)), lambda x: 0.25 + x / 2)
    V = fem.functionspace(window, ("Lagrange", 1))
    u = nh.correct(problem.solve(), SMOOTH, 12, V=V, r=math.inf, **problem.forms)
    assert distance(gathered(u), gathered(whole)[24:73:4, 24:73:4]) < 1e-3
    expected = gathered(nh.flux(whole))[24:72, 24:72].reshape(12, 4, 12, 4, 2).mean((1, 3))
    assert distance(gathered(nh.flux(u)), expected) < 0.01
    assert distance(gathered(nh.flux(u, SMOOTH)), expected) < 0.01
    assert largest(by_cell(ufl.div(nh.flux(u, conservative=True)), window)) < 1e-9


def test_what_lies_outside_counts_for_nothing():
    problem = stated(polygon(L_SHAPE), shapes.varying_values, ROCK)
    other = ROCK.copy()
    other[23:, 25:] = 1e6 * random_medium((25, 23))
    results = [nh.correct(problem.solve(), ROCK, 2, **problem.forms)]
    problem = stated(problem.mesh, shapes.varying_values, other)
    results.append(nh.correct(problem.solve(), other, 2, **problem.forms))
    assert gap(*results) < 1e-6


def test_conditions_inside_and_none_at_all():
    def block(p):
        p.fix(0.0, near(0, 1))
        inside = fem.locate_dofs_geometrical(p.V, lambda x: (x[0] < 0.5**1.6 + 1e-9) & (x[0] > 0.1))
        p.bcs.append(fem.dirichletbc(1.0, inside, p.V))

    uniform = np.ones((8, 8))
    problem = stated(shapes.graded(8), block, uniform)
    u = nh.correct(problem.solve(), uniform, 2, **problem.forms)
    assert outflow(u, near(0, 1)) == pytest.approx(1 / (1 - 0.5**1.6), rel=0.01)

    floating = Problem(polygon(L_SHAPE), 1.0)
    floating.L = floating.n[0] * floating.v * ufl.ds
    u_h = fem.Function(floating.V)
    u_h.interpolate(lambda x: 3 + x[0])
    pin = fem.dirichletbc(
        u_h, fem.locate_dofs_geometrical(floating.V, lambda x: x[0] + x[1] < 1e-9)
    )
    for bcs in ([], [pin]):
        u = nh.correct(u_h, uniform, 2, **floating.forms | {"bcs": bcs})
        np.testing.assert_allclose(
            u.x.array, 3 + u.function_space.tabulate_dof_coordinates()[:, 0], atol=3e-3
        )


@pytest.mark.parametrize("width", [0.004, 1e-5])
def test_a_thin_gap_is_resolved(width):
    slit = [
        (0, 0),
        (0.5, 0),
        (0.5, 0.7),
        (0.5 + width, 0.7),
        (0.5 + width, 0),
        (1, 0),
        (1, 1),
        (0, 1),
    ]
    uniform = np.ones((16, 16))
    problem = stated(polygon(slit, h=0.05), shapes.across, uniform)
    finer = shapes.refined(problem.mesh, 2)
    fine = Problem(finer, 1.0, 2)
    shapes.across(fine)
    rate = outflow(nh.correct(problem.solve(), uniform, 1, **problem.forms), problem.outlet)
    assert rate == pytest.approx(fine.rate(fine.solve()), rel=0.015)


@pytest.mark.parametrize("seed", range(6))
def test_drawn_polygons(seed):
    assert drawn_polygon(seed) < 1


def drawn_polygon(seed):
    """The larger of the field's error and the discharge's, each over its bar.

    The plain solve itself is up to 1.5% off, where a Dirichlet edge ends in a reflex corner.
    """
    rng = np.random.default_rng([23, seed])
    count = rng.integers(4, 12)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.6, count)) / count
    loop = rng.uniform(0.4, 1, (count, 1)) * np.stack([np.cos(angles), np.sin(angles)], 1)
    loop = (loop - loop.min(0)) / np.ptp(loop, axis=0)
    A = 10 ** (rng.uniform(0, 2) * smooth_field(24, seed))
    kinds = rng.choice(["closed", "held", "Robin", "inflow"], count)
    kinds[-1] = "held"
    slopes = rng.normal(size=2)

    def on(kind):
        def where(x, y, z):
            found = np.zeros(len(x), bool)
            for k in np.flatnonzero(kinds == kind):
                (a, b), (c, d) = loop[k - 1], loop[k]
                along = ((x - a) * (c - a) + (y - b) * (d - b)) / math.dist((a, b), (c, d)) ** 2
                is_in_line = np.abs((x - a) * (d - b) - (y - b) * (c - a)) < 1e-9
                found |= is_in_line & (along > 0) & (along < 1)
            return found

        return where

    def build(p):
        p.a += p.constant(5.0) * p.u * p.v * p.ds(on("Robin"))
        p.L = p.constant(4.0) * p.v * dx + p.constant(2.0) * p.v * p.ds(on("inflow"))
        p.fix(lambda x: 0.1 * (slopes @ x[:2]), on("held"))

    return max(np.divide(misfits([loop], build, A, 192), [0.02, 0.02]))


@pytest.mark.parallel
def test_what_is_refused():
    problem = stated(polygon(*PLATE), shapes.across, SMOOTH)
    u_h = problem.solve()
    for change, words in (
        ({"a": None, "L": None, "replace": None}, "pass the forms.*a= and L="),
        ({"r": 4}, "leave r= out"),
        ({"point_sources": {HOLE: 1.0}}, "outside the mesh"),
        ({"A": SMOOTH.T}, "transposed"),
        ({"bcs": problem.bcs[:1]}, "does not satisfy.*on the boundary"),
    ):
        with pytest.raises(ValueError, match=words):
            nh.correct(u_h, **{"A": SMOOTH, "alpha": 2} | problem.forms | change)
    sheet = shapes.from_arrays(
        np.eye(4, 3), np.array([[0, 1, 2], [1, 2, 3], [0, 1, 3]]), "triangle"
    )
    with pytest.raises(ValueError, match="manifolds"):
        nh.coefficient(sheet, SMOOTH)


def test_differences_of_heads_with_respect_to_a_constant():
    domain = polygon(DISC)
    is_sand = nh.coefficient(domain, ROCK > 1)
    problem = Problem(domain, 1.0)
    sand = problem.constant(20.0)
    problem.a = (3 + sand * is_sand) * inner(grad(problem.u), grad(problem.v)) * dx
    shapes.with_a_source(problem)

    def heads(value):
        sand.value = value
        return nh.correct(problem.solve(), None, 2, tol=1e-8, **problem.forms).x.array

    slopes = (heads(20.01) - heads(19.99)) / 0.02
    assert distance((heads(20 + 1.8e-8) - heads(20.0)) / 1.8e-8, slopes) < 0.1
