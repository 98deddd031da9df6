"""The command. It runs in this process, but for what needs ranks or an exit status."""

import hashlib
import json
import re

import meshio
import numpy as np
import pytest
import pyvista
import SimpleITK
from PIL import Image

import nhcsr_fenics as nh
from nhcsr_fenics.command import main
from nhcsr_fenics.command.messages import in_flags
from tests.support.launch import ROOT, launch
from tests.support.plain import FLOW, Case, distance, nodal, rock

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

ENTRY = "import sys; from nhcsr_fenics.command import main; sys.exit(main())"
ROCK = rock((48, 64))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run some flags beside `scan.png`. Give the output, or the errors if some are expected."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.where(ROCK[::-1] > 1, 0, 255).astype(np.uint8)).save("scan.png")

    def run(flags, status=0, warns=False):
        assert main(flags.split()) == status
        out, errors = capsys.readouterr()
        errors = re.sub(r".*compiling its kernels.*\n", "", errors)
        assert bool(errors) == bool(status or warns), errors
        return errors or (json.loads(out) if "--json" in flags else out)

    return run


def number(label, text):
    return float(re.search(rf"{label} \[?([\d.e+-]+)", text)[1])


@pytest.mark.parametrize(
    ("ranks", "flow", "problem"), [(1, "", {}), (2, "--flow x", {"f": 0.0, "dirichlet": FLOW})]
)
def test_the_field(command, tmp_path, ranks, flow, problem):
    flags = f"scan.png --phases 0=100,255=1 --alpha 8 -o a/u.xdmf --picture u.png {flow}"
    if ranks == 1:
        out = command(flags)
    else:
        out, errors = launch("-c", ENTRY, *flags.split(), cwd=tmp_path, ranks=ranks)
        assert "warning" not in errors and out.count("wrote") == 1
        K = nh.effective_conductivity(ROCK, r=2)
        assert number("discharge:", out) == pytest.approx(0.75 * K[0, 0], rel=2e-3)
    assert 0 < number("about", out) < 1
    read = meshio.read("a/u.xdmf")
    u = read.point_data["u"][np.lexsort(read.points.T)].reshape(97, 129)
    assert distance(u, nodal(Case(ROCK, high=(1, 0.75), **problem).solve((128, 96)))) < 0.002
    assert set(read.cell_data) == {"A", "flux"} and (tmp_path / "u.png").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("missing.png", "no file"),
        ("scan.png", "--phases GREY=A"),
        ("scan.png --phases 0=9,255=1 --picture scan.png", "overwrite"),
        ("scan.png --phases 0=9,255=1 -o u.vtu", ".xdmf or .vtkhdf"),
        ("scan.png --phases 0=9,255=1 --flow z", "--volume"),
        ("scan.png --phases 0=9,255=1 --crop 0:65,:", "64 pixels along x"),
        ("scan.png --phases 0=9,255=1 --crop 0:5", "each of x, y"),
        ("scan.png --phases 0=9,255=1 --mask sphere", "cylinder or a file"),
        ("scan.png --phases 0=9,255=1 --pixel-size 1,2,3", "--pixel-size must be"),
        ("scan.png --phases 0=0,255=9 --model paper --flow x", "leave --model out"),
        ("scan.png --threshold auto", "needs --phases"),
        ("scan.png --threshold auto --phases 1,2,3", "too few grey values"),
        ("scan.png --threshold 9", "--threshold 128 --phases 100,1"),
    ],
)
def test_an_error_is_one_line_in_the_commands_words(command, flags, words):
    (line,) = command(flags, status=1).splitlines()
    assert words in line and not re.search(r"\b[a-z_]+=", line)


def test_advice_that_no_flag_can_follow_is_left_out():
    message = "'f=1/a=2.png' leaks: pass r=math.inf, or pass its rate as point_sources="
    assert in_flags(message) == "'f=1/a=2.png' leaks: pass --exact"
    message = "it may be off: bcs= are not all. Pass the forms as a= and L=, with bcs=."
    assert in_flags(message) == "it may be off: the boundary data are not all"


def test_only_one_rank_tells_of_an_error(tmp_path):
    out, errors = launch("-c", ENTRY, "missing.png", cwd=tmp_path, ranks=2, status=1)
    assert out == "" and len(errors.splitlines()) == 1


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
def test_help_and_bad_flags_need_no_other_package(tmp_path, flags, status, words):
    out, errors = launch("-S", "-c", ENTRY, *flags.split(), cwd=tmp_path, status=status)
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


