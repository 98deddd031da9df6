"""A `Corrector` keeps its set-up only while that is right, and frees it when asked."""

import numpy as np
import pytest
import ufl
from dolfinx import common

import nhcsr_fenics as nh
from tests.support.plain import distance, rock
from tests.support.stated import Script, box, gathered

pytestmark = pytest.mark.parallel

A = rock(16)
STRIPES = np.tile([0, 2048.0], (32, 16))


def reacting(measure=ufl.dx):
    script = Script(A, box((4, 4)))
    c = script.image(STRIPES)
    script.a += c * script.u * script.v * measure
    script.L = script.constant(1.0) * script.v * ufl.dx
    script.fix(0.0, "left")
    return script, c, script.solve()


@pytest.mark.parametrize("measure", [ufl.dx, ufl.ds])
@pytest.mark.parametrize(("alpha", "r"), [(4, None), (8, None), (8, np.inf)])
def test_data_that_change_only_within_a_pixel_are_followed(measure, alpha, r):
    script, c, u_h = reacting(measure)
    options = script.forms | {"r": r}
    found = []
    with nh.Corrector(script.V, A, alpha, **options) as corrector:
        for image in (STRIPES, STRIPES[:, ::-1], STRIPES):
            fresh = nh.correct(u_h, A, alpha, tol=1e-7, **options | {"replace": {c: image}})
            found.append(gathered(corrector(u_h, tol=1e-7, replace={c: image})))
            assert distance(found[-1], gathered(fresh)) < 1e-6
    assert distance(found[1], found[0]) > 1e-3


def test_a_change_on_one_rank_alone_reaches_all():
    script, c, u_h = reacting()
    corner = STRIPES.copy()
    corner[-2:] = corner[-2:, ::-1]
    with nh.Corrector(script.V, A, 8, **script.forms) as corrector:
        corrector(u_h)
        kept = corrector(u_h, tol=1e-7, replace={c: corner})
    fresh = nh.correct(u_h, A, 8, tol=1e-7, **script.forms | {"replace": {c: corner}})
    assert distance(gathered(kept), gathered(fresh)) < 1e-6


def test_the_set_up_is_kept_until_it_is_closed():
    def encodings():
        return common.timing("nhcsr: encode")[0]

    script, _, u_h = reacting()
    with nh.Corrector(script.V, A, 8, r=np.inf, **script.forms) as corrector:
        first = gathered(corrector(u_h))
        count = encodings()
        corrector(u_h)
        assert encodings() == count
    np.testing.assert_array_equal(gathered(corrector(u_h)), first)
    assert encodings() == count + 1
    corrector.close()
    corrector.close()
