"""Plateaus of a third grey, told from the interfaces between two phases."""

import numpy as np
import pytest
from scipy import ndimage

from nhcsr_fenics.media.plateaus import around, plateaus, with_closed_rims


@pytest.mark.parametrize("shape", [(9, 7), (1, 6), (5, 2, 6)])
def test_the_values_around_a_pixel_are_those_of_scipys_filter(shape):
    values = np.random.default_rng(0).random(shape)
    expected = ndimage.maximum_filter(values, 3, mode="nearest")
    np.testing.assert_array_equal(around(np.maximum, values, len(shape)), expected)


@pytest.mark.parametrize("seed", range(6))
def test_a_patch_is_a_plateau_and_no_interface_is(seed):
    rng = np.random.default_rng(seed)
    dim = 2 + seed % 2
    is_pore = ndimage.gaussian_filter(rng.normal(size=(80,) * dim), 5) > 0
    shares = is_pore.reshape((20, 4) * dim).mean(tuple(range(1, 2 * dim, 2)))
    assert ((shares > 0) & (shares < 1)).any() and not plateaus(shares, dim).any()

    patch = np.zeros(shares.shape, bool)
    patch[(slice(6, 9 + seed),) * dim] = True
    shares[patch] = rng.uniform(0.02, 0.98)
    found = plateaus(shares, dim)
    assert found[patch].all() and not found[~ndimage.maximum_filter(patch, 3)].any()


def test_a_trench_around_a_plateau_is_filled_but_a_true_wall_is_not():
    restored = np.tile([1, 1, 0, 0.3, 0.3, 0.3, 0.3, 0, 1, 1], (4, 1))
    measured = np.tile([1, 0.8, 0.5, 0.3, 0.3, 0.3, 0.3, 0, 0.8, 1], (4, 1))
    closed = with_closed_rims(restored, measured)
    np.testing.assert_array_equal(closed[0], [1, 1, 0.3, 0.3, 0.3, 0.3, 0.3, 0, 1, 1])
