"""What the package needs of its surroundings, and what it survives in them."""

import configparser
import re

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import nhcsr_fenics as nh
from nhcsr_fenics.runtime import installation
from nhcsr_fenics.runtime.memory import available_memory
from nhcsr_fenics.runtime.parallel import on_own_cores, place_on_node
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


def test_ranks_on_a_node_under_slurm():
    slurm = {
        "SLURM_LOCALID": "1",
        "SLURM_STEP_TASKS_PER_NODE": "4(x2),3",
        "SLURM_NTASKS_PER_NODE": "9",
    }
    found = [place_on_node(slurm | {"SLURM_NODEID": str(node)}) for node in range(3)]
    assert found == [(1, 4), (1, 4), (1, 3)]


def test_a_lone_process_in_a_batch_has_the_node_to_itself():
    assert place_on_node({"SLURM_LOCALID": "0", "SLURM_TASKS_PER_NODE": "64"}) == (0, 1)


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("3:cpu:/\n5:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_container_or_a_job(tmp_path, membership, file):
    for name, text in (("proc/self/cgroup", membership), (f"sys/fs/cgroup/{file}", "12345678\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert available_memory(tmp_path) == 12345678


def test_more_unknowns_than_fit_are_refused_at_once():
    A = np.ones((8, 8, 8))
    with pytest.raises(ValueError, match="too large"):
        nh.correct(nh.solve_coarse(A, 2), A, 2, r=170)


def test_numpys_blas_is_found_and_held_to_one_thread():
    with threadpool_limits(2), on_own_cores():
        threads = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
    assert set(threads) == {1}
    assert "threadpoolctl>=3.5" in (ROOT / "setup.cfg").read_text()


def test_dolfinx_imports_after_the_package_and_the_default_models_need_no_torch():
    script = (
        "import nhcsr_fenics as nh; from dolfinx import fem; import sys, numpy as np;"
        "A = 1 + np.eye(16); nh.correct(nh.solve_coarse(A, 4), A, 16); nh.tortuosity(A);"
        "assert not {'torch', 'scipy.optimize'} & set(sys.modules)"
    )
    launch("-c", script)


def test_a_damaged_or_unwritable_kernel_cache_only_costs_time(tmp_path):
    kernels = "".join(
        f"@jit\ndef k{n}(x):\n    return x + {n}\nassert k{n}(1) == {n + 1}\n" for n in range(6)
    )
    (script := tmp_path / "kernels.py").write_text(
        f"from nhcsr_fenics.runtime.compilation import jit\n{kernels}"
    )
    assert "compiling" in launch(script)[1]
    assert launch(script)[1] == ""
    for pattern in ("*k[01]*.nbi", "*k[23]*.nbc"):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(file.read_bytes()[:20])
    launch(script)
    for file in tmp_path.rglob("*.nb?"):  # No one, not even root, can write over a folder.
        file.unlink()
        file.mkdir()
    launch(script)
