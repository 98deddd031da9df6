"""A result owns its solution: fluxes, cell means, copies, `out=` and `replace=` come from that."""

import gc
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from ufl import dx

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import FLOW, distance, random_medium, rock
from tests.support.stated import Script, box, by_cell, cell_values, gathered, largest, solved, total
from training import finite_volumes

pytestmark = pytest.mark.parallel

BOARD = 1e4 ** (np.add(*np.indices((64, 64)) // 4) % 2)
"""Its exact conductivity is 100."""


def flow(A, cells, alpha, **options):
    return nh.correct(nh.solve_coarse(A, cells, f=0.0, dirichlet=FLOW), A, alpha, **options)


def along_x(q):
    return total(q[0] * dx)


@pytest.mark.parametrize("alpha", [1, 3.3, 4, 7.5, 12.5, 16])
def test_the_integral_of_the_flux_is_the_discharge_at_any_alpha(alpha):
    A = rock(50)
    r = math.ceil(round(8 * alpha) / 50)
    fine = solved(lambda s: (s.fix(1.0, "left"), s.fix(0.0, "right")), A, (50 * r,) * 2)
    script, reference = fine
    expected = total(-script.k * reference.dx(0) * dx)
    u = flow(A, 8, alpha)
    for q in (nh.flux(u), nh.flux(u, A), nh.flux(u, conservative=True)):
        assert along_x(q) == pytest.approx(expected, rel=3e-3)
    exact = flow(A, 8, alpha, r=math.inf)
    assert along_x(nh.flux(exact)) == pytest.approx(finite_volumes.conductivity(A), rel=3e-3)


@pytest.mark.parametrize(("simplex", "degree"), [(False, 1), (True, 1), (True, 2)])
@pytest.mark.parametrize("cells", [100, 128, 24])
def test_results_in_the_users_space(simplex, degree, cells):
    V = fem.functionspace(box((cells, cells), simplex), ("Lagrange", degree))
    u = flow(BOARD, 16, 8, V=V, r=math.inf)
    q = nh.flux(u, conservative=True)
    assert along_x(nh.flux(u, BOARD)) == pytest.approx(100, rel=3e-3)
    assert stated.discharge(q, "right") == pytest.approx(100, rel=3e-3)
    assert largest(by_cell(ufl.div(q), V.mesh)) < 1e-10
    assert total(nh.cell_means(u) * dx) == pytest.approx(0.5, abs=5e-3)


def test_copies_multiples_and_changes():
    u = flow(BOARD, 16, 8, r=math.inf)
    by_hand, copy, mean = fem.Function(u.function_space), u.copy(), total(nh.cell_means(u) * dx)
    by_hand.x.array[:] = u.x.array
    assert along_x(nh.flux(by_hand, BOARD)) == pytest.approx(100, rel=3e-3)
    del u
    gc.collect()
    assert along_x(nh.flux(copy, BOARD)) == pytest.approx(100, rel=3e-3)
    copy = copy.copy()
    copy.x.array[:] = 2 * copy.x.array + 273.15
    for q in (nh.flux(copy), nh.flux(copy, BOARD), nh.flux(copy, conservative=True)):
        assert along_x(q) == pytest.approx(200, rel=3e-3)
    assert total(nh.cell_means(copy) * dx) == pytest.approx(2 * mean + 273.15)

    copy.x.array[:] **= 2
    by_hand.x.array[:] *= 3
    for changed, words in ((copy, "have been changed"), (by_hand, "not one|not a result")):
        with pytest.warns(UserWarning, match=words):
            nh.flux(changed, BOARD)
        with pytest.warns(UserWarning, match=words):
            nh.cell_means(changed)
        with pytest.raises(ValueError, match=words):
            nh.flux(changed, conservative=True)
    with pytest.raises(TypeError, match="leave A out"):
        nh.flux(copy, BOARD, conservative=True)
    nh.flux(nh.solve_coarse(BOARD, 128).copy(), BOARD)  # The same mesh, and no warning.


@pytest.mark.parametrize("r", [None, math.inf])
@pytest.mark.parametrize("through", ["k", "its own image"])
def test_water_at_rest_has_no_flux(r, through):
    A = rock(32)
    script = Script(A, box((8, 8)))
    weight = script.k if through == "k" else script.image(A)
    script.L = -weight * script.v.dx(1) * dx
    script.fix(0.0, "top")
    u = nh.correct(script.solve(), A, 8, r=r, tol=1e-7, **script.forms)
    assert largest(nh.flux(u).x.array) < 1e-3
    assert largest(cell_values(nh.flux(u, conservative=True))) < 1e-3
    assert total(nh.flux(u, A)[1] * dx) == pytest.approx(A.mean(), rel=1e-4)


@pytest.mark.parametrize("shape", [(32, 48), (8, 12, 16)])
def test_units_and_constants_of_the_forms(shape):
    A, size = 3e-13 * np.ones(shape), (20.0, 7.0, 3.0)[: len(shape)]
    script = Script(A, box((4,) * A.ndim, size=size))
    script.a = script.constant(1e3) * script.a
    script.fix(5.0, "left")
    script.fix(1.0, "right")
    script.L = script.constant(6e-10) * script.v.dx(0) * dx
    expected = np.eye(A.ndim)[0] * (6e-10 + 3e-10 * 4 / 20)
    for r in (1, math.inf):
        u = nh.correct(script.solve(), A, 3, r=r, a=script.a, L=script.L, bcs=script.bcs)
        for q in (gathered(nh.flux(u)), cell_values(nh.flux(u, conservative=True))):
            assert np.abs(q - expected).max() < 1e-5 * expected[0]


def test_cell_means_leave_out_the_solid():
    A = np.ones((32, 32))
    A[:10] = 0
    for r in (1, math.inf):
        means = gathered(nh.cell_means(flow(A, 8, 1, r=r)))
        assert not means[:2].any()
        np.testing.assert_allclose(means[2:], np.tile(1 - (np.arange(8) + 0.5) / 8, (6, 1)), 1e-5)


@pytest.mark.parametrize(("alpha", "r"), [(5, None), (3, math.inf), (8, math.inf)])
def test_a_time_loop_conserves_mass_and_fills_one_function(alpha, r, folder):
    A = random_medium(32)
    script = Script(A, box((8, 8)))
    old = script.function()
    script.a += 100 * script.u * script.v * dx
    script.L = 100 * old * script.v * dx + script.constant(3.0) * script.v * script.ds("left")
    corrector = nh.Corrector(script.V, A, alpha, a=script.a, L=script.L, r=r)
    state = fem.Function(corrector.V, name="heat")
    with io.VTXWriter(script.mesh.comm, folder / "heat.bp", [state]) as writer:
        for step in range(1, 4):
            u_h = script.solve()
            start = 0.0 if step == 1 else state
            assert corrector(u_h, tol=1e-7, replace={old: start}, out=state) is state
            old.x.array[:] = u_h.x.array
            writer.write(step)
            assert total(nh.cell_means(state) * dx) == pytest.approx(0.03 * step, rel=1e-5)
    assert state.name == "heat"
    assert total(nh.cell_means(state.copy()) * dx) == pytest.approx(0.09, rel=1e-5)
    with pytest.raises(ValueError, match="out must be"):
        corrector(u_h, out=old)


def test_values_copied_by_hand_do_not_take_another_problems_flux():
    u = flow(np.ones((16, 16)), 4, 4)
    by_hand = fem.Function(u.function_space)
    by_hand.x.array[:] = u.x.array
    twin = flow(np.full((16, 16), 4.0), 4, 4)
    assert np.array_equal(twin.x.array, by_hand.x.array)
    with pytest.raises(ValueError, match="pass A"):
        nh.flux(by_hand)


def doublet(x, y, wells):
    """The series for point sources in the unit square with u = 0 around it."""
    n = np.arange(1, 3000)[:, None] * np.pi
    u = 0.0
    for (a, b), rate in wells.items():
        swap = np.abs(x - a) > np.abs(y - b)  # The series converges along the wider gap.
        s, t = np.where(swap, [y, x], [x, y])
        s0, t0 = np.where(swap, b, a), np.where(swap, a, b)
        low, high = np.minimum(t, t0), np.maximum(t, t0)
        decay = np.exp(-n * (high - low)) * -np.expm1(-2 * n * low) * -np.expm1(-2 * n * (1 - high))
        u += rate * (np.sin(n * s) * np.sin(n * s0) * decay / -np.expm1(-2 * n) / n).sum(0)
    return u


@pytest.mark.parametrize(("alpha", "r"), [(16, None), (4, math.inf), (8, math.inf)])
@pytest.mark.parametrize("places", [((0.3, 0.4), (0.71, 0.62)), ((0.25, 0.5), (0.75, 0.5))])
def test_a_doublet_of_point_sources(alpha, r, places):
    A, wells = np.full((32, 32), 4.0), dict(zip(places, (2.0, -2.0), strict=True))
    u = nh.correct(nh.solve_coarse(A, 8, f=0.0), A, alpha, r=r, point_sources=wells)
    values = gathered(u)
    y, x = np.indices(values.shape).reshape(2, -1) / (len(values) - 1)
    away = np.min([np.hypot(x - a, y - b) for a, b in places], 0) >= 2 / 32
    away &= np.arange(len(x)) % (alpha // 4) == 0
    expected = doublet(x[away], y[away], wells) / 4
    assert np.abs(values.ravel()[away] - expected).max() < 0.01 * np.abs(expected).max()
    divergence = by_cell(ufl.div(nh.flux(u, conservative=True)), u.function_space.mesh)
    assert u.function_space.mesh.comm.allreduce(np.abs(divergence).sum()) == pytest.approx(4)


@pytest.mark.parametrize("options", [{}, {"simplex": True, "degree": 2, "size": (3, 2)}])
def test_u_h_may_hold_its_point_source(options):
    A = rock(32)
    size = np.array(options.get("size", (1, 1)))

    def problem(s):
        s.fix(0.0)
        s.point_load = 5.0

    script, u_h = solved(problem, A, (8, 8), **options)
    fine = gathered(solved(problem, A, (128, 128), size=size)[1])
    well = {tuple(size / 2): 5.0}
    for arguments in (script.forms, {}):
        u = nh.correct(u_h, A, 16, tol=1e-6, point_sources=well, **arguments)
        assert distance(gathered(u), fine) < 1e-5
    with pytest.raises(ValueError, match="does not satisfy"):
        nh.correct(u_h, A, 16, point_sources={tuple(size / 2): 4.0}, **script.forms)


@pytest.mark.parametrize(
    ("wells", "words"),
    [
        ({(1.2, 0.5): 1.0}, "outside"),
        ({(0.5, 0.1): 1.0}, "A is zero"),
        ({(0.5,): 1.0}, "2 coordinates"),
        ({(0.5, 0.5): np.nan}, "finite"),
        ([(0.5, 0.5)], "dict"),
    ],
)
def test_bad_point_sources(wells, words):
    A = np.ones((32, 32))
    A[:10] = 0
    with pytest.raises((ValueError, TypeError), match=words):
        flow(A, 8, 4, point_sources=wells)
