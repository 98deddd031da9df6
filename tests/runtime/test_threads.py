"""Threads: any number gives what one does, and a user's own threads and forks are safe."""

import math
import os
import threading

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.runtime import threads
from nhcsr_fenics.runtime.cores import wanted_threads
from tests.support.launch import launch
from tests.support.plain import FLOW, distance, random_medium, rock


def blobs(shape, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2, mode="wrap")


PORES = blobs((60, 48, 52)) > 0
PHASES = np.select([PORES, blobs(PORES.shape, 1) > 0], [100.0, 10.0], 1.0)


@pytest.fixture
def on_threads(monkeypatch):
    def run(function, counts=(1, 3)):
        found = []
        for count in counts:
            monkeypatch.setenv("OMP_NUM_THREADS", str(count))
            found.append(function())
        return found

    return run


def test_the_count_obeys_omp_num_threads_and_the_ranks(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert wanted_threads(1) == 5
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    assert 1 <= wanted_threads(1) <= len(os.sched_getaffinity(0))
    assert wanted_threads(os.cpu_count()) == 1


def test_tasks_run_at_once_and_keep_their_order():
    barrier = threading.Barrier(2, timeout=60)

    def meet(k):
        barrier.wait()
        return k, threads.count()

    with threads.using(2):
        assert threads.map_tasks(meet, range(4)) == [(k, 1) for k in range(4)]


def test_a_tasks_error_reaches_the_caller():
    with threads.using(2), pytest.raises(ZeroDivisionError):
        threads.map_tasks(lambda k: 1 / k, [3, 0, 2, 1])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("A", "options"),
    [
        (PORES, {}),
        (PHASES, {"periodic": True}),
        (nh.Scan(PORES, pixels="samples"), {"periodic": True}),
        (random_medium((44, 44, 44)), {}),
        (PHASES[:30, :24, :24], {"pixel_size": (40, 40, 1)}),
    ],
    ids=["pores", "periodic", "samples", "ragged", "flat"],
)
def test_a_tortuosity(on_threads, A, options):
    one, more = on_threads(lambda: nh.tortuosity(A, "z", tol=1e-4, **options))
    assert more == pytest.approx(one, rel=1e-6)


def test_thinned_links_give_what_the_whole_matrix_does(on_threads):

    found = on_threads(lambda: nh.tortuosity(PORES), [1, 2, 2])
    assert found[1] == found[2]
    options = PETSc.Options("nhcsr_")
    options["ksp_rtol"] = 1e-5
    try:
        exact = nh.tortuosity(PORES)
    finally:
        del options["ksp_rtol"]
    assert found == pytest.approx([exact] * 3, rel=3e-4)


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
def test_a_field_and_its_fluxes(on_threads, A, options):
    def derived():
        u_h = nh.solve_coarse(A, [n // 4 for n in A.shape[::-1]], f=0.0, dirichlet=FLOW)
        u = nh.correct(u_h, A, 8 if A.ndim == 2 else 4, f=0.0, **options)
        fields = u, nh.flux(u), nh.cell_means(u)
        return [np.concatenate(MPI.COMM_WORLD.allgather(each.x.array)) for each in fields]

    for one, more in zip(*on_threads(derived), strict=True):
        assert distance(more, one) < 1e-4


def test_a_users_threads_and_forks(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    out, _ = launch("tests/scripts/threads_and_forks.py")
    assert "all agree" in out
