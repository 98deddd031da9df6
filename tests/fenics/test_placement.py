"""A Scan's sizes, place, mask and graded axes, wherever A is taken."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nhcsr_fenics as nh
from nhcsr_fenics.media.placement import on_box
from tests.support.plain import FLOW, rock
from tests.support.shapes import Problem, near
from tests.support.stated import total

WORLD = MPI.COMM_WORLD
parallel = pytest.mark.parallel

ROCK = rock((32, 40))
PLACED = nh.Scan(ROCK, pixel_size=(2.0, 3.0), origin=(100.0, -30.0))


def mean_flux(u, component):
    q = nh.flux(u)
    return total(q[component] * ufl.dx) / total(1 * ufl.dx(q.function_space.mesh))


def flow_in(corners, A, **options):
    """Correct a flow from left to right through a rectangle."""
    domain = mesh.create_rectangle(WORLD, corners, (6, 4), mesh.CellType.quadrilateral)
    p = Problem(domain, nh.coefficient(domain, A))
    p.fix(1.0, near(0, corners[0][0]))
    p.fix(0.0, near(0, corners[1][0]))
    return nh.correct(p.solve(), A, 8, **p.forms, **options)


def gap(u, reference):
    """The largest difference of two results whose meshes are numbered alike."""
    return WORLD.allreduce(np.abs(u.x.array - reference.x.array).max(initial=0), MPI.MAX)


@parallel
@pytest.mark.parametrize("r", [None, np.inf])
def test_a_mesh_on_a_part_of_a_scan_gives_what_the_crop_gives(r):
    corners = [(110, -6), (158, 42)]
    found = gap(flow_in(corners, PLACED, r=r), flow_in(corners, ROCK[8:24, 5:29], r=r))
    assert found < 1e-4


@pytest.mark.parametrize(
    ("shift", "parts", "bound"), [(0.5, 2, 1e-4), (0.2, 5, 1e-4), (3 / 37, 37, 0.01)]
)
def test_a_mesh_whose_sides_cut_pixels(shift, parts, bound):
    corners = [(110 + 2 * shift, -6), (158 + 2 * shift, 42)]
    first = round((5 + shift) * parts)
    crop = ROCK[8:24].repeat(parts, 1)[:, first : first + 24 * parts]
    found = gap(flow_in(corners, PLACED, r=np.inf), flow_in(corners, crop, r=np.inf))
    assert found < bound


@parallel
@pytest.mark.parametrize("corners", [[(99, -30), (180, 66)], [(100, -30), (180, 66.1)]])
def test_a_mesh_that_sticks_out_is_refused_with_both_boxes(corners):
    with pytest.raises(
        ValueError, match=r"180.0, 66.*sticks out.*\(100.0, -30.0\), \(180.0, 66.0\)"
    ):
        flow_in(corners, PLACED)


@parallel
def test_a_uniform_cylinder_conducts_as_its_material():
    core = nh.Scan(np.ones((6, 15, 15)), mask="cylinder")
    K = nh.effective_conductivity(core)
    np.testing.assert_allclose(K[:, 2], [0, 0, 1], atol=1e-6)
    assert np.isnan(K[:, :2]).all()
    assert nh.tortuosity(core, "z") == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="mask changes along x"):
        nh.tortuosity(core, "x")


@parallel
def test_a_mask_that_is_a_box_gives_what_the_crop_gives():
    inside = np.zeros(ROCK.shape, bool)
    inside[8:24] = True
    heights = np.where(inside[:, 0], 1.0, 2.5)
    expected = nh.effective_conductivity(ROCK[8:24])[0, 0]
    for sizes, height in (1.0, 32), ((1.0, heights), 56):
        scan = nh.Scan(np.where(inside, ROCK, np.nan), mask=inside, pixel_size=sizes)
        assert nh.effective_conductivity(scan)[0, 0] == pytest.approx(expected, rel=0.01)
        assert nh.tortuosity(scan) == pytest.approx(ROCK[8:24].mean() / expected, rel=0.01)
        u = nh.correct(nh.solve_coarse(scan, 8, f=0.0, dirichlet=FLOW), scan, 4)
        assert mean_flux(u, 0) * 40 * height / 16 == pytest.approx(expected, rel=0.01)


@parallel
@pytest.mark.parametrize("periodic", [False, True])
def test_graded_axes_give_what_repeated_pixels_give(periodic):
    random = np.random.default_rng(1)
    A = ROCK[:12, :16]
    along_y, along_x = (random.integers(1, 4, n) for n in A.shape)
    repeated = A.repeat(along_y, 0).repeat(along_x, 1)
    scan = nh.Scan(A, pixel_size=(0.1 * along_x, 0.1 * along_y))
    expected = nh.effective_conductivity(repeated, periodic=periodic)
    found = nh.effective_conductivity(scan, periodic=periodic)
    np.testing.assert_allclose(found, expected, atol=0.01 * expected.diagonal().min())
    tortuosity = nh.tortuosity(scan, "y", periodic=periodic)
    assert tortuosity == pytest.approx(repeated.mean() / expected[1, 1], rel=0.01)


@pytest.mark.parametrize(
    "heights",
    [
        [1.0, np.e, np.pi],
        [0.013, 1.0, 1.0, 1.0, 0.5],
        [1.0, 1.0, 1.0, 1.0, 1e-3 * np.pi],
        1.3 ** np.arange(12),
    ],
)
def test_layers_of_any_thickness_resist_in_series(heights):
    values = np.where(np.arange(len(heights)) % 2, 100.0, 1.0)
    if min(heights) < 0.1:
        values[np.argmin(heights)] = 1e-3
    scan = nh.Scan(values[:, None].repeat(4, 1), pixel_size=(1.0, heights))
    u_h = nh.solve_coarse(scan, 4, f=0.0, dirichlet={"bottom": 1.0, "top": 0.0})
    found = mean_flux(nh.correct(u_h, scan, 4, r=np.inf), 1)
    assert found * np.sum(heights / values) == pytest.approx(1, abs=0.01)


def test_a_layer_too_thin_to_afford_is_warned_of():
    scan = nh.Scan(np.outer([1, 1e-9, 1], np.ones(1000)), pixel_size=(1, [500, 1e-3, 500]))
    with pytest.warns(UserWarning, match="along y.*thickness by 100%"):
        on_box(scan, (0, 0), (1000, 1000))


DECK = """SPECGRID
 5 4 3 1 F /
