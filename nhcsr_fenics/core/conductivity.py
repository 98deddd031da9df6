"""The effective conductivity and the tortuosity of a medium."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..grid.grid import Grid
from ..media.scan import Scan
from ..networks.device import Device
from ..runtime import checks
from ..runtime.arrays import Array
from ..runtime.interrupts import defer_interrupts
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, on_own_cores, package_comm, raise_collectively
from .choice import choose
from .flows import Flows
from .specimen import Specimen

__all__ = ["effective_conductivity", "resolution_error", "tortuosity"]

_SINGLE = 1e-6
"""What a network in float32 resolves of a conductivity."""


@on_own_cores()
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

    With a `Scan`'s mask it is per volume of the sample, and NaN in the column of an axis along
    which the mask changes.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom, or such tensors. They may be 0.
        r: `math.inf` for the exact solution, or the Q1 cells a pixel of a fine solve.
        periodic: Give the symmetric tensor of the image repeated without end instead.
        pixel_size: A pixel's size along x, y and z. Only the ratios matter. A `Scan` has its own.
        tol: As in `correct`. From 1e-6 down the network runs in float64 too, so that the result is
            smooth enough in A for finite differences.
        comm: The ranks to compute on.
        device: As in `correct`.
    """
    with _flows(A, r, periodic, pixel_size, tol, comm, device) as flows:
        by_array_axis = flows.periodic_tensor() if periodic else flows.tensor()
    by_array_axis[:, np.logical_not(flows.sample.is_prism)] = np.nan
    return by_array_axis[::-1, ::-1] / flows.sample.fraction


@on_own_cores()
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
        names = list("xyz"[: flows.sample.A.ndim])
        with raise_collectively(package_comm(comm)):
            if not isinstance(axis, str) or axis not in names:
                raise ValueError(f"axis must be one of {names}, not {axis!r}")
        check_same_on_ranks(package_comm(comm), axis=axis)
        array_axis = names[::-1].index(axis)
        if not flows.sample.is_prism[array_axis]:
            raise ValueError(
                f"the mask changes along {axis}, so the sample has no section to give a tortuosity "
                "on that axis: take another, or crop the scan to a box inside the sample"
            )
        conductivity = flows.along(array_axis)
    return flows.sample.means[array_axis] / conductivity if conductivity else math.inf


@on_own_cores()
def resolution_error(
    scan: Scan,
    *,
    periodic: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
    device: Device = None,
) -> Array:
    """Estimate how far the material's conductivity may lie from a scan's. Collective.

    Args:
        scan: With pixels="samples" or "means". The others are those of `effective_conductivity`.

    Returns:
        The relative errors along x, y and z that hold in about nine cases of ten. They are NaN
        where the conductivity is, or is zero.
    """
    with _flows(scan, math.inf, periodic, 1.0, None, comm, device) as flows:
        if flows.A.pixels == "blocks":
            raise ValueError(
                "resolution_error needs a Scan with pixels='samples' or 'means', as blocks say "
                "nothing of a material between their pixels"
            )
        each = enumerate(flows.sample.is_prism)
        errors = np.array(
            [flows.resolution_error(axis) if is_prism else 0 for axis, is_prism in each]
        )
    return np.where(errors > 0, errors, np.nan)[::-1]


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
    comm = package_comm(comm)
    sample = Specimen.of(comm, A, pixel_size)
    with raise_collectively(comm):
        r = checks.resolution(r)
        tol = checks.tolerance(tol)
    check_same_on_ranks(comm, r=r, tol=tol, periodic=bool(periodic))
    pixels = Grid.even(comm, sample.A.shape, bool(periodic))
    precise = tol is not None and tol <= _SINGLE
    method = choose(pixels, sample.A, sample.box, r, "lifted", device, False, precise=precise)
    with contextlib.closing(method), defer_interrupts(comm):
        yield Flows(method, sample, tol)
