"""The exact solution for tensors and flat cells, against closed forms and other solvers."""

import math
from functools import partial

import numpy as np
import pytest
import ufl
from scipy.spatial.transform import Rotation

import nhcsr_fenics as nh
from tests.support import graded_volumes, stated
from tests.support.media_forms import conducting, crystal, polycrystal
from tests.support.plain import distance, rock, smooth_field
from tests.support.stated import by_cell, discharge, gathered, largest, solved


def layered(tensors, axis):
    """The tensor of layers across a user's axis."""
    across = tensors[:, axis, axis]
    column = tensors[:, axis] / across[:, None]
    rest = tensors - across[:, None, None] * column[:, None] * column[..., None]
    return rest.mean(0) + np.outer(column.mean(0), column.mean(0)) / np.mean(1 / across)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "axis"), [(2, 0), (2, 1), (3, 2)])
def test_layers_of_tensors(dim, axis):
    rng = np.random.default_rng(axis)
    roots = rng.normal(size=(5, dim, dim))
    tensors = roots @ roots.swapaxes(1, 2) + 0.3 * np.eye(dim)
    image = np.broadcast_to(tensors, (4, 4, *tensors.shape)[3 - dim :])
    image = np.moveaxis(image, dim - 1, dim - 1 - axis)
    found = nh.effective_conductivity(image, periodic=True)
    np.testing.assert_allclose(found, layered(tensors, axis), atol=1e-3 * found.diagonal().min())


@pytest.mark.parametrize("ratio", [0.1, 9.0])
def test_a_constant_anisotropy_is_a_stretched_medium(ratio):
    A = rock(24)
    found = nh.effective_conductivity(A[..., None, None] * np.diag([1, ratio])).diagonal()
    diagonal = np.array([ratio * A, A])
    parts = [[graded_volumes.towards_the_faces(n, 2)] * 2 for n in (6, 12)]
    for axis, value in zip((1, 0), found, strict=True):
        coarse, fine = (graded_volumes.conductivity(diagonal, (1, 1), axis, p) for p in parts)
        assert value == pytest.approx(fine + (fine - coarse) / 3, rel=0.005)


@pytest.mark.parametrize(("degrees", "periodic"), [(0, True), (20, False), (45, True), (70, True)])
def test_a_checkerboard_of_one_crystal(degrees, periodic):
    squares = np.indices((4, 4)).sum(0) % 2
    tensors = crystal(np.radians(degrees + 90 * squares), 25)
    assert tensors[..., 0, 0].mean() / nh.tortuosity(tensors, periodic=periodic) == pytest.approx(
        5, rel=0.01
    )


def test_a_uniform_tensor_in_a_volume():
    turn = Rotation.from_rotvec([0.3, 0.5, 0.7]).as_matrix()
    K = turn @ np.diag([1, 4, 20]) @ turn.T
    found = nh.effective_conductivity(np.broadcast_to(K, (3, 4, 5, 3, 3)), periodic=True)
    np.testing.assert_allclose(found, K, atol=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(("aspect", "sigma"), [(100, 1), (100, 2), (1000, 2)])
def test_flat_cells(aspect, sigma):
    A = np.exp(sigma * np.random.default_rng(0).normal(size=(16, 160)))
    found = nh.effective_conductivity(A, pixel_size=(aspect, 1)).diagonal()[::-1]
    expected = [graded_volumes.extrapolated(np.array([A, A]), (1, aspect), k, 2, 8) for k in (0, 1)]
    np.testing.assert_allclose(found, expected, rtol=0.015)


def test_flat_cells_with_their_own_kv_over_kh():
    rng = np.random.default_rng(1)
    diagonal = np.exp(rng.normal(size=(4, 3, 3)) - np.reshape([2, 0, 0], (3, 1, 1, 1)))
    diagonal[0] *= np.exp(rng.normal(size=(4, 3, 3)))
    tensors = np.moveaxis(diagonal[::-1], 0, -1)[..., None] * np.eye(3)
    found = nh.effective_conductivity(tensors, pixel_size=(50, 50, 1)).diagonal()[::-1]
    expected = [graded_volumes.extrapolated(diagonal, (1, 50, 50), k, 2, 6) for k in range(3)]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_pixels_that_only_touch_pass_nothing():
    for dim in (2, 3):
        pores = np.zeros((2,) * dim)
        pores[(0,) * dim] = pores[(1,) * dim] = 1
        tensors = pores[..., None, None] * (np.eye(dim) + 0.3)
        assert not nh.effective_conductivity(tensors).any()
        nearly = (pores + 1e-7)[..., None, None] * (np.eye(dim) + 0.3)
        assert nh.effective_conductivity(nearly, tol=1e-3)[0, 0] < 2e-3


def test_corners_that_are_too_singular_are_warned_of():
    tensors = crystal(np.pi / 2 * (np.indices((512, 512)).sum(0) % 2), 100)
    with pytest.warns(UserWarning, match="too singular"):
        nh.tortuosity(tensors[:384])


@pytest.mark.parametrize(
    "problem",
    [
        stated.reaction_image,
        pytest.param(stated.robin, marks=pytest.mark.parallel),
        stated.inflow,
        stated.divergence_form,
        stated.floating_wells,
        stated.curved_values,
        pytest.param(stated.fixed_inside, marks=pytest.mark.parallel),
        partial(stated.heat_step, dt=0.02, theta=0.5),
    ],
)
def test_every_term_on_graded_cells(problem):
    def with_tensors(s):
        K = s.k * s.constant(crystal(0.6, 3))
        plain = s.a
        floating = problem(s)
        s.a += conducting(s, K) - plain if s.a is not plain or not hasattr(s, "dt") else 0
        return floating

    A = 4 ** smooth_field(16)
    script, u_h = solved(with_tensors, A, (8, 8))
    u = nh.correct(u_h, A, 8, r=math.inf, **script.forms)
    expected = gathered(solved(with_tensors, A, (128, 128))[1])[::2, ::2]
    assert distance(gathered(u), expected) < 0.01


def test_a_well_in_a_polycrystal_balances():
    tensors = polycrystal(16, 5)
    script = stated.Script(np.ones((16, 16)), stated.box((4, 4)))
    script.a = conducting(script, nh.coefficient(script.mesh, tensors))
    script.fix(0.0, "left")
    wells = {(0.66, 0.41): 2.0}
    u = nh.correct(script.solve(), tensors, 4, r=math.inf, point_sources=wells, **script.forms)
    q = nh.flux(u, conservative=True)
    assert discharge(q, "left") == pytest.approx(2, rel=1e-6)
    assert largest(by_cell(ufl.div(q), q.function_space.mesh)) == pytest.approx(2, rel=1e-6)


def test_the_periodic_tortuosity():
    pores = rock(32) == 1
    K = nh.effective_conductivity(pores, periodic=True)
    found = nh.tortuosity(pores, "y", periodic=True)
    assert found == pytest.approx(pores.mean() / K[1, 1], rel=1e-3)
    assert nh.tortuosity(np.eye(8) + np.eye(8, k=1) > 0, periodic=True) == math.inf
