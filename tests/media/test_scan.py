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
    assert (scan.shape, scan.ndim, scan.unit) == (V.shape, 3, "")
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


def test_a_slice_keeps_the_sizes_the_place_and_the_mask():
    values = np.random.default_rng(0).uniform(1, 2, (4, 9, 9))
    whole = nh.Scan(values, pixel_size=(2, 2, [1, 2, 3, 4]), origin=(10, 20, 30), mask="cylinder")
    part = whole[1:-1, :5, -4:]
    assert np.shares_memory(part.values, values)
    assert np.array_equal(part.values, values[1:3, :5, 5:])
    assert np.array_equal(part.inside(), whole.inside()[1:3, :5, 5:])
    assert (part.origin, part.pixel_size[2].tolist()) == ((20, 20, 31), [2, 3])
    assert whole[..., 2:][:, 1:].origin == whole[:, 1:, ..., 2:].origin == (14, 22, 30)
    section = whole[:, -5]
    assert (section.origin, section.pixel_size[1].tolist()) == ((10, 30), [1, 2, 3, 4])
    tensors = nh.Scan(values[..., None, None] * np.diag([1, 2, 3]))
    assert tensors[..., 1:3].values.shape == (4, 9, 2, 3, 3)
    assert np.array_equal(tensors[:, 0].values, values[:, 0, :, None, None] * np.diag([1, 3]))


def test_a_grey_scan_and_its_slices_keep_the_two_phases():
    values = np.tile([0.0, 0.25, 0.5, 1.0], (3, 1))
    assert nh.Scan(values, pixels="means")[:, 1:3].phases == (0, 1)
    noisy = nh.Scan(values - 0.1, pixels="means", phases=(0, 2))[1:]
    assert (noisy.pixels, noisy.phases, nh.Scan(values).phases) == ("means", (0, 2), None)
    for phases in (1, 0), (-1, 1), (0, 1, 2):
        with pytest.raises(ValueError, match="worse < better"):
            nh.Scan(values, pixels="means", phases=phases)
    with pytest.raises(ValueError, match="for a grey scan"):
        nh.Scan(values, phases=(0, 1))


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (np.s_[::2], "no step"),
        (np.s_[:, ::-1], "no step"),
        (np.s_[2:2], "no 2D or 3D part"),
        (np.s_[0, 0], "no 2D or 3D part"),
        (np.s_[4], "lies outside"),
        (np.s_[:, :, :, :], "a range for each"),
        (np.s_[None], "a range for each"),
        (np.ones((4, 4, 4), bool), "a range for each"),
    ],
)
def test_an_index_with_no_meaning_is_refused(key, cause):
    with pytest.raises(IndexError, match=cause):
        nh.Scan(np.ones((4, 4, 4)))[key]