DX
 60*100 /
DY
 60*50 /
DZ
 20*20 20*30 20*50 /
TOPS
 20*8325 /
PERMX
 20*500 20*50 20*200 /
PERMY
 20*250 20*25 20*100 /
PERMZ
 20*50 20*5 20*25 /
"""


@parallel
@pytest.mark.parametrize("key", ["PERMX", ("PERMX", "PERMY", "PERMZ")])
def test_the_layers_of_a_deck_give_their_closed_forms(tmp_path, key):
    (tmp_path / "a.grdecl").write_text(DECK)
    scan = nh.read_scan(tmp_path / "a.grdecl", volume=True, key=key)
    expected = [215, 107.5, 100 / (20 / 50 + 30 / 5 + 50 / 25)]
    if key == "PERMX":
        expected = [215, 215, 100 / (20 / 500 + 30 / 50 + 50 / 200)]
    K = nh.effective_conductivity(scan)
    np.testing.assert_allclose(K.diagonal(), expected, rtol=1e-4)
    for axis, length, ends in (0, 500, FLOW), (2, 100, {"front": 1.0, "back": 0.0}):
        u_h = nh.solve_coarse(scan, 4, f=0.0, dirichlet=ends)
        x = u_h.function_space.tabulate_dof_coordinates()[:, axis] - scan.origin[axis]
        sides = [np.flatnonzero(np.abs(x - end) < 1e-6).astype(np.int32) for end in (0, length)]
        u = nh.correct(u_h, scan, 4, f=0.0, bcs=[fem.dirichletbc(u_h, dofs) for dofs in sides])
        assert mean_flux(u, axis) * length == pytest.approx(expected[axis], rel=1e-3)
