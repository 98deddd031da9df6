"""`correct` and its gradient with the device's code, against the same with Numba's."""

import math

import numpy as np
import pytest
import ufl

import nhcsr_fenics as nh
from tests.support import shapes, stated
from tests.support.device_media import assert_agree, blobs

pytestmark = pytest.mark.parallel
ISLANDS = np.where(blobs((72, 72), 1.5) > 0.8, 1e7, 1.0)
LOGNORMAL = np.exp(blobs((72, 72)))


def with_both(monkeypatch, compute):
    """Return what the device's code computes, and what Numba's does."""
    results = []
    for backend in ("torch", ""):
        monkeypatch.setenv("NHCSR_BACKEND", backend)
        results.append(compute())
    return results


@pytest.mark.parametrize("r", [2, math.inf])
@pytest.mark.parametrize("problem", [stated.reaction, stated.robin, stated.floating_wells])
@pytest.mark.parametrize("A", [ISLANDS, LOGNORMAL])
def test_results_agree(A, problem, r, monkeypatch):
    script, u_h = stated.solved(problem, A, (12, 12))

    def corrected():
        return stated.gathered(nh.correct(u_h, A, 6, r=r, **script.forms))

    ours, expected = with_both(monkeypatch, corrected)
    assert_agree(ours - expected.mean(), expected - expected.mean())


def test_sealed_clusters_with_wells_of_their_own_agree(monkeypatch):
    A = LOGNORMAL.copy()
    A[:, 35] = 0
    script = stated.Script(A, stated.box((12, 12)))
    wells = np.zeros(A.shape)
    wells[6:12, 6:12] = wells[6:12, 48:54] = 1
    script.L = script.image(wells - wells[::-1]) * script.v * ufl.dx
    u_h = script.solve(floating=True)
    results = with_both(monkeypatch, lambda: nh.correct(u_h, A, 6, **script.forms))
    ours, expected = map(stated.gathered, results)
    assert_agree(ours - expected.mean(), expected - expected.mean())


def test_a_domain_with_an_outline_agrees(monkeypatch):
    domain = shapes.polygon(shapes.ring((0.5, 0.5), 0.5, 40))
    problem = shapes.Problem(domain, nh.coefficient(domain, LOGNORMAL))
    shapes.with_a_source(problem)
    u_h = problem.solve()
    ours, expected = with_both(monkeypatch, lambda: nh.correct(u_h, LOGNORMAL, 4, **problem.forms))
    squares = [stated.total(u**2 * ufl.dx) for u in (ours - expected, expected)]
    assert squares[0] < 3e-4**2 * squares[1]


def test_gradients_agree(monkeypatch):
    script, u_h = stated.solved(stated.reaction, LOGNORMAL, (12, 12))

    def gradient():
        u = nh.correct(u_h, LOGNORMAL, 6, r=math.inf, **script.forms)
        return nh.gradient(u**2 * ufl.dx, LOGNORMAL)

    assert_agree(*with_both(monkeypatch, gradient))
