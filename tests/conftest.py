import gc
import itertools
import os
import sys
from pathlib import Path

import pytest

from nhcsr_fenics.runtime import installation
from nhcsr_fenics.runtime.mpi import MPI

# torch must be bound before dolfinx.fem.petsc is imported.
installation.load_apart("torch")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """pytest clears its temporary folder, so ranks that share one race each other."""
    if config.option.basetemp and MPI.COMM_WORLD.size > 1:
        config.option.basetemp = Path(config.option.basetemp, f"rank{MPI.COMM_WORLD.rank}")


def pytest_collection_modifyitems(items):
    """2 and 3 ranks each take up to 3 of a test's cases. NHCSR_EVERY_CASE runs all on both."""
    ranks = MPI.COMM_WORLD.size
    if ranks not in (2, 3) or os.environ.get("NHCSR_EVERY_CASE"):
        return
    kept = []
    for _, group in itertools.groupby(items, lambda item: (item.path, item.originalname)):
        cases = list(group)
        # By the parity of its bits, no value of a parameter is left to one count of ranks.
        own = [case for k, case in enumerate(cases) if (k.bit_count() + ranks) % 2]
        kept += own[:: -(len(own) // -3)] if len(cases) > 2 else cases
    items[:] = kept


@pytest.fixture(autouse=True)
def collected_in_step():
    """The tests' own solvers are destroyed collectively, so ranks must collect garbage together."""
    gc.disable()
    yield
    gc.collect(1)
    if PETSc := sys.modules.get("petsc4py.PETSc"):
        PETSc.garbage_cleanup()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture(scope="session")
def media():
    path = Path(os.environ.get("NHCSR_MEDIA", ""))
    if not (path / "berea.png").is_file():
        pytest.skip("NHCSR_MEDIA does not name the folder of public scans")
    return path
