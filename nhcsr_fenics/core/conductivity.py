"""The effective conductivity and the tortuosity of a medium."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..media.scan import Scan
from ..networks.device import Device
from ..runtime import checks
from ..runtime.arrays import Array, quotient
from ..runtime.interrupts import defer_interrupts
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, on_own_cores, package_comm, raise_collectively
from .discretisation import Cache
from .flows import Flows
from .options import Options
from .specimen import read_specimen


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
    with open_flows(A, r, periodic, pixel_size, tol, comm, device) as flows:
        by_array_axis = flows.periodic_tensor() if periodic else flows.tensor()
    by_array_axis[:, np.logical_not(flows.specimen.is_prism)] = np.nan
    return by_array_axis[::-1, ::-1] / flows.specimen.fraction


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

    It takes one solve. For tensors, the mean is that of the entry along the axis.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, tensors on such pixels, or a `Scan`. They may be 0.
        axis: The direction of the flow: "x", "y" or "z".
        r, periodic, pixel_size, tol, comm, device: As in `effective_conductivity`.

    Returns:
        The tortuosity factor, which is infinite if no conducting path spans the sample.
    """
    with open_flows(A, r, periodic, pixel_size, tol, comm, device) as flows:
        array_axis = checked_axis(flows, axis)
        if not flows.specimen.is_prism[array_axis]:
            raise ValueError(
                f"the mask changes along {axis}, so the sample has no section to give a tortuosity "
                "on that axis: take another, or crop the scan to a box inside the sample"
            )
        conductivity = flows.conductivity(array_axis)
    return quotient(flows.specimen.means[array_axis], conductivity, at_zero=math.inf)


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
        scan: With pixels="samples" or "means".
        periodic, comm, device: As in `effective_conductivity`.

    Returns:
        The relative errors along x, y and z that hold in about nine cases of ten. They are NaN
        where the conductivity is, or is zero.
    """
    with open_flows(scan, math.inf, periodic, 1.0, None, comm, device) as flows:
        if flows.specimen.A.pixels == "blocks":
            raise ValueError(
                "resolution_error needs a Scan with pixels='samples' or 'means', as blocks say "
                "nothing of a material between their pixels"
            )
        errors = np.zeros(flows.specimen.A.ndim)
        for axis in np.flatnonzero(flows.specimen.is_prism).tolist():
            errors[axis] = flows.resolution_error(axis)
    return np.where(errors > 0, errors, np.nan)[::-1]


def checked_axis(flows: Flows, axis: object) -> int:
    """Check the argument `axis` on all ranks, and return the array axis that it names."""
    names = list("xyz"[: flows.specimen.A.ndim])
    with raise_collectively(flows.comm):
        if not isinstance(axis, str) or axis not in names:
            raise ValueError(f"axis must be one of {names}, not {axis!r}")
    check_same_on_ranks(flows.comm, axis=axis)
    return names[::-1].index(axis)


@contextlib.contextmanager
def open_flows(
    A: ArrayLike,
    r: float,
    periodic: bool,
    pixel_size: float | Sequence[float],
    tol: float | None,
    comm: MPI.Comm,
    device: Device,
) -> Iterator[Flows]:
    """Check the arguments that all flows share, and free the solvers afterwards.

    Args:
        A, r, periodic, pixel_size, tol, comm, device: As in `effective_conductivity`.
    """
    comm = package_comm(comm)
    specimen = read_specimen(comm, A, pixel_size)
    with raise_collectively(comm):
        r = checks.resolution(r)
        tol = checks.tolerance(tol)
    periodic = bool(periodic)
    check_same_on_ranks(comm, r=r, tol=tol, periodic=periodic)
    options = Options(comm, specimen.box, r, periodic=periodic).with_bound(tol)
    with contextlib.closing(Cache(expects_reuse=False)) as cache, defer_interrupts(comm):
        yield Flows(specimen, options.with_model("lifted", device), cache)
