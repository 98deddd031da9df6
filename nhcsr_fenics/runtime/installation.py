"""Checks of the installation, and what lets other packages work beside DOLFINx's binary wheel."""

import contextlib
import ctypes
import importlib
import importlib.util
import os
import re
import sys
from pathlib import Path


def check_installation(dolfinx_version: str, petsc_scalar: type) -> None:
    """Raise ImportError, with advice, unless DOLFINx is 0.11 and PETSc's scalars are doubles."""
    if tuple(map(int, re.findall(r"\d+", dolfinx_version)[:2])) != (0, 11):
        raise ImportError(
            f"nhcsr-fenics needs DOLFINx 0.11, but found {dolfinx_version}. With conda: "
            "`conda install -c conda-forge fenics-dolfinx=0.11`"
        )
    if petsc_scalar.__name__ not in ("float64", "double"):
        raise ImportError(
            "nhcsr-fenics needs a real PETSc in double precision, but this one has "
            f"{petsc_scalar.__name__}. With conda: `conda install -c conda-forge 'petsc=*=real*'`. "
            "In DOLFINx's Docker images: `source dolfinx-real-mode`"
        )


def find_mpi() -> None:
    """Load the wheel's MPI library, which DOLFINx does not find by itself. MPI is not started."""
    if (spec := importlib.util.find_spec("dolfinx_solver")) and spec.origin:
        # The library is in the prefix's lib folder, which holds site-packages.
        with contextlib.suppress(OSError, IndexError):
            ctypes.CDLL(str(Path(spec.origin).parents[3] / "libmpi.so.12"), ctypes.RTLD_GLOBAL)


def load_apart(name: str) -> None:
    """Import a package, if it is installed, so that it binds to the libraries that it brings.

    `dolfinx.fem.petsc` loads PETSc's symbols globally, and with them the wheel's own HDF5 and
    OpenBLAS. After that a plain import of h5py fails, and torch crashes in batched products. The
    wheel exists only for Linux, which alone has the flag that prevents this.
    """
    if importlib.util.find_spec(name.partition(".")[0]) is None:
        return
    with contextlib.ExitStack() as stack:
        if "dolfinx.fem.petsc" in sys.modules and importlib.util.find_spec("dolfinx_solver"):
            stack.callback(sys.setdlopenflags, sys.getdlopenflags())
            sys.setdlopenflags(sys.getdlopenflags() | os.RTLD_DEEPBIND)
        importlib.import_module(name)
