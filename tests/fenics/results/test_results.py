"""Flux, effective conductivity and plots."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from PIL import Image

import nhcsr_fenics as nh
from tests.support.plain import FLOW, QUADS, TRIANGLES, Case, integral, random_medium, rock


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "degree", "cells"), [(QUADS, 1, 32), (QUADS, 1, 5), (QUADS, 2, 5), (TRIANGLES, 2, 5)]
)
def test_flux_is_the_cell_mean_of_the_forms(kind, degree, cells):
    case = Case(random_medium(16), high=(2.0, 1.0))
    u = case.solve(cells, degree=degree, kind=kind)
    domain, q = u.function_space.mesh, nh.flux(u, case.A)
    weight = case.sampled(
        fem.functionspace(domain, ("DG", 0)), np.random.default_rng(0).normal(size=(40, 40))
    )
    for k in range(2):
        expected = integral(-weight * nh.coefficient(domain, case.A) * u.dx(k), domain)
        assert integral(weight * q[k], domain) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(1, 1), (20, 33)])
def test_a_uniform_medium_has_its_own_conductivity(shape):
    K = nh.effective_conductivity(np.full(shape, 3e-13), pixel_size=(2, 1))
    np.testing.assert_allclose(K / 3e-13, np.eye(2), atol=1e-6)


def test_layers_give_the_harmonic_and_arithmetic_means():
    layers = 10 ** np.random.default_rng(0).uniform(0, 3, 50)
    K = nh.effective_conductivity(np.tile(layers, (30, 1)))
    np.testing.assert_allclose(np.diag(K), [1 / np.mean(1 / layers), layers.mean()], rtol=0.002)


def plain_conductivity(A, size):
    columns = []
    for axis, dirichlet in enumerate([FLOW, {"bottom": 1.0, "top": 0.0}]):
        case = Case(A, f=0.0, dirichlet=dirichlet, high=size)
        u = case.solve(4 * np.array(A.shape[::-1]))
        domain = u.function_space.mesh
        a = case.sampled(fem.functionspace(domain, ("DG", 0)))
        columns.append([integral(-a * u.dx(k), domain) / size[1 - axis] for k in range(2)])
    return np.transpose(columns)


@pytest.mark.parallel
def test_all_four_entries_on_slanted_layers():
    A = rock((24, 40)) + 50 * (np.add(*np.indices((24, 40))) % 9 < 3)
    expected = plain_conductivity(A, (60.0, 24.0))
    assert abs(expected[0, 1]) > 0.1 * expected[0, 0]
    np.testing.assert_allclose(
        nh.effective_conductivity(A, r=4, pixel_size=(1.5, 1), tol=1e-7), expected, rtol=1e-5
    )
    np.testing.assert_allclose(
        nh.effective_conductivity(A, r=4, pixel_size=(1.5, 1)),
        expected,
        atol=0.002 * expected.max(),
    )


def test_berea(media):
    A = nh.read_coefficient(media / "berea.png", phases={0: 100, 255: 1})[:128, :128]
    expected = plain_conductivity(A, (1.0, 1.0))
    np.testing.assert_allclose(
        np.diag(nh.effective_conductivity(A, r=4)), np.diag(expected), rtol=0.002
    )


@pytest.mark.parallel
@pytest.mark.parametrize("banded", [False, True])
def test_a_plot_shows_the_values_the_right_way_up(folder, banded):
    case = Case(rock((8, 16)), low=(1.0, 0.0), high=(3.0, 1.0))
    u = case.function(
        fem.functionspace(case.mesh((4, 2)), ("Lagrange", 1)), lambda s, t: 8 * s + 40 * t
    )
    figure = nh.plot(
        u, nh.flux(u, np.ones((1, 1))), A=case.A, path=folder / "new" / "u.png", banded=banded
    )
    assert Image.open(folder / "new" / "u.png").width > 1000
    assert (figure is None) == (MPI.COMM_WORLD.rank > 0)
    if figure:
        medium, field, speed = (ax.images[0] for ax in figure.axes[:3])
        assert (
            len(figure.axes) == 6
            and field.origin == "lower"
            and list(field.get_extent()) == [1, 3, 0, 1]
        )
        np.testing.assert_array_equal(medium.get_array(), case.A)
        np.testing.assert_allclose(field.get_array(), [[11, 13, 15, 17], [31, 33, 35, 37]])
        np.testing.assert_allclose(speed.get_array(), np.hypot(4, 40))
        assert (field.cmap(0.01) == field.cmap(0.01 + 1 / 8)) == banded
