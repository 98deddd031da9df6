"""What the package needs of its surroundings, and what it survives in them."""

import configparser
import re

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nhcsr_fenics as nh
from nhcsr_fenics.runtime import installation
from nhcsr_fenics.runtime.parallel import on_own_cores
from tests.support.launch import ROOT, launch


@pytest.mark.parametrize(
    ("version", "scalar", "words"),
    [
        ("0.9.0", np.float64, "0.11.*0.9.0"),
        ("0.10.0.post2", np.float64, "0.11"),
        ("0.12.0.dev0", np.float64, "0.11.*0.12"),
        ("0.11.0", np.complex128, "real PETSc"),
    ],
)
def test_an_unfit_installation_is_named(version, scalar, words):
    with pytest.raises(ImportError, match=words):
        installation.check_installation(version, scalar)


def test_conda_gets_the_same_bounds():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    conda = (ROOT / "environment.yml").read_text().replace("pytorch", "torch").replace("-base", "")
    assert set(setup["options"]["install_requires"].split()) <= set(re.findall(r"- (\S+)", conda))
    assert "petsc=*=real*" in conda


def test_more_nodes_than_fit_are_refused_at_once():
    with pytest.raises(ValueError, match="too large"):
        nh.tortuosity(np.ones((8, 8, 8)), r=170)


@pytest.mark.parametrize("missing", [[], ["dolfinx", "mpi4py", "petsc4py", "torch"]])
def test_the_core_neither_needs_nor_imports_the_heavy_libraries(missing):
    out, _ = launch("tests/scripts/standing_alone.py", *missing, timeout=300)
    assert "stood alone" in out


def test_petsc_options_in_the_environment_reach_a_tortuosity(monkeypatch):
    pytest.importorskip("petsc4py")
    monkeypatch.setenv("PETSC_OPTIONS", "-nhcsr_ksp_monitor")
    out, _ = launch("-c", "import numpy as np, nhcsr_fenics as nh; nh.tortuosity(1 + np.eye(16))")
    assert "Residual norms for nhcsr_ solve" in out


def test_numpys_blas_is_found_and_held_to_one_thread():
    with threadpool_limits(2), on_own_cores():
        threads = [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]
    assert set(threads) == {1}
    assert "threadpoolctl>=3.5" in (ROOT / "setup.cfg").read_text()


def test_dolfinx_imports_after_the_package_and_the_default_models_need_no_torch():
    pytest.importorskip("dolfinx")
    script = (
        "import nhcsr_fenics as nh; from dolfinx import fem; import sys, numpy as np;"
        "A = 1 + np.eye(16); nh.correct(nh.solve_coarse(A, 4), A, 16); nh.tortuosity(A);"
        "assert not {'torch', 'scipy.optimize'} & set(sys.modules)"
    )
    launch("-c", script)


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("NHCSR_BACKEND", "cuda")
    with pytest.raises(ValueError, match=r"NHCSR_BACKEND is 'cuda'.*'numba'.*'torch'"):
        nh.tortuosity(1 + np.eye(16))
