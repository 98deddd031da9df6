"""MPI for every folder but `fenics`: mpi4py's if it is installed, or else `single_process`."""

from typing import TYPE_CHECKING

try:
    from mpi4py import MPI as MPI
except (ImportError, RuntimeError):  # Its wheel raises the latter if it finds no MPI library.
    if not TYPE_CHECKING:
        from . import single_process as MPI  # noqa: F401
