"""What needs processes of its own. The tests marked `parallel` run on one rank with the rest."""

import re

import pytest
from launch import ROOT, launch


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_parallel_tests(ranks, tmp_path):
    options = ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    out, _ = launch("-m", "pytest", *options, ranks=ranks, timeout=900)
    assert len(re.findall(r"\d+ passed", out)) == ranks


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


def test_without_dolfinx_the_error_says_how_to_get_it():
    # An interpreter that sees no installed package has no DOLFINx.
    _, errors = launch("-S", "-c", "import nhcsr_fenics as nh; nh.correct", status=1)
    assert "conda install" in errors and "[dolfinx]" in errors
