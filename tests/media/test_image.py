"""`Image`, and the placement of a scan's pixels on a box."""

import dataclasses

import numpy as np
import pytest

from nhcsr_fenics.media.image import Image
from nhcsr_fenics.media.placement import on_box
from nhcsr_fenics.media.scan import Scan
from nhcsr_fenics.media.validation import checked_image


def test_an_image_is_frozen_and_its_statistics_follow_its_scaling():
    A = checked_image(np.array([[[0, 2], [8, 4]]], np.uint8))
    assert (A.largest, A.smallest, A.porosity, A.mean()) == (8, 2, 0.75, 3.5)
    scaled = A.relative().times(3)
    np.testing.assert_allclose(scaled[0], [[0, 0.75], [3, 1.5]])
    assert scaled.statistics == Image(scaled[...]).statistics
    with pytest.raises(dataclasses.FrozenInstanceError):
        A.pixels = "means"


@pytest.mark.parametrize("axis", range(3))
def test_one_odd_voxel_ends_the_layers(axis):
    values = np.random.default_rng(0).random((9, 10, 11)).take([0] * 9, axis)
    assert [Image(values).layered(k) for k in range(3)] == [k == axis for k in range(3)]
    values[3, 4, 5] += 1
    assert not Image(values).layered(axis)


@pytest.mark.parametrize(("wrap", "mode"), [(False, "symmetric"), (True, "wrap")])
def test_a_halo_mirrors_or_repeats_the_split_image(wrap, mode):
    values = np.random.default_rng(0).random((3, 4))
    expected = np.pad(np.kron(values, np.ones((2, 3))), 2, mode)[1:9]
    np.testing.assert_array_equal(Image(values).around((2, 3), range(1, 5), 2, wrap), expected)


@pytest.mark.parametrize("dim", [2, 3])
def test_tensors_come_back_entry_by_entry(dim):
    roots = np.random.default_rng(0).normal(size=(4,) * dim + (dim, dim))
    tensors = roots @ roots.swapaxes(-1, -2)
    A = checked_image(tensors)
    for component in np.ndindex(dim, dim):
        np.testing.assert_allclose(A.entry(component)[...], tensors[..., *component])


def test_a_unit_square_on_a_scan_in_micrometres_is_in_doubt():
    values = np.arange(1.0, 1 + 64**2).reshape(64, 64)
    scan = Scan(values, pixel_size=0.5)
    with pytest.warns(UserWarning, match="the mesh covers only 4 of the scan's pixels"):
        np.testing.assert_array_equal(on_box(scan, (0, 0), (1, 1))[0], values[:2, :2])
    np.testing.assert_array_equal(on_box(scan, (0, 0), (1, 32))[0], values[:2])


def test_unequal_pixels_are_split_into_equal_ones_that_nest():
    values = np.arange(1.0, 7).reshape(2, 3)
    scan = Scan(values, pixel_size=([1, 3, 2], 2))
    np.testing.assert_array_equal(on_box(scan, (0, 0), (4, 6))[0], values.repeat([1, 3, 2], 1))
    np.testing.assert_array_equal(on_box(scan, (1, 2), (4, 6))[0], values[[0, 1, 1], 1:])
    with pytest.raises(ValueError, match="sticks out"):
        on_box(scan, (0, 0), (4, 7))
