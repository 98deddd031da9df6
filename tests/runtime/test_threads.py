"""Threads: any number gives what one does, and a user's own threads and forks are safe."""

import multiprocessing
import threading

import numpy as np
import pytest
import threadpoolctl
from scipy import ndimage

import nhcsr_fenics as nh
from nhcsr_fenics.runtime import threads
from tests.support.launch import launch


def blobs(shape, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2, mode="wrap")


PORES = blobs((60, 48, 52)) > 0
PHASES = np.select([PORES, blobs(PORES.shape, 1) > 0], [100.0, 10.0], 1.0)


@pytest.fixture
def on_threads(monkeypatch):
    def run(function, counts=(1, 3)):
        results = []
        for count in counts:
            monkeypatch.setenv("OMP_NUM_THREADS", str(count))
            results.append(function())
        return results

    return run


def test_tasks_run_at_once_and_keep_their_order():
    barrier = threading.Barrier(2, timeout=60)

    def meet(k):
        barrier.wait()
        return k, threads.count()

    with threads.using(2):
        assert threads.map_tasks(meet, range(4)) == [(k, 1) for k in range(4)]


def test_blas_is_limited_in_every_thread_that_takes_a_task(monkeypatch):
    """The limit of MKL holds only in the thread that sets it. A mock of such a library shows it."""
    local, barrier = threading.local(), threading.Barrier(2, timeout=60)

    class PerThread(threadpoolctl.ThreadpoolController):
        def limit(self, limits):
            local.limit = limits
            return super().limit(limits=limits)

    def task(_):
        barrier.wait()
        return getattr(local, "limit", 64)

    monkeypatch.setattr(threads, "_blas", PerThread)
    monkeypatch.setattr(threads, "_this_thread", threading.local())
    with threads.using(2):
        assert threads.map_tasks(task, range(2)) == [1, 1]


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
        (1.0 + 99 * np.random.default_rng(0).integers(2, size=(44, 44, 44)), {}),
        (PHASES[:30, :24, :24], {"pixel_size": (40, 40, 1)}),
    ],
    ids=["pores", "periodic", "samples", "ragged", "flat"],
)
def test_a_tortuosity(on_threads, A, options):
    one, more = on_threads(lambda: nh.tortuosity(A, "z", tol=1e-4, **options))
    assert more == pytest.approx(one, rel=1e-6)


def test_thinned_links_give_what_the_whole_matrix_does(on_threads):
    petsc = pytest.importorskip("nhcsr_fenics.linalg.petsc")
    results = on_threads(lambda: nh.tortuosity(PORES), [1, 2, 2])
    assert results[1] == results[2]
    with petsc.defaults("nhcsr_", {"ksp_rtol": 1e-5}):
        exact = nh.tortuosity(PORES)
    assert results == pytest.approx([exact] * 3, rel=3e-4)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_users_threads_and_forks(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    out, _ = launch("tests/scripts/threads_and_forks.py")
    assert "all agree" in out
