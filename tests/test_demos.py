"""The demos, the command and the manual's snippets, run as users run them."""

import json
import re

import meshio
import numpy as np
import pytest
from launch import ROOT, launch
from PIL import Image
from plain import FLOW, Case, distance, nodal, rock

import nhcsr_fenics as nh


def demo(name, folder, *arguments):
    return launch(ROOT / "demos" / f"demo_{name}.py", *arguments, ranks=2, cwd=folder, timeout=240)


def numbers(label, text):
    return [float(number) for number in re.findall(rf"{label} +([\d.e+-]+)", text)]


def test_scan(tmp_path):
    out, _ = demo("scan", tmp_path)
    (coarse_l2, l2), (coarse_energy, energy) = (
        numbers("L2 error", out),
        numbers("energy error", out),
    )
    assert l2 < 0.1 and energy < 1 and coarse_l2 > 30 and coarse_energy > 30
    assert set(meshio.read(tmp_path / "out" / "demo.xdmf").point_data) == {
        "u",
        "reference",
        "error",
    }
    assert Image.open(tmp_path / "out" / "demo.png").width > 2000


def test_own_script(tmp_path):
    coarse, corrected, reference = numbers("discharge", demo("own_script", tmp_path)[0])
    assert abs(corrected / reference - 1) < 0.002 and abs(coarse / reference - 1) > 0.03


def test_heat(tmp_path):
    coarse, corrected = numbers("stored heat", demo("heat", tmp_path)[0])
    assert 0.2 < corrected < 0.7 * coarse
    with meshio.xdmf.TimeSeriesReader(tmp_path / "out" / "heat.xdmf") as series:
        series.read_points_cells()
        assert series.num_steps == 20
        assert series.read_data(19)[1]["u"].mean() == pytest.approx(corrected, rel=0.01)


def test_volume(tmp_path):
    direct, from_flux = numbers("tortuosity", demo("volume", tmp_path)[0])
    assert 1.5 < direct < 10 and from_flux == pytest.approx(direct, rel=1e-3)
    assert len(meshio.read(tmp_path / "out" / "volume.xdmf").cells_dict["hexahedron"]) == 64**3


def test_scales(tmp_path):
    out, _ = demo("scales", tmp_path)
    assert numbers(":", out) == [33**2, 65**2, 121**2, 161**2, 257**2, 534**2]
    assert max(numbers("L2 error", out)) < 0.3 and max(numbers("estimate", out)) < 2


def test_tracer(tmp_path):
    out, _ = demo("tracer", tmp_path)
    coarse, corrected, reference = numbers("arrival time", out)
    assert corrected == pytest.approx(reference, rel=0.01) and coarse < 0.7 * reference
    assert min(numbers("c from", out)) > -1e-6 and max(numbers("up to", out)) < 1 + 1e-6


def test_uncertainty(tmp_path):
    out, progress = demo("uncertainty", tmp_path, 100)
    coarse, corrected, along_x, along_y = numbers("mean", out)
    assert "100 media" in out and "50/50" in progress and corrected > 1.3 * coarse
    # Isotropic on average, and between the harmonic and the geometric mean of the phases.
    assert along_x == pytest.approx(along_y, rel=0.15) and 1.49 < along_x < 100 ** (1 / 3)


@pytest.fixture
def scan(tmp_path):
    A = rock((48, 64))
    Image.fromarray(np.where(A[::-1] > 1, 0, 255).astype(np.uint8)).save(tmp_path / "scan.png")
    return A


def command(folder, *arguments, **options):
    entry = "import sys; from nhcsr_fenics.command import main; sys.exit(main())"
    return launch("-c", entry, *arguments, cwd=folder, **options)


@pytest.mark.parametrize(
    ("ranks", "options", "problem"),
    [(None, [], {}), (2, ["--flow", "x"], {"f": 0.0, "dirichlet": FLOW})],
)
def test_the_command(tmp_path, scan, ranks, options, problem):
    arguments = (
        "scan.png",
        "--phases",
        "0=100,255=1",
        "--alpha",
        8,
        "-o",
        "a/u.xdmf",
        "--picture",
        "u.png",
    )
    out, errors = command(tmp_path, *arguments, *options, ranks=ranks)
    assert errors == "" and len(out.splitlines()) == 4 and 0 < numbers("about", out)[0] < 1
    read = meshio.read(tmp_path / "a" / "u.xdmf")
    u = read.point_data["u"][np.lexsort(read.points.T)].reshape(97, 129)
    assert distance(u, nodal(Case(scan, high=(1, 0.75), **problem).solve((128, 96)))) < 0.002
    assert set(read.cell_data) == {"A", "flux"} and (tmp_path / "u.png").exists()


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["missing.png"], 1, "no file"),
        (["scan.png"], 1, "--phases"),
        (["scan.png", "--phases", "0=dark"], 2, "0=100,255=1"),
        (["scan.png", "--phases", "0=9,255=1", "--picture", "scan.png"], 1, "overwrite"),
    ],
)
def test_the_commands_errors_are_one_line(tmp_path, scan, arguments, status, words):
    out, errors = command(tmp_path, *arguments, ranks=2, status=status)
    assert out == "" and len(errors.splitlines()) == 1 and words in errors


def test_the_command_gives_the_exact_solution_and_conductivity(tmp_path):
    duct = np.zeros((6, 8, 10), "u2")
    duct[:3, :4] = 7
    duct.astype(">u2").tofile(tmp_path / "a.raw")
    reading = "a.raw --shape 6,8,10 --dtype >u2 --phases 0=0,7=2"
    found = json.loads(
        command(tmp_path, *f"{reading} --volume --conductivity --json".split(), ranks=2)[0]
    )
    np.testing.assert_allclose(found["conductivity"], np.diag([0.5, 0, 0]), atol=1e-3)
    assert found["porosity"] == 0.25 and found["tortuosity"][1:] == [None, None]
    assert (found["tortuosity"][0], found["formation_factor"][0]) == pytest.approx((1, 4), rel=2e-3)

    np.save(tmp_path / "board.npy", 100.0 ** (np.add(*np.indices((32, 32)) // 4) % 2))
    assert (
        "L2 error against the exact" in command(tmp_path, "board.npy", "--exact", "--flow", "x")[0]
    )
    flux = meshio.read(tmp_path / "out.xdmf").cell_data["flux"][0]
    assert flux[:, 0].mean() == pytest.approx(10, rel=3e-3)


def test_the_command_keeps_the_sides_of_a_thin_volume_closed(tmp_path):
    A = np.ones((4, 16, 16))
    A[0] = 9
    np.save(tmp_path / "slab.npy", A)
    command(tmp_path, "slab.npy", "--volume", "--flow", "z")
    flux = meshio.read(tmp_path / "out.xdmf").cell_data["flux"][0]
    in_series = 16 / (1 / A[:, 0, 0]).sum()
    assert np.abs(flux / in_series - [0, 0, 1]).max() < 0.01


def test_help_and_version(tmp_path):
    assert "--phases" in command(tmp_path, "--help")[0]
    assert command(tmp_path, "--version")[0].split() == ["nhcsr-fenics", nh.__version__]


def test_the_manuals_snippets(tmp_path):
    """All pages' Python blocks, in order, make one program."""
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    blocks = [
        block
        for page in pages
        for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    ]
    assert len(blocks) >= 5
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    launch("-W", "error::UserWarning", "-c", "\n".join(blocks), ranks=2, cwd=tmp_path)
    assert "u" in meshio.read(tmp_path / "out" / "u.xdmf").point_data


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in nh.__all__ if f"`{name}(" not in page] == []
