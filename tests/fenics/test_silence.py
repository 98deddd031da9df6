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


@pytest.mark.parametrize("seed", range(24))
def test_drawn_problems(seed):
    found, (term, source, sides) = outcomes(seed)
    assert "silently wrong" not in found
    assert found[2] == "right" or (term in UNSUPPORTED and found[2] in ("warned", "refused"))
    if term == "none" and source in ("zero", "constant") and sides in ("all", "flow", "one"):
        assert found == ["right"] * 3


@pytest.mark.parametrize("seed", range(24))
def test_drawn_forms_and_what_is_derived_from_their_results(seed):
    verdict, what = drawn_forms.outcome(seed)
    assert verdict == "right" or (verdict == "warned" and ", point," in what), what


@pytest.mark.parametrize(
    ("seed", "expected"),
    [(20096, "right"), (20178, "warned"), (20369, "warned"), (40192, "warned"), (50036, "warned")],
)
def test_electrodes_one_cell_apart_or_touching_the_pores_in_a_point(seed, expected):
    assert drawn_forms.outcome(seed)[0] == expected


def test_a_small_point_load_that_the_forms_lack():
    found, (term, *_) = outcomes(10260)
    assert term == "point source" and found[2] == "warned"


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
    with pytest.warns(UserWarning, match="does not show on which sides.*bcs="):
        nh.correct(u_h, A, 8, f=0.0, point_sources={(0.6, 0.4): 1.0})
