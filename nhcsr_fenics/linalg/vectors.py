"""The few vector operations that conjugate gradients need, for arrays and for tensors."""

import functools
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..runtime import threads
from ..runtime.arrays import Array
from ..runtime.compilation import jit_sum
from ..runtime.libraries import Tensor, library
from ..runtime.mpi import MPI
from ..runtime.parallel import sum_over_ranks

Vector = Any
"""A rank's part of a vector, as a flat array of the type that its `Vectors` work on."""


class Vectors(Protocol):
    """What a backend provides, so that `krylov.conjugate_gradients` can run on its arrays."""

    def zeros_like(self, x: Vector) -> Vector:
        """Return a new vector of zeros that has the size of x."""

    def dots(self, x: Vector, y: Vector, z: Vector) -> Any:
        """Return the two products x . y and x . z, summed over all ranks. Collective."""

    def add(self, y: Vector, factor: float, x: Vector) -> None:
        """Compute y += factor * x."""

    def scale_and_add(self, y: Vector, factor: float, x: Vector) -> None:
        """Compute y = factor * y + x."""


class HostVectors(NamedTuple):
    """The `Vectors` of float64 NumPy arrays. Each operation is one pass, on all threads."""

    comm: MPI.Comm

    def zeros_like(self, x: Array) -> Array:
        return np.zeros(len(x))

    def dots(self, x: Array, y: Array, z: Array) -> Array:
        return sum_over_ranks(self.comm, np.sum(threads.map_rows(_dots, x, y, z), 0))

    def add(self, y: Array, factor: float, x: Array) -> None:
        threads.map_rows(functools.partial(_add, factor), x, y)

    def scale_and_add(self, y: Array, factor: float, x: Array) -> None:
        threads.map_rows(functools.partial(_scale_and_add, factor), x, y)


class DeviceVectors:
    """The `Vectors` of float64 torch tensors, in one process."""

    def zeros_like(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def dots(self, x: Tensor, y: Tensor, z: Tensor) -> tuple[float, float]:
        both = library(x).complex(x @ y, x @ z).item()  # As one number, they take only one wait.
        return both.real, both.imag

    def add(self, y: Tensor, factor: float, x: Tensor) -> None:
        y.add_(x, alpha=factor)

    def scale_and_add(self, y: Tensor, factor: float, x: Tensor) -> None:
        library(x).add(x, y, alpha=factor, out=y)


@jit_sum
def _dots(x: Array, y: Array, z: Array) -> tuple[float, float]:
    with_y = with_z = 0.0
    for i in range(len(x)):
        with_y += x[i] * y[i]
        with_z += x[i] * z[i]
    return with_y, with_z


@jit_sum
def _add(factor: float, x: Array, y: Array) -> None:
    for i in range(len(y)):
        y[i] += factor * x[i]


@jit_sum
def _scale_and_add(factor: float, x: Array, y: Array) -> None:
    for i in range(len(y)):
        y[i] = x[i] + factor * y[i]
