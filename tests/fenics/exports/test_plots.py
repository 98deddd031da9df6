"""What a picture shows."""

import base64
import io
import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from jupyter_client import KernelManager
from matplotlib.colors import LogNorm
from PIL import Image

import nhcsr_fenics as nh
from tests.support.launch import PATH, ROOT

WORLD = MPI.COMM_WORLD
parallel = pytest.mark.parallel


def function(domain, values, name="f"):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name=name)
    u.interpolate(values)
    return u


def images(figure):
    return [ax.images[0] for ax in figure.axes if ax.images]


@parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_solid_and_sealed_pores_are_masked(dim):
    plane = np.ones((12, 16))
    plane[2:7, 5:10] = 0
    plane[4, 7] = 1
    undefined = plane == 0
    undefined[4, 7] = True
    A = plane if dim == 2 else np.tile(plane, (4, 1, 1))
    u_h = nh.solve_coarse(A, 4, f=0.0, size=1.0, dirichlet={"left": 1.0, "right": 0.0})
    u = nh.correct(u_h, A, 4, r=1)
    figures = nh.plot(u_h, u, A=A), nh.plot(u)
    if WORLD.rank == 0:
        medium, coarse, fine = (image.get_array() for image in images(figures[0])[:3])
        np.testing.assert_array_equal(medium.mask, plane == 0)
        np.testing.assert_array_equal(coarse.mask, plane == 0)
        rows = ((np.arange(16) + 0.5) * 12 / 16).astype(int)
        np.testing.assert_array_equal(fine.mask, undefined[rows])
        np.testing.assert_array_equal(images(figures[1])[0].get_array().mask, undefined[rows])


@parallel
def test_panels_of_one_quantity_share_a_scale_and_an_error_has_its_own():
    domain = mesh.create_unit_cube(WORLD, 4, 4, 4)
    fields = [
        function(domain, lambda x: x[0], "u"),
        function(domain, lambda x: 0.3 * x[0], "coarse"),
        function(domain, lambda x: 0.01 * x[0], "u"),
        function(domain, lambda x: 1e-3 * x[0]),
        function(domain, lambda x: 300 + x[0]),
    ]
    if figure := nh.plot(*fields):
        limits = np.reshape([image.get_clim() for image in images(figure)], (3, 5, 2))
        shared = [0.01 / 8, 7 / 8]
        expected = [shared, shared, shared, [1e-3 / 8, 7e-3 / 8], [300.125, 300.875]]
        np.testing.assert_allclose(limits, [expected] * 3)


@parallel
@pytest.mark.parametrize("contrast", [3, 1e4])
def test_a_flux_that_spans_decades_gets_a_log_scale(contrast):
    u = function(mesh.create_unit_square(WORLD, 4, 4), lambda x: x[0])
    if figure := nh.plot(nh.flux(u, [[contrast], [1], [1], [0]])):
        (image,) = images(figure)
        assert isinstance(image.norm, LogNorm) == (contrast > 3)
        assert image.get_clim() == pytest.approx((1 if contrast > 3 else 0, contrast))
        assert image.to_rgba(image.get_array())[..., 3].all()  # No flow is not solid.


@parallel
def test_a_mesh_finer_than_the_picture_is_sampled():
    domain = mesh.create_unit_square(WORLD, 3072, 2, mesh.CellType.quadrilateral)
    if figure := nh.plot(function(domain, lambda x: x[0])):
        midpoints = (np.arange(1024) + 0.5) / 1024
        np.testing.assert_allclose(images(figure)[0].get_array(), [midpoints] * 2)


@pytest.mark.parametrize(
    ("low", "size", "power"), [(0, 1e-4, -6), (0, 1, 0), (5.4e6, 800, 0), (0, 3e4, 3)]
)
def test_ticks_say_where_they_are_and_do_not_overlap(low, size, power):
    domain = mesh.create_rectangle(WORLD, [(low, low), (low + size, low + size / 2)], (2, 2))
    figure = nh.plot(function(domain, lambda x: x[0]))
    figure.draw_without_rendering()
    ax = figure.axes[0]
    for name, axis in ("x", ax.xaxis), ("y", ax.yaxis):
        label = rf"{name} ($\times 10^{{{power}}}$)" if power else name
        assert axis.get_label_text() == label
        ticks = axis.get_ticklabels()
        read = [float(tick.get_text()) * 10.0**power for tick in ticks]
        np.testing.assert_allclose(read, axis.get_ticklocs(), atol=1e-9 * size, rtol=0)
        boxes = [tick.get_window_extent() for tick in ticks]
        assert len(boxes) > 2
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


def test_a_notebook_shows_the_first_picture(tmp_path):
    manager = KernelManager(transport="ipc", ip=str(tmp_path / "kernel"))
    environment = {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path), "PATH": PATH}
    manager.start_kernel(env=environment | {"HOME": str(Path.home())})
    client = manager.client()
    messages = []
    try:
        client.start_channels()
        client.wait_for_ready(60)
        cell = "import nhcsr_fenics as nh\nnh.plot(nh.solve_coarse([[1.0, 2.0]], 4))"
        client.execute_interactive(cell, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    outputs = [message["content"].get("data", {}) for message in messages]
    (png,) = [output["image/png"] for output in outputs if "image/png" in output]
    assert Image.open(io.BytesIO(base64.b64decode(png))).width > 300


@pytest.mark.parametrize("title", ["$5 or $6", r"a \$ b$", r"$\nosuchsymbol$ [%]"])
def test_a_title_is_plain_text(tmp_path, title):
    u = function(mesh.create_unit_square(WORLD, 2, 2), lambda x: x[0], title)
    drawn = nh.plot(u, path=tmp_path / "u.png").axes[0].title
    assert drawn.get_text() == title and not drawn.get_parse_math()
