"""The files that the release 4d23f0f wrote still open, and can be continued. Never rewrite them.

The exports hold u = x + 2y, its flux and the image A on the meshes of `linear_field`. Each series
has one step, at t = 0.5. The training runs were stopped after the first of their three steps.
"""

import json
import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

import nhcsr_fenics as nh
from tests.support.stated import gathered
from training import data, train

FOLDER = Path(__file__).with_name("4d23f0f")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
A = np.array([[1.0, 2.0], [3.0, 4.0]])
EXPORTS = [("box", "vtkhdf"), ("skewed", "vtkhdf"), ("skewed", "xdmf")]


def linear_field(domain_name, factor=1.0):
    """Interpolate factor * (x + 2y) on the "box" of squares or the "skewed" mesh of triangles."""
    cell_type = {"box": mesh.CellType.quadrilateral, "skewed": mesh.CellType.triangle}[domain_name]
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, cell_type)
    if domain_name == "skewed":
        domain.geometry.x[:, 1] *= 1 - 0.5 * domain.geometry.x[:, 0]
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="u")
    u.interpolate(lambda x: factor * (x[0] + 2 * x[1]))
    return u


def read_steps(path):
    """Read a series with another project's reader, as (t, points, u, flux, A) for each step."""
    if path.suffix == ".xdmf":
        with meshio.xdmf.TimeSeriesReader(path) as series:
            points, _ = series.read_points_cells()
            for step in range(series.num_steps):
                t, at_nodes, in_cells = series.read_data(step)
                yield t, points, at_nodes["u"], in_cells["flux"][0], in_cells["A"][0]
        return
    reader = pyvista.get_reader(path).reader
    reader.UpdateInformation()
    for t in reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()):
        reader.UpdateTimeStep(t)
        grid = pyvista.wrap(reader.GetOutputDataObject(0))
        yield t, grid.points, grid["u"], grid["flux"], grid["A"]


def check_fields(points, u, flux, cell_A, factor=1.0):
    assert (len(points), cell_A.min()) == (9, pytest.approx(1))
    np.testing.assert_allclose(u, factor * (points[:, :2] @ [1, 2]), atol=1e-12)
    np.testing.assert_allclose(flux, -factor * np.outer(cell_A, [1, 2, 0]), atol=1e-12)


@pytest.mark.parametrize(("domain_name", "ending"), EXPORTS)
def test_an_export_opens_and_can_be_replaced(domain_name, ending, tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    path = tmp_path / f"{domain_name}.{ending}"
    grid = pyvista.read(path)
    check_fields(grid.points, grid["u"], grid["flux"], grid["A"])
    nh.write_xdmf(path, nh.solve_coarse(A, 3))
    assert pyvista.read(path).n_points == 16


def test_the_image_is_read_back_from_an_export():
    scan = nh.read_scan(FOLDER / "box.vtkhdf", key="A")
    np.testing.assert_allclose(scan.values, A)
    np.testing.assert_allclose(scan.pixel_size, 0.5)


@pytest.mark.parametrize(("domain_name", "ending"), EXPORTS)
def test_a_series_can_be_continued(domain_name, ending, tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    path = tmp_path / f"{domain_name}_series.{ending}"
    u = linear_field(domain_name, factor=3.0)
    nh.TimeSeries(path, A=A, append=True).write(1.5, u, nh.flux(u, A))
    times = []
    for t, *fields in read_steps(path):
        check_fields(*fields, factor=2 * t)
        times.append(t)
    assert times == [0.5, 1.5]


@pytest.mark.parametrize(("pixels", "dim"), [("samples", 2), ("means", 2), ("samples", 3)])
def test_a_checkpoint_gives_the_field_that_it_gave(pixels, dim):
    run = f"{pixels}{dim}d"
    radius = np.linalg.norm(np.indices((12,) * dim) - 5.2, axis=0)
    share = np.clip(radius - 3.5, 0, 1)
    if pixels == "samples":
        share = share.round()
    scan = nh.Scan(1 + 9 * share, pixels=pixels)
    u = nh.correct(nh.solve_coarse(scan, 3), scan, 4, model=FOLDER / f"{run}.safetensors")
    inner_values = gathered(u)[(np.s_[4:-1:4],) * dim].ravel()
    np.testing.assert_allclose(inner_values, EXPECTED[run]["field"], rtol=1e-4)


def test_the_data_set_is_read_whole():
    network, *splits = data.read(FOLDER / "smooth2d.h5")
    assert network == "smooth2d"
    with h5py.File(FOLDER / "smooth2d.h5") as file:
        for split, (group,) in zip(("training", "validation"), splits, strict=True):
            np.testing.assert_equal(group, {k: v[()] for k, v in file[f"{split}/00000"].items()})


@pytest.mark.parametrize("run", ["samples2d", "means2d", "restorer2d"])
def test_a_run_resumes_to_where_it_would_have_ended(run, tmp_path):
    shutil.copy(FOLDER / f"{run}.state", tmp_path)
    paths = FOLDER / "smooth2d.h5", tmp_path / f"{run}.safetensors"
    options = "--steps", "3", "--batch", "1", "--set", *EXPECTED[run]["set"].split()
    history = train.main([*map(str, paths), *options])
    assert [record["step"] for record in history] == [1, 3]
    assert history[-1]["error"] == pytest.approx(EXPECTED[run]["resumed error"], rel=1e-4)
