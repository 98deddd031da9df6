"""Checks of the installation, and what lets other packages work beside DOLFINx's binary wheel."""

import contextlib
import ctypes
import importlib
import importlib.util
import os
import re
import sys
from collections.abc import Iterator
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any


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
    """Import a package, if it is installed, so that it binds to the libraries that it brings."""
    if importlib.util.find_spec(name.partition(".")[0]) is not None:
        with _binding_apart():
            importlib.import_module(name)


class H5pyApart(ExtensionFileLoader):
    """An entry of `sys.meta_path` that does as `load_apart` does, whenever h5py is imported."""

    @classmethod
    def find_spec(cls, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith("h5py.") else None
        if spec is None or not isinstance(spec.loader, ExtensionFileLoader):
            return None
        spec.loader = cls(name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        with _binding_apart():
            return super().create_module(spec)


@contextlib.contextmanager
def _binding_apart() -> Iterator[None]:
    """Let the extension modules that a block loads prefer their own libraries to global ones.

    `dolfinx.fem.petsc` loads PETSc's symbols globally, and with them the wheel's own HDF5 and
    OpenBLAS. After that a plain import of h5py fails, and torch crashes in batched products. The
    wheel exists only for Linux, which alone has the flag that prevents this.
    """
    with contextlib.ExitStack() as stack:
        if "dolfinx.fem.petsc" in sys.modules and importlib.util.find_spec("dolfinx_solver"):
            stack.callback(sys.setdlopenflags, sys.getdlopenflags())
            sys.setdlopenflags(sys.getdlopenflags() | os.RTLD_DEEPBIND)
        yield


@contextlib.contextmanager
def without_f2py() -> Iterator[None]:
    """Keep SciPy from importing NumPy's Fortran tool in a block. It never uses that tool."""
    names = vars(importlib.import_module("numpy"))
    names.setdefault("f2py", None)
    try:
        yield
    finally:
        if names.get("f2py") is None:
            names.pop("f2py", None)
