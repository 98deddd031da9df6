"""MPI for every folder but `fenics`."""

from mpi4py import MPI

__all__ = ["MPI"]
