"""Residuals `F=`, against Newton's method on a fine mesh and against Kirchhoff's transform."""

import math

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support.media_forms import RESIDUALS, flow, newton, quadratic, radiating, steep
from tests.support.plain import FLOW, distance, random_medium, rock
from tests.support.stated import discharge, errors, gathered, total

A = random_medium(16)


def compared(residual, A=A, alpha=8, **options):
    script, F, u_h = newton(residual, A, (8, 8))
    _, _, fine = newton(residual, A, (8 * alpha, 8 * alpha))
    u = nh.correct(u_h, A, alpha, F=F, bcs=script.bcs, replace=script.replace, **options)
    return errors(gathered(u), gathered(fine), A)


@pytest.mark.parametrize("residual", RESIDUALS)
def test_each_kind(residual):
    assert compared(residual)[0] < 0.005


@pytest.mark.parallel
@pytest.mark.parametrize("residual", [steep, radiating])
def test_tol_holds(residual):
    assert compared(residual, tol=1e-5)[1] < 1e-5


def test_a_mild_one_goes_through_the_network():
    assert compared(quadratic, rock(128), alpha=32)[0] < 0.002


@pytest.mark.parallel
@pytest.mark.parametrize(
    "medium", [random_medium(24), 1.0 * (rock((12, 12, 12)) == 1)], ids=np.ndim
)
def test_kirchhoffs_transform_checks_the_exact_solution(medium):
    cells = (4,) * medium.ndim
    script, F, u_h = newton(steep, medium + 1e-10, cells)
    u = nh.correct(u_h, medium, 6, F=F, bcs=script.bcs, r=math.inf)
    linear = nh.correct(nh.solve_coarse(medium, 4, f=0.0, dirichlet=FLOW), medium, 6, r=math.inf)
    rise = np.expm1(4) / 4
    rates = [discharge(nh.flux(each, conservative=True), "right") for each in (u, linear)]
    assert rates[0] == pytest.approx(rise * rates[1], rel=0.01)
    means, potential = (gathered(nh.cell_means(each)) for each in (u, linear))
    # Near u = 0 the transform bends within a cell, so that means do not carry over.
    inside = potential > 0.1
    assert distance(means[inside], np.log1p(4 * rise * potential[inside]) / 4) < 0.01


def test_time_steps_with_a_nonlinear_storage():
    def stepping(s, u):
        s.old = s.interpolated(lambda x, y: 1 + x * y)
        s.fix(2.0, "left")
        return ((u**2 - s.old**2) * s.v / 0.01 + s.k * u * inner(grad(u), grad(s.v))) * dx

    assert compared(stepping)[0] < 0.002
    script, F, u_h = newton(stepping, A, (8, 8))
    with pytest.warns(UserWarning, match="old time level"):
        nh.correct(u_h, A, 4, F=F, bcs=script.bcs)


@pytest.mark.parametrize("equilibrium", [-0.5, 1.0, 3.8])
def test_an_equilibrium_potential_only_shifts_u(equilibrium):
    def shifted(level):
        def kinetics(s, u):
            u.x.array[:] = level
            s.fix(level + 0.25, "left")
            reaction = ufl.sinh(19.5 * (u - s.constant(level)))
            return (s.k * inner(grad(u), grad(s.v)) + reaction * s.v) * dx

        script, F, u_h = newton(kinetics, A, (8, 8))
        return gathered(nh.correct(u_h, A, 8, F=F, bcs=script.bcs)) - level

    assert distance(shifted(equilibrium), shifted(0.0)) < 1e-3


def test_a_linear_residual_is_its_two_forms():
    def linear(s, u):
        s.fix(0.0)
        s.a += 3 * s.u * s.v * dx
        s.L = s.constant(1.0) * s.v * dx
        return ufl.action(s.a, u) - s.L

    script, F, u_h = newton(linear, A, (8, 8))
    with nh.Corrector(script.V, A, 8, F=F, bcs=script.bcs) as corrector:
        u = corrector(u_h)
    assert distance(gathered(u), gathered(nh.correct(u_h, A, 8, **script.forms))) < 1e-6


def test_the_estimate_covers_the_error():
    script, F, u_h = newton(quadratic, rock(64), (8, 8))
    with nh.Corrector(script.V, script.A, 16, F=F, bcs=script.bcs) as corrector:
        estimate = corrector.estimate_error(u_h)
        error = errors(*(gathered(corrector(u_h, tol=tol)) for tol in (None, 1e-6)), script.A)[1]
    assert error < 2 * estimate < 0.1


@pytest.mark.parallel
def test_a_loop_that_does_not_converge_gives_its_history():
    def runaway(s, u):
        """The coarse medium sheds this heat, and the true one has no steady state."""
        s.fix(0.0)
        return (s.k * inner(grad(u), grad(s.v)) - 200 * ufl.exp(u) * s.v) * dx(degree=2)

    script, F, u_h = newton(runaway, A, (4, 4))
    with pytest.raises(RuntimeError, match=r"did not converge.*changed u by \d"):
        nh.correct(u_h, A, 8, F=F, bcs=script.bcs)


@pytest.mark.parallel
def test_what_is_refused():
    script, F, u_h = newton(quadratic, A, (8, 8))
    v = script.v
    for change, error, words in (
        ({"F": F + 90 * u_h * v.dx(0) * dx}, ValueError, "does not satisfy F="),
        ({"F": F - 9 * v * dx}, ValueError, "does not satisfy F="),
        ({"F": script.a}, ValueError, "no trial"),
        ({"a": script.a}, TypeError, "not both"),
        ({"L": script.L}, TypeError, "no L="),
        ({"u_h": u_h.copy()}, ValueError, "residual in u_h"),
    ):
        with pytest.raises(error, match=words):
            nh.correct(**{"u_h": u_h, "A": A, "alpha": 4, "F": F, "bcs": script.bcs} | change)


def test_a_coefficient_that_depends_on_the_gradient():
    def forchheimer(s, u):
        flow(s)
        k = s.k / (1 + ufl.sqrt(1e-2 + inner(grad(u), grad(u)))) ** 0.5
        return k * inner(grad(u), grad(s.v)) * dx(degree=3)

    script, F, u_h = newton(forchheimer, rock(16, contrast=10), (8, 8))
    fine, residual, reference = newton(forchheimer, script.A, (32, 32))
    u = nh.correct(u_h, script.A, 4, F=F, bcs=script.bcs)
    assert distance(gathered(u), gathered(reference)) < 0.002
    rate = total(ufl.replace(residual, {fine.v: reference}))
    assert discharge(nh.flux(u, conservative=True), "right") == pytest.approx(rate, rel=0.01)


def test_a_front_advances_where_the_coefficient_is_zero():
    def wetting(s, u):
        s.fix(1.0, "left")
        return (u * s.v / 0.004 + s.k * u**2 * inner(grad(u), grad(s.v))) * dx(degree=3)

    assert compared(wetting, rock(16, contrast=10), alpha=4)[0] < 0.01
