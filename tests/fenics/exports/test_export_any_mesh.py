"""Exports and pictures on meshes that are no box in equal cells, in windows, and of tensors."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh

import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.plain import FLOW

WORLD = MPI.COMM_WORLD
parallel = pytest.mark.parallel
KINDS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
HOLED = [shapes.L_SHAPE, shapes.ring((0.25, 0.3), 0.12, 12)]


def bent(x):
    """Keep volumes and x, and lift the middle by a parabola."""
    x[:, 1] += x[:, 0] * (1 - x[:, 0])
    return x


def arch(kind, degree):
    """A graded unit square or cube that is bent. A geometry of degree 2 is exact."""
    create = mesh.create_unit_square if kind in KINDS[:2] else mesh.create_unit_cube
    counts = (4, 3) if kind in KINDS[:2] else (4, 3, 2)
    comm = WORLD if degree == 1 else MPI.COMM_SELF
    domain = shapes.moved(create(comm, *counts, mesh.CellType[kind]), lambda x: x * (1 + x) / 2)
    return shapes.moved(domain, bent) if degree == 1 else shapes.curved(domain, bent)


def function(domain, values, degree=1, shape=()):
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree, shape)), name="u")
    u.interpolate(values)
    return u


def opened(path):
    found = pyvista.read(path)
    return found[0] if isinstance(found, pyvista.MultiBlock) else found


def shown(figure):
    """Give each panel's values, where it is blank, and its points' two coordinates."""
    for ax in filter(lambda ax: ax.images, figure.axes):
        values = ax.images[0].get_array()
        blank = ~ax.images[1].get_array().mask if ax.images[1:] else np.zeros(values.shape, bool)
        left, right, bottom, top = ax.images[0].get_extent()
        y, x = (np.indices(values.shape) + 0.5) / np.reshape(values.shape, (2, 1, 1))
        yield values, blank, left + x * (right - left), bottom + y * (top - bottom)


@parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_any_cell_is_exported_with_its_values(folder, kind, degree):
    domain = arch(kind, degree)
    dim = domain.topology.dim
    u = function(domain, lambda x: 1 + 2 * x[0])
    v = function(domain, lambda x: x[0] * x[0], 2)
    A = np.broadcast_to([1.0, 5.0], (2,) * dim)
    for name in "u.xdmf", "u.vtkhdf":
        nh.write_xdmf(folder / name, u, v, A=A)
        grid = opened(folder / name)
        np.testing.assert_allclose(grid["u"], 1 + 2 * grid.points[:, 0])
        np.testing.assert_allclose(grid["u_2"], grid.points[:, 0] ** 2, atol=1e-12)
        for cell in grid.cell:
            # VTK's own places for the nodes must be an affine map of ours, once unbent.
            places = np.reshape(cell.GetParametricCoords(), (-1, 3))
            basis = np.column_stack([places, np.ones(len(places))])
            straight = cell.points.copy()
            straight[:, 1] -= straight[:, 0] * (1 - straight[:, 0])
            np.testing.assert_allclose(
                basis @ np.linalg.lstsq(basis, straight)[0], straight, atol=1e-9
            )
        x = np.array([cell.bounds[:2] for cell in grid.cell])
        np.testing.assert_allclose(grid["A"][x[:, 1] < 0.5], 1)
        np.testing.assert_allclose(grid["A"][x[:, 0] > 0.5], 5)
    assert meshio.read(folder / "u.xdmf").cells[0].data.shape == (grid.n_cells, len(places))


@parallel
@pytest.mark.parametrize("name", ["s.xdmf", "s.vtkhdf"])
def test_a_series_on_a_curved_mesh_restarts_on_another_partition(folder, name):
    A = np.broadcast_to([[2.0, 1], [1, 3]], (3, 3, 2, 2)) * np.eye(3)[..., None, None]
    domain = arch("triangle", 2)
    nh.TimeSeries(folder / name, A=A).write(0, function(domain, lambda x: x[0]))
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 3), ("Lagrange", 2))
    shapes.moved(V.mesh, lambda x: x * (1 + x) / 2)
    x = bent(V.tabulate_dof_coordinates()[:, :2])
    again = shapes.from_arrays(x, V.dofmap.list[::-1], "triangle", 2)
    nh.TimeSeries(folder / name, A=A, append=True).write(1, function(again, lambda x: 3 * x[0]))
    reader = pyvista.get_reader(folder / name).reader
    reader.UpdateInformation()
    reader.UpdateTimeStep(1.0)
    grid = pyvista.wrap(reader.GetOutputDataObject(0))
    np.testing.assert_allclose(grid["u"], 3 * grid.points[:, 0], atol=1e-12)
    assert grid["A"].shape == (24, 9)


@parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_tensors_have_nine_components_in_the_order_x_y_z(folder, dim):
    tensor = np.array([[4, 1, 0.5], [1, 3, 0.25], [0.5, 0.25, 2]])[:dim, :dim]
    A = np.broadcast_to(tensor, (*[2] * dim, dim, dim)) * [[[1]], [[2]]]
    domain = nh.solve_coarse(np.ones((2,) * dim), 2).function_space.mesh
    k = nh.coefficient(domain, A)
    skew = function(domain, lambda x: np.outer(np.arange(dim * dim), x[0]), shape=(dim, dim))
    for name in "k.xdmf", "k.vtkhdf":
        nh.write_xdmf(folder / name, k, skew, A=nh.Scan(A))
        grid = opened(folder / name)
        factors = 1 + (grid.cell_centers().points[:, 0] > 0.5)
        for field in "A", "A_2":
            np.testing.assert_allclose(grid[field], np.outer(factors, np.pad(tensor, (0, 3 - dim))))
        rows = np.pad(np.arange(dim * dim).reshape(dim, dim), (0, 3 - dim))
        np.testing.assert_allclose(grid["u"], np.outer(grid.points[:, 0], rows), atol=1e-12)
    assert meshio.read(folder / "k.xdmf").cell_data["A"][0].shape == (2**dim, 9)
    if figure := nh.plot(k, A=A):
        for values, *_ in list(shown(figure))[:2]:
            np.testing.assert_allclose(values, np.trace(tensor) / dim * np.array([[1, 2]] * 2))


@parallel
def test_a_result_is_blank_outside_its_mesh_and_grey_in_solid():
    A = np.ones((20, 20))
    A[12:16, 2:6] = 0
    domain = shapes.polygon(*HOLED, h=0.12)
    p = shapes.Problem(domain, nh.coefficient(domain, A))
    shapes.across(p)
    u_h = p.solve()
    u = nh.correct(u_h, A, 2, **p.forms)
    figures = nh.plot(u_h, nh.flux(u), A=A), nh.plot(u)
    if WORLD.rank == 0:
        for values, blank, x, y in [*shown(figures[0]), *shown(figures[1])]:
            points = np.column_stack([x.ravel(), y.ravel()])[::7]
            is_outside = ~shapes.is_in(points, list(map(np.array, HOLED)))
            assert np.mean(blank.ravel()[::7] != is_outside) < 2e-3
            is_solid = (np.abs(x - 0.2) < 0.1) & (np.abs(y - 0.7) < 0.1)
            assert np.mean((values.mask & ~blank) != is_solid) < 2e-3


@parallel
@pytest.mark.parametrize(
    ("kind", "degree"), [("quadrilateral", 2), ("tetrahedron", 2), ("hexahedron", 1)]
)
def test_a_picture_follows_curved_and_graded_cells(kind, degree):
    if figure := nh.plot(function(arch(kind, degree), lambda x: x[0])):
        values, blank, x, y = next(shown(figure))
        above = y - x * (1 - x)
        margin = 0.005 if degree == 2 else 0.04
        assert blank[np.abs(above - 0.5) > 0.5 + margin].all()
        assert not blank[np.abs(above - 0.5) < 0.5 - margin].any()
        assert np.abs(values - x).max() < 0.27 and not figure.legends


@parallel
@pytest.mark.parametrize("pixel_size", [None, 1 / 16])
def test_a_window_shows_its_part_of_the_image(folder, pixel_size):
    A = np.random.default_rng(0).integers(1, 9, (16, 16)).astype(float)
    A[5:7, 9:11] = 0
    scan = nh.Scan(A, pixel_size=pixel_size)
    window = mesh.create_rectangle(
        WORLD, [(0.5, 0.25), (1, 0.5)], (8, 4), mesh.CellType.quadrilateral
    )
    V = fem.functionspace(window, ("Lagrange", 1))
    u = nh.correct(nh.solve_coarse(scan, 4, f=0.0, dirichlet=FLOW), scan, 4, V=V)
    nh.write_xdmf(folder / "u.vtkhdf", u, nh.flux(u), A=scan)
    np.testing.assert_allclose(opened(folder / "u.vtkhdf")["A"], A[4:8, 8:].ravel(), atol=1e-12)
    figures = nh.plot(u, A=scan), nh.plot(u)
    if WORLD.rank == 0:
        panels = [*shown(figures[0]), *shown(figures[1])]
        for values, _, x, y in panels:
            np.testing.assert_array_equal(values.mask, A[np.int64(16 * y), np.int64(16 * x)] == 0)
        values, _, x, y = panels[0]
        np.testing.assert_array_equal(values.filled(0), A[np.int64(16 * y), np.int64(16 * x)])


@parallel
def test_a_result_on_flat_cells_masks_its_solid():
    A = np.ones((8, 8))
    A[2:4, 3:6] = 0
    u_h = nh.solve_coarse(A, 4, f=0.0, size=(100, 1), dirichlet=FLOW)
    if figure := nh.plot(nh.correct(u_h, A, 2)):
        ((values, _, x, y),) = shown(figure)
        np.testing.assert_array_equal(values.mask, A[np.int64(8 * y), np.int64(0.08 * x)] == 0)
