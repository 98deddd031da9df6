"""`tol=`, the error estimate, and invariants."""

import io
import sys

import numpy as np
import pytest
import torch
from petsc4py import PETSc

import nhcsr_fenics as nh
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.runtime import progress
from tests.support.plain import FLOW, Case, distance, nodal, random_medium, rock, smooth_field
from training.networks import LiftedNetwork


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("case", "r"),
    [
        (Case(random_medium(32)), 4),
        (Case(random_medium(32, contrast=1e6)), 4),
        (Case(rock(32, contrast=1e6), f=0.0, dirichlet=FLOW, high=(2, 1)), 5),
        (Case(1e4 ** smooth_field(16), dirichlet={"top": 0.0}, inflow={"left": 1.0}), 7),
    ],
)
def test_tol_holds_against_a_direct_solve(case, r):
    u_h, reference = case.solve(len(case.A) // 4, "exact"), nodal(case.solve(r * len(case.A)))
    corrector = nh.Corrector(u_h.function_space, case.A, 4 * r)
    for tol in (1e-2, 1e-5, 1e-8):
        assert case.errors(corrector(u_h, tol=tol), reference)[1] <= tol
    assert case.errors(nh.correct(u_h, case.A, 4 * r, tol=1e-7), reference)[1] <= 1e-7


@pytest.mark.parallel
def test_a_tol_below_rounding_raises():
    A = random_medium(16)
    with pytest.raises(RuntimeError, match="tol=1e-17"):
        nh.correct(nh.solve_coarse(A, 4), A, 8, tol=1e-17)


def test_tol_and_the_estimate_do_not_lean_on_the_network(tmp_path):
    torch.manual_seed(0)
    network = LiftedNetwork()
    with torch.no_grad():
        network.layers[-1].weight *= 100
    checkpoint.save(tmp_path / "bad.safetensors", network)
    case = Case(random_medium(32))
    u_h = nh.solve_coarse(case.A, 8)
    corrector = nh.Corrector(u_h.function_space, case.A, 16, model=tmp_path / "bad.safetensors")
    error = case.errors(corrector(u_h))[1]
    assert error > 0.1
    assert corrector.estimate_error(u_h) == pytest.approx(error, rel=0.1)
    assert case.errors(corrector(u_h, tol=1e-6))[1] <= 1e-6


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), *range(1, 12)])
def test_the_estimate_is_near_the_true_error(seed):
    rng = np.random.default_rng(seed)
    shape, contrast, r = 4 * rng.integers(4, 10, 2), 10 ** rng.uniform(1, 7), rng.integers(2, 7)
    A = [
        random_medium(shape, seed, contrast),
        rock(shape, seed, contrast),
        contrast ** smooth_field(shape, seed),
    ][seed % 3]
    case = Case(
        A,
        high=(shape[1] * rng.uniform(0.5, 2), shape[0]),
        **[{}, {"f": 0.0, "dirichlet": FLOW}][seed % 2],
    )
    u_h = case.solve(shape[::-1] // 4, "exact")
    corrector = nh.Corrector(u_h.function_space, A, 4 * r)
    assert corrector.estimate_error(u_h) == pytest.approx(case.errors(corrector(u_h))[1], rel=0.1)


@pytest.mark.parallel
def test_units_change_only_the_scale():
    A = random_medium(64)
    u_h = nh.solve_coarse(A, 16)
    u = nodal(nh.correct(u_h, A, 16))
    assert (
        distance(nodal(nh.correct(nh.solve_coarse(1e-15 * A, 16), 1e-15 * A, 16)), 1e15 * u) < 1e-6
    )
    for factor in (1e9, -1e-60):
        u_h.x.array[:] *= factor
        u = factor * u
        assert distance(nodal(nh.correct(u_h, A, 16)), u) < 1e-6


def test_one_corrector_is_linear_and_follows_changing_conditions():
    A = rock(64)
    first, second = (
        nh.solve_coarse(A, 16),
        nh.solve_coarse(A, 16, f=0.0, dirichlet=lambda x: x[0] / 50),
    )
    corrector = nh.Corrector(first.function_space, A, 16)
    parts = [nodal(corrector(u_h)) for u_h in (first, second)]
    flow = nh.solve_coarse(A, 16, f=0.0, dirichlet=FLOW)
    assert distance(nodal(corrector(flow)), nodal(nh.correct(flow, A, 16))) < 1e-5
    first.x.array[:] += 2 * second.x.array
    assert distance(nodal(corrector(first)), parts[0] + 2 * parts[1]) < 1e-6


def test_a_uniform_medium_keeps_a_linear_field():
    A = np.full((32, 48), 3.0)
    u = nh.correct(nh.solve_coarse(A, (12, 8), f=0.0, dirichlet=lambda x: x[0] - 2 * x[1]), A, 16)
    x = u.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(u.x.array, x[:, 0] - 2 * x[:, 1], atol=1e-7)


@pytest.mark.parallel
def test_petsc_options_reach_the_pixel_solve():
    A, options = random_medium(32), PETSc.Options("nhcsr_")
    u_h = nh.solve_coarse(A, 8)
    default = nodal(nh.correct(u_h, A, 8))
    try:
        options["pc_type"] = "gamg"
        assert distance(nodal(nh.correct(u_h, A, 8)), default) < 1e-5
        options["ksp_max_it"] = 1
        with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT"):
            nh.correct(u_h, A, 8)
    finally:
        del options["pc_type"], options["ksp_max_it"]


def test_multigrid_and_tiles_on_a_large_image():
    A = rock((330, 131))
    case = Case(A, high=(131, 330))
    u_h = nh.solve_coarse(A, (131, 330), size=(131, 330))
    np.testing.assert_array_less(case.errors(nh.correct(u_h, A, 2)), [0.001, 0.01])


def test_only_long_runs_show_progress_and_only_on_a_terminal(monkeypatch):
    A = np.ones((720, 720))
    u_h = nh.solve_coarse(A, 4)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.001)
    for is_terminal, quiet_seconds, shown in (
        (False, 0, False),
        (True, 600, False),
        (True, 0, True),
    ):
        stream = io.StringIO()
        stream.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet_seconds)
        nh.correct(u_h, A, 1)
        assert ("nhcsr: set up" in stream.getvalue()) == shown
        assert bool(stream.getvalue()) == shown
