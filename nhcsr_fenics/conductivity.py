"""The effective conductivity and the tortuosity of a medium."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .adapter.cells import Box
from .grid.parallel import agree, own_comm, shared_image, together
from .method.base import Medium
from .method.flows import Flows
from .network.device import Device
from .pixel import Array

__all__ = ["effective_conductivity", "tortuosity"]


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
    """The 2x2 or 3x3 conductivity of the whole image, in A's units. Collective.

    Column 0 is the mean flux (x, y, z) under a unit mean gradient from left to right, with no flux
    through the other sides. The other columns are the same along y and z, so the array need not be
    symmetric. A column is exactly 0 where no cluster of A > 0 spans the sample.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom. They may be 0.
        r: `math.inf` for the exact solution, or the Q1 cells a pixel of a fine solve.
        periodic: Give the symmetric tensor of the image repeated without end instead.
        pixel_size: A pixel's size along x, y and z. Only the ratios matter.
        tol: As in `correct`.
        comm: The ranks to compute on.
        device: As in `correct`.
    """
    with _flows(A, r, periodic, pixel_size, tol, comm, device) as flows:
        return flows.periodic_tensor() if periodic else flows.tensor()


def tortuosity(
    A: ArrayLike,
    axis: str = "x",
    *,
    r: float = math.inf,
    pixel_size: float | Sequence[float] = 1.0,
    tol: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: Device = None,
) -> float:
    """The tortuosity factor: the mean of A over the conductivity along an axis. Collective.

    It takes one solve, and is infinite where nothing spans the sample. `axis` is "x", "y" or "z".
    The other arguments are those of `effective_conductivity`.
    """
    with _flows(A, r, False, pixel_size, tol, comm, device) as flows:
        image, pixels, *_ = flows.medium.frame
        names = list("xyz"[: image.ndim])
        with together(pixels.comm):
            if not isinstance(axis, str) or axis not in names:
                raise ValueError(f"axis must be one of {names}, not {axis!r}")
        agree(pixels.comm, axis=axis)
        along = flows.along(names.index(axis))
        return image.mean() / along if along else math.inf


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
        r, tol = checks.resolution(r), tol if tol is None else checks.positive(tol, "tol")
        sizes, pixels = checks.by_axis(pixel_size, image.ndim, "pixel_size"), image.shape[::-1]
    agree(comm, r=r, tol=tol, pixel_size=sizes, periodic=bool(periodic))
    box = Box((0.0,) * image.ndim, tuple(np.multiply(sizes, pixels).tolist()), pixels)
    medium = Medium(comm, image, box, r, "lifted", device, reused=False, periodic=bool(periodic))
    try:
        with medium.running():
            yield Flows(medium, tol)
    finally:
        medium.close()
