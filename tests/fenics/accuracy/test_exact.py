"""r = math.inf in 2D and 3D, against closed forms and corrected finite volumes."""

import math
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from scipy import ndimage

import nhcsr_fenics as nh
from tests.support import stated
from tests.support.plain import FLOW, random_medium, rock
from tests.support.stated import Script, box, errors, gathered, solved
from training import finite_volumes as volumes
from training.gated import evaluate

SQUARE = np.pad(np.ones((8, 8)), 4)


def board(pixels, block):
    return np.add(*np.indices((pixels, pixels)) // block) % 2


def pores(shape, seed=0):
    """A conducting cluster that spans, with sealed ones around it."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return field > np.quantile(field, 0.33 if len(shape) == 2 else 0.7)


def test_the_reference_meets_closed_forms():
    rough = random_medium(24)
    found = [volumes.conductivity(A) for A in (1e6 ** board(8, 2), 1 + 99 * SQUARE, 1 - SQUARE)]
    found.append(volumes.conductivity(rough) * volumes.conductivity(1 / rough.T))
    np.testing.assert_allclose(found, [1e3, math.sqrt(301 / 103), 3**-0.5, 1], rtol=7e-4)


@pytest.mark.parametrize(("pixels", "block"), [(64, 1), (128, 2), (64, 4), (2, 1)])
def test_checkerboards(pixels, block):
    for contrast in (3.0, 30.0, 1e3, 1e6):
        K = nh.effective_conductivity(contrast ** board(pixels, block))
        np.testing.assert_allclose(np.diag(K), math.sqrt(contrast), rtol=3e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("contrast", [0, 0.01, 100])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_square_inclusion(contrast, periodic):
    A = np.roll(np.where(SQUARE, contrast, 1), (7 * periodic, 9 * periodic), (0, 1))
    exact = math.sqrt((1 + 3 * contrast) / (3 + contrast))
    np.testing.assert_allclose(
        nh.effective_conductivity(A, periodic=periodic) / exact, np.eye(2), atol=1e-3
    )


@pytest.mark.parametrize(
    "name", ["random, 100", "random, with holes", "thin features, 100", "Berea", "SPE10"]
)
def test_fields_and_fluxes(name, request):
    scan = name in ("Berea", "SPE10")
    folder = request.getfixturevalue("media") if scan else None
    _, A, cells = next(case for case in evaluate.cases(2, folder) if case[0] == name)
    A = A[:64, :64]
    found = evaluate.measure(A, cells, evaluate.reference(A, cells))
    bars = [0.001, 0.002, 0.003, 0.02] if name == "Berea" else [0.005, 0.015, 0.015, 0.05]
    np.testing.assert_array_less(np.abs(list(found.values())[:4]), bars)
    assert 0.4 < found["estimate of flow"] / found["flow"] < 2.5


@pytest.mark.parametrize(
    ("A", "cells"), [(pores((28,) * 3), (2, 2, 2)), (1 + 99 * pores((16, 28, 28)), (3, 2, 2))]
)
def test_volumes(A, cells):
    found = evaluate.measure(1.0 * A, cells, evaluate.reference(1.0 * A, cells))
    np.testing.assert_array_less(np.abs([found["conductivity"], found["flow"]]), [0.01, 0.015])


@pytest.mark.parametrize("contrast", [100, 1e4])
def test_an_extruded_checkerboard(contrast):
    K = nh.effective_conductivity(np.array([contrast ** board(32, 4)] * 16).swapaxes(0, 1))
    np.testing.assert_allclose(
        np.diag(K), [contrast**0.5, (1 + contrast) / 2, contrast**0.5], rtol=0.02
    )


@pytest.mark.parametrize("aspect", [1.25, 1.5, 2, 3])
def test_long_pixels(aspect):
    A, (width, height) = rock(40), (4 * aspect, 4)
    found = np.diag(nh.effective_conductivity(A, pixel_size=(aspect, 1)))
    exact = (
        volumes.conductivity(A, (height, int(width))),
        volumes.conductivity(A.T, (int(width), height)),
    )
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("r", [math.inf, 4])
@pytest.mark.parametrize("periodic", [False, True])
def test_layers_have_no_flux_across(r, periodic):
    layers = np.where(np.random.default_rng(0).random(40) < 0.5, 1, 1e6)
    K = nh.effective_conductivity(np.tile(layers, (30, 1)), r=r, periodic=periodic)
    np.testing.assert_allclose(np.diag(K), [1 / np.mean(1 / layers), layers.mean()], rtol=1e-4)
    assert max(abs(K[1, 0]), abs(K[0, 1])) < 1e-4 * K[0, 0]


@pytest.mark.parallel
def test_the_periodic_tensor_of_slanted_layers():
    A = np.where(np.add(*np.indices((96, 96))) % 96 < 48, 10.0, 1.0)
    K = nh.effective_conductivity(A, periodic=True)
    assert K[0, 1] == K[1, 0]
    np.testing.assert_allclose(np.linalg.eigvalsh(K), [20 / 11, 5.5], rtol=0.02)
    assert np.linalg.det(K) == pytest.approx(10, rel=1e-3)  # Keller's theorem.


@pytest.mark.parallel
@pytest.mark.parametrize("periodic", [False, True])
def test_pixels_that_only_touch_carry_nothing(periodic):
    A = np.eye(12)
    assert (
        not nh.effective_conductivity(A, periodic=periodic).any() and nh.tortuosity(A) == math.inf
    )
    A = np.zeros((9, 12, 12), bool)
    A[:, 3, 3:6] = A[2, 8, 1:] = True
    np.testing.assert_allclose(
        nh.effective_conductivity(A, periodic=periodic), np.diag([0, 0, 3 / 144]), atol=4e-5
    )
    assert (
        nh.tortuosity(A, "z") == pytest.approx(38 / 27, rel=2e-3)
        and nh.tortuosity(A, "x") == math.inf
    )
    with pytest.raises(ValueError, match="axis"):
        nh.tortuosity(A[0], "z")


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(72, 64), (30, 24, 24)])
def test_ranks_agree_also_where_one_holds_only_solid(shape):
    A, found = pores(shape, 1), []
    A[len(A) // 2 - 1 :] = False
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        u_h = nh.solve_coarse(A, 6, f=0.0, dirichlet=FLOW, size=shape[::-1], comm=comm)
        u = nh.correct(u_h, A, 8)
        found.append(
            [
                gathered(u),
                gathered(nh.flux(u, A)) * shape[-1],
                nh.effective_conductivity(A, comm=comm),
            ]
        )
    for ours, alone in zip(*found, strict=True):
        np.testing.assert_allclose(ours, alone, atol=1e-4 * np.abs(alone).max())
    assert found[0][2][0, 0] > 0 and (found[0][0][-3, ..., 1:-1] == 0.5).all()


@pytest.mark.parallel
def test_a_source_in_a_sealed_cluster_is_refused():
    A = 1.0 * pores((48, 48))
    A[20:27, 20:27] = np.pad(np.ones((5, 5)), 1)
    with pytest.raises(ValueError, match="sealed cluster has no steady state"):
        nh.solve_coarse(A, 12)
    script, u_h = solved(stated.scaled, A + 1e-9, (12, 12))
    with pytest.raises(ValueError, match="sealed cluster has no steady state"):
        nh.correct(u_h, A, 4, **script.forms)


GENTLE = rock(32, contrast=3.0)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(p, marks=[pytest.mark.parallel] * (k % 3 == 2))
        for k, p in enumerate(stated.SUPPORTED)
    ]
    + [stated.heat_step, partial(stated.heat_step, dt=1e-5, theta=0.5)],
)
def test_stated_problems_where_the_fine_solve_is_nearly_exact(problem):
    script, u_h = solved(problem, GENTLE, (8, 8))
    u = nh.correct(u_h, GENTLE, 16, r=math.inf, **script.forms)
    assert (
        errors(gathered(u), gathered(solved(problem, GENTLE, (256, 256))[1])[::2, ::2], GENTLE)[0]
        < 0.01
    )


@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_heat_steps_end_in_the_steady_flow(theta):
    A = 100.0 ** board(64, 4)
    script = Script(A, box((16, 16)))
    stated.heat_step(script, 2e-3, theta)
    script.fix(0.0, "right")
    script.L -= script.dt * script.v * stated.dx
    script.old.interpolate(lambda x: 1 - x[0])
    corrector = nh.Corrector(script.V, A, 16, a=script.a, bcs=script.bcs, r=math.inf)
    u = steady = nh.correct(nh.solve_coarse(A, 16, f=0.0, dirichlet=FLOW), A, 16, r=math.inf)
    for _ in range(6):
        u = corrector(script.solve(), L=script.L, replace={script.old: u})
    assert errors(gathered(u), gathered(steady), A)[0] < 2e-3
    assert gathered(nh.flux(u, A))[..., 0].mean() == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("poor", [0.0, 1e-4])
def test_strands_that_touch_along_their_edges(poor):
    A = np.array([np.where(board(24, 1), 1.0, poor)] * 24)
    assert nh.tortuosity(A, "z") == pytest.approx(1, rel=5e-3)
    assert A.mean() / nh.tortuosity(A, "x") == pytest.approx(math.sqrt(poor), rel=0.02)


def test_a_source_in_ragged_pores_has_an_outlet():
    A, cells = 1.0 * (np.random.default_rng(7).random((24, 24, 24)) < 0.45), (2, 2, 2)
    assert evaluate.measure(A, cells, evaluate.reference(A, cells))["source"] < 0.06


def test_a_single_pore_spans_nothing():
    A = np.zeros((40, 40, 40), bool)
    A[0, 0, 0] = True
    assert nh.tortuosity(A) == math.inf
