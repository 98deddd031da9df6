"""Upscaled tensors, against closed forms, plain fine solves and the exact solution."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.core.intake import shared_image
from nhcsr_fenics.fenics.functions.upscaling import Upscaler
from nhcsr_fenics.grid.box import Box
from nhcsr_fenics.runtime.parallel import package_comm
from tests.support import shapes
from tests.support.plain import DIRECT, random_medium, rock, smooth_field
from tests.support.stated import box, gathered, total
from tests.support.upscaled import (
    cells_of,
    discharge,
    exact_field,
    l2_error,
    nodal_error,
    solved,
)
from training import testing_media
from training.media import cracks

SKEWED = np.array([[4.0, 1.0], [1.0, 2.0]])


def matrices(K):
    return K.x.array.reshape(-1, *K.ufl_shape)


def check_bars(A):
    field = exact_field(A, 4)
    conductivity = nh.effective_conductivity(A)[0, 0]
    for pixels, bar in (4, 0.06), (1, 0.025):
        for shape in (False, False), (True, True):
            K = nh.upscale(cells_of(A, pixels, *shape), A)
            assert nodal_error(solved(K), field) < bar
            assert discharge(K) == pytest.approx(conductivity, rel=bar)


@pytest.mark.parametrize(
    "A",
    [random_medium(96, 3), 1 + 99 * cracks(np.random.default_rng(3), (96, 96))],
    ids=["random", "cracks"],
)
def test_coarse_solves_are_near_the_exact_solution(A):
    check_bars(A)


def test_berea(media):
    check_bars(testing_media.scans(media)["Berea"][100:228, 200:328])


@pytest.mark.parametrize("simplex", [False, True])
def test_the_electrodes_three_phases(media, simplex):
    A = testing_media.volumes(media)["electrode"][:32, :32, :32]
    K = nh.upscale(cells_of(A, 4, simplex), A)
    assert discharge(K) == pytest.approx(nh.effective_conductivity(A)[0, 0], rel=0.06)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("simplex", [False, True])
def test_cells_within_pixels_keep_the_singular_corners(degree, simplex):
    """A checkerboard conducts as the geometric mean. A itself gives over twice that here."""
    A = np.where(np.indices((4, 4)).sum(0) % 2, 100.0, 1.0)
    K = nh.upscale(cells_of(A, 1 / 4, simplex), A, degree=degree)
    assert discharge(K, degree) == pytest.approx(10, rel=0.06)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_error_falls_with_the_cells(degree):
    A = rock(24, 4)
    field = exact_field(A, 32)
    meshes = [cells_of(A, pixels, True, True) for pixels in (2, 1, 1 / 2, 1 / 4)]
    errors = [l2_error(solved(nh.upscale(m, A, degree=degree), degree), field) for m in meshes]
    assert (np.diff(np.log2(errors)) < -0.5).all() and errors[-1] < 0.01


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(3, 2), (2, 2, 3)])
@pytest.mark.parametrize("contrast", [10, 1e8])
def test_layers_give_the_laminate(cells, contrast):
    """In small units, and on oblong pixels."""
    dim = len(cells)
    layers = 3e-13 * np.array([1, contrast, 2, contrast])
    A = np.broadcast_to(np.tile(layers, cells[0]), (*[6] * (dim - 1), 4 * cells[0]))
    K = matrices(nh.upscale(box(cells, size=[3000, 700, 900][:dim]), A))
    roots = np.sqrt([1 / np.mean(1 / layers), *[layers.mean()] * (dim - 1)])
    assert np.allclose(K / np.outer(roots, roots), np.eye(dim), atol=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("value", [np.float64(7), SKEWED])
def test_a_uniform_image_gives_itself(value):
    K = nh.upscale(shapes.polygon(shapes.L_SHAPE), np.broadcast_to(value, (5, 9, *value.shape)))
    assert np.allclose(matrices(K), value if value.shape else value * np.eye(2), 1e-14, 0)


@pytest.mark.parametrize("simplex", [False, True])
def test_tensors_against_a_plain_fine_solve(simplex):
    A = np.exp(5 * smooth_field(24, 2, 1.5))[..., None, None] * SKEWED
    A[:, 12:] = A[:, 12:, ::-1, ::-1]
    fine = nh.coefficient(box((96, 96)), A)
    K = nh.upscale(cells_of(A[..., 0, 0], 2, simplex), A)
    for axis in 0, 1:
        assert discharge(K, axis=axis) == pytest.approx(discharge(fine, axis=axis), rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("pixels, jitter", [(4, False), (1, True)])
def test_a_solid_wall_does_not_leak(simplex, pixels, jitter):
    A = np.ones((32, 32))
    A[:, 13] = 0
    K = nh.upscale(cells_of(A, pixels, simplex, jitter), A)
    assert discharge(K, axis=0) < 2e-3
    # Cells that the wall cuts at random also close off up to their own width along it.
    assert discharge(K, axis=1) == pytest.approx(31 / 32, abs=0.01 + jitter * pixels / 32)


@pytest.mark.parametrize("simplex", [False, True])
def test_dead_ends_still_conduct(simplex):
    """No flow enters the teeth of a comb, but a source within them must get out."""
    A = np.zeros((32, 32))
    A[:8] = A[:28, 6:11] = A[:28, 19:26] = 5.0

    def mean_response(K):
        domain = K.function_space.mesh
        V = fem.functionspace(domain, ("Lagrange", 1))
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        f = nh.coefficient(domain, A)
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9), V)]
        a = ufl.dot(K * ufl.grad(w), ufl.grad(v)) * ufl.dx
        options = {"petsc_options": DIRECT, "petsc_options_prefix": "comb_"}
        return total(f * LinearProblem(a, f * v * ufl.dx, bcs=bcs, **options).solve() * ufl.dx)

    K = nh.upscale(cells_of(A, 1, simplex, jitter=True), A)
    fine = nh.coefficient(box((128, 128)), A)
    assert mean_response(K) == pytest.approx(mean_response(fine), rel=0.05)
    assert np.linalg.eigvalsh(matrices(K)).min() >= 0.99e-10 * A.max()


@pytest.mark.parametrize("pixels", ["samples", "means"])
def test_a_placed_scan_of_smooth_interfaces(pixels):
    """Maxwell's formula holds for one small disc. The mesh covers the middle of the scan."""
    x = (np.indices((384, 384)) + 0.5) / 256 - 0.75
    parts = np.where(np.hypot(*x) < 0.2, 10.0, 1.0).reshape(48, 8, 48, 8)
    values = parts.mean((1, 3)) if pixels == "means" else parts[:, 4, :, 4]
    scan = nh.Scan(values, pixel_size=1 / 32, origin=(-0.25, -0.25), pixels=pixels)
    filled = math.pi * 0.2**2 * 9 / 11
    K = nh.upscale(box((12, 12), simplex=True), scan)
    assert discharge(K) == pytest.approx((1 + filled) / (1 - filled), rel=0.01)


