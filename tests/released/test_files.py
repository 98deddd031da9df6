"""What each release wrote, in the folder of its commit, opens whole. Never rewrite those."""

import json
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import safetensors.numpy

import nhcsr_fenics as nh
from nhcsr_fenics.networks import checkpoint
from tests.support.stated import gathered
from training import data, train

FIRST = Path(__file__).with_name("784a681")
SECOND = Path(__file__).with_name("6a5334a")
EXPECTED = {
    folder / name: expected
    for folder in (FIRST, SECOND)
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
}
each_run = pytest.mark.parametrize("run", EXPECTED, ids=lambda run: run.name)


@each_run
def test_a_checkpoint_gives_the_field_that_it_gave(run):
    path = run.with_suffix(".safetensors")
    np.testing.assert_equal(checkpoint.load(path).weights, safetensors.numpy.load_file(path))
    shape, alpha, points = {
        "gated2d": ((64, 64), 4, np.s_[21:-1:21]),
        "gated3d": ((24, 24, 24), 4, np.s_[8:-1:8]),
    }.get(run.name, ((64, 64), 8, np.s_[21::43]))
    A = 1.0 + 99 * np.random.default_rng(0).integers(2, size=shape)
    u = gathered(nh.correct(nh.solve_coarse(A, len(A) // 4), A, alpha, model=path))
    np.testing.assert_allclose(u[(points,) * A.ndim].ravel(), EXPECTED[run]["field"], rtol=1e-4)


@each_run
def test_a_data_set_is_read_whole(run):
    network, *splits = data.read(run.with_suffix(".h5"))
    assert network == run.name
    with h5py.File(run.with_suffix(".h5")) as file:
        for split, (group,) in zip(("training", "validation"), splits, strict=True):
            np.testing.assert_equal(group, {k: v[()] for k, v in file[f"{split}/00000"].items()})


@each_run
def test_a_run_resumes_to_where_it_would_have_ended(run, tmp_path):
    shutil.copy(run.with_suffix(".state"), tmp_path)
    paths = run.with_suffix(".h5"), tmp_path / f"{run.name}.safetensors"
    options = "--steps", "3", "--batch", "1", "--set", *EXPECTED[run]["set"].split()
    history = train.main([*map(str, paths), *options])
    assert [record["step"] for record in history] == [1, 3]
    assert history[-1]["error"] == pytest.approx(EXPECTED[run]["resumed error"], rel=1e-3)


def test_exports_open_and_can_be_replaced(tmp_path):
    shutil.copytree(FIRST, tmp_path, dirs_exist_ok=True)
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


@pytest.mark.filterwarnings("ignore:.*has pixels of")  # They are oblong, which an array loses.
def test_exports_of_volumes_open_and_can_be_replaced(tmp_path):
    shutil.copytree(SECOND, tmp_path, dirs_exist_ok=True)
    values = np.arange(1.0, 13)
    read = meshio.read(tmp_path / "export.xdmf")
    assert read.cells[0].type == "hexahedron"
    np.testing.assert_allclose(read.point_data["u"], read.points @ [1, 2, 3], atol=1e-12)
    np.testing.assert_allclose(read.cell_data["flux"][0], -np.outer(values, [1, 2, 3]))
    A = nh.read_coefficient(tmp_path / "export.xdmf", key="A", volume=True)
    np.testing.assert_allclose(A, values.reshape(2, 3, 2))
    with meshio.xdmf.TimeSeriesReader(tmp_path / "series.xdmf") as series:
        points, _ = series.read_points_cells()
        t, at_nodes, _ = series.read_data(0)
    assert t == 0.5
    np.testing.assert_allclose(at_nodes["u"], points @ [1, 2, 3], atol=1e-12)

    nh.write_xdmf(tmp_path / "export.xdmf", nh.solve_coarse(A, 3))
    assert len(meshio.read(tmp_path / "export.xdmf").points) == 64
