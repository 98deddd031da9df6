"""Series that are killed, that meet a second writer, or that have awkward paths and names."""

import io
import itertools
import os
import shutil
import signal
import sys
import time
from contextlib import contextmanager, suppress

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import pyvista

import nhcsr_fenics as nh
from tests.support.launch import launch
from tests.support.ramps import SLOPES, box, check_steps, ramp, steps_of, write_steps

WORLD = MPI.COMM_WORLD
parallel = pytest.mark.parallel
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
each_format = pytest.mark.parametrize("suffix", [".xdmf", ".vtkhdf"])
WRITABLE_FILE = io.BufferedRandom | io.BufferedWriter
SYSTEM_WRITES = os.replace, os.unlink, os.link, os.write, os.pwrite


def contents(folder):
    """Read a folder's files. Of a hidden temporary one, it matters only that it is there."""
    files = {}
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # Another process has just renamed it.
            files[path.name] = path.name.startswith(".") or path.read_bytes()
    return files


@contextmanager
def at_each_change(folder, action):
    """Call `action` between any two writes of this process that change a folder's files."""
    last = contents(folder)
    WORLD.barrier()

    def watch(frame, event, function):
        nonlocal last
        if event != "c_return":
            return
        is_file = isinstance(getattr(function, "__self__", None), WRITABLE_FILE)
        if (is_file or function in SYSTEM_WRITES) and contents(folder) != last:
            last = contents(folder)
            action()

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)


def is_killed(folder, change, call):
    """Make a call in a forked process, which gets SIGKILL after so many changes of a folder."""
    changes = itertools.count()
    if (child := os.fork()) == 0:
        status = 1
        try:
            with at_each_change(
                folder, lambda: next(changes) == change and os.kill(os.getpid(), 9)
            ):
                call()
            status = 0
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def times_in(path):
    """List the times of a series, after checking that each step is `ramp` at that time."""
    steps = steps_of(path)
    for t, grid in steps:
        np.testing.assert_allclose(grid["u"], t * grid.points @ SLOPES, atol=1e-9)
        assert "A" in grid.cell_data
    return [t for t, _ in steps]


def check_survivor(path, domain, earlier, new):
    """The earlier steps are whole, the new one is whole or missing, and the series goes on."""
    if path.suffix == ".vtkhdf":
        # VTK's reader copies all the times into a buffer for NSteps of them, without a check.
        with h5py.File(path, locking=False) as file:
            assert len(file["VTKHDF/Steps/Values"]) == file["VTKHDF/Steps"].attrs["NSteps"]
    if len(earlier) > 1:
        times = times_in(path)
        assert times in (earlier, [*earlier, new])
    else:  # VTK gives a lone step no time.
        grid = pyvista.read(path)
        np.testing.assert_allclose(grid["u"], earlier[0] * grid.points @ SLOPES, atol=1e-9)
        WORLD.barrier()
    series = nh.TimeSeries(path, append=True)
    for t in (new + 1, new + 2):
        series.write(t, ramp(domain, t))
    after = times_in(path)
    assert after in ([*earlier, new + 1, new + 2], [*earlier, new, new + 1, new + 2])
    assert len(earlier) == 1 or after[:-2] == times
    assert not list(path.parent.glob(".*"))


@pytest.mark.parametrize(
    ("suffix", "kind", "count"),
    [
        (".xdmf", "triangle", 2),
        (".vtkhdf", "triangle", 1),
        # The second step of an image changes its links.
        (".vtkhdf", "quadrilateral", 1),
        (".vtkhdf", "quadrilateral", 2),
        # HDF5 splits the root of a field's B-tree at the 65th chunk, and a leaf at the 122nd.
        (".vtkhdf", "quadrilateral", 64),
        (".vtkhdf", "quadrilateral", 121),
    ],
)
def test_a_series_survives_a_kill_between_any_two_writes(tmp_path, suffix, kind, count):
    domain, A = box(kind)
    whole = tmp_path / "whole" / f"u{suffix}"
    series = nh.TimeSeries(whole, A=A)
    earlier = list(range(1, count + 1))
    u = ramp(domain)
    slopes = u.x.array.copy()
    for t in earlier:
        u.x.array[:] = t * slopes
        series.write(t, u)
    u.x.array[:] = 500 * slopes

    for change in itertools.count():
        folder = shutil.copytree(whole.parent, tmp_path / str(change))
        path = folder / whole.name
        if not is_killed(
            folder, change, lambda p=path: nh.TimeSeries(p, append=True).write(500, u)
        ):
            break
        check_survivor(path, domain, earlier, 500)
    assert change >= 3 and times_in(path) == [*earlier, 500]
    if count > 2:
        assert path.read_bytes().count(b"TREE") > whole.read_bytes().count(b"TREE")


@parallel
@each_format
def test_a_series_is_whole_between_any_two_writes_of_any_rank(folder, suffix):
    """Ranks cannot fork, so copies of the folder stand for what a kill would leave."""
    domain, A = box("triangle")
    path = folder / "live" / f"u{suffix}"
    series = nh.TimeSeries(path, A=A)
    for t in (1, 2):
        series.write(t, ramp(domain, t))
    u = ramp(domain, 3)
    copies = []

    def keep_copy():
        copies.append(shutil.copytree(path.parent, folder / f"{WORLD.rank}-{len(copies)}"))

    with at_each_change(path.parent, keep_copy):
        series.write(3, u)
    assert copies
    for copy in itertools.chain(*WORLD.allgather(copies)):
        check_survivor(copy / path.name, domain, [1, 2], 3)


