"""The shipped `lifted` weights against plain fine solves. Bars are [L2, energy]."""

import numpy as np
import pytest

import nhcsr_fenics as nh
from tests.support.plain import FLOW, Case, distance, nodal, random_medium, resampled, rock
from training import media as synthetic
from training import testing_media


def errors(case, cells=32, alpha=16, **arguments):
    size = np.subtract(case.high, case.low)
    u_h = nh.solve_coarse(case.A, cells, f=case.f, dirichlet=case.dirichlet, size=size)
    return case.errors(nh.correct(u_h, case.A, alpha, **arguments))


def test_the_papers_setting():
    np.testing.assert_array_less(errors(Case(random_medium(128))), [0.002, 0.02])


@pytest.mark.parametrize("pattern", synthetic.HELD_OUT)
def test_families_left_out_of_training(pattern):
    (A,) = testing_media.drawn(pattern, 1)
    np.testing.assert_array_less(errors(Case(A)), [0.003, 0.02])


@pytest.mark.parametrize(("pixels", "alpha"), [(128, 8), (64, 32), (32, 64), (20, 128)])
def test_other_whole_scales(pixels, alpha):
    found = errors(Case(random_medium(pixels, seed=1)), pixels // 4, alpha)
    np.testing.assert_array_less(found, [0.003, 0.03])


@pytest.mark.parametrize(("alpha", "r"), [(0.4, 1), (2, 1), (4, 1), (7.5, 2), (10, 3), (20, 5)])
def test_scales_between_the_pixels(alpha, r):
    A = random_medium(128, seed=2)
    u = nodal(nh.correct(nh.solve_coarse(A, 32), A, alpha))
    assert u.shape == (round(32 * alpha) + 1,) * 2
    reference = resampled(nodal(Case(A).solve(128 * r)), u.shape)
    assert distance(u, reference) < (1e-5 if r == 1 else 0.003)


def test_pixels_that_straddle_cells():
    np.testing.assert_array_less(errors(Case(rock(100)), 32, 12.5), [0.001, 0.01])


@pytest.mark.parametrize("name", ["Berea", "soil", "electrode"])
def test_crops_of_scans(media, name):
    A = testing_media.scans(media)[name][100:228, 60:188]
    np.testing.assert_array_less(errors(Case(A)), [0.001, 0.01])


@pytest.mark.parametrize(
    ("problem", "bar"), [({"f": 0.0, "dirichlet": FLOW}, [0.003, 0.03]), ({}, [0.01, 0.1])]
)
def test_spe10(media, problem, bar):
    A = nh.read_coefficient(media / "spe10.npy")
    case = Case(A, high=(60 * 6.096, 220 * 3.048), **problem)
    np.testing.assert_array_less(errors(case, (15, 55)), bar)
