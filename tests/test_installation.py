"""What the package needs of its surroundings, and what it survives in them."""

import configparser
import re

import numpy as np
import pytest
from launch import ROOT, launch

from nhcsr_fenics import compat
from nhcsr_fenics.grid.parallel import place_on_node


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
        compat.check_installation(version, scalar)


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


def test_dolfinx_imports_after_the_package_and_the_default_models_need_no_torch():
    script = (
        "import nhcsr_fenics as nh; from dolfinx import fem; import sys, numpy as np;"
        "A = 1 + np.eye(16); nh.correct(nh.solve_coarse(A, 4), A, 16); nh.tortuosity(A);"
        "assert 'torch' not in sys.modules"
    )
    launch("-c", script)


def test_a_damaged_or_unwritable_kernel_cache_only_costs_time(tmp_path):
    kernels = "".join(
        f"@jit\ndef k{n}(x):\n    return x + {n}\nassert k{n}(1) == {n + 1}\n" for n in range(6)
    )
    (script := tmp_path / "kernels.py").write_text(f"from nhcsr_fenics.jit import jit\n{kernels}")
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
