"""No call is far off without a word, and the calls that can be verified stay silent."""

import numpy as np
import pytest
from ufl import dx

import nhcsr_fenics as nh
from tests.support import drawn_forms, stated
from tests.support.drawn import UNSUPPORTED, outcomes
from tests.support.plain import rock
from tests.support.stated import solved

A = rock(64)


@pytest.mark.parametrize("seed", [*range(24), 50366])
def test_drawn_problems(seed):
    results, (term, source, sides) = outcomes(seed)
    verdicts = [result.verdict for result in results]
    _, with_f_and_bcs, with_forms = results
    assert "silently wrong" not in verdicts
    assert all(np.isfinite(result.worst) for result in results if result.verdict == "warned")
    assert with_forms.verdict == "right" or term in UNSUPPORTED
    if term == "none" and source in ("zero", "constant") and sides in ("all", "flow", "one"):
        assert verdicts == ["right"] * 3
    # Where f= and bcs= state the whole problem, the result is right even if it is in doubt.
    if term == "none" and sides != "curved":
        assert with_f_and_bcs.worst < 1


def assert_right_apart_from_the_doubt(outcome, label):
    """A warning about a Dirichlet point excuses its rate and the level of u, and nothing else."""
    assert np.isfinite(outcome.worst), label
    assert outcome.misfits["flux"] < 1 and outcome.misfits["closed side"] < 1, (label, outcome)
    if "electrodes" in label:
        assert outcome.misfits["field"] < 1 and outcome.misfits["mass"] < 1, (label, outcome)


@pytest.mark.parametrize("seed", range(24))
def test_drawn_forms_and_what_is_derived_from_their_results(seed):
    outcome, label = drawn_forms.outcome(seed)
    if outcome.verdict == "warned" and ", point," in label:
        assert_right_apart_from_the_doubt(outcome, label)
    else:
        assert outcome.verdict == "right", (label, outcome)


@pytest.mark.parametrize(
    ("seed", "expected"),
    [(20096, "right"), (20178, "warned"), (20369, "warned"), (50036, "warned")],
)
def test_electrodes_one_cell_apart_or_touching_the_pores_in_a_point(seed, expected):
    outcome, label = drawn_forms.outcome(seed)
    assert outcome.verdict == expected
    assert_right_apart_from_the_doubt(outcome, label)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(50209, id="gravity along a Dirichlet side"),
        pytest.param(20382, id="the same with r=1"),
        pytest.param(40253, id="the same in 3D"),
        pytest.param(40421, id="values that vary along the sides"),
        pytest.param(40272, id="a patch that ends beside a good conductor"),
        pytest.param(50006, id="a narrow gap in 3D"),
    ],
)
def test_hard_cases_at_dirichlet_sides(seed):
    outcome, label = drawn_forms.outcome(seed)
    assert outcome.verdict == "right", (label, outcome)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [40192, 50135])
def test_the_rate_of_a_line_that_solid_leaves_of_an_electrode_passes_the_side(seed):
    outcome, label = drawn_forms.outcome(seed)
    assert outcome.verdict == "warned" and outcome.worst < 1, (label, outcome)


def test_a_point_in_solid_holds_nothing():
    """The plain solve has a floor under A, through which only a trace leaks."""
    drawn = drawn_forms.draw(50036)
    *_, means, (message,) = drawn_forms.corrected(drawn)
    assert "have no effect" in message
    pores = nh.coefficient(means.function_space.mesh, drawn.A > 0)
    assert abs(stated.total(pores * means * dx)) < 1e-8
    fine, reference = drawn_forms.plain_solve(drawn)
    assert stated.total(fine.image(1.0 * (drawn.A > 0)) * abs(reference) * dx) < 1e-8


def test_a_small_point_load_that_the_forms_lack():
    (_, _, with_forms), (term, *_) = outcomes(10260)
    assert term == "point source" and with_forms.verdict == "warned"
    assert with_forms.worst < 2


def anisotropic(s):
    s.a -= 0.8 * s.k * s.u.dx(1) * s.v.dx(1) * dx
    s.L = s.constant(1.0) * s.v * dx
    s.fix(0.0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("problem", "f"),
    [
        (stated.reaction, 1.0),
        (stated.gravity, 0.0),
        (anisotropic, 1.0),
        (stated.curved_values, 0.0),
    ],
)
def test_f_and_bcs_do_not_switch_the_checks_off(problem, f):
    script, u_h = solved(problem, A, (16, 16))
    with pytest.warns(UserWarning, match="a= and L=") as caught:
        nh.correct(u_h, A, 8, f=f, bcs=script.bcs)
    assert len(caught) == 1 and "transposed" not in str(caught[0].message)


def test_bcs_that_u_h_lacks_are_pointed_out():
    script, u_h = solved(stated.scaled, A, (16, 16))
    script.bcs[0].g.value[...] = np.ptp(u_h.x.array)
    with pytest.warns(UserWarning, match="values of bcs=.*a= and L="):
        nh.correct(u_h, A, 8, bcs=script.bcs)


def test_wells_in_a_u_h_at_rest_need_their_sides():
    u_h = nh.solve_coarse(A, 8, f=0.0, dirichlet={"left": 0.0})
    with pytest.warns(UserWarning, match="does not show through which sides.*bcs="):
        nh.correct(u_h, A, 8, f=0.0, point_sources={(0.6, 0.4): 1.0})


@pytest.mark.parallel
def test_the_rate_across_one_cell_between_two_conditions_under_gravity():
    outcome, label = drawn_forms.outcome(70299)
    assert outcome.verdict == "right" and outcome.misfits["discharge"] < 1e-3, (label, outcome)
