"""`Scan`, and what `read_scan` adds to any format: masks, sizes that are given, and tensors."""

import numpy as np
import pytest

import nhcsr_fenics as nh

V = np.random.default_rng(0).uniform(1, 9, (3, 4, 5))


def test_the_arguments_are_its_attributes():
    scan = nh.Scan(V, pixel_size=(2, [3, 3, 3, 3], [20, 30, 50]), origin=-1)
    assert np.asarray(scan) is scan.values is V
    np.testing.assert_equal(scan.pixel_size, (2, 3, [20, 30, 50]))
    assert type(scan.pixel_size[1]) is float
    assert scan.origin == (-1, -1, -1)
    assert nh.Scan(V[0], pixel_size=0.5).pixel_size == (0.5, 0.5)
    plain = nh.Scan(V)
    assert plain.pixel_size is plain.origin is plain.mask is plain.inside() is None


@pytest.mark.parametrize("along_y", [3.0, np.linspace(2, 4, 100)])
def test_a_cylinder_is_round_in_physical_units(along_y):
    scan = nh.Scan(np.ones((2, 100, 400)), pixel_size=(1, along_y, 7), mask="cylinder")
    areas = scan.inside() * np.reshape(along_y, (-1, 1))
    np.testing.assert_allclose(areas.sum((1, 2)), np.pi * 150**2, rtol=3e-3)
    assert np.flatnonzero(areas.any((0, 1)))[[0, -1]].tolist() == [50, 349]
    assert scan.mask == "cylinder"


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (V[0, 0], {}, r"\[y, x\]"),
        (np.ones((4, 5, 3, 3)), {}, "tensor"),
        (V + 0j, {}, "real numbers"),
        (np.ma.masked_less(V, 5), {}, "mask="),
        (-V, {}, "positive or zero"),
        (np.where(V[1, 2, 3] == V, np.nan, V), {}, r"finite.*\[1, 2, 3\]"),
        (V * (V > 5), {"mask": V <= 5}, "zero everywhere"),
        (np.tile([[1, 2], [0, 1]], (4, 5, 1, 1)), {}, "symmetric"),
        (np.tile([[1, 2], [2, 1]], (4, 5, 1, 1)), {}, "semidefinite"),
        (V, {"pixel_size": (1, 2)}, "each of x, y, z"),
        (V, {"pixel_size": (1, 0, 1)}, "along y must be positive"),
        (V, {"pixel_size": ([1, 2, 3], 1, 1)}, "5 widths.*order x, y, z"),
        (V, {"pixel_size": (1, 1, [1, -2, 3])}, "along z must be positive"),
        (V, {"pixel_size": 1, "origin": (0, 0)}, "origin must be"),
        (V, {"origin": 0}, "needs pixel_size"),
        (V, {"mask": "sphere"}, "cylinder"),
        (V, {"mask": V[0] > 5}, "shape"),
        (V, {"mask": V}, "boolean"),
        (V, {"mask": V < 0}, "false everywhere"),
    ],
)
def test_bad_arguments_are_named(values, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nh.Scan(values, **options)


def test_what_lies_outside_the_mask_needs_no_meaning(tmp_path):
    y, x = np.ogrid[-3.5:4, -3.5:4]
    core = x**2 + y**2 <= 16
    labels = np.where(core, x > 0, np.nan)
    np.save(path := tmp_path / "a.npy", labels)
    for mapping in ({"phases": {0: 2, 1: 7}}, {"threshold": 0.5, "phases": (2, 7)}):
        scan = nh.read_scan(path, mask="cylinder", pixel_size=3, **mapping)
        np.testing.assert_array_equal(scan.inside(), core)
        np.testing.assert_array_equal(scan.values[core], 2 + 5 * labels[core])
        assert scan.pixel_size == (3, 3)
        with pytest.raises(ValueError, match="nan"):
            nh.read_scan(path, **mapping)


def test_a_name_for_each_axis_gives_a_tensor(tmp_path):
    np.savez(path := tmp_path / "a.npz", a=V, b=2 * V, c=3 * V, flat=V[:1])
    tensor = V[..., None, None] * np.diag([1, 2, 3])
    scan = nh.read_scan(path, key=("a", "b", "c"), volume=True)
    np.testing.assert_array_equal(scan, tensor)
    plane = nh.read_coefficient(path, key=("a", "b"), index=1)
    np.testing.assert_array_equal(plane, tensor[1, :, :, :2, :2])
    with pytest.raises(ValueError, match="each axis"):
        nh.read_scan(path, key=("a", "b"), volume=True)
    with pytest.raises(ValueError, match="differ in shape"):
        nh.read_scan(path, key=("a", "b", "flat"), volume=True)
    np.save(path := tmp_path / "a.npy", V)
    with pytest.raises(ValueError, match="no named arrays"):
        nh.read_scan(path, key=("a", "b", "c"), volume=True)