def test_one_run_gives_numbers_to_cite_the_field_and_the_picture(command, tmp_path):
    board = 100.0 ** (np.add(*np.indices((32, 32)) // 4) % 2)
    np.save("board.npy", board)
    found = command("board.npy --exact --json --pixel-size 2e-6 -o u.vtkhdf --picture u.png")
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
    assert (K, found["field"]["discharge"]) == pytest.approx((10, 10), rel=3e-3)
    assert "exact solution" in found["field"]["error_estimate"]["of"]
    flux = pyvista.read("u.vtkhdf").cell_data["flux"]
    assert flux[:, 0].mean() * 64e-6 == pytest.approx(10, rel=3e-3)
    assert (tmp_path / "u.png").exists()


def test_the_estimate_of_a_large_image_says_that_it_is_of_a_crop(command):
    A = np.ones((530, 520))
    A[:, ::2] = 4
    np.save("a.npy", A)
    out = command("a.npy --conductivity")
    assert "central crop of 512x512" in out and "tortuosity: [1.5625, 1]" in out


def test_tall_voxels_give_one_tortuosity_from_the_file_the_flag_and_the_library(command):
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


def test_a_core_is_cropped_masked_and_segmented(command):
    """Half of a cylinder conducts. The air around it would move the threshold."""
    grey = np.random.default_rng(0).normal(1000, 20, (4, 16, 24))
    grey[:, 8:] += 500
    y, x = np.indices((16, 24)) + 0.5
    is_air = np.hypot(x - 14, y - 8) > 8
    grey[:, is_air] = 60000
    np.save("core.npy", grey.astype(np.uint16))
    np.save("mask.npy", np.broadcast_to(~is_air, grey.shape))
    flags = "core.npy --volume --threshold auto --phases 0,3 --pixel-size 2 --json -o u.vtkhdf"
    for sample, left in ("--crop 6:22,:,: --mask cylinder", 12), ("--mask mask.npy", 0):
        found = command(f"{flags} {sample}")
        assert 1200 < found["phases"][0]["below"] == found["phases"][1]["from"] < 1300
        assert found["porosity"] == 0.5
        assert found["conductivity"][2] == [None, None, pytest.approx(1.5)]
        assert found["tortuosity"] == [None, None, pytest.approx(1)]
        area = 4 * (~is_air).sum()
        assert found["field"]["discharge"] == pytest.approx(1.5 * area / 8, rel=1e-3)
        assert pyvista.read("u.vtkhdf").bounds[0] == left


def test_three_phases_are_found_in_floats(command):
    labels = np.arange(12)[:, None].repeat(8, 1) // 4
    np.save("a.npy", labels**2 + np.random.default_rng(0).normal(0, 0.05, labels.shape))
    found = command("a.npy --threshold auto --phases 1,2,4 --json")
    assert np.diagonal(found["conductivity"]) == pytest.approx([7 / 3, 12 / 7], rel=1e-4)


def test_a_tensor_on_graded_layers(command, tmp_path):
    (tmp_path / "a.grdecl").write_text(
        "DIMENS\n4 4 2 /\nDX\n32*10 /\nDY\n32*10 /\nDZ\n16*1 16*3 /\nTOPS\n16*900 /\n"
        "PERMX\n16*8 16*4 /\nPERMY\n32*2 /\nPERMZ\n16*1 16*3 /\n"
    )
    found = command("a.grdecl --volume --tensor PERMX,PERMY,PERMZ --json --flow z")
    assert np.diagonal(found["conductivity"]) == pytest.approx([5, 2, 2], rel=1e-4)
    assert found["tortuosity"] == pytest.approx([1, 1, 1.25], rel=1e-4)
    assert found["pixel_size"] == [10, 10, [3, 1]]
    assert found["field"]["discharge"] == pytest.approx(2 * 1600 / 4, rel=1e-3)


def test_a_pore_image_needs_no_problem_named(command):
    pores = np.zeros((16, 16))
    pores[:, 2:6] = 1
    np.save("open.npy", pores)
    assert "f = 1" in command("open.npy --phases 0=0,1=1")
    pores[8, 10] = 1
    np.save("sealed.npy", pores)
    out = command("sealed.npy --phases 0=0,1=1")
    assert "along y" in out and "tortuosity: [inf, 1.0156]" in out
    assert number("discharge:", out) == pytest.approx(0.25, rel=1e-3)
    assert "nothing flows" in command("sealed.npy --phases 0=0,1=1 --flow x", warns=True)


def test_flags_that_change_nothing_are_warned_of(command):
    assert "-o" in command("scan.png --phases 0=9,255=1 --conductivity --alpha 4", warns=True)


def test_the_sides_of_a_thin_volume_stay_closed(command):
    A = np.ones((4, 16, 16))
    A[0] = 9
    np.save("slab.npy", A)
    command("slab.npy --volume --flow z")
    flux = meshio.read("out.xdmf").cell_data["flux"][0]
    in_series = 16 / (1 / A[:, 0, 0]).sum()
    assert np.abs(flux / in_series - [0, 0, 1]).max() < 0.01


def test_a_grey_scan_of_spheres_gives_the_materials_number(command):
    x = (np.indices((64,) * 3) + 0.5) / 64 - 0.5
    in_sphere = np.square(x).sum(0) < (0.3 * 3 / 4 / np.pi) ** (2 / 3)
    share = in_sphere.reshape(16, 4, 16, 4, 16, 4).mean((1, 3, 5))
    np.save("grey.npy", np.rint(40 + 160 * share).astype(np.uint8))
    found = command("grey.npy --volume --phases 40=1,200=0 --pixels means --json --flow x")
    assert found["conductivity"][0][0] == pytest.approx(0.60567, rel=0.01)
    assert found["field"]["discharge"] == pytest.approx(0.60567, rel=0.01)
    assert found["porosity"] == pytest.approx(0.7, abs=0.002)
    assert found["pixels_are"] == "means" and 0 < found["resolution_error"][0] < 0.02
    out = command("grey.npy --volume --threshold 120 --phases 1,0 --pixels samples --conductivity")
    assert "left open by the resolution" in out
