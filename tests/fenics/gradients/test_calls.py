"""What `gradient` takes and refuses, and what it makes of data that change after a call."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import nhcsr_fenics as nh
from tests.support.differences import (
    Model,
    advected,
    errors,
    every_term,
    flow,
    gradients_of,
    misfit,
    plain_value,
    steps,
)
from tests.support.plain import FLOW, Case, nodal, random_medium, smooth_field
from tests.support.stated import box, total

A = random_medium(16) / 10
BOTH_SOLVERS = pytest.mark.parametrize("solver", [lambda problem: problem, advected])


def solved(problem=flow, image=A, **options):
    model = Model(problem, {"A": image}, box((4, 4)))
    return model, model.states(8, **options)


def mean(u):
    return u * dx


def assert_slope(gradient, value, image, direction):
    high, low = (value(image + step * direction) for step in (1e-4, -1e-4))
    assert np.sum(gradient * direction) == pytest.approx((high - low) / 2e-4, rel=1e-3)


@pytest.mark.parallel
def test_weights_observe_single_nodes_of_a_problem_without_forms():
    def head(u):
        return nodal(u)[9, 20]

    f = 1 + smooth_field(16)
    case = Case(A, f, FLOW)
    u = nh.correct(nh.solve_coarse(A, 4, f=f, dirichlet=FLOW), A, 8, f=f, tol=1e-6)
    x = u.function_space.tabulate_dof_coordinates()
    weights = 1.0 * (np.abs(x - [20 / 32, 9 / 32, 0]).max(1) < 1e-9)
    by_A, by_f = nh.gradient({u: weights}, (A, f))
    noise = np.random.default_rng(0).normal(size=A.shape)
    assert_slope(by_A, lambda image: head(case.but(A=image).solve(32)), A, A * noise)
    assert_slope(by_f, lambda image: head(case.but(f=image).solve(32)), f, noise)


@pytest.mark.parallel
def test_weights_count_the_same_whether_or_not_their_ghosts_are_summed():
    _, (u,) = solved(tol=1e-8)
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(u.function_space) * dx))
    expected = nh.gradient(mean(u), A)
    np.testing.assert_allclose(nh.gradient({u: weights.array}, A), expected, 1e-6, 1e-12)
    weights.scatter_reverse(dolfinx.la.InsertMode.add)
    weights.scatter_forward()
    np.testing.assert_allclose(nh.gradient({u: weights.array}, A), expected, 1e-6, 1e-12)


def test_a_constant_of_the_conditions_counts_without_forms():
    model = Model(flow, {"A": A}, box((4, 4)))
    u = nh.correct(model.solve(), A, 8, f=model.named["f"], bcs=model.bcs, tol=1e-8)
    by_f, by_g = nh.gradient(mean(u), [model.named["f"], model.named["g"]])
    assert 3 * by_f + 0.2 * by_g == pytest.approx(total(mean(u)), rel=1e-6)


@BOTH_SOLVERS
def test_the_gradient_is_that_at_the_values_of_the_call(solver):
    model, states = solved(solver(every_term), A.copy())
    wrt = list(model.named.values())
    expected = nh.gradient(misfit(states), wrt)
    for item in wrt:
        getattr(item, "value", item)[...] *= 1.1
    model.k.x.array[:] *= 1.1
    for now, before in zip(nh.gradient(misfit(states), wrt), expected, strict=True):
        np.testing.assert_array_equal(now, before)


def test_a_changed_volume_or_callable_is_refused():
    volume = 1 + smooth_field((4, 4, 4))
    u = nh.correct(nh.solve_coarse(volume, 4), volume, 1, r=1, f=1.0)
    volume[0] *= 2
    with pytest.raises(ValueError, match="volume has been changed"):
        nh.gradient(mean(u), volume)

    time = [1.0]

    def forced(s):
        flow(s)
        s.L = s.named["f"] * s.interpolated(lambda x, y: time[0] * x) * s.v * dx

    model, (u,) = solved(forced)
    expected = nh.gradient(mean(u), [A, model.named["f"]])
    time[0] = 2.0
    np.testing.assert_array_equal(nh.gradient(mean(u), A), expected[0])
    with pytest.raises(ValueError, match=r"callable .* has changed"):
        nh.gradient(mean(u), model.named["f"])


def test_an_image_is_known_by_its_array_its_function_or_its_values():
    ones = np.ones(A.shape)

    def uniform(s):
        flow(s)
        s.m = nh.coefficient(s.mesh, np.ones(A.shape))
        s.L = s.m * s.v * dx

    model, (u,) = solved(uniform, ones)
    by_A, by_k, by_m = nh.gradient(mean(u), [ones, model.k, model.m])
    np.testing.assert_array_equal(by_k, by_A)
    assert by_m.min() > 0 and by_m.sum() == pytest.approx(-by_A.sum(), rel=1e-3)
    with pytest.raises(ValueError, match="equals several images"):
        nh.gradient(mean(u), ones.copy())
    _, (u,) = solved()
    np.testing.assert_array_equal(nh.gradient(mean(u), A.copy()), nh.gradient(mean(u), A))


@BOTH_SOLVERS
def test_tensors_and_placed_scans_get_gradients_of_their_own_shape(solver):
    def value(image):
        def problem(s):
            flow(s)
            s.a = inner(nh.coefficient(s.mesh, image) * grad(s.u), grad(s.v)) * dx
            s.A = image

        value.results = solved(solver(problem), tol=1e-8)[1]
        return total(mean(*value.results))

    tensors = np.multiply.outer(A[:8, :8], [[2, 0.5], [0.5, 1]])
    value(tensors)
    noise = np.random.default_rng(0).normal(size=tensors.shape) * tensors
    assert_slope(nh.gradient(mean(*value.results), tensors), value, tensors, noise + noise.mT)

    def placed(values):
        return value(
            nh.Scan(values, pixel_size=(1 / 8, [0.25] * 2 + [0.125] * 14), origin=(-0.5, 0))
        )

    placed(A)
    gradient = nh.gradient(mean(*value.results), A)
    assert not gradient[:, :4].any() and not gradient[6:].any()
    assert_slope(gradient, placed, A, A * np.random.default_rng(0).normal(size=A.shape))


def test_a_target_is_held_fixed_unless_it_shares_what_is_varied():
    model = Model(flow, {"A": A}, box((4, 4)))
    (target,) = model.states(8)
    model.named["f"].value = 2.0
    (u,) = model.states(8)
    with pytest.raises(ValueError, match="whose value differs"):
        nh.gradient((u - target) ** 2 * dx, model.named["f"])
    by_hand = fem.Function(u.function_space)
    by_hand.x.array[:] = target.x.array
    J = (u - by_hand) ** 2 * dx
    assert nh.gradient(J, model.named["f"]) == pytest.approx(-2 * total(J), rel=0.02)
    _, (other,) = solved(image=2 * A)
    by_hand.x.array[:] = other.x.array
    np.testing.assert_array_equal(nh.gradient((u - other) ** 2 * dx, A), nh.gradient(J, A))


@pytest.mark.parallel
@BOTH_SOLVERS
def test_a_loop_with_replace_needs_its_states(solver):
    _, states = solved(solver(steps), tol=1e-8)
    expected = nh.gradient(mean(states[-1]), A)
    model = Model(solver(steps), {"A": A}, box((4, 4)))
    states = []
    for _ in range(4):
        u_h = model.solve()
        replace = model.replace | {model.old: states[-1] if states else 0.0}
        states.append(nh.correct(u_h, A, 8, **model.forms | {"replace": replace}, tol=1e-8))
        model.old.x.array[:] = u_h.x.array
    np.testing.assert_allclose(nh.gradient(mean(states[-1]), A), expected, 1e-5, 1e-12)
    del states[1]
    with pytest.raises(ValueError, match="has been dropped"):
        nh.gradient(mean(states[-1]), A)


def test_a_loop_on_coarse_states_is_refused():
    model = Model(steps, {"A": A}, box((4, 4)))
    model.old.x.array[:] = model.solve().x.array
    with pytest.warns(nh.AmbiguousInputWarning, match="old time level"):
        u = nh.correct(model.solve(), A, 8, **model.forms)
    with pytest.raises(ValueError, match="coarse old time level"):
        nh.gradient(mean(u), A)


def test_a_flux_in_a_second_problem_blocks_only_what_it_depends_on():
    model, (pressure,) = solved()

    def transport(s):
        flow(s)
        velocity = s.function(fem.functionspace(s.mesh, ("DG", 0, (2,))))
        s.replace[velocity] = nh.flux(pressure)
        s.a += inner(velocity, grad(s.u)) * s.v * dx

    second, (u,) = solved(transport, A.T.copy())
    assert nh.gradient(mean(u), second.named["f"]) > 0
    with pytest.raises(ValueError, match=r"is from nh\.flux"):
        nh.gradient(mean(u), model.named["f"])


@pytest.mark.parallel
def test_what_has_no_gradient_is_refused_by_name():
    model, (u,) = solved()
    changed = u.copy()
    changed.x.array[:] *= 2
    squared = u.copy()
    squared.x.array[:] **= 2
    for J, wrt, kind, cause in [
        (mean(changed), A, ValueError, "values have been changed"),
        ({squared: u.x.array}, A, ValueError, "values have been changed"),
        (nh.flux(u)[0] * dx, A, ValueError, r"is from nh\.flux"),
        (u * nh.cell_means(u).copy() * dx, A, ValueError, r"nh\.cell_means"),
        (mean(model.u_h), A, ValueError, "holds no result"),
        ({}, A, ValueError, "holds no result"),
        ({u: np.ones(3)}, A, ValueError, "must have the shape"),
        (model.L, A, TypeError, "no test function"),
        (mean(u), 2 * A, ValueError, "does not contain"),
        (mean(u), model.constant(1.0), ValueError, "does not contain"),
        (mean(u), model.u_h, ValueError, "does not contain"),
        (mean(u), 1.0, TypeError, "wrt must be"),
        (mean(u), model.named["f"].value, TypeError, "not its value"),
        (fem.form(mean(u)), A, TypeError, "is compiled"),
        (ufl.conditional(u > 0.3, 1.0, 0.0) * dx, A, ValueError, "moves a jump"),
        (ufl.sqrt(u - 0.1) * dx, A, ValueError, "derivative of J by 'u' is not finite"),
    ]:
        with pytest.raises(kind, match=cause):
            nh.gradient(J, wrt)


def test_a_source_image_may_start_from_zero():
    zeros = np.zeros(A.shape)

    def sourced(s):
        flow(s)
        s.L += s.image(zeros) * s.v * dx

    model, (u,) = solved(sourced, tol=1e-8)
    by_pixel, by_constant = nh.gradient(mean(u), [zeros, model.named["f"]])
    assert by_pixel.sum() == pytest.approx(by_constant, rel=1e-6)
    with pytest.raises(ValueError, match="pass replace="):
        nh.coefficient(model.mesh, zeros)


def test_a_constant_that_moves_a_jump_is_refused():
    def disc(s):
        flow(s)
        s.L += ufl.conditional(s.x[0] < s.parameter("edge", 0.5), 1, 0) * s.v * dx

    for problem in (disc, advected(disc)):
        model, (u,) = solved(problem)
        with pytest.raises(ValueError, match="moves a jump"):
            nh.gradient(mean(u), model.named["edge"])


def with_uptake(rate):
    """A nonlinear problem with the reaction `rate(model, u)`, in which u runs from 0 to 0.2."""

    def problem(s):
        flow(s)
        s.F = s.k * inner(grad(s.u_h), grad(s.v)) * dx + rate(s, s.u_h) * s.v * dx - s.L

    return problem


@pytest.mark.parallel
@BOTH_SOLVERS
@pytest.mark.parametrize(
    "rate",
    [
        lambda s, u: 0.1 * ufl.sign(u - 0.1),
        lambda s, u: ufl.conditional(ufl.And(u > 0.1, abs(s.x[0] - 0.4) < 1e-5), 1, 0) + u**2,
    ],
)
def test_a_jump_in_the_unknown_is_refused(solver, rate):
    _, (u,) = solved(solver(with_uptake(rate)))
    with pytest.raises(ValueError, match="moves a jump"):
        nh.gradient(mean(u), A)


@BOTH_SOLVERS
def test_a_jump_in_an_earlier_result_is_refused_if_that_depends_on_wrt(solver):
    def switched(s):
        steps(s)
        s.L += ufl.conditional(s.old > 0.1, s.parameter("heater", 1.0), 0) * s.v * dx

    model, states = solved(solver(switched))
    with pytest.raises(ValueError, match="moves a jump"):
        nh.gradient(mean(states[1]), A)
    assert nh.gradient(mean(states[0]), model.named["heater"]) == 0


@pytest.mark.parallel
@BOTH_SOLVERS
def test_kinks_and_jumps_that_are_never_reached_have_gradients(solver):
    def rate(s, u):
        excess = u - s.parameter("level", 0.1) * s.x[1]
        drain = ufl.conditional(excess > 0, 4 * excess, 0) + ufl.sign(u - 0.1) * (u - 0.1)
        return drain + ufl.conditional(u > 50, 1, 0)

    def kinked(states):
        return ufl.conditional(states[0] > 0.1, states[0] - 0.1, 0) * dx(degree=4)

    problem = solver(with_uptake(rate))
    values = {"A": A}
    gradients = gradients_of(problem, values, box((4, 4)), 8, kinked, tol=1e-6)
    plain = plain_value(problem, box((32, 32)), functional=kinked)
    by_case = errors({name: gradients[name] for name in ("level", "f")}, plain, values)
    assert max(by_case.values()) < 0.01


@pytest.mark.parametrize("options", [{"pixels": "samples"}, {"pixels": "means"}, {}])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_smooth_scans_and_the_papers_model_are_refused(options):
    image = nh.Scan(random_medium(32), **options)
    u = nh.correct(nh.solve_coarse(image, 8), image, 8, model="lifted" if options else "paper")
    with pytest.raises(ValueError, match=f"'{options.get('pixels', 'paper')}' has no gradient"):
        nh.gradient(mean(u), image)
