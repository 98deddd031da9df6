"""VTKHDF, and series of both formats that go on after a restart, as PyVista reads them."""

import itertools
import resource
import shutil
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import mesh

import nhcsr_fenics as nh
from tests.support.ramps import LOW, PIXEL, SLOPES, box, check, check_steps, ramp, write_steps

WORLD = MPI.COMM_WORLD
RELEASED = Path(__file__).parents[2] / "released"
parallel = pytest.mark.parallel
each_format = pytest.mark.parametrize("suffix", [".xdmf", ".vtkhdf"])


@parallel
@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron", "triangle", "tetrahedron"])
def test_a_file_and_a_series_from_its_first_step_on(folder, kind):
    domain, A = box(kind)
    u = ramp(domain)
    nh.write_xdmf(folder / "é: 1" / "u.vtkhdf", u, nh.flux(u, A), A=A)
    grid = pyvista.read(folder / "é: 1" / "u.vtkhdf")
    assert isinstance(grid, pyvista.ImageData) == (kind in ("quadrilateral", "hexahedron"))
    check(grid, A)

    path = folder / "series.vtkhdf"
    series = nh.TimeSeries(path, A=A)
    write_steps(series, domain, A, [0.5])
    check(pyvista.read(path), A, 0.5)
    WORLD.barrier()
    write_steps(series, domain, A, [1.0, 2.5])
    check_steps(path, A, [0.5, 1.0, 2.5])


@parallel
@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_a_graded_mesh_keeps_its_points_and_awkward_names_are_kept_apart(folder, kind):
    domain, A = box(kind)
    domain.geometry.x[:, 1] **= 2
    names = ["a/b", "a_b", "."]
    nh.write_xdmf(folder / "u.vtkhdf", *(ramp(domain, k, name) for k, name in enumerate(names)))
    grid = pyvista.read(folder / "u.vtkhdf")
    for k, name in enumerate(["a_b", "a_b_2", "_"]):
        np.testing.assert_allclose(grid[name], k * grid.points @ SLOPES, atol=1e-12)
    size = grid.area if A.ndim == 2 else grid.volume / 4
    assert size == pytest.approx(4 * (3.5**2 - 2**2))


@parallel
def test_a_voxel_takes_under_50_bytes(folder):
    A = np.random.default_rng(0).choice([1.0, 5.0], (16, 16, 16))
    u = nh.solve_coarse(A, 16)
    path = folder / "u.vtkhdf"
    nh.write_xdmf(path, u, nh.flux(u, A), A=A)
    assert path.stat().st_size < 50 * A.size
    np.testing.assert_allclose(pyvista.read(path)["A"], A.ravel())
    with h5py.File(path) as file:
        assert dict(file.attrs) == {"format": "nhcsr-fenics export", "version": 1}


@parallel
@each_format
@pytest.mark.parametrize("kind", ["hexahedron", "triangle"])
def test_a_series_goes_on_after_a_restart_on_other_ranks(folder, suffix, kind):
    path = folder / f"u{suffix}"
    if WORLD.rank == 0:
        alone, A = box(kind, MPI.COMM_SELF)
        write_steps(nh.TimeSeries(path, A=A, append=True), alone, A, [0.5])
    domain, A = box(kind)
    # Half a turn about z gives the same mesh, with other numbers.
    x = domain.geometry.x
    x[:, :2] = (2 * LOW + PIXEL * (4, 3, 2))[:2] - x[:, :2]
    write_steps(nh.TimeSeries(path, A=A, append=True), domain, A, [1.0, 2.0])
    write_steps(nh.TimeSeries(path, append=True), domain, A, [3.0])
    check_steps(path, A, [0.5, 1.0, 2.0, 3.0])
    write_steps(nh.TimeSeries(path, A=A), domain, A, [0.1, 0.2])
    check_steps(path, A, [0.1, 0.2])


