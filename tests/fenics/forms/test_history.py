"""Time loops with a `Corrector` and no `replace=`, against plain time loops on the fine mesh."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.functions.origins import match
from tests.support import stated
from tests.support.plain import random_medium, rock
from tests.support.stated import Script, box, errors, gathered, solved

A = rock(32)
BAR = [0.005, 0.03]


def start(x, y):
    """The coarse mesh holds this exactly, so both loops have the same initial state."""
    return 1 - x + x * y


def multistep(s, weights=(1.0,), rate=500.0):
    """(u - the sum of weights[k] * s.old[k]) * rate = div(A grad u) + 1, with a warm left side."""
    s.old = [s.interpolated(start) for _ in weights]
    s.weights = [s.constant(weight) for weight in weights]
    past = sum(weight * old for weight, old in zip(s.weights, s.old, strict=True))
    s.a += s.constant(rate) * s.u * s.v * dx
    s.L = (s.constant(rate) * past + 1) * s.v * dx
    s.fix(1.0, "left")


def crank_nicolson(s):
    stated.heat_step(s, dt=1e-3, theta=0.5)
    s.old.interpolate(lambda x: start(*x[:2]))
    s.old = [s.old]


def advance(script, u):
    for older, newer in reversed(list(zip(script.old, [u, *script.old], strict=False))):
        older.x.array[:] = newer.x.array


def loops(problem):
    """A coarse and a fine script of one problem, and a Corrector for the coarse one."""
    coarse, fine = (Script(A, box((n, n))) for n in (8, 64))
    for script in (coarse, fine):
        problem(script)
    return coarse, fine, nh.Corrector(coarse.V, A, 8, a=coarse.a, L=coarse.L, bcs=coarse.bcs)


def assert_close(u, exact):
    np.testing.assert_array_less(errors(gathered(u), gathered(exact), A), BAR)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "problem",
    [multistep, crank_nicolson, lambda s: multistep(s, (4 / 3, -1 / 3))],
    ids=["backward Euler", "Crank-Nicolson", "BDF2"],
)
def test_a_copy_of_u_h_stands_for_its_result(problem):
    coarse, fine, corrector = loops(problem)
    out = fem.Function(corrector.V)
    for _ in range(5):
        u_h, exact = coarse.solve(), fine.solve()
        assert_close(corrector(u_h, tol=1e-4, out=out), exact)
        out.x.array[:] = -1  # What the user does with a result must not reach the next step.
        advance(coarse, u_h)
        advance(fine, exact)


@pytest.mark.parallel
@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_a_long_loop_follows_sudden_changes_of_its_data(theta):
    """Most of its steps are extrapolated from the earlier ones."""
    scripts = coarse, fine = [Script(A, box((n, n))) for n in (8, 64)]
    for s in scripts:
        s.old, s.heat, s.wall = s.interpolated(start), s.constant(1.0), s.constant(1.0)
        s.L = (500 * s.old + s.heat) * s.v * dx - (1 - theta) * ufl.action(s.a, s.old)
        s.a = theta * s.a + 500 * s.u * s.v * dx
        left = fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9)
        s.bcs = [fem.dirichletbc(s.wall, left, s.V)]
    corrector = nh.Corrector(coarse.V, A, 8, a=coarse.a, L=coarse.L, bcs=coarse.bcs)
    u = corrector(coarse.solve(), tol=1e-6)
    exact = fine.solve()
    for step in range(1, 46):
        for s in scripts:
            s.heat.value = 1 + 5 * (step > 25)
            s.wall.value = 1 + 0.01 * max(step - 35, 0)
        fine.old.x.array[:] = exact.x.array
        exact = fine.solve()
        u = corrector(None, replace={coarse.old: u})
        if step > 15:
            np.testing.assert_array_less(errors(gathered(u), gathered(exact), A), [2e-5, 1e-3])


def test_a_step_can_be_estimated_and_corrected_twice():
    coarse, fine, corrector = loops(multistep)
    for _ in range(3):
        u_h, exact = coarse.solve(), fine.solve()
        assert corrector.estimate_error(u_h) < 0.05
        corrector(u_h)
        assert_close(corrector(u_h, tol=1e-4), exact)
        advance(coarse, u_h)
        advance(fine, exact)


def test_two_loops_can_take_turns():
    coarse, fine, corrector = loops(multistep)
    second = coarse.interpolated(start)
    L = ufl.replace(coarse.L, {coarse.old[0]: second}) + coarse.constant(300.0) * coarse.v * dx
    first_L = coarse.L
    for step in range(3):
        coarse.L = first_L
        u_h, exact = coarse.solve(), fine.solve()
        assert_close(corrector(u_h, tol=1e-4), exact)
        advance(coarse, u_h)
        advance(fine, exact)
        coarse.L = L
        u_h = coarse.solve()
        corrector(u_h, L=L, replace={} if step else {second: second})
        second.x.array[:] = u_h.x.array


@pytest.mark.parallel
def test_an_explicit_replacement_wins():
    coarse, fine, corrector = loops(multistep)
    u_h = coarse.solve()
    corrector(u_h)
    advance(coarse, u_h)
    fine.old[0].x.array[:] = 0.25
    assert_close(corrector(coarse.solve(), tol=1e-4, replace={coarse.old[0]: 0.25}), fine.solve())


@pytest.mark.parallel
def test_a_step_that_was_not_corrected_is_in_doubt():
    coarse, _, corrector = loops(multistep)
    u_h = coarse.solve()
    corrector(u_h)
    advance(coarse, u_h)
    # One value on one rank is enough to make this another state.
    coarse.old[0].x.array[:1] += 1e-9 * (coarse.mesh.comm.rank == 0)
    coarse.old[0].x.scatter_forward()
    with pytest.warns(UserWarning, match="old time level"):
        corrector(coarse.solve())


@pytest.mark.parallel
def test_a_zero_source_is_not_taken_for_a_u_h_that_is_zero():
    script = Script(A, box((8, 8)))
    script.fix(0.0)
    corrector = nh.Corrector(script.V, A, 8, a=script.a, bcs=script.bcs)
    wells = {(0.3, 0.4): 1.0}
    u_h = script.solve()
    expected = gathered(nh.correct(u_h, A, 8, point_sources=wells, tol=1e-8, **script.forms))
    for _ in range(2):
        L = 100 * script.function() * script.v * dx
        u = corrector(u_h, L=L, point_sources=wells, tol=1e-8)
        np.testing.assert_allclose(gathered(u), expected, atol=1e-6 * expected.max())


@pytest.mark.parallel
def test_a_loop_that_only_wells_drive_must_name_its_old_state():
    script = Script(A, box((8, 8)))
    script.a += script.u * script.v * dx
    old = script.function()
    script.L = old * script.v * dx
    corrector = nh.Corrector(script.V, A, 4, a=script.a, L=script.L)
    wells = {(0.3, 0.4): 1.0}
    first = corrector(script.solve(), point_sources=wells)
    with pytest.raises(ValueError, match="solved without the wells"):
        corrector(script.solve(), point_sources=wells)
    # Nothing flows out, so each step of length 1 adds the well's rate to the mean.
    for state, mean in (old, 1), (first, 2):
        u = corrector(script.solve(), point_sources=wells, replace={old: state})
        assert gathered(u).mean() == pytest.approx(mean, rel=0.02)


@pytest.mark.parallel
def test_a_function_that_equalled_u_h_before_the_call_is_no_copy():
    """On the coarse mesh this medium is uniform, so u_h is the 1 - x that the load is made of."""
    stripes = np.tile([1.0, 9.0], (32, 16))

    def problem(s):
        s.w = s.interpolated(lambda x, y: 1 - x)
        s.L = 50 * (s.w - (1 - s.x[0])) * s.v * dx
        s.fix(1.0, "left")
        s.fix(0.0, "right")

    script, u_h = solved(problem, stripes, (8, 8))
    u_h.x.array[:] = script.w.x.array
    exact = gathered(solved(problem, stripes, (64, 64))[1])
    corrector = nh.Corrector(script.V, stripes, 8, a=script.a, L=script.L, bcs=script.bcs)
    for _ in range(3):
        np.testing.assert_allclose(gathered(corrector(u_h, tol=1e-8)), exact, atol=1e-7)


@pytest.mark.parallel
def test_a_function_in_bcs_stands_for_the_result_too():
    script, u_h = solved(stated.curved_values, A, (8, 8))
    exact = solved(stated.curved_values, A, (64, 64))[1]
    corrector = nh.Corrector(script.V, A, 8, a=script.a, L=script.L, bcs=script.bcs)
    corrector(u_h, replace=script.replace)
    (g,) = script.replace
    g.x.array[:] = u_h.x.array
    assert_close(corrector(u_h, tol=1e-4), exact)


@pytest.mark.parametrize(
    ("problem", "kept"), [(multistep, 2), (stated.reaction, 0), (stated.curved_values, 0)]
)
def test_only_the_solutions_that_can_be_needed_are_kept(problem, kept):
    script, _, corrector = loops(problem)
    solutions = []
    for _ in range(5):
        u_h = script.solve()
        solutions.append(weakref.ref(match(corrector(u_h)).source))
        if kept:
            advance(script, u_h)
    corrector.close()
    gc.collect()
    assert sum(solution() is not None for solution in solutions) == kept


@pytest.mark.parametrize(
    ("contrast", "rate", "speed", "steps", "bar"),
    [(100, 1e2, 0.0, 10, 0.005), (100, 1e3, 20.0, 25, 0.02), (1e4, 1e4, 50.0, 25, 0.02)],
)
def test_errors_do_not_pile_up_over_the_steps(contrast, rate, speed, steps, bar):
    """A bump decays, so that the error of every step stays as large beside it."""
    medium = random_medium(32, contrast=contrast) * 100 / contrast
    coarse, fine = (Script(medium, box((n, n))) for n in (8, 128))
    for s in (coarse, fine):
        s.old = s.interpolated(lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y))
        s.a += s.constant(rate) * s.u * s.v * dx
        s.L = s.constant(rate) * s.old * s.v * dx
        if speed:
            s.L -= ufl.dot(s.constant([speed, speed / 2]), ufl.grad(s.old)) * s.v * dx
        s.fix(0.0)
    corrector = nh.Corrector(coarse.V, medium, 16, a=coarse.a, L=coarse.L, bcs=coarse.bcs)
    for step in range(steps):
        u_h = coarse.solve()
        u = corrector(u_h, replace=None if step else {coarse.old: coarse.replace[coarse.old]})
        coarse.old.x.array[:] = u_h.x.array
        fine.old.x.array[:] = fine.solve().x.array
    assert errors(gathered(u), gathered(fine.old), medium)[0] < bar


@pytest.mark.parallel
@pytest.mark.parametrize("velocity", [0, 5], ids=["on the grid", "on the mesh"])
def test_later_steps_need_no_u_h(velocity):
    def problem(s):
        multistep(s)
        if velocity:
            s.a += velocity * s.u.dx(0) * s.v * dx

    coarse, fine, corrector = loops(problem)
    state = corrector(coarse.solve())
    exact = fine.solve()
    for _ in range(4):
        advance(fine, exact)
        exact = fine.solve()
        state = corrector(None, replace={coarse.old[0]: state})
    assert stated.total(state**2 * dx) == pytest.approx(stated.total(exact**2 * dx), rel=1e-3)


@pytest.mark.parametrize("r", [None, np.inf])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_call_without_u_h_may_be_far_from_the_last_one(factor, r):
    s = Script(A, box((8, 8)))
    source = s.constant(1.0)
    s.L = source * s.v * dx
    s.fix(0.0, "left")
    corrector = nh.Corrector(s.V, A, 8, a=s.a, L=s.L, bcs=s.bcs, r=r)
    first = gathered(corrector(s.solve()))
    source.value = factor
    assert gathered(corrector(None)) / factor == pytest.approx(first, abs=2e-3 * first.max())


@pytest.mark.parallel
def test_u_h_is_asked_for_where_it_is_needed():
    s = Script(A, box((8, 8)))
    corrector = nh.Corrector(s.V, A, 4, a=s.a, L=0)
    with pytest.raises(TypeError, match="first call"):
        corrector(None)
    corrector(fem.Function(s.V))
    with pytest.raises(ValueError, match="only u_h fixes the level"):
        corrector(None)
    with pytest.raises(TypeError, match="only with linear forms"):
        nh.Corrector(s.V, A, 4)(None)