def test_thin_and_curved_cells():
    A = rock(32, 5)
    widths = np.minimum(1, 1e-4 * 3.0 ** abs(np.arange(48) - 24))
    planes = np.append(0, np.cumsum(widths)) / widths.sum()
    thin = box((32, 48), simplex=True)
    thin.geometry.x[:, 1] = np.interp(thin.geometry.x[:, 1], np.linspace(0, 1, 49), planes)
    curved = shapes.curved(
        box((24, 24), simplex=True), lambda x: x + 0.05 * np.sin(2 * np.pi * x).prod(1)[:, None]
    )
    exact = nh.effective_conductivity(A)[0, 0]
    for domain in thin, curved:
        assert discharge(nh.upscale(domain, A)) == pytest.approx(exact, rel=0.025)


@pytest.mark.parallel
def test_a_plane_mesh_with_three_coordinates():
    A = rock(16)
    flat = box((4, 4), simplex=True, comm=MPI.COMM_SELF)
    raised = np.add(flat.geometry.x, [0, 0, 2.5])
    K = nh.upscale(shapes.from_arrays(raised, flat.geometry.dofmaps[0], "triangle"), A)
    assert K.ufl_shape == (3, 3) and (np.linalg.eigvalsh(matrices(K)) > 0).all()
    assert discharge(K) == pytest.approx(discharge(nh.upscale(flat, A)), rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "A", [rock(32), ndimage.zoom(rock(8, 1), 4, order=0) == 1, rock((16,) * 3)]
)
def test_all_ranks_give_the_tensors_of_one(A):
    both = [nh.upscale(box([4] * A.ndim, comm=comm), A) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    shared, alone = map(gathered, both)
    assert np.allclose(shared, alone, 0, 1e-4 * alone.max())
    with_ghosts = both[0].x.array.copy()
    both[0].x.scatter_forward()
    assert np.allclose(with_ghosts, both[0].x.array, 1e-9, 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["scalar", "zeros", "tensor", "grey", "no box"])
def test_correct_takes_the_image_in_its_place(kind):
    A = rock(32)
    if kind == "zeros":
        A = A == 1
    elif kind == "tensor":
        A = A[..., None, None] * SKEWED
    elif kind == "grey":
        shares = (smooth_field(256, 1, 20) > 0.5).reshape(32, 8, 32, 8).mean((1, 3))
        A = nh.Scan(1 + 9 * shares, pixels="means")
    domain = shapes.graded(8) if kind == "no box" else box((8, 8))
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sides = [
        fem.locate_dofs_geometrical(V, lambda x, at=end: np.isclose(x[0], at)) for end in (0, 1)
    ]
    bcs = [fem.dirichletbc(float(end), dofs, V) for end, dofs in enumerate(sides)]
    results = []
    for K in nh.upscale(domain, A), nh.coefficient(domain, A):
        a = ufl.dot(2 * K * ufl.grad(w), ufl.grad(v)) * ufl.dx
        L = ufl.dot(K * ufl.as_vector([0.0, -1.0]), ufl.grad(v)) * ufl.dx
        options = {"petsc_options": DIRECT, "petsc_options_prefix": "same_"}
        u_h = LinearProblem(a, L, bcs=bcs, **options).solve()
        results.append(nh.correct(u_h, A, 4, a=a, L=L, bcs=bcs).x.array.copy())
    assert np.allclose(*results, 0, 1e-5)


@pytest.mark.parallel
def test_bad_input():
    square = box((4, 4), simplex=True, comm=MPI.COMM_SELF)
    tilted = square.geometry.x + square.geometry.x[:, ::-1] * [0, 0, 1]
    tilted = shapes.from_arrays(tilted, square.geometry.dofmaps[0], "triangle")
    collapsed = shapes.moved(box((4, 4)), lambda x: np.where(x == 0.25, 0, x))
    for arguments, options, error, message in [
        ((None, rock(8)), {}, TypeError, "expected a dolfinx.mesh.Mesh"),
        ((box((4, 4)), rock((8, 8, 8))), {}, ValueError, "A is 3D"),
        ((box((4, 4)), -rock(8)), {}, ValueError, "positive or zero"),
        ((box((4, 4)), rock(8)), {"degree": 0}, ValueError, "degree must be"),
        ((tilted, rock(8)), {}, ValueError, "plane of constant z"),
        ((collapsed, rock(8)), {}, ValueError, "no area"),
    ]:
        with pytest.raises(error, match=message):
            nh.upscale(*arguments, **options)


@pytest.mark.parallel
def test_cells_with_nodes_of_their_own_in_a_larger_box():
    """Two cells of a mesh get the same tensors by themselves, also where a rank has none."""
    A = rock(16)
    whole = box((4, 4), simplex=True, comm=MPI.COMM_SELF)
    corners = whole.geometry.x[whole.geometry.dofmaps[0][10:12], :2]
    apart = shapes.from_arrays(corners.reshape(-1, 2), np.arange(6).reshape(2, 3), "triangle")
    comm = package_comm(apart.comm)
    K = Upscaler(comm, shared_image(comm, A), Box((0, 0), (1, 1), (1, 1))).tensors(apart)
    expected = matrices(nh.upscale(whole, A))[10:12][apart.topology.original_cell_index]
    assert np.allclose(K, expected, 0, 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_the_tensors_of_a_mesh_do_not_depend_on_earlier_meshes(degree):
    A = rock(16) - 1
    whole = box((6, 6), simplex=True)
    moved = box((6, 6), simplex=True)
    x = moved.geometry.x
    x[:, 1] **= np.where(x[:, 0] > 0.6, 1.2, 1)
    comm = package_comm(whole.comm)
    upscaler = Upscaler(comm, shared_image(comm, A), Box((0, 0), (1, 1), (1, 1)))
    upscaler.tensors(whole)
    upscaler.tensors(box((20, 20), simplex=True))
    fresh = Upscaler(comm, shared_image(comm, A), Box((0, 0), (1, 1), (1, 1)))
    assert np.allclose(upscaler.tensors(moved, degree), fresh.tensors(moved, degree), 1e-6, 0)
