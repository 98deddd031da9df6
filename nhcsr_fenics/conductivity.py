"""The effective conductivity and the tortuosity of a medium."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .grid.box import Box
from .grid.grid import Grid
from .grid.interrupts import held_back
from .grid.parallel import agree, own_comm, shared_image, together
from .method.choice import choose
from .method.flows import Flows
from .network.device import Device, one_blas_thread
from .pixel import Array

__all__ = ["effective_conductivity", "tortuosity"]

_SINGLE = 1e-6
"""What a network in float32 resolves of a conductivity."""


def effective_conductivity(
    A: ArrayLike,
    *,
    r: float = math.inf,
    periodic: bool = False,
    pixel_size: float | Sequence[float] = 1.0,
    tol: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: Device = None,
) -> Array:
    """Compute the 2x2 or 3x3 conductivity of the whole image, in A's units. Collective.

    Column 0 is the mean flux (x, y, z) under a unit mean gradient from left to right, with no flux
    through the other sides. The other columns are the same along y and z, so the array need not be
    symmetric. A column is exactly 0 where no cluster of A > 0 spans the sample.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom, or such tensors. They may be 0.
        r: `math.inf` for the exact solution, or the Q1 cells a pixel of a fine solve.
        periodic: Give the symmetric tensor of the image repeated without end instead.
        pixel_size: A pixel's size along x, y and z. Only the ratios matter.
        tol: As in `correct`. From 1e-6 down the network runs in float64 too, so that the result is
            smooth enough in A for finite differences.
        comm: The ranks to compute on.
        device: As in `correct`.
    """
    with _flows(A, r, periodic, pixel_size, tol, comm, device) as flows:
        by_array_axis = flows.periodic_tensor() if periodic else flows.tensor()
    return by_array_axis[::-1, ::-1].copy()


def tortuosity(
    A: ArrayLike,
    axis: str = "x",
    *,
    r: float = math.inf,
    periodic: bool = False,
    pixel_size: float | Sequence[float] = 1.0,
    tol: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: Device = None,
) -> float:
    """Compute the tortuosity factor: the mean of A over its conductivity on an axis. Collective.

    It takes one solve, and is infinite where nothing spans the sample. `axis` is "x", "y" or "z".
    Of tensors, the entry along that axis is averaged. The other arguments are those of
    `effective_conductivity`.
    """
    with _flows(A, r, periodic, pixel_size, tol, comm, device) as flows:
        names = list("xyz"[: flows.A.ndim])
        with together(own_comm(comm)):
            if not isinstance(axis, str) or axis not in names:
                raise ValueError(f"axis must be one of {names}, not {axis!r}")
        agree(own_comm(comm), axis=axis)
        array_axis = names[::-1].index(axis)
        conductivity = flows.along(array_axis)
    return flows.A.along(array_axis).mean() / conductivity if conductivity else math.inf


@contextlib.contextmanager
def _flows(
    A: ArrayLike,
    r: float,
    periodic: bool,
    pixel_size: float | Sequence[float],
    tol: float | None,
    comm: MPI.Comm,
    device: Device,
) -> Iterator[Flows]:
    comm = own_comm(comm)
    image = shared_image(comm, A)
    with together(comm):
        r = checks.resolution(r)
        tol = checks.tolerance(tol)
        lengths = checks.by_axis(pixel_size, image.ndim, "pixel_size")
    agree(comm, r=r, tol=tol, pixel_size=lengths, periodic=bool(periodic))
    box = Box((0.0,) * image.ndim, tuple(np.multiply(lengths, image.shape).tolist()), image.shape)
    pixels = Grid.even(comm, image.shape, bool(periodic))
    precise = tol is not None and tol <= _SINGLE
    method = choose(pixels, image, box, r, "lifted", device, reused=False, precise=precise)
    with contextlib.closing(method), one_blas_thread(), held_back(comm):
        yield Flows(method, image, box, tol)
