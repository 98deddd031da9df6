"""Corrections on threads, under signals, and among DOLFINx's timings."""

import math
import signal
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.common import timing
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.linalg import petsc
from nhcsr_fenics.runtime import progress
from nhcsr_fenics.runtime.timers import StageTimer
from tests.support.plain import FLOW, distance, random_medium, rock

NOISE = np.random.default_rng(0).normal(size=(60, 48, 52))
PORES = ndimage.gaussian_filter(NOISE, 2, mode="wrap") > 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("A", "options"),
    [
        (rock(160), {}),
        (random_medium(128), {"tol": 1e-6}),
        (np.where(rock(300) > 1, 1e7, 1.0), {}),
        (rock(300), {"r": math.inf}),
        (PORES, {}),
    ],
    ids=["rock", "tol", "contrast", "exact", "pores"],
)
def test_a_field_and_its_fluxes_are_the_same_on_three_threads(monkeypatch, A, options):
    def derived(threads):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        u_h = nh.solve_coarse(A, [n // 4 for n in A.shape[::-1]], f=0.0, dirichlet=FLOW)
        u = nh.correct(u_h, A, 8 if A.ndim == 2 else 4, f=0.0, **options)
        fields = u, nh.flux(u), nh.cell_means(u)
        return [np.concatenate(MPI.COMM_WORLD.allgather(field.x.array)) for field in fields]

    for one, more in zip(derived("1"), derived("3"), strict=True):
        assert distance(more, one) < 1e-4


@pytest.mark.parametrize("options", [{}, {"ksp_max_it": 99}], ids=["our CG", "PETSc's"])
def test_a_signal_handlers_exit_leaves_a_solve_as_itself(monkeypatch, options):
    A = random_medium(32)
    u_h = nh.solve_coarse(A, 8)
    corrector = nh.Corrector(u_h.function_space, A, 16)
    expected = corrector(u_h, tol=1e-8).x.array.copy()
    steps = []

    def signal_in_the_third_step(stages):
        steps.extend([None] * (progress.activities[-1].name == "refine"))
        if len(steps) == 3:
            signal.raise_signal(signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
    try:
        with monkeypatch.context() as patch, petsc.defaults("nhcsr_fine_", options):
            patch.setattr(StageTimer, "tick", signal_in_the_third_step)
            with pytest.raises(SystemExit):
                corrector(u_h, tol=1e-8)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(steps) == 3
    np.testing.assert_array_equal(corrector(u_h, tol=1e-8).x.array, expected)


def test_dolfinx_lists_the_stages_of_a_correction():
    A = random_medium(32)
    u_h = nh.solve_coarse(A, 8)
    nh.correct(u_h, A, 8)
    before, _ = timing("nhcsr: solve")
    nh.correct(u_h, A, 8)
    assert timing("nhcsr: solve")[0] == before + 1
