"""One sample for the readers' tests, and checks that a file of it is placed correctly.

`V` has the values, `[z, y, x]`. `SIZE` is the size of a pixel and `CORNER` the lowest corner, both
in the order x, y, z.
"""

import importlib.util
import itertools

import numpy as np
import pytest

import nhcsr_fenics as nh
from nhcsr_fenics.formats.readers.request import library

V = np.random.default_rng(0).integers(1, 30_000, (3, 4, 5))
SIZE = (0.5, 0.75, 2.0)
CORNER = (10.0, -4.0, 3.0)
TURNS = [
    np.eye(3)[list(order)] * np.reshape(signs, (3, 1))
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]
"""All 48 ways to store a box. Each is a matrix `[stored axis from the fastest, coordinate]`."""


def stored(turn):
    """Return `V` as a file with this turn stores it, its spacings, and its first pixel's centre."""
    counts = (np.abs(turn) @ V.shape[::-1]).astype(int)
    index = np.moveaxis(np.indices(counts[::-1]), 0, -1)[..., ::-1] @ turn
    index = (index - index.min((0, 1, 2))).astype(int)
    values = V[index[..., 2], index[..., 1], index[..., 0]]
    return values, np.abs(turn) @ SIZE, CORNER + (index[0, 0, 0] + 0.5) * SIZE


def assert_scan(scan, values=V, pixel_size=SIZE, origin=CORNER):
    """Check a scan's values, pixel sizes and origin, of which the last two may be None."""
    np.testing.assert_allclose(scan.values, values, rtol=1e-6)
    assert scan.values.shape == np.shape(values)
    for actual, expected in ((scan.pixel_size, pixel_size), (scan.origin, origin)):
        assert (actual is None) == (expected is None)
        for one, other in zip(actual or (), expected or (), strict=True):
            assert np.shape(one) == np.shape(other)
            np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-12)


def assert_placed(path, values=V, origin=CORNER, **options):
    """Check a file as a volume and as one slice, and that an array has `values` and a warning."""
    assert_scan(nh.read_scan(path, volume=True, **options), origin=origin)
    assert_scan(nh.read_scan(path, index=2, **options), V[2], SIZE[:2], origin and origin[:2])
    with pytest.warns(UserWarning, match="read_scan"):
        np.testing.assert_array_equal(nh.read_coefficient(path, volume=True, **options), values)


def lines(values, separator=" "):
    """Write each row of values as a line of text."""
    return "".join(separator.join(map(str, row)) + "\n" for row in values)


def optional(name):
    """Import an optional library in the way that the readers do, or skip the test without it."""
    if importlib.util.find_spec(name.partition(".")[0]) is None:
        pytest.skip(f"{name} is not installed", allow_module_level=True)
    return library(name, "dev")