@each_format
def test_a_series_that_is_killed_as_it_starts_leaves_the_old_one_or_the_new(tmp_path, suffix):
    domain, A = box("triangle")
    path = tmp_path / f"u{suffix}"
    u = ramp(domain, 5)
    for change in itertools.count():
        write_steps(nh.TimeSeries(path, A=A), domain, A, [1, 2])
        if not is_killed(tmp_path, change, lambda: nh.TimeSeries(path, A=A).write(5, u)):
            break
        grid = pyvista.read(path)
        is_old = "flux" in grid.cell_data
        np.testing.assert_allclose(
            grid["u"], (1 if is_old else 5) * grid.points @ SLOPES, atol=1e-9
        )
        if is_old:
            check_steps(path, A, [1, 2])
    assert change >= 3


@parallel
@each_format
@pytest.mark.parametrize(("append", "times"), [(True, [1, 2, 3, 4]), (False, [3, 4])])
def test_a_series_that_another_writer_has_changed_is_left_alone(folder, suffix, append, times):
    domain, A = box("quadrilateral")
    path = folder / f"u{suffix}"
    first = nh.TimeSeries(path, A=A)
    second = nh.TimeSeries(path, A=A, append=append)
    write_steps(first, domain, A, [1, 2])
    write_steps(second, domain, A, [3, 4])
    for t in (2.5, 5):
        with pytest.raises(RuntimeError, match="changed or removed"):
            write_steps(first, domain, A, [t])
    check_steps(path, A, times)

    if WORLD.rank == 0:
        path.unlink()
    with pytest.raises(RuntimeError, match="changed or removed"):
        write_steps(second, domain, A, [6])
    assert not path.exists()


@each_format
def test_programs_that_write_at_once_lose_no_step(tmp_path, suffix):
    domain, A = box("quadrilateral")
    path = tmp_path / "series" / f"u{suffix}"
    for t in (1, 2):
        nh.TimeSeries(path, A=A, append=True).write(t, ramp(domain, t))
    fields = {t: ramp(domain, t) for t in range(3, 15)}

    def append(times):
        # Each write is stretched, so that the programs' writes would overlap without a lock.
        with at_each_change(tmp_path / "series", lambda: time.sleep(0.002)):
            for t in times:
                with suppress(ValueError):  # Another program has passed this time.
                    nh.TimeSeries(path, append=True).write(t, fields[t])
                    (tmp_path / f"{t}.written").touch()

    children = []
    for k in range(3):
        if (child := os.fork()) == 0:
            try:
                append(list(fields)[k::3])
                os._exit(0)
            finally:
                os._exit(1)
        children.append(child)
    assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
    written = sorted(int(mark.stem) for mark in tmp_path.glob("*.written"))
    assert times_in(path) == [1, 2, *written] and written[-1] == 14


@parallel
@each_format
def test_a_series_stays_where_it_was_made(folder, monkeypatch, suffix):
    domain, A = box("quadrilateral")
    other = folder / "other"
    other.mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
    series = nh.TimeSeries(f"u{suffix}", A=A)
    for t, working_folder in enumerate([other, folder, other], 1):
        monkeypatch.chdir(working_folder)
        write_steps(series, domain, A, [t])
    check_steps(folder / f"u{suffix}", A, [1, 2, 3])
    assert not list(other.iterdir())


def test_a_series_can_be_written_after_the_main_thread_has_ended(tmp_path):
    script = """if True:
        import atexit, threading
        import nhcsr_fenics as nh

        u = nh.solve_coarse([[1.0]], 2)
        series = nh.TimeSeries("u.vtkhdf")
        series.write(0, u)

        def write_late():
            threading.main_thread().join()
            series.write(1, u)

        threading.Thread(target=write_late).start()
        atexit.register(series.write, 2, u)
    """
    launch("-c", script, cwd=tmp_path)
    assert [t for t, _ in steps_of(tmp_path / "u.vtkhdf")] == [0, 1, 2]


FIELD_NAMES = [
    "saturation [%]",
    "%b %%",
    "压力",
    "é <&> 'a' \"b\"",
    "$a\\b$",
    "a:b",
    "]]>",
    "x" * 300,
]


@parallel
@each_format
@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_a_field_keeps_any_name(folder, suffix, kind):
    domain, _ = box(kind)
    path = folder / f"u{suffix}"
    fields = [ramp(domain, k, name) for k, name in enumerate(FIELD_NAMES)]
    for t in (None, 1, 2, 3):
        if t is None:
            nh.write_xdmf(path, *fields)
        else:
            nh.TimeSeries(path, append=t > 1).write(t, *fields)
        grid = steps_of(path)[-1][1] if t in (2, 3) else pyvista.read(path)
        for k, name in enumerate(FIELD_NAMES):
            np.testing.assert_allclose(grid[name], k * grid.points @ SLOPES, atol=1e-9)
        WORLD.barrier()


@parallel
@each_format
def test_a_file_can_have_any_name(folder, suffix):
    domain, A = box("quadrilateral")
    stems = ["压力", "温度", "_压力", "é", " a", "a\x01\rb", "<a>&%b", "长" * 82, "长" * 81]
    paths = [folder / f"{stem}{suffix}" for stem in stems]
    for k, path in enumerate(paths):
        nh.write_xdmf(path, ramp(domain, k))
    for k, path in enumerate(paths):
        assert pyvista.read(path)["u"].max() == pytest.approx(10 * k)
        if suffix == ".xdmf":
            assert meshio.read(path).point_data["u"].max() == pytest.approx(10 * k)
    WORLD.barrier()
    for times in ([1], [2, 3]):
        for k, path in enumerate(paths):
            write_steps(
                nh.TimeSeries(path, A=A, append=1 not in times), domain, A, np.add(times, k)
            )
    for k, path in enumerate(paths):
        check_steps(path, A, [1 + k, 2 + k, 3 + k])
