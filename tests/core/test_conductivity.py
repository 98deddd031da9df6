"""The effective conductivity against closed forms and invariants."""

import math

import numpy as np
import pytest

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
