"""The demos, run as users run them."""

import re

import meshio
import numpy as np
import pytest
from PIL import Image

from tests.support.launch import ROOT, launch
from training import finite_volumes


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


def test_plume(tmp_path):
    coarse, corrected, fine = numbers("stored solute", demo("plume", tmp_path)[0])
    assert corrected == pytest.approx(fine, rel=0.02) and abs(coarse / fine - 1) > 0.1
    assert set(meshio.read(tmp_path / "out" / "plume.xdmf").point_data) == {"solute"}


def test_well(tmp_path):
    coarse, corrected, fine = numbers("rate", demo("well", tmp_path)[0])
    # A fine solve's rate is too high, and falls to the exact one.
    assert 0.9 * fine < corrected < fine < 0.7 * coarse
    assert set(meshio.read(tmp_path / "out" / "well.xdmf").cell_data) == {"A", "flux"}


def test_unsaturated(tmp_path):
    coarse, corrected, fine = numbers("evaporation", demo("unsaturated", tmp_path)[0])
    assert corrected == pytest.approx(fine, rel=0.01) and coarse > 1.3 * fine


def test_coupled(tmp_path):
    out, _ = demo("coupled", tmp_path)
    for quantity in "current", "mean temperature":
        means, upscaled, fine = numbers(quantity, out)
        assert upscaled == pytest.approx(fine, rel=0.06) and abs(means / fine - 1) > 0.2


def test_design(tmp_path):
    launch(ROOT / "demos" / "demo_design.py", cwd=tmp_path, timeout=240)
    A = np.load(tmp_path / "out" / "design.npy")
    assert set(A.ravel()) == {1, 20}
    for axis, target in zip((2, 1, 0), (8, 6, 4), strict=True):
        along_x = np.moveaxis(A, axis, -1)
        assert finite_volumes.conductivity(along_x) == pytest.approx(target, rel=0.01)
        flux = finite_volumes.Volumes(finite_volumes.refined(along_x, (2, 2, 2)), (2,)).flow().flux
        *across, along = flux.mean((1, 2, 3))
        assert np.abs(across).max() < 0.01 * along
    assert Image.open(tmp_path / "out" / "design.png").width > 1000


def test_calibration(tmp_path):
    out, _ = demo("calibration", tmp_path)
    start, end = numbers("misfit", out)
    assert end < start / 100 and numbers("correlation", out)[0] > 0.8
    assert Image.open(tmp_path / "out" / "calibration.png").width > 1000
