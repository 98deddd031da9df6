"""Flexible CG in four vectors, on all threads. PETSc's takes eight, and one thread."""

import math
from collections.abc import Callable

import numpy as np

from ...runtime import threads
from ...runtime.arrays import Array
from ...runtime.compilation import jit_sum
from ...runtime.mpi import MPI
from ...runtime.parallel import sum_over_ranks
from ..krylov import Shell

__all__ = ["Add", "flexible_cg"]

Add = Callable[[float, Array], None]
"""Adds a multiple of a vector to the solution, wherever the caller keeps that."""

_MOST_STEPS = 1000


def flexible_cg(
    comm: MPI.Comm, shell: Shell, residual: Array, add: Add, is_done: Callable[[float, float], bool]
) -> bool:
    """Solve for a load b, which is used up. Tell whether that succeeded. Collective.

    Args:
        is_done: Takes sqrt(r . M r), and x . b for the solution x so far.
    """
    preconditioned, direction, image = (np.zeros(len(residual)) for _ in range(3))
    curvature = 1.0
    gained = 0.0
    for _ in range(_MOST_STEPS):
        shell.precondition(residual, preconditioned)
        slope, overlap = _total(comm, _products, preconditioned, residual, image)
        if not math.isfinite(slope):
            return False
        if is_done(math.sqrt(abs(slope)), gained):
            return True
        _each(_turn, -overlap / curvature, preconditioned, direction)
        shell.multiply(direction, image)
        slope, curvature = _total(comm, _products, direction, residual, image)
        if not curvature:
            return False
        length = slope / curvature
        add(length, direction)
        _each(_subtract, length, image, residual)
        gained += length * slope
    return False


def _total(comm: MPI.Comm, kernel: Callable, *vectors: Array) -> Array:
    return sum_over_ranks(comm, np.sum(threads.map_rows(kernel, *vectors), 0))


def _each(kernel: Callable, factor: float, *vectors: Array) -> None:
    threads.map_rows(lambda *parts: kernel(factor, *parts), *vectors)


@jit_sum
def _products(a: Array, b: Array, c: Array) -> tuple[float, float]:
    first = second = 0.0
    for i in range(len(a)):
        first += a[i] * b[i]
        second += a[i] * c[i]
    return first, second


@jit_sum
def _turn(factor: float, preconditioned: Array, direction: Array) -> None:
    for i in range(len(direction)):
        direction[i] = preconditioned[i] + factor * direction[i]


@jit_sum
def _subtract(factor: float, image: Array, residual: Array) -> None:
    for i in range(len(residual)):
        residual[i] -= factor * image[i]
