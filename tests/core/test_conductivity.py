"""The effective conductivity against closed forms and invariants."""

import math

import numpy as np
import pytest
import scipy.ndimage

import nhcsr_fenics as nh

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("shape", [(20, 24), (10, 12, 14)])
@pytest.mark.parametrize("options", [{}, {"r": 2}, {"periodic": True}, {"tol": 1e-8}])
def test_layers_conduct_in_series_and_in_parallel(shape, options):
    row = 10 ** np.random.default_rng(0).uniform(0, 3, shape[-1])
    K = nh.effective_conductivity(np.broadcast_to(row, shape), **options)
    expected = [1 / np.mean(1 / row)] + [row.mean()] * (len(shape) - 1)
    np.testing.assert_allclose(K.diagonal(), expected, rtol=1e-3)


@pytest.mark.parametrize("contrast", [10, 1e4])
def test_a_checkerboard_has_the_geometric_mean(contrast):
    A = np.where(np.indices((8, 8)).sum(0) % 2, contrast, 1.0)
    K = nh.effective_conductivity(A, periodic=True)
    np.testing.assert_allclose(K.diagonal(), math.sqrt(contrast), rtol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_kellers_duality(seed):
    """In 2D, the conductivity of A along x is the inverse of that of 1 / A along y."""
    A = np.exp(1.5 * np.random.default_rng(seed).normal(size=(64, 64)))
    along_x = nh.effective_conductivity(A)[0, 0]
    assert along_x * nh.effective_conductivity(1 / A)[1, 1] == pytest.approx(1, abs=3e-3)


def test_straight_pores_are_not_tortuous_and_a_wall_seals():
    pores = np.broadcast_to(np.random.default_rng(1).random((12, 12, 1)) < 0.5, (12, 12, 12)).copy()
    assert nh.tortuosity(pores, "x") == pytest.approx(1, abs=1e-3)
    pores[..., 5] = False
    assert nh.tortuosity(pores, "x") == math.inf


def test_a_constant_tensor_is_its_own_effective_conductivity():
    tensor = np.array([[3.0, 1.0], [1.0, 2.0]])
    K = nh.effective_conductivity(np.broadcast_to(tensor, (8, 8, 2, 2)), periodic=True)
    np.testing.assert_allclose(K, tensor, rtol=1e-4)


def blobs(shape):
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2)
    return np.where(noise > 0, 100.0, 1.0)


def central_difference(A, step, **options):
    """The derivative of the log of the tortuosity, along white noise in the log of A."""
    noise = np.random.default_rng(1).normal(size=A.shape)
    ends = [nh.tortuosity(A * np.exp(h * noise), tol=1e-8, **options) for h in (step, -step)]
    return math.log(ends[0] / ends[1]) / (2 * step)


@pytest.mark.parametrize("pixel_size", [1.0, (1.0, 1.2), (1.0, 100.0)])
def test_differences_do_not_depend_on_their_step(pixel_size):
    A = blobs((64, 64))
    slopes = [central_difference(A, 10.0**-k, pixel_size=pixel_size) for k in range(3, 8)]
    np.testing.assert_allclose(slopes, slopes[2], rtol=0.01)
    if pixel_size == 1.0:
        assert slopes[2] == pytest.approx(central_difference(A, 1e-4, r=8), rel=0.05)


def test_a_precise_answer_has_the_symmetries_of_the_cube():
    A = blobs((24, 24, 24))
    turned = nh.tortuosity(A[::-1].transpose(2, 0, 1), "z", tol=1e-8)
    assert nh.tortuosity(A, "x", tol=1e-8) == pytest.approx(turned, rel=1e-9)
    assert nh.tortuosity(A, "x") == pytest.approx(turned, rel=1e-3)


def test_layers_of_steeply_graded_pixels_conduct_in_parallel():
    widths = np.geomspace(1, 1e6, 8)
    row = np.array([100.0] * 3 + [1.0] * 5)
    K = nh.effective_conductivity(nh.Scan(np.tile(row, (8, 1)), pixel_size=(widths, widths)))
    assert K[1, 1] == pytest.approx(widths @ row / widths.sum(), rel=1e-3)
