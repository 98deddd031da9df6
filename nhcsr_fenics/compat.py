"""What other packages need in order to live in one process with DOLFINx's binary wheel."""

import importlib
import importlib.util
import os
import sys

__all__ = ["load_apart"]


def load_apart(name: str) -> None:
    """Import a package, if it is installed, bound to the libraries that it brings.

    `dolfinx.fem.petsc` loads PETSc's symbols globally, and with them the wheel's own HDF5 and
    OpenBLAS. After that a plain import of h5py fails, and torch crashes in batched products.
    """
    if importlib.util.find_spec(name) is None:
        return
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules and importlib.util.find_spec("dolfinx_solver"):
        sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        importlib.import_module(name)
    finally:
        sys.setdlopenflags(flags)
