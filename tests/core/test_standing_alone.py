"""The core needs no DOLFINx, PETSc, MPI or torch."""

import importlib.util
import pydoc

import pytest

import nhcsr_fenics as nh
from tests.support.launch import launch

without_dolfinx = pytest.mark.skipif(
    importlib.util.find_spec("dolfinx") is not None, reason="DOLFINx is installed"
)


def test_a_tortuosity_imports_none_of_the_heavy_libraries():
    script = (
        "import sys, numpy as np, nhcsr_fenics as nh;"
        "nh.tortuosity(1 + np.eye(16));"
        "assert not {'dolfinx', 'ufl', 'petsc4py', 'torch'} & set(sys.modules)"
    )
    launch("-c", script)


def test_help_describes_the_functions():
    text = pydoc.render_doc(nh, renderer=pydoc.plaintext)
    assert "Compute the tortuosity factor" in text
    assert "`correct` and `Corrector`" in text


@without_dolfinx
@pytest.mark.parametrize("name", ["correct", "solve_coarse", "flux", "write_xdmf", "plot"])
def test_without_dolfinx_the_error_says_how_to_get_it(name):
    with pytest.raises(ImportError, match=r"conda install.*\[dolfinx\]"):
        getattr(nh, name)
