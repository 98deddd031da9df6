"""The command's numbers, flags and errors, which need no DOLFINx."""

import hashlib
import json
import re
from functools import partial

import numpy as np
import pytest
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.command import main
from nhcsr_fenics.command.messages import in_flags
from tests.support.command import ENTRY, GRADED_DECK, run, save_core, save_scan, save_spheres
from tests.support.launch import ROOT, launch

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

OPTIONAL = ["basix", "dolfinx", "dolfinx_solver", "mpi4py", "petsc4py", "torch", "ufl"]


def entry_without(libraries):
    """Return a program that runs the command as if some libraries were not installed."""
    return f"import sys; sys.modules.update(dict.fromkeys({libraries})); {ENTRY}"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run some flags beside `scan.png`, which has 64 x 48 pixels in two equal layers."""
    monkeypatch.chdir(tmp_path)
    save_scan("scan.png", np.indices((48, 64))[0] < 24)
    return partial(run, capsys)


def test_the_numbers_need_no_optional_library(command, tmp_path):
    flags = "scan.png --phases 0=9,255=1 --json"
    out, _ = launch("-c", entry_without(OPTIONAL), *flags.split(), cwd=tmp_path, timeout=600)
    np.testing.assert_allclose(json.loads(out)["conductivity"], np.diag([5, 1.8]), atol=1e-3)


@pytest.mark.parametrize("flags", ["", "--json --flow x --alpha 4", "--exact --picture u.png"])
def test_a_mesh_without_dolfinx_is_refused_before_the_image_is_read(tmp_path, flags):
    arguments = "-c", entry_without(OPTIONAL), "missing.png", *flags.split()
    out, errors = launch(*arguments, cwd=tmp_path, status=1)
    (line,) = errors.splitlines()
    assert out == "" and "conda install" in line and "[dolfinx]" in line


def test_only_an_exact_flow_works_without_dolfinx(command, tmp_path):
    flags = "scan.png --phases 0=9,255=1 --flow y -o u.vtkhdf --picture u.png"
    arguments = "-c", entry_without(OPTIONAL), *flags.split()
    _, errors = launch(*arguments, cwd=tmp_path, status=1)
    assert "needs DOLFINx" in errors and "--exact" in errors
    out, _ = launch(*arguments, "--exact", cwd=tmp_path, timeout=600)
    assert "discharge: 2.4\n" in out and (tmp_path / "u.png").exists()
    flux = pytest.importorskip("pyvista").read(tmp_path / "u.vtkhdf").cell_data["flux"]
    np.testing.assert_allclose(flux - [0, 2.4, 0], 0, atol=2e-3)


def test_the_spread_the_thresholds_effect_and_the_fractions_of_layers(command):
    np.save("a.npy", np.array([10, 10, 10, 95, 105, 105, 200, 200])[:, None].repeat(8, 1))
    flags = "a.npy --threshold 100 --phases 1,5 --subvolumes 2 --vary-threshold 10"
    report = command(f"{flags} --json")
    assert report["phase_fractions"] == [0.5, 0.5]
    assert report["principal_values"] == pytest.approx([3, 5 / 3], rel=1e-3)
    np.testing.assert_allclose(report["principal_axes"], np.eye(2), atol=1e-3)
    spread = np.std([1, 1, 5, 5], ddof=1) / 3
    assert report["subvolumes"]["relative_spread"] == pytest.approx([spread] * 2, rel=1e-3)
    change = report["threshold_change"]
    assert (change["lower"][0], change["higher"][0]) == pytest.approx((1 / 6, -1 / 3), rel=1e-3)
    assert "spread over 4 subvolumes: [77%, 77%]" in command(flags)


def test_the_spanning_pores_and_phases_of_one_conductivity(command):
    labels = np.zeros((8, 8), np.uint8)
    labels[0], labels[2, :4], labels[7] = 1, 1, 2
    np.save("a.npy", labels)
    report = command("a.npy --phases 0=0,1=1,2=0 --json --subvolumes 2")
    assert report["spanning_fraction"] == pytest.approx([2 / 3, 0])
    assert report["phase_fractions"] == [44 / 64, 12 / 64, 8 / 64]
    assert report["subvolumes"]["mean"] == pytest.approx([3 / 16, 0], abs=1e-3)


def test_slivers_at_the_masks_rim_do_not_count_as_subvolumes(command):
    A = np.ones((4, 8, 8))
    A[:, 4:] = 50
    np.save("a.npy", A)
    np.save("mask.npy", np.indices(A.shape)[1] < 5)
    report = command("a.npy --volume --mask mask.npy --subvolumes 2 --json")
    assert report["subvolumes"]["mean"] == pytest.approx([1, 1, 1], rel=1e-3)
    assert report["subvolumes"]["conductivity"][2] == [None] * 3
    assert "each axis: [4, 4, 4]" in command("a.npy --volume --mask mask.npy --subvolumes 2")


def test_noisy_solid_is_a_subvolume_that_does_not_conduct(command, capsys):
    grey = ndimage.gaussian_filter(np.where(np.indices((48, 48))[0] < 12, 40.0, 200), 1)
    np.save("a.npy", grey + np.random.default_rng(0).normal(0, 8, grey.shape))
    main(["a.npy", "--pixels", "means", "--phases", "40=1,200=0", "--subvolumes", "4", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert report["subvolumes"]["conductivity"][8:] == [[0, 0]] * 8
    assert all(text.startswith("in a subvolume, ") for text in report["warnings"])


def test_a_threshold_that_leaves_only_solid_loses_all_conductivity(command, capsys):
    flags = "scan.png --threshold 5 --phases 1,0 --vary-threshold 10 --json"
    assert "warning: with the threshold 10 lower, " in command(flags, warns=True)
    main(flags.split())
    report = json.loads(capsys.readouterr().out)
    assert report["threshold_change"]["lower"] == [-1, None]


def test_a_sample_without_a_conductivity_says_why(command, capsys):
    disc = "scan.png --phases 0=9,255=1 --mask cylinder --conductivity"
    assert "changes along every axis" in command(disc, warns=True)
    np.save("a.npy", np.full((3, 8, 9), 2.0))
    out = command("a.npy --volume --crop 1:,: --mask cylinder --conductivity")
    assert "8x8x3 pixels, A from 2 to 2" in out and "the mask changes" in out
    np.save("a.npy", np.pad(np.full((2, 2), 1.5), 2))
    main(["a.npy", "--flow", "x", "--conductivity"])
    out = capsys.readouterr().out
    assert "discharge: 0" in out and not re.search("principal|about|nodes", out)


def test_a_section_alone_asks_for_the_picture_of_a_flow(command, tmp_path):
    np.save("a.npy", np.full((4, 4, 4), 2.0))
    assert "discharge: 2\n" in command("a.npy --volume --picture u.png --section y=1")
    assert (tmp_path / "u.png").exists() and not (tmp_path / "out.xdmf").exists()
    assert "pass --picture" in command("a.npy --volume --section y", status=1)
    assert "4 layers" in command("a.npy --volume --picture v.png --section y=4 -o v.vtkhdf", 1)
    assert not (tmp_path / "v.vtkhdf").exists()


def test_a_grey_scans_phases_are_found_at_the_peaks(command):
    in_disc = np.hypot(*(np.indices((128, 128)) - 63.5)) < 25
    grey = ndimage.gaussian_filter(np.where(in_disc, 200.0, 40), 1)
    np.save("a.npy", grey + np.random.default_rng(0).normal(0, 8, grey.shape))
    report = command("a.npy --pixels means --threshold auto --phases 1,0 --vary-threshold 4 --json")
    assert [phase["grey"] for phase in report["phases"]] == pytest.approx([40, 200], abs=2)
    assert report["phase_fractions"][1] == pytest.approx(in_disc.mean(), abs=0.003)
    assert report["threshold_change"]["lower"][0] < 0 < report["threshold_change"]["higher"][0]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("scan.png --phases 0=9,255=1 --vary-threshold 3", "needs --threshold"),
        ("scan.png --phases 0=9,255=1 --subvolumes 1", "from 2 to 32"),
        ("scan.png --phases 0=9,255=1 --subvolumes 40", "along each axis"),
        ("scan.png --phases 1,0 --pixels means --threshold auto --crop :,:9", "no two peaks"),
        ("scan.png --phases 0=9,255=0 --picture u.png --section z=3", "--section is for a volume"),
        ("scan.png --threshold 9 --phases 1,0 --pixels means", "--pixels means needs"),
        ("missing.png", "no file"),
        ("scan.png", "--phases GREY=A"),
        ("scan.png --phases 0=9,255=1 --crop 0:65,:", "64 pixels along x"),
        ("scan.png --phases 0=9,255=1 --crop 0:5", "each of x, y"),
        ("scan.png --phases 0=9,255=1 --mask sphere", "cylinder or a file"),
        ("scan.png --phases 0=9,255=1 --pixel-size 1,2,3", "--pixel-size must be"),
        ("scan.png --threshold auto", "needs --phases"),
        ("scan.png --threshold auto --phases 1,2,3", "too few grey values"),
        ("scan.png --threshold 9", "--threshold 128 --phases 100,1"),
    ],
)
def test_an_error_is_one_line_in_the_commands_words(command, flags, words):
    (line,) = command(f"{flags} --conductivity", status=1).splitlines()
    assert words in line and not re.search(r"\b[a-z_]+=", line)


def test_advice_that_no_flag_can_follow_is_left_out():
    message = "'f=1/a=2.png' leaks: pass r=math.inf, or pass its rate as point_sources="
    assert in_flags(message) == "'f=1/a=2.png' leaks: pass --exact"
    message = "it may be off: bcs= are not all. Pass the forms as a= and L=, with bcs=."
    assert in_flags(message) == "it may be off: the boundary data are not all"


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--help", 0, "--phases"),
        ("--version", 0, f"nhcsr-fenics {nh.__version__}"),
        ("a.png --phases 0=dark", 2, "0=100,255=1"),
        ("a.png --crop 1-5", 2, "10:110"),
        ("a.png --size 1 --pixel-size 1", 2, "not allowed with"),
    ],
)
def test_help_and_bad_flags_need_no_numerical_library(tmp_path, flags, status, words):
    entry = entry_without([*OPTIONAL, "h5py", "numba", "numpy", "scipy"])
    out, errors = launch("-c", entry, *flags.split(), cwd=tmp_path, status=status)
    assert words in out + errors and len(errors.splitlines()) == bool(status)


def test_a_duct_in_a_raw_file(command):
    duct = np.zeros((6, 8, 10), "u2")
    duct[:3, :4] = 7
    duct.astype(">u2").tofile("a.raw")
    found = command("a.raw --shape 6,8,10 --dtype >u2 --phases 0=0,7=2 --volume --json")
    np.testing.assert_allclose(found["conductivity"], np.diag([0.5, 0, 0]), atol=1e-3)
    assert found["porosity"] == 0.25 and found["tortuosity"][1:] == [None, None]
    assert (found["tortuosity"][0], found["formation_factor"][0]) == pytest.approx((1, 4), rel=2e-3)
    assert found["error_estimate"]["relative_change"][1:] == [None, None]
    assert found["pixel_size"] is None and "field" not in found


def test_the_json_has_what_is_needed_to_cite_it(command, tmp_path):
    board = 100.0 ** (np.add(*np.indices((32, 32)) // 4) % 2)
    np.save("board.npy", board)
    found = command("board.npy --json --pixel-size 2e-6")
    assert found["version"] == nh.__version__
    assert f"\nversion: {nh.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    file = (tmp_path / "board.npy").read_bytes()
    assert found["input"]["sha256"] == hashlib.sha256(file).hexdigest()
    assert found["input"]["A_sha256"] == hashlib.sha256(board.tobytes()).hexdigest()
    assert (found["axes"], found["pixel_size"]) == (["x", "y"], [2e-6, 2e-6])
    assert {"conductivity", "tortuosity", "error_estimate"} < set(found["definitions"])

    K = found["conductivity"][0][0]
    split = nh.effective_conductivity(board.repeat(4, 0).repeat(4, 1))[0, 0]
    assert split != K and found["error_estimate"]["parts"] == 4
    assert found["error_estimate"]["relative_change"][0] == pytest.approx(split / K - 1, abs=1e-6)
    assert found["error_estimate"]["region"] == "whole sample"
    assert abs(K / 10 - 1) < 3e-3


def test_the_estimate_of_a_large_image_says_that_it_is_of_a_crop(command):
    A = np.ones((530, 520))
    A[:, ::2] = 4
    np.save("a.npy", A)
    out = command("a.npy --conductivity")
    assert "central crop of 512x512" in out and "tortuosity: [1.5625, 1]" in out


def test_tall_voxels_give_one_tortuosity_from_the_file_the_flag_and_the_library(command):
    SimpleITK = pytest.importorskip("SimpleITK")
    pores = np.random.default_rng(0).random((8, 12, 12)) < 0.7
    image = SimpleITK.GetImageFromArray(pores.astype(np.uint8))
    image.SetSpacing((1, 1, 3))
    SimpleITK.WriteImage(image, "a.mha")
    np.save("a.npy", pores)
    expected = [nh.tortuosity(pores, axis, pixel_size=(1, 1, 3)) for axis in "xyz"]
    assert abs(expected[2] / nh.tortuosity(pores, "z") - 1) > 0.05

    scan = nh.read_scan("a.mha", volume=True, phases={0: 0, 1: 1})
    read = [nh.tortuosity(scan, axis) for axis in "xyz"]
    by_file = command("a.mha --volume --phases 0=0,1=1 --json")
    by_flag = command("a.npy --volume --phases 0=0,1=1 --json --pixel-size 1,1,3")
    for found in read, by_file["tortuosity"], by_flag["tortuosity"]:
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert 1e-5 < np.abs(by_file["error_estimate"]["relative_change"]).max() < 0.05
    assert (by_file["pixel_size"], by_file["pixel_size_from"]) == ([1, 1, 3], "file")


@pytest.mark.parametrize("sample", ["--crop 6:22,:,: --mask cylinder", "--mask mask.npy"])
def test_a_core_is_cropped_masked_and_segmented(command, sample):
    save_core()
    found = command(f"core.npy --volume --threshold auto --phases 0,3 --json {sample}")
    assert 1200 < found["phases"][0]["below"] == found["phases"][1]["from"] < 1300
    assert found["porosity"] == 0.5
    assert found["conductivity"][2] == [None, None, pytest.approx(1.5)]
    assert found["tortuosity"] == [None, None, pytest.approx(1)]


def test_three_phases_are_found_in_floats(command):
    labels = np.arange(12)[:, None].repeat(8, 1) // 4
    np.save("a.npy", labels**2 + np.random.default_rng(0).normal(0, 0.05, labels.shape))
    found = command("a.npy --threshold auto --phases 1,2,4 --json")
    assert np.diagonal(found["conductivity"]) == pytest.approx([7 / 3, 12 / 7], rel=1e-4)


def test_a_tensor_on_graded_layers(command, tmp_path):
    pytest.importorskip("opm")
    (tmp_path / "a.grdecl").write_text(GRADED_DECK)
    found = command("a.grdecl --volume --tensor PERMX,PERMY,PERMZ --json")
    assert np.diagonal(found["conductivity"]) == pytest.approx([5, 2, 2], rel=1e-4)
    assert found["tortuosity"] == pytest.approx([1, 1, 1.25], rel=1e-4)
    assert found["pixel_size"] == [10, 10, [3, 1]]


def test_flags_that_change_nothing_are_warned_of(command):
    assert "-o" in command("scan.png --phases 0=9,255=1 --conductivity --alpha 4", warns=True)


def test_a_grey_scan_of_spheres_gives_the_materials_number(command):
    save_spheres()
    found = command("grey.npy --volume --phases 40=1,200=0 --pixels means --json")
    assert found["conductivity"][0][0] == pytest.approx(0.60567, rel=0.01)
    assert found["porosity"] == pytest.approx(0.7, abs=0.002)
    assert found["pixels_are"] == "means" and 0 < found["resolution_error"][0] < 0.02
    out = command("grey.npy --volume --threshold 120 --phases 1,0 --pixels samples --conductivity")
    assert "left open by the resolution" in out
