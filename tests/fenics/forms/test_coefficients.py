"""Coefficients that are expressions or tensors, against plain fine solves. A warning fails."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import common, fem
from ufl import dx, grad

import nhcsr_fenics as nh
from tests.support import shapes
from tests.support.media_forms import (
    COEFFICIENTS,
    conducting,
    crystal,
    depth_trend,
    diagonal_of_images,
    exponential,
    flow,
    grains,
    polycrystal,
    radial,
    scripted,
    slanted,
    source,
    tagged_materials,
    written_out,
)
from tests.support.plain import FLOW, distance, random_medium, rock, smooth_field
from tests.support.stated import Script, box, by_cell, discharge, errors, gathered, largest, total

A = random_medium(32)


def compared(coefficient, loads, A=A, cells=(8, 8), alpha=16, size=None, **options):
    script = scripted(coefficient, loads, A, cells, size=size)
    fine = scripted(coefficient, loads, A, tuple(alpha * n for n in cells), size=size)
    u = nh.correct(script.solve(), script.given, alpha, **script.forms, **options)
    return errors(gathered(u), gathered(fine.solve()), A, size)


@pytest.mark.parametrize("loads", [flow, source])
@pytest.mark.parametrize("coefficient", COEFFICIENTS)
def test_each_kind(coefficient, loads):
    assert compared(coefficient, loads)[0] < 0.005


@pytest.mark.parallel
@pytest.mark.parametrize("coefficient", [radial, exponential, tagged_materials, grains])
def test_tol_holds(coefficient):
    assert compared(coefficient, source, alpha=8, tol=1e-6)[1] < 1e-6


def test_a_factor_that_hardly_varies_in_a_pixel_goes_through_the_network():
    def decodings():
        return common.timing("nhcsr: smooth")[0]

    assert compared(exponential, source)[0] < 0.005
    before = decodings()
    assert compared(depth_trend, source, rock(64))[0] < 0.001
    assert decodings() == before + 1


@pytest.mark.parallel
@pytest.mark.parametrize("coefficient", [written_out, slanted, depth_trend, diagonal_of_images])
def test_volumes_with_a_finite_r(coefficient):
    volume = random_medium((4, 6, 6))
    assert compared(coefficient, flow, volume, (3, 3, 2), 4, r=2)[1] < 1e-5


@pytest.mark.parametrize("coefficient", [written_out, slanted, depth_trend])
def test_the_exact_solution_in_a_smooth_volume(coefficient):
    volume = 10 ** smooth_field((8, 8, 8), length=2.0)
    assert compared(coefficient, flow, volume, (4, 4, 4), 6)[0] < 0.005


@pytest.mark.parametrize("aspect", [30, 1000])
def test_long_pixels_with_a_finite_r(aspect):
    assert compared(lambda s: None, flow, rock(16), size=(aspect, 1))[1] < 1e-4


def test_gravity_and_an_old_level_are_exact_under_any_coefficient():
    def at_rest(s):
        K = ufl.exp(s.x[0]) * s.k * s.constant(crystal(0.4, 5))
        s.a = conducting(s, K)
        s.L = ufl.inner(K * ufl.as_vector([0.5, -2]), grad(s.v)) * dx
        s.fix(lambda x, y: 0.5 * x - 2 * y, "top")

    script = scripted(at_rest, lambda s: None, A, (8, 8))
    u = nh.correct(script.solve(), A, 4, r=math.inf, **script.forms)
    y, x = np.meshgrid(*[np.linspace(0, 1, 33)] * 2, indexing="ij")
    np.testing.assert_allclose(gathered(u), 0.5 * x - 2 * y, atol=1e-7)
    assert largest(nh.flux(u).x.array) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("r", [None, math.inf])
@pytest.mark.parametrize("coefficient", [radial, written_out, grains])
def test_fluxes(coefficient, r):
    medium = 5 ** smooth_field(16)
    script, fine = (scripted(coefficient, flow, medium, (n, n)) for n in (4, 96))
    reference = fine.solve()
    rate = total(ufl.action(ufl.action(fine.a, reference), reference))
    u = nh.correct(script.solve(), script.given, 24, r=r, **script.forms)
    q = nh.flux(u, conservative=True)
    assert discharge(q, "right") == pytest.approx(rate, rel=0.01)
    assert total(nh.flux(u)[0] * dx) == pytest.approx(rate, rel=0.01)
    assert largest(by_cell(ufl.div(q), q.function_space.mesh)) < 1e-9 * rate


def test_a_tensor_image_with_no_forms():
    tensors = polycrystal(32, 12)
    fine = scripted(lambda s: None, flow, A, (128, 128))
    k = nh.coefficient(fine.mesh, tensors)
    fine.a = conducting(fine, k)
    reference = fine.solve()
    u_h = nh.solve_coarse(tensors, 8, f=0.0, dirichlet=FLOW)
    u = nh.correct(u_h, tensors, 16)
    assert distance(gathered(u), gathered(reference)) < 1e-5
    expected = fem.Function(fem.functionspace(fine.mesh, ("DG", 0, (2,))))
    points = expected.function_space.element.interpolation_points
    expected.interpolate(fem.Expression(-k * grad(reference), points))
    for q in (nh.flux(u), nh.flux(u, tensors), nh.flux(reference, tensors)):
        assert distance(gathered(q), gathered(expected)) < 1e-4


def test_a_tensor_image_in_replace_and_a_coefficient_need_no_A():
    tensors = polycrystal(32, 20)
    script = scripted(grains, flow, A, (8, 8))
    (k,) = script.a.coefficients()
    expected = gathered(nh.correct(script.solve(), tensors, 8, **script.forms))
    forms = script.forms | {"replace": {k: tensors}}
    assert distance(gathered(nh.correct(script.solve(), None, 8, **forms)), expected) < 1e-9
    script.a = conducting(script, nh.coefficient(script.mesh, tensors))
    assert distance(gathered(nh.correct(script.solve(), None, 8, **script.forms)), expected) < 1e-5


def test_a_jump_within_pixels_is_resolved_for_the_exact_solution():
    def layered(s):
        s.a = conducting(s, s.k * ufl.conditional(s.x[0] < 0.3, 0.1, 1), dx(degree=8))

    script = scripted(layered, flow, np.ones((4, 4)), (4, 4))
    u = nh.correct(script.solve(), script.given, 4, r=math.inf, **script.forms)
    assert total(nh.flux(u)[0] * dx) == pytest.approx(1 / 3.7, rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("stated", [True, False])
def test_a_corrector_takes_new_media(stated):
    script = scripted(lambda s: None, source, A, (8, 8))
    forms = script.forms if stated else {}
    with nh.Corrector(script.V, A, 8, **forms) as corrector:
        for medium in (rock(32), rock(32), A, rock(32, 1)):
            script.k.x.array[:] = script.image(medium).x.array
            script.replace.clear()
            u_h = script.solve()
            u = corrector(u_h, A=None if medium is A else medium)
            assert distance(gathered(u), gathered(nh.correct(u_h, medium, 8, **forms))) < 1e-5
        with pytest.raises(ValueError, match=r"shape \(32, 32\)"):
            corrector(u_h, A=rock(16))


@pytest.mark.parallel
@pytest.mark.parametrize("drift", [0, 1])
def test_a_call_without_u_h_takes_a_new_medium_though_the_form_keeps_the_old_one(drift):
    def problem(medium):
        script = scripted(lambda s: None, source, medium, (8, 8))
        script.k.x.array[:] *= 3
        if drift:
            script.a += script.u.dx(0) * script.v * dx
        return script

    script = problem(A)
    with nh.Corrector(script.V, A, 4, **script.forms) as corrector:
        corrector(script.solve())
        for medium in (2 * A, 1e3 * rock(32)):
            fresh = problem(medium)
            expected = nh.correct(fresh.solve(), medium, 4, tol=1e-6, **fresh.forms)
            u = corrector(None, A=medium, tol=1e-6)
            assert distance(gathered(u), gathered(expected)) < 1e-5


@pytest.mark.parametrize("is_passed", [True, False])
@pytest.mark.parametrize("as_given", [np.asarray, nh.Scan])
@pytest.mark.parametrize("shape", [(4, 4), (4, 4, 4)])
def test_an_image_that_is_changed_in_place_is_a_new_medium(shape, as_given, is_passed):
    image = random_medium(shape)
    original = image.copy()
    u_h = nh.solve_coarse(image, 4)
    first, given = (original, as_given(image)) if is_passed else (as_given(image), None)
    with nh.Corrector(u_h.function_space, first, 1, r=1) as corrector:
        corrector(u_h, 1.0, A=given)
        for image[:2] in (7, 3, original[:2]):
            u_h = nh.solve_coarse(image, 4)
            assert distance(gathered(corrector(u_h, 1.0, A=given)), gathered(u_h)) < 1e-5


def test_a_corrector_follows_constants_in_the_coefficient():
    script = scripted(depth_trend, source, rock(64), (8, 8))
    (rate,) = (each for each in script.a.constants() if each.value == 3)
    with nh.Corrector(script.V, script.A, 16, **script.forms) as corrector:
        for rate.value in (3.0, 1.0, 1.0, 9.0):
            u_h = script.solve()
            fresh = nh.correct(u_h, script.A, 16, **script.forms)
            assert distance(gathered(corrector(u_h)), gathered(fresh)) < 1e-5


UNFIT = {
    r"negative at x = \(0\.\d+, 0\.9": lambda s: s.k * (0.9 - s.x[1]),
    r"not finite at x = \(0\.\d+, 0\.9": lambda s: s.k * (1 + ufl.sqrt(0.9 - s.x[1])),
    "not symmetric at x": lambda s: s.k * s.constant([[1, 0.2], [0, 1]]),
    "negative along a direction at x": lambda s: ufl.as_matrix([[s.k, 2], [2, s.k]]),
}


@pytest.mark.parallel
@pytest.mark.parametrize("words", UNFIT)
def test_a_coefficient_that_is_unfit_is_refused_with_its_place(words):
    script = scripted(lambda s: None, source, A, (8, 8))
    u_h = script.solve()
    with pytest.raises(ValueError, match=words):
        nh.correct(u_h, A, 4, **script.forms | {"a": conducting(script, UNFIT[words](script))})


@pytest.mark.parametrize(
    ("entry", "words"), [(5.0, "not symmetric"), (np.nan, "finite"), (-9.0, "not symmetric")]
)
def test_a_tensor_image_that_is_unfit(entry, words):
    tensors = polycrystal(8, 3)
    tensors[2, 5, 0, 1] = entry
    with pytest.raises(ValueError, match=rf"{words}.*\[2, 5|\[2, 5.*{words}"):
        nh.effective_conductivity(tensors)


def test_what_stands_for_A_must_be_clear():
    script = Script(A, box((8, 8)))
    other = script.image(rock(32))
    script.a = conducting(script, script.k * other)
    source(script)
    u_h = script.solve()
    for image, replace, words in (
        (A, {}, "give its image in replace="),
        (A, {other: rock(32), script.k: 2 * A}, "pass None for A"),
        (polycrystal(32, 3), {other: rock(32)}, "holds tensors"),
    ):
        with pytest.raises(ValueError, match=words):
            nh.correct(u_h, image, 4, **script.forms | {"replace": replace})
    with pytest.raises(TypeError, match="None only with the forms"):
        nh.correct(u_h, None, 4)


def test_components_in_the_wrong_order_are_refused():
    script = scripted(grains, flow, A, (8, 8))
    with pytest.raises(ValueError, match="stands for A"):
        nh.correct(script.solve(), script.given[..., ::-1, ::-1], 4, **script.forms)


@pytest.mark.parallel
def test_a_function_that_changes_without_its_image_is_warned_of():
    domain = box((4, 4))
    image = np.log(random_medium(8))
    m = fem.Function(fem.functionspace(domain, ("DG", 0)))
    problem = shapes.Problem(domain, ufl.exp(m))
    shapes.across(problem)
    problem.replace[m] = image
    with nh.Corrector(problem.V, None, 2, **problem.forms) as corrector:
        corrector(problem.solve())
        m.x.array[:] = 1
        with pytest.warns(UserWarning, match="but its image in replace= has not"):
            corrector(problem.solve())
        corrector(problem.solve(), replace={m: image + 1})
