"""XDMF as meshio reads it, what both formats share, and both in ParaView."""

import json
import os
import resource
import shutil
import subprocess
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem

import nhcsr_fenics as nh
from tests.support.plain import QUADS, TRIANGLES, Case

WORLD = MPI.COMM_WORLD
A = 1.0 + np.add.outer(10 * np.arange(3), np.arange(4))
CASE = Case(A, high=(4.0, 3.0))
parallel = pytest.mark.parallel
each_format = pytest.mark.parametrize("suffix", [".xdmf", ".vtkhdf"])


def ramp(name="u", slope=1.0, domain=None, degree=1):
    V = fem.functionspace(domain or CASE.mesh((8, 6)), ("Lagrange", degree))
    u = fem.Function(V, name=name)
    u.interpolate(lambda x: slope * (x[0] + 2 * x[1]))
    return u


def check(points, cells, u, a, flux, slope=1.0):
    np.testing.assert_allclose(u, slope * (points[:, 0] + 2 * points[:, 1]), atol=1e-12)
    x, y = np.moveaxis(points[cells][..., :2], 2, 0)
    areas = np.abs((x * np.roll(y, 1, 1) - y * np.roll(x, 1, 1)).sum(1)) / 2
    np.testing.assert_allclose(areas, 12 / len(cells))
    np.testing.assert_allclose(a, A[y.mean(1).astype(int), x.mean(1).astype(int)])
    np.testing.assert_allclose(flux, -slope * np.outer(a, [1, 2, 0]), atol=1e-10)


def contents(folder):
    WORLD.barrier()
    found = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    WORLD.barrier()
    return found


@parallel
@pytest.mark.parametrize(("kind", "degree"), [(QUADS, 1), (TRIANGLES, 2)])
def test_meshio_reads_one_grid_from_a_new_folder(folder, kind, degree):
    u, path = (
        ramp(domain=CASE.mesh((8, 6), kind), degree=degree),
        folder / "a b" / "é: 1" / "u:1.xdmf",
    )
    u.x.array[u.function_space.dofmap.index_map.size_local :] = np.nan
    nh.write_xdmf(path, u, nh.flux(u, A), A=A)
    read = meshio.read(path)
    assert len(read.points) == 63
    check(
        read.points,
        read.cells[0].data,
        read.point_data["u"],
        read.cell_data["A"][0],
        read.cell_data["flux"][0],
    )


@parallel
def test_pyvista_reads_xdmf(folder):
    u = ramp()
    nh.write_xdmf(folder / "u.xdmf", u, nh.flux(u, A), A=A)
    grid = pyvista.read(folder / "u.xdmf")
    check(grid.points, grid.cell_connectivity.reshape(-1, 4), grid["u"], grid["A"], grid["flux"])


@parallel
def test_awkward_names_and_a_second_export_to_one_path(folder):
    domain = CASE.mesh(1)
    nh.write_xdmf(folder / "u.xdmf", ramp("old"))
    names = ["u", "u", "A", '<a&b/c">']
    nh.write_xdmf(folder / "u.xdmf", *(ramp(name, k, domain) for k, name in enumerate(names)), A=A)
    read = meshio.read(folder / "u.xdmf")
    assert {name: values.max() for name, values in read.point_data.items()} == {
        "u": 0,
        "u_2": 10,
        "A_2": 20,
        '<a&b/c">': 30,
    }
    assert read.cell_data["A"][0] == pytest.approx(A.mean())
    assert sorted(contents(folder)) == ["u.h5", "u.xdmf"]


@parallel
@each_format
def test_a_failed_export_leaves_the_earlier_files_whole(folder, suffix):
    u, path = ramp(), folder / f"u{suffix}"
    nh.write_xdmf(path, u, A=A)
    before = contents(folder)
    with pytest.raises(ValueError, match="positive"):
        nh.write_xdmf(path, u, A=-A)
    with pytest.raises(ValueError, match="another mesh"):
        nh.write_xdmf(path, u, ramp())
    with pytest.raises(ValueError, match=r"\.xdmf"):
        nh.write_xdmf(folder / "u.h5", u)
    with pytest.raises(OSError, match="cannot write"):
        nh.write_xdmf(path / "below" / path.name, u)

    # One rank finds the disk full, as it lays the file out or in the middle of its write.
    large, limit = ramp(domain=CASE.mesh(60)), resource.getrlimit(resource.RLIMIT_FSIZE)
    for rank in (0, WORLD.size - 1):
        if WORLD.rank == rank:
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limit[1]))
        try:
            with pytest.raises(OSError):
                nh.write_xdmf(path, large)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        assert contents(folder) == before


def slope_of(path):
    """The one field's name, and its slope along x."""
    read = meshio.read(path)
    ((name, values),) = read.point_data.items()
    return name, round(values.max() / 10, 9)


@pytest.mark.parametrize("renames", range(3))
def test_an_interrupted_export_leaves_the_old_one_or_the_new(tmp_path, monkeypatch, renames):
    path, rename, done = tmp_path / "u.xdmf", Path.replace, []

    def interrupted(source, target):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(rename(source, target))

    nh.write_xdmf(path, ramp("pressure", 1))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        nh.write_xdmf(path, ramp("heat", 2))
    assert slope_of(path) in (("pressure", 1), ("heat", 2))
    nh.write_xdmf(path, ramp("salt", 3))
    assert slope_of(path) == ("salt", 3)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["u.h5", "u.xdmf"]


