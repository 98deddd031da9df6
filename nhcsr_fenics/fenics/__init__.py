"""Between DOLFINx's meshes and Functions, and arrays on grids."""

import importlib
import sys

from ..runtime import installation
from ..runtime.timers import StageTimer

try:
    for _name in ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc"):
        importlib.import_module(_name)
except ImportError as error:
    raise ImportError(
        f"nhcsr-fenics needs DOLFINx with PETSc, which failed to import ({error}). With conda: "
        "`conda install -c conda-forge fenics-dolfinx=0.11 petsc4py`. With pip, on Linux x86-64 "
        "and Python 3.12 or newer: install this package with its extra, as "
        "`pip install '.[dolfinx]'` in a clone, which is nhcsr-fenics[dolfinx]."
    ) from error

installation.check_installation(
    sys.modules["dolfinx"].__version__, sys.modules["petsc4py.PETSc"].ScalarType
)
StageTimer.timer = importlib.import_module("dolfinx.common").Timer
