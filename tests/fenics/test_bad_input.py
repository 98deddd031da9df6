"""Each fault gets an error that names it, on every rank."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nhcsr_fenics as nh
from nhcsr_fenics.networks import checkpoint
from tests.support.plain import ONE_CELL, QUADS, Case, nodal, random_medium
from training.networks import LiftedNetwork

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
A = random_medium(16)
LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture(scope="module")
def u_h():
    return nh.solve_coarse(A, 4)


def spoiled(value):
    return np.where(np.arange(A.size).reshape(A.shape) == 37, value, A)


@pytest.mark.parametrize(
    ("bad", "error", "words"),
    [
        (spoiled(np.nan), ValueError, r"finite.*\[2, 5\]"),
        (spoiled(np.inf), ValueError, "finite"),
        (0 * A, ValueError, "zero everywhere"),
        (spoiled(-1), ValueError, "positive"),
        (A[None, None], ValueError, "2D or 3D"),
        (A[0], ValueError, "2D"),
        (A[:0], ValueError, "2D"),
        (A + 0j, TypeError, "complex"),
        ("scan.png", TypeError, "str"),
        (np.ma.masked_greater(A, 2), ValueError, "masked"),
    ],
)
def test_a_bad_coefficient_on_one_rank(u_h, bad, error, words):
    for call in (
        lambda A: nh.correct(u_h, A, 4),
        lambda A: nh.solve_coarse(A, 4),
        lambda A: nh.coefficient(u_h.function_space.mesh, A),
        lambda A: nh.flux(u_h, A),
        nh.effective_conductivity,
    ):
        with pytest.raises(error, match=words):
            call(bad if LAST else A)


@pytest.mark.skipif(WORLD.size == 1, reason="needs two ranks")
@pytest.mark.parametrize(
    "change",
    [{"A": spoiled(2)}, {"A": A[:8]}, {"alpha": 8}, {"tol": 0.1}, {"f": 1.0}, {"model": "paper"}],
)
def test_arguments_that_differ_between_ranks(u_h, change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} differs between ranks"):
        nh.correct(u_h, **{"A": A, "alpha": 4} | (change if LAST else {}))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"alpha": 0}, ValueError, "alpha"),
        ({"alpha": -2}, ValueError, "alpha"),
        ({"alpha": np.nan}, ValueError, "alpha"),
        ({"alpha": np.inf}, ValueError, "alpha"),
        ({"alpha": 1e7}, ValueError, "alpha.*too large"),
        ({"alpha": 1e300}, ValueError, "alpha.*too large"),
        ({"alpha": "16"}, TypeError, "alpha"),
        ({"alpha": True}, TypeError, "alpha"),
        ({"r": 2.5}, ValueError, "whole number or math.inf"),
        ({"r": np.inf, "model": "paper"}, ValueError, "finite r"),
        ({"tol": 0}, ValueError, "tol"),
        ({"f": np.ones((3, 3))}, ValueError, "shape"),
        ({"f": lambda x: x[0] * np.nan}, ValueError, "f must be finite"),
        ({"f": lambda x: x}, ValueError, "one value"),
        ({"f": lambda x: 1 / (0 if LAST else 1)}, ZeroDivisionError, "division"),
        ({"bcs": [1.0]}, TypeError, "DirichletBC"),
        ({"bcs": []}, ValueError, "nowhere"),
        ({"V": 3}, TypeError, "FunctionSpace"),
        ({"model": "lifed"}, FileNotFoundError, "'lifted'"),
        ({"device": "abacus"}, ValueError, "device"),
    ],
)
def test_bad_arguments(u_h, change, error, words):
    with pytest.raises(error, match=words):
        nh.correct(u_h, **{"A": A, "alpha": 4} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"cells": 0},
        {"cells": 2.5},
        {"cells": (1, 2, 3)},
        {"cells": 10**7},
        {"size": -1},
        {"dirichlet": {"west": 0}},
    ],
)
def test_bad_arguments_of_the_coarse_solve(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        nh.solve_coarse(A, **{"cells": 4} | change)


def square(move=None):
    domain = mesh.create_unit_square(WORLD, 6, 6, QUADS)
    if move:
        domain.geometry.x[:, :2] = np.transpose(move(*domain.geometry.x[:, :2].T))
    return domain


def without(marker):
    domain = square()
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    domain.topology.create_connectivity(2, 2)
    return mesh.create_submesh(
        domain, 2, cells[~marker(*mesh.compute_midpoints(domain, 2, cells).T[:2])]
    )[0]


def curved():
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])[: 6 * (WORLD.rank == 0)]
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return mesh.create_mesh(WORLD, np.arange(len(x)).reshape(-1, 6), ufl.Mesh(element), x, ONE_CELL)


@pytest.mark.parametrize(
    ("domain", "element", "words"),
    [
        (
            lambda: mesh.create_unit_cube(WORLD, 2, 2, 2),
            ("Lagrange", 1),
            "A is 2D, but the mesh is 3D",
        ),
        (lambda: mesh.create_unit_interval(WORLD, 4), ("Lagrange", 1), "1D"),
        (curved, ("Lagrange", 1), "curved"),
        (square, ("Lagrange", 1, (2,)), "vector"),
        (square, ("Lagrange", 3), "needs the forms"),
        (square, ("DG", 1), "continuous"),
        (lambda: square(lambda x, y: (x + 0.3 * y, y)), ("Lagrange", 1), "rectangle"),
        (lambda: square(lambda x, y: (x + y, y - x)), ("Lagrange", 1), "rectangle"),
        (lambda: square(lambda x, y: (x**2, y)), ("Lagrange", 1), "rectangle"),
        (lambda: without(lambda x, y: (x > 0.5) & (y > 0.5)), ("Lagrange", 1), "rectangle"),
        (
            lambda: without(lambda x, y: np.hypot(x - 0.4, y - 0.4) < 0.1),
            ("Lagrange", 1),
            "rectangle",
        ),
    ],
)
def test_spaces_are_refused_by_name(domain, element, words):
    with pytest.raises(ValueError, match=words):
        nh.correct(fem.Function(fem.functionspace(domain(), element)), A, 4)


def test_a_bad_u_h(u_h):
    with pytest.raises(TypeError, match="complex"):
        nh.correct(fem.Function(u_h.function_space, dtype=np.complex128), A, 4)
    with pytest.raises(TypeError, match="Function"):
        nh.correct(nodal(u_h), A, 4)
    with pytest.raises(ValueError, match="not in the space"):
        nh.Corrector(u_h.function_space, A, 4)(nh.solve_coarse(A, 5))
    broken = u_h.copy()
    broken.x.array[0] = np.nan if LAST else broken.x.array[0]
    with pytest.raises(ValueError, match="not finite"):
        nh.correct(broken, A, 4)


def test_things_that_live_elsewhere(u_h):
    other = fem.functionspace(Case(A, high=(2, 1)).mesh(4), ("Lagrange", 1))
    smaller = fem.functionspace(Case(A, high=(0.5, 1)).mesh(4), ("Lagrange", 1))
    for change in ({"V": other}, {"f": fem.Function(smaller)}):
        with pytest.raises(ValueError, match="rectangle"):
            nh.correct(u_h, A, 4, **change)
    with pytest.raises(ValueError, match="own space"):
        nh.correct(u_h, A, 4, bcs=Case(A, high=(2, 1)).conditions(other))
    centre = fem.locate_dofs_geometrical(
        u_h.function_space, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.01
    )
    with pytest.raises(ValueError, match="inside"):
        nh.correct(u_h, A, 4, bcs=[fem.dirichletbc(u_h, centre)])


def test_a_checkpoint_that_one_rank_lacks_or_has_cut_off(u_h, tmp_path):
    path = tmp_path / f"{WORLD.rank}.safetensors"
    if not LAST:
        checkpoint.save(path, LiftedNetwork())
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        nh.correct(u_h, A, 4, model=path)
    if LAST:
        checkpoint.save(path, LiftedNetwork())
        path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut off"):
        nh.correct(u_h, A, 4, model=path)


def test_any_layout_of_the_array(u_h):
    expected = nodal(nh.correct(u_h, A, 16))
    frozen = A.copy()
    frozen.flags.writeable = False
    for same in (
        A[::-1].copy()[::-1],
        A.astype(np.uint8),
        A.astype(">f4"),
        np.asfortranarray(A),
        frozen,
        A.tolist(),
    ):
        np.testing.assert_array_equal(nodal(nh.correct(u_h, same, np.int64(16))), expected)
