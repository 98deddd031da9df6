"""Flexible CG in five vectors, on all threads. PETSc's takes eight, and one thread."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ... import threads
from ...grid.parallel import summed
from ...jit import jit_sum
from ...pixel import Array
from ..krylov import Shell

__all__ = ["flexible_cg"]

_MOST_STEPS = 1000


def flexible_cg(
    comm: MPI.Comm, shell: Shell, residual: Array, is_done: Callable[[float, Array, float], bool]
) -> Array | None:
    """Solve for a load, which is used up. Return None if that fails. Collective.

    Args:
        is_done: Takes sqrt(r . M r), the solution x so far, and x . b.
    """
    x, preconditioned, direction, image = (np.zeros(len(residual)) for _ in range(4))
    curvature = 1.0
    gained = 0.0
    for _ in range(_MOST_STEPS):
        shell.precondition(residual, preconditioned)
        slope, overlap = _total(comm, _products, preconditioned, residual, image)
        if not math.isfinite(slope):
            return None
        if is_done(math.sqrt(abs(slope)), x, gained):
            return x
        _each(_turn, -overlap / curvature, preconditioned, direction)
        shell.multiply(direction, image)
        slope, curvature = _total(comm, _products, direction, residual, image)
        if not curvature:
            return None
        _each(_advance, slope / curvature, direction, image, x, residual)
        gained += slope * (slope / curvature)
    return None


def _total(comm: MPI.Comm, kernel: Callable, *vectors: Array) -> Array:
    return summed(comm, np.sum(threads.sliced(kernel, *vectors), 0))


def _each(kernel: Callable, factor: float, *vectors: Array) -> None:
    threads.sliced(lambda *parts: kernel(factor, *parts), *vectors)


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
def _advance(length: float, direction: Array, image: Array, x: Array, residual: Array) -> None:
    for i in range(len(x)):
        x[i] += length * direction[i]
        residual[i] -= length * image[i]
