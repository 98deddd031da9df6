"""What needs processes of its own. The tests marked `parallel` run on one rank with the rest."""

import re

import numpy as np
import pytest

from tests.support.launch import ROOT, launch


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_parallel_tests(ranks, tmp_path):
    options = ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    out, _ = launch("-m", "pytest", *options, ranks=ranks, timeout=900)
    assert len(re.findall(r"\d+ passed", out)) == ranks


def test_drawn_problems_on_five_ranks():
    options = ["-q", "-x", "-p", "no:cacheprovider", "tests/fenics/test_ranks.py"]
    out, _ = launch("-m", "pytest", *options, ranks=5, timeout=600)
    assert len(re.findall(r"\d+ passed", out)) == 5


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_is_a_keyboard_interrupt_on_all_ranks(ranks):
    out, _ = launch("tests/scripts/interrupted.py", ranks=ranks)
    assert out.count("interrupted every time") == ranks


def test_ctrl_c_ends_the_command_on_all_ranks(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).choice([1.0, 100], (64, 64, 64)))
    script = """if True:
        import os, signal, sys, threading
        from mpi4py import MPI
        import nhcsr_fenics.core.conductivity
        from nhcsr_fenics.command import main
        if MPI.COMM_WORLD.rank == 0:
            threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        sys.exit(main())
    """
    arguments = "a.npy", "--volume", "--conductivity"
    out, errors = launch("-c", script, *arguments, ranks=2, cwd=tmp_path, status=None)
    assert "interrupted" in errors and "conductivity" not in out


def test_2200_results_can_be_kept():
    out, _ = launch("tests/scripts/many_calls.py", ranks=2, timeout=300)
    assert "kept 2200" in out


@pytest.mark.parametrize(
    "first",
    [
        "torch, mpi4py.MPI, dolfinx.fem.petsc",
        "mpi4py.MPI, dolfinx.fem.petsc, torch",
        "mpi4py.MPI, dolfinx.fem.petsc",
    ],
)
def test_any_order_of_imports(first, tmp_path):
    body = (ROOT / "tests" / "scripts" / "use_everything.py").read_text()
    launch("-c", f"import {first}\n{body}", cwd=tmp_path)