@parallel
@pytest.mark.parametrize("names", [("scan.xdmf", "scan_2.xdmf"), ("k.xdmf", "k.xmf")])
def test_exports_with_like_names_keep_their_own_data(folder, names):
    if WORLD.rank == 0:
        (folder / "scan.h5").write_text("the user's")
    for slopes in ((1, 2), (3, 4)):
        for name, slope in zip(names, slopes, strict=True):
            nh.write_xdmf(folder / name, ramp(slope=slope))
        assert [slope_of(folder / name)[1] for name in names] == list(slopes)
        WORLD.barrier()


@parallel
def test_a_series_only_appends_and_a_restart_leaves_no_orphans(folder):
    path, u = folder / "u.xdmf", ramp()
    series = nh.TimeSeries(path)
    series.write(0, u)
    file = path.stat().st_ino
    for t in range(1, 6):
        series.write(t, u)
    assert path.stat().st_ino == file
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        assert reader.num_steps == 6
    WORLD.barrier()
    nh.TimeSeries(path).write(0, u)
    assert sorted(contents(folder)) == ["u.00000.h5", "u.h5", "u.xdmf"]


def write_series(path):
    series, domain = nh.TimeSeries(path, A=A), CASE.mesh((8, 6))
    for t in (0.5, 1.0, 2.5):
        u = ramp(slope=t, domain=domain)
        series.write(t, u, nh.flux(u, A))
    with pytest.raises(ValueError, match="rise"):
        series.write(2.5, u)


@parallel
def test_meshio_reads_a_series(folder):
    write_series(folder / "series.xdmf")
    with meshio.xdmf.TimeSeriesReader(folder / "series.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        assert reader.num_steps == 3
        t, nodes, on_cells = reader.read_data(2)
    check(points, cells.data, nodes["u"], on_cells["A"][0], on_cells["flux"][0], slope=t)


def in_paraview(folder):
    """Whether ParaView is older than 5.12, and the steps that each reader finds in each file."""
    # pvpython belongs to the system's Python, and must not find ours.
    environment = {
        "PATH": f"{Path(shutil.which('pvpython')).parent}:{os.defpath}",
        "HOME": str(folder),
    }
    script = Path(__file__).parents[2] / "scripts" / "paraview_dump.py"
    subprocess.run(["pvpython", script, folder], env=environment, check=True, timeout=120)
    return json.loads((folder / "dump.json").read_text()).values()


@parallel
@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView's pvpython is not installed")
def test_paraview_reads_files_and_plays_a_series(folder):
    for name, kind in ("u.xdmf", QUADS), ("u.vtkhdf", TRIANGLES):
        u = ramp(domain=CASE.mesh((8, 6), kind))
        nh.write_xdmf(folder / name, u, nh.flux(u, A), A=A)
    write_series(folder / "series.xdmf")
    B = np.arange(1.0, 25).reshape(2, 3, 4)
    v = fem.Function(nh.solve_coarse(B, (4, 3, 2), size=1.0).function_space, name="u")
    v.interpolate(lambda x: x[2])
    for name in ("volume.xdmf", "volume.vtkhdf"):
        nh.write_xdmf(folder / name, v, nh.flux(v, B), A=B)
    if WORLD.rank:
        return

    is_old, dump = in_paraview(folder)
    assert len(dump) == 11
    for (step,) in [dump.pop(key) for key in list(dump) if "volume" in key]:
        points = np.array(step["points"])
        np.testing.assert_allclose(step["u"], points[:, 2], atol=1e-12)
        sides = np.ptp(points[step["cells"]], axis=1)
        np.testing.assert_allclose(sides, [[1 / 4, 1 / 3, 1 / 2]] * 24, rtol=1e-6)
        if not (is_old and step["kind"] == "vtkImageData"):
            np.testing.assert_allclose(np.array(step["flux"])[:, 2], -B.ravel())
    for key, steps in dump.items():
        assert [step["t"] for step in steps] == ([0.5, 1.0, 2.5] if "series" in key else [1.0])
        for step in steps:
            check(
                *(np.array(step[name]) for name in ("points", "cells", "u", "A", "flux")),
                slope=step["t"],
            )


@pytest.mark.parallel
def test_files_of_others_are_never_replaced(folder):
    A, theirs = 1 + np.eye(4), ["scan.h5", "scan.00000.h5"]
    if MPI.COMM_WORLD.rank == 0:
        with h5py.File(folder / theirs[0], "w") as file:
            file["A"] = A
        (folder / theirs[1]).write_text("notes")
    MPI.COMM_WORLD.barrier()
    before, u = [(folder / name).read_bytes() for name in theirs], nh.solve_coarse(A, 4)
    nh.TimeSeries(folder / "scan.xdmf").write(0, u)
    for _ in range(2):
        nh.write_xdmf(folder / "scan.xdmf", u, A=A)
    assert [(folder / name).read_bytes() for name in theirs] == before
    np.testing.assert_allclose(nh.read_coefficient(folder / "scan.xdmf"), A)
    assert len(list(folder.glob("*.h5"))) == 3