@parallel
@pytest.mark.parametrize(("release", "cells"), [("784a681", (2, 2)), ("6a5334a", (2, 3, 2))])
def test_a_series_of_an_earlier_release_goes_on(folder, release, cells):
    if WORLD.rank == 0:
        for file in (RELEASED / release).glob("series.*"):
            shutil.copy(file, folder)
        shutil.copy(folder / "series.00000.h5", folder / "series.00002.h5")  # Of a killed run.
    if len(cells) == 2:
        domain = mesh.create_unit_square(WORLD, *cells, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(WORLD, *cells, mesh.CellType.hexahedron)
    A = 1.0 + np.arange(np.prod(cells)).reshape(cells[::-1])
    nh.TimeSeries(folder / "series.xdmf", A=A, append=True).write(1.5, ramp(domain, 7))
    with meshio.xdmf.TimeSeriesReader(folder / "series.xdmf") as series:
        points, _ = series.read_points_cells()
        steps = [series.read_data(k) for k in range(series.num_steps)]
    for (t, at_nodes, on_cells), (time, slope) in zip(steps, [(0.5, 1), (1.5, 7)], strict=True):
        assert t == time
        np.testing.assert_allclose(at_nodes["u"], slope * points @ SLOPES[: A.ndim], atol=1e-12)
        np.testing.assert_allclose(on_cells["A"][0], A.ravel())
    assert len(list(folder.iterdir())) == 4


@parallel
@each_format
@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_what_does_not_continue_a_series_is_refused(folder, suffix, kind):
    domain, A = box(kind)
    u = ramp(domain)
    path = folder / f"u{suffix}"
    write_steps(nh.TimeSeries(path, A=A), domain, A, [0.5, 1.0])
    moved, _ = box(kind)
    moved.geometry.x[:, 0] += 1
    for cause, medium, t, function in [
        ("1.0 follows 1.0", A, 1.0, u),
        ("another A", A[::-1], 2.0, u),
        ("another mesh", None, 2.0, ramp(moved)),
        ("another mesh", None, 2.0, ramp(box(kind, cells=(4, 4, 4))[0])),
    ]:
        with pytest.raises(ValueError, match=cause):
            nh.TimeSeries(path, A=medium, append=True).write(t, function)
    if suffix == ".vtkhdf":
        with pytest.raises(ValueError, match="fields of the first"):
            nh.TimeSeries(path, append=True).write(2.0, u)
    check_steps(path, A, [0.5, 1.0])

    nh.TimeSeries(path).write(0.0, u)
    with pytest.raises(ValueError, match="without this A"):
        nh.TimeSeries(path, A=A, append=True).write(1.0, u)
    nh.write_xdmf(path, u)
    with pytest.raises(ValueError, match="not written by a TimeSeries"):
        nh.TimeSeries(path, append=True).write(1.0, u)
    if WORLD.rank == 0:
        path.write_text("notes")
    with pytest.raises(ValueError, match="cannot append"):
        nh.TimeSeries(path, append=True).write(1.0, u)
    assert path.read_text() == "notes"


@parallel
@each_format
def test_a_series_outlives_a_full_disk(folder, suffix):
    domain, A = box("quadrilateral", cells=(40, 40, 1))
    path = folder / f"u{suffix}"
    series = nh.TimeSeries(path, A=A)
    write_steps(series, domain, A, [0.5, 1.0])
    u = ramp(domain, 9)
    q = nh.flux(u, A)
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    for rank in (0, WORLD.size - 1):
        if WORLD.rank == rank:
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limit[1]))
        try:
            with pytest.raises(OSError):
                series.write(9, u, q)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        check_steps(path, A, [0.5, 1.0])
    write_steps(series, domain, A, [2.0])
    check_steps(path, A, [0.5, 1.0, 2.0])


def is_interrupted(call, line):
    """Make a call, and press Ctrl-C as it comes to its n-th line in the modules that write."""
    lines = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.endswith(("xdmf.py", "vtkhdf.py", "files.py", "draft.py")):
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


@each_format
def test_an_interrupted_step_is_in_the_series_whole_or_not_at_all(tmp_path, suffix):
    domain, A = box("quadrilateral")
    path = tmp_path / f"u{suffix}"
    for line in itertools.count(step=23):
        series = nh.TimeSeries(path, A=A)
        write_steps(series, domain, A, [0.5])
        if not is_interrupted(partial(write_steps, series, domain, A, [1.0]), line):
            break
        check(pyvista.read(path), A, 0.5)
        with suppress(ValueError):
            write_steps(series, domain, A, [1.0])
        write_steps(series, domain, A, [2.0])
        check_steps(path, A, [0.5, 1.0, 2.0])
    assert line > 50
