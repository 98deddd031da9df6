"""What the release 784a681 wrote, in the folder of that name, opens whole. Never rewrite it."""

import json
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import safetensors.numpy
from plain import nodal

import nhcsr_fenics as nh
from nhcsr_fenics.model import checkpoint
from training import data, train

STORED = Path(__file__).with_name("784a681")
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_checkpoint_gives_the_field_that_it_gave(name):
    path = STORED / f"{name}.safetensors"
    np.testing.assert_equal(checkpoint.load(path).weights, safetensors.numpy.load_file(path))
    A = 1.0 + 99 * np.random.default_rng(0).integers(2, size=(64, 64))
    u = nodal(nh.correct(nh.solve_coarse(A, 16), A, 8, model=path))
    np.testing.assert_allclose(u[21::43, 21::43].ravel(), EXPECTED[name]["field"], rtol=1e-4)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_data_set_is_read_whole(name):
    network, *splits = data.read(STORED / f"{name}.h5")
    assert network == name
    with h5py.File(STORED / f"{name}.h5") as file:
        for split, (group,) in zip(("training", "validation"), splits, strict=True):
            np.testing.assert_equal(group, {k: v[()] for k, v in file[f"{split}/00000"].items()})


@pytest.mark.parametrize("name", EXPECTED)
def test_a_run_resumes_to_where_it_would_have_ended(name, tmp_path):
    shutil.copy(STORED / f"{name}.state", tmp_path)
    paths = STORED / f"{name}.h5", tmp_path / f"{name}.safetensors"
    options = "--steps", "3", "--batch", "1", "--set", *EXPECTED[name]["set"].split()
    history = train.main([*map(str, paths), *options])
    assert [record["step"] for record in history] == [1, 3]
    assert history[-1]["error"] == pytest.approx(EXPECTED[name]["resumed error"], rel=1e-3)


def test_exports_open_and_can_be_replaced(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    read = meshio.read(tmp_path / "export.xdmf")
    np.testing.assert_allclose(read.point_data["u"], read.points @ [1, 2], atol=1e-12)
    np.testing.assert_allclose(read.cell_data["flux"][0], -np.outer([1, 2, 3, 4], [1, 2, 0]))
    A = nh.read_coefficient(tmp_path / "export.xdmf", key="A")
    np.testing.assert_allclose(A, [[1, 2], [3, 4]])
    with meshio.xdmf.TimeSeriesReader(tmp_path / "series.xdmf") as series:
        points, _ = series.read_points_cells()
        t, at_nodes, _ = series.read_data(0)
    assert t == 0.5
    np.testing.assert_allclose(at_nodes["u"], points @ [1, 2], atol=1e-12)

    nh.write_xdmf(tmp_path / "export.xdmf", nh.solve_coarse(A, 3))
    assert len(meshio.read(tmp_path / "export.xdmf").points) == 16
