"""The runs of the command that solve for a field. Those of its numbers are in tests/command."""

import re
from functools import partial

import meshio
import numpy as np
import pytest
import pyvista

import nhcsr_fenics as nh
from tests.support.command import ENTRY, GRADED_DECK, run, save_core, save_scan, save_spheres
from tests.support.launch import launch
from tests.support.plain import FLOW, Case, distance, nodal, rock

pytestmark = pytest.mark.filterwarnings("always::UserWarning")

ROCK = rock((48, 64))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run some flags beside `scan.png`, which shows ROCK."""
    monkeypatch.chdir(tmp_path)
    save_scan("scan.png", ROCK > 1)
    return partial(run, capsys)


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
        ("scan.png --phases 0=9,255=1 --picture scan.png", "overwrite"),
        ("scan.png --phases 0=9,255=1 -o u.vtu", ".xdmf or .vtkhdf"),
        ("scan.png --phases 0=9,255=1 --flow z", "--volume"),
        ("scan.png --phases 0=0,255=9 --model paper --flow x", "leave --model out"),
    ],
)
def test_an_error_is_one_line_in_the_commands_words(command, flags, words):
    (line,) = command(flags, status=1).splitlines()
    assert words in line and not re.search(r"\b[a-z_]+=", line)


def test_only_one_rank_tells_of_an_error(tmp_path):
    out, errors = launch("-c", ENTRY, "missing.png", cwd=tmp_path, ranks=2, status=1)
    assert out == "" and len(errors.splitlines()) == 1


def test_one_run_gives_the_numbers_the_field_and_the_picture(command, tmp_path):
    board = 100.0 ** (np.add(*np.indices((32, 32)) // 4) % 2)
    np.save("board.npy", board)
    found = command("board.npy --exact --json --pixel-size 2e-6 -o u.vtkhdf --picture u.png")
    K = found["conductivity"][0][0]
    assert (K, found["field"]["discharge"]) == pytest.approx((10, 10), rel=3e-3)
    assert "exact solution" in found["field"]["error_estimate"]["of"]
    flux = pyvista.read("u.vtkhdf").cell_data["flux"]
    assert flux[:, 0].mean() * 64e-6 == pytest.approx(10, rel=3e-3)
    assert (tmp_path / "u.png").exists()


@pytest.mark.parametrize(
    ("sample", "left"), [("--crop 6:22,:,: --mask cylinder", 12), ("--mask mask.npy", 0)]
)
def test_the_flow_through_a_core_keeps_its_place(command, sample, left):
    area = 4 * save_core().sum()
    flags = "core.npy --volume --threshold auto --phases 0,3 --pixel-size 2 --json -o u.vtkhdf"
    found = command(f"{flags} {sample}")
    assert found["field"]["discharge"] == pytest.approx(1.5 * area / 8, rel=1e-3)
    assert pyvista.read("u.vtkhdf").bounds[0] == left


def test_a_flow_across_graded_layers(command, tmp_path):
    (tmp_path / "a.grdecl").write_text(GRADED_DECK)
    found = command("a.grdecl --volume --tensor PERMX,PERMY,PERMZ --json --flow z")
    assert found["field"]["discharge"] == pytest.approx(2 * 1600 / 4, rel=1e-3)


def test_the_size_sets_the_box(command):
    np.save("a.npy", np.full((28, 49), 3.0))
    found = command("a.npy --size 5,3 --json -o u.vtkhdf")
    assert found["field"]["discharge"] == pytest.approx(3 * 3 / 5, rel=1e-4)
    assert pyvista.read("u.vtkhdf").bounds[:4] == pytest.approx((0, 5, 0, 3))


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


def test_the_sides_of_a_thin_volume_stay_closed(command):
    A = np.ones((4, 16, 16))
    A[0] = 9
    np.save("slab.npy", A)
    command("slab.npy --volume --flow z")
    flux = meshio.read("out.xdmf").cell_data["flux"][0]
    in_series = 16 / (1 / A[:, 0, 0]).sum()
    assert np.abs(flux / in_series - [0, 0, 1]).max() < 0.01


def test_the_flow_through_a_grey_scan_of_spheres_is_the_materials(command):
    save_spheres()
    found = command("grey.npy --volume --phases 40=1,200=0 --pixels means --json --flow x")
    assert found["field"]["discharge"] == pytest.approx(0.60567, rel=0.01)
