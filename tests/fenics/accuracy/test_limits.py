"""The exact solution where pixels, float32 or float64 come to their limits."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from ufl import dx

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import FLOW, distance, random_medium, rock, smooth_field
from tests.support.stated import Script, box, discharge, gathered, solved, total
from training import finite_volumes as volumes


@pytest.mark.parallel
@pytest.mark.parametrize("term", ["inflow", "Robin"])
def test_a_side_that_is_partly_solid(term):
    A = np.ones((32, 32))
    A[8:16] = 0

    def result(weight):
        script = Script(A + 1e-10, box((8, 8)))
        weight = weight(script)
        if term == "inflow":
            script.L = 2 * weight * script.v * script.ds("left")
        else:
            script.a += weight * script.u * script.v * script.ds("left")
        script.fix(4.0, "right")
        return nh.correct(script.solve(), A, 4, **script.forms)

    with pytest.warns(UserWarning, match="25% of the inflow or Robin term on the left"):
        dropped = result(lambda script: 1)
    for u in (dropped, result(lambda script: nh.coefficient(script.mesh, A > 0))):
        lost = discharge(nh.flux(u, conservative=True), "left")
        assert lost == pytest.approx(-1.5 if term == "inflow" else 1.5, rel=1e-5)


@pytest.mark.parametrize("shape", [(64, 64), pytest.param((24,) * 3, marks=pytest.mark.parallel)])
def test_the_mean_of_a_source_in_one_voxel(shape):
    A, f, place = np.ones(shape), np.zeros(shape), (11,) * len(shape)
    f[place] = 1
    means = []
    for r in (2, 4):
        fine = volumes.Volumes(volumes.refined(A, (r,) * A.ndim), tuple(range(A.ndim)))
        load = volumes.refined(f, (r,) * A.ndim) / (r * len(A)) ** 2
        means.append(volumes.coarsened(fine.solve(load), shape)[place])
    u = nh.correct(nh.solve_coarse(A, len(A) // 4, f=f), A, 4, f=f, r=math.inf)
    assert gathered(nh.cell_means(u))[place] == pytest.approx(volumes.extrapolated(*means), 0.01)


def absorbing(c):
    script = Script(np.ones((64, 64)), box((16, 16)))
    script.a += script.constant(c) * script.u * script.v * dx
    script.fix(1.0, "left")
    return nh.correct(script.solve(), script.A, 4, r=math.inf, **script.forms)


@pytest.mark.parallel
def test_a_reaction_that_decays_within_half_a_pixel():
    u = absorbing(128.0**2)
    assert 128**2 * total(nh.cell_means(u) * dx) == pytest.approx(128, rel=0.01)
    assert discharge(nh.flux(u, conservative=True), "left") == pytest.approx(-128, rel=0.01)


@pytest.mark.parallel
def test_a_first_step_that_is_too_short():
    with pytest.warns(UserWarning, match="thinner than a pixel"):
        absorbing(1e8)


def test_a_step_that_does_not_enter_the_slow_phase():
    phases = np.digitize(smooth_field(128), [0.45, 0.6])
    script = Script(np.array([1, 1e-4, 0.1])[phases], box((32, 32)))
    storage = script.image(np.array([1, 10, 0.5])[phases] / 0.05)
    script.a += storage * script.u * script.v * dx
    script.fix(1.0, "left")
    with pytest.warns(UserWarning, match="thinner than a pixel"):
        nh.correct(script.solve(), script.A, 4, r=math.inf, **script.forms)


@pytest.mark.parametrize("alpha", [4, 8])
def test_wells_of_one_pixel_with_a_productivity_index(alpha):
    A = 1e3 ** smooth_field(32)
    index, head = np.zeros((2, 32, 32))
    places = (8, 7), (23, 20)
    for place, value in zip(places, (3.0, -2.0), strict=True):
        index[place], head[place] = 5 * A[place] * 32**2, value

    def problem(s):
        s.a += s.image(index) * s.u * s.v * dx
        s.L = s.image(index * head) * s.v * dx
        s.fix(0.0, "right")

    def rates(means):
        return np.array([(index * (head - means))[place] / 32**2 for place in places])

    script, u_h = solved(problem, A, (8, 8))
    u = nh.correct(u_h, A, alpha, r=math.inf, **script.forms)
    found = rates(volumes.coarsened(gathered(nh.cell_means(u)), A.shape))
    nodal = gathered(solved(problem, A, (384, 384))[1])
    middles = (nodal[1:, 1:] + nodal[:-1, 1:] + nodal[1:, :-1] + nodal[:-1, :-1]) / 4
    np.testing.assert_allclose(found, rates(volumes.coarsened(middles, A.shape)), rtol=0.01)
    assert found.sum() == pytest.approx(discharge(nh.flux(u, conservative=True), "right"), 1e-4)


@pytest.mark.parallel
def test_a_diagonal_wall_leaks_only_with_a_warning():
    A = 1 - np.eye(32)
    script = Script(A + 1e-10, box((8, 8)))
    script.fix(1.0, "left", part=lambda x, y: y > 0.24)
    script.fix(0.0, "right", part=lambda x, y: y < 0.76)
    with pytest.warns(UserWarning, match="leaks between pixels"):
        nh.correct(script.solve(), A, 4, r=2, **script.forms)
    q = nh.flux(nh.correct(script.solve(), A, 4, **script.forms), conservative=True)
    assert abs(discharge(q, "right")) < 1e-9


@pytest.mark.parametrize("low", [1e-12, 1e-14])
def test_a_tight_wall(low):
    A = np.ones((300, 1024))
    A[:, 341] = low
    assert nh.tortuosity(A) == pytest.approx(A.mean() * (1 / A).mean(), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("r", [None, math.inf])
def test_the_flux_through_islands_settles_as_the_contrast_grows(r):
    islands = rock(128) > 1
    islands[:, 60:64] = False

    def flux(contrast):
        A = np.where(islands, contrast, 1.0)
        u_h = nh.solve_coarse(A, 32, f=0.0, dirichlet=FLOW)
        q = nh.flux(nh.correct(u_h, A, 8, f=0.0, r=r))
        return np.concatenate(MPI.COMM_WORLD.allgather(q.x.array))

    assert distance(flux(1e8), flux(1e5)) < 5e-3


def test_a_tortuosity_is_settled_at_any_contrast():
    for contrast in (1e3, 1e4, 1e6):
        A = random_medium(64, contrast=contrast)
        assert nh.tortuosity(A) == pytest.approx(nh.tortuosity(A, tol=1e-5), rel=3e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("section", ["lognormal", "pores"])
def test_straight_prisms(section, axis):
    rng = np.random.default_rng(0)
    values = np.exp(3 * rng.normal(size=(24, 28)))
    A = np.stack([values if section == "lognormal" else 1.0 * (values > 0.5)] * 24, 2 - axis)
    assert nh.tortuosity(A, "xyz"[axis], pixel_size=(1, 1.2, 1)) == pytest.approx(1, abs=1e-4)


def test_the_flux_in_straight_prisms():
    A = np.stack([np.exp(2 * np.random.default_rng(0).normal(size=(24, 24)))] * 24, -1)
    script, u_h = solved(lambda s: (s.fix(1.0, "left"), s.fix(0.0, "right")), A, (6, 6, 6))
    u = nh.correct(u_h, A, 4, **script.forms)
    np.testing.assert_allclose(gathered(nh.flux(u))[..., 0], A, rtol=1e-3)
    assert np.abs(gathered(u) - np.linspace(1, 0, 25)).max() < 1e-4


@pytest.mark.parametrize("shape", [(70, 70), (26, 26, 26)])
@pytest.mark.parametrize("contrast", [1.001, 1.02, 1.1, 1.25, 1.5])
def test_faint_contrasts_stay_within_wieners_bounds(shape, contrast):
    A = random_medium(shape, contrast=contrast)
    assert 1 / (1 / A).mean() < nh.effective_conductivity(A)[0, 0] < A.mean()


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e160, 1e-160])
@pytest.mark.parametrize("r", [None, math.inf])
def test_sizes_whose_squares_are_out_of_range(scale, r):
    def scaled(s):
        s.L = s.constant(1.0) * s.v * dx + s.constant(1.0) * s.v * s.ds("top")
        s.fix(0.0, "left")

    A = rock(32)
    for make in (
        lambda A: nh.correct(nh.solve_coarse(A, 8), A, 8, r=r),
        lambda A: nh.correct((found := solved(scaled, A, (8, 8)))[1], A, 8, r=r, **found[0].forms),
    ):
        u, expected = make(scale * A), make(A)
        assert distance(scale * gathered(u), gathered(expected)) < 1e-5
        for conservative in (False, True):
            q, p = (
                stated.cell_values(nh.flux(w, conservative=conservative)) for w in (u, expected)
            )
            assert distance(q, p) < 1e-4


@pytest.mark.parametrize("shape", [(40, 40), (24, 24, 24)])
def test_finite_differences_with_a_tol(shape):
    pores = random_medium(shape) > 1

    def K(value):
        return nh.effective_conductivity(np.where(pores, value, 1.0), tol=1e-8)[0, 0]

    slope = (K(7.01) - K(6.99)) / 0.02
    assert (K(7 + 1.5e-8) - K(7)) / 1.5e-8 == pytest.approx(slope, rel=2e-3)
    if len(shape) == 2:  # Keller's duality makes the conductivity of equal parts about sqrt(A).
        assert slope == pytest.approx(0.5 / math.sqrt(7), rel=0.1)


def test_beyond_the_training_a_tortuosity_is_right_and_gives_no_warning():
    A = random_medium(16)
    found = nh.tortuosity(A, r=40)
    assert found == nh.tortuosity(A, r=40, tol=0.01)
    assert found == pytest.approx(nh.tortuosity(A, r=40, tol=1e-5), rel=1e-4)


def test_the_exponential_of_an_image_beyond_the_trained_contrast():
    logs = smooth_field(32)
    A = np.exp(math.log(3.6e8) * (logs - logs.min()) / np.ptp(logs))

    def source(s):
        s.L = s.v * dx
        s.fix(0.0)

    script, u_h = solved(source, A, (8, 8))
    u = nh.correct(u_h, A, 16, **script.forms)
    assert distance(gathered(u), gathered(solved(source, A, (128, 128))[1])) < 0.005


@pytest.mark.parallel
def test_a_periodic_slab_of_one_row_a_rank():
    A = np.random.default_rng(0).random((2, 84, 84)) < 0.55
    alone = nh.effective_conductivity(A, periodic=True, comm=MPI.COMM_SELF)
    np.testing.assert_allclose(nh.effective_conductivity(A, periodic=True), alone, atol=2e-5)
