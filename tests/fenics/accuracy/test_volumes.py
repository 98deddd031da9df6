"""Volumes through the whole pipeline, against plain fine solves on hexahedra."""

import math

import meshio
import numpy as np
import pytest
from dolfinx import fem
from scipy import ndimage

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import FLOW, rock
from tests.support.stated import Script, box, errors, gathered, solved

A = np.where(np.random.default_rng(0).random((8, 16, 16)) < 0.5, 1, 30).astype(np.uint8)
SIZE, CELLS, FINE = (2.0, 2.0, 1.5), (8, 8, 4), (16, 16, 8)


def flow(s):
    s.fix(1.0, "front")
    s.fix(0.0, "back")


def source(s):
    s.L = s.constant(2.0) * s.v * stated.dx
    s.fix(0.0)


@pytest.mark.parallel
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("problem", [flow, source])
def test_a_finite_r_is_the_fine_solve_of_what_u_h_shows(problem, simplex):
    u = nh.correct(solved(problem, 1.0 * A, CELLS, size=SIZE, simplex=simplex)[1], A, 2, r=1)
    assert u.function_space.mesh.topology.cell_name() == "hexahedron"
    exact = gathered(solved(problem, 1.0 * A, FINE, size=SIZE)[1])
    assert errors(gathered(u), exact, A, SIZE)[1] < 1e-5


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(stated.robin, marks=pytest.mark.parallel),
        stated.reaction_image,
        stated.divergence_form,
        stated.cell_problem,
        pytest.param(stated.fixed_inside, marks=pytest.mark.parallel),
        lambda s: stated.heat_step(s, theta=0.5),
    ],
)
def test_forms(problem):
    gentle = 1 + A / 60
    script, u_h = solved(problem, gentle, CELLS, size=SIZE, simplex=problem is stated.robin)
    exact = gathered(solved(problem, gentle, (32, 32, 16), size=SIZE)[1])
    u = nh.correct(u_h, gentle, 4, tol=1e-7, r=2, **script.forms)
    assert errors(gathered(u), exact, gentle, SIZE)[1] < 1e-6
    assert (
        errors(gathered(nh.correct(u_h, gentle, 4, **script.forms)), exact, gentle, SIZE)[0] < 0.05
    )


@pytest.mark.parametrize(
    ("simplex", "cells"), [(False, (3, 5, 2)), (True, (3, 5, 2)), (True, (4, 4, 2))]
)
def test_the_coefficient_has_the_volumes_moments(simplex, cells):
    coarse, fine = (Script(1.0 * A, box(*arguments)) for arguments in ((cells, simplex), (FINE,)))
    found = [
        fem.assemble_scalar(fem.form(k * (1 + s.x[0] * s.x[2] - s.x[1] ** 2) * stated.dx))
        for s, k in ((coarse, nh.coefficient(coarse.mesh, A)), (fine, fine.k))
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-10)


@pytest.mark.parallel
def test_the_coarse_solve_the_users_space_and_the_export(folder):
    u_h = nh.solve_coarse(A, FINE, f=0.0, size=SIZE, dirichlet={"front": 1.0, "back": 0.0})
    script, exact = solved(flow, 1.0 * A, FINE, size=SIZE)
    np.testing.assert_allclose(gathered(u_h), gathered(exact), atol=1e-8)
    u = nh.correct(u_h, A, 1)
    theirs = nh.correct(u_h, A, 1, V=script.V)
    np.testing.assert_allclose(gathered(theirs), gathered(u), atol=1e-12)
    q = nh.flux(u, A)
    np.testing.assert_allclose(gathered(nh.flux(theirs, A)), gathered(q), atol=1e-9)
    K = nh.effective_conductivity(A, pixel_size=(2, 2, 3))
    np.testing.assert_allclose(gathered(q).mean((0, 1, 2)) * SIZE[2], K[:, 2], atol=1e-4)

    nh.write_xdmf(folder / "u.xdmf", u, q, A=A)
    read = meshio.read(folder / "u.xdmf")
    corners = read.points[read.cells_dict["hexahedron"]]
    np.testing.assert_allclose(
        corners[:, 6] - corners[:, 0], np.tile(np.divide(SIZE, FINE), (A.size, 1))
    )
    np.testing.assert_allclose(read.cell_data["A"][0][np.lexsort(corners[:, 0].T)], A.ravel())
    figure = nh.plot(u, A=A, path=folder / "u.png")
    if figure:
        np.testing.assert_array_equal(figure.axes[2].images[0].get_array(), A[:, 8])


@pytest.mark.parallel
@pytest.mark.parametrize(("low", "part"), [(0, 0.25), (0, 0.5), (0.01, 0.3), (1e-8, 0.08)])
def test_the_tortuosity_is_settled_to_a_thousandth(low, part):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(32, 32, 32)), 1.5)
    volume = np.where(field < np.quantile(field, part), 1, low)
    assert nh.tortuosity(volume) == pytest.approx(nh.tortuosity(volume, tol=2e-6), rel=1e-3)


def test_types_and_memory_maps_give_one_answer(tmp_path):
    np.save(tmp_path / "a.npy", A > 1)
    volumes = (
        A > 1,
        (A > 1).astype(">f4"),
        np.load(tmp_path / "a.npy", "r"),
        np.asfortranarray(A // 30),
    )
    assert len({nh.tortuosity(each) for each in volumes}) == 1


@pytest.mark.parallel
def test_what_a_volume_cannot_have():
    u_h = nh.solve_coarse(A, CELLS, f=0.0, dirichlet=FLOW)
    with pytest.raises(ValueError, match="2D only"):
        nh.correct(u_h, A, 2, model="paper")
    with pytest.raises(ValueError, match="too large"):
        nh.tortuosity(A, r=200)
    with pytest.raises(ValueError, match="too large"):
        nh.tortuosity(np.broadcast_to(True, (2100,) * 3))
    with pytest.raises(ValueError, match=r"finite, but holds nan at \[1, 2, 3\]"):
        nh.tortuosity(np.where(np.arange(A.size).reshape(A.shape) == 291, math.nan, A))


@pytest.mark.parametrize("dtype", [np.float16, np.int8, ">u2", ">f4", np.longdouble])
def test_a_volume_of_any_type_and_order(dtype):
    A = rock((24, 24, 24))
    stored = np.asfortranarray(A.astype(dtype))
    assert nh.tortuosity(stored) == pytest.approx(nh.tortuosity(A), rel=1e-9)
