"""The effective conductivity and the tortuosity of a medium."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..media.scan import Scan
from ..networks.device import Device
from ..runtime import checks
from ..runtime.arrays import Array, quotient
from ..runtime.interrupts import defer_interrupts
from ..runtime.libraries import Tensor, is_tensor, library
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, on_own_cores, package_comm, raise_collectively
from .discretisation import Cache
from .flow_gradients import DifferentiableFlows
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
) -> Any:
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

    Returns:
        An array. If A is a torch tensor that requires a gradient, it is a tensor in the graph.
        Its backward pass is collective too, and gives 0 for the pixels where A is 0.
    """
    with open_flows(A, r, periodic, pixel_size, tol, comm, device, _flows_type(A)) as flows:
        by_array_axis = flows.periodic_tensor() if periodic else flows.tensor()
    by_array_axis[:, np.logical_not(flows.specimen.is_prism)] = np.nan
    K = by_array_axis[::-1, ::-1] / flows.specimen.fraction
    if not isinstance(flows, DifferentiableFlows):
        return K
    spans = by_array_axis.diagonal() > 0
    can_change = np.outer(spans | (not periodic), spans)
    return _in_graph(A, K, lambda by_K: _gradient(A, flows, can_change * by_K[::-1, ::-1]))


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
) -> Any:
    """Compute the tortuosity factor: the mean of A over its conductivity on an axis. Collective.

    It takes one solve. For tensors, the mean is that of the entry along the axis.

    Args:
        A: Pixels `[y, x]` or `[z, y, x]`, tensors on such pixels, or a `Scan`. They may be 0.
        axis: The direction of the flow: "x", "y" or "z".
        r, periodic, pixel_size, tol, comm, device: As in `effective_conductivity`.

    Returns:
        The tortuosity factor, which is infinite if no conducting path spans the sample. It is a
        float, or a tensor in the graph as in `effective_conductivity`.
    """
    with open_flows(A, r, periodic, pixel_size, tol, comm, device, _flows_type(A)) as flows:
        array_axis = checked_axis(flows, axis)
        if not flows.specimen.is_prism[array_axis]:
            raise ValueError(
                f"the mask changes along {axis}, so the sample has no section to give a tortuosity "
                "on that axis: take another, or crop the scan to a box inside the sample"
            )
        conductivity = flows.conductivity(array_axis)
    mean = flows.specimen.means[array_axis]
    factor = quotient(mean, conductivity, at_zero=math.inf)
    if not isinstance(flows, DifferentiableFlows):
        return factor

    def pull_back(by_factor: Array) -> Tensor:
        """Apply the quotient rule. An infinite tortuosity stays so, and has the gradient 0."""
        by_mean = quotient(float(by_factor), conductivity, at_zero=0.0)
        by_K = np.zeros((flows.specimen.A.ndim,) * 2)
        by_K[array_axis, array_axis] = -by_mean * quotient(mean, conductivity, at_zero=0.0)
        return _gradient(A, flows, by_K, by_mean * (by_K != 0))

    return _in_graph(A, factor, pull_back)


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
    flows_type: type[Flows] = Flows,
) -> Iterator[Flows]:
    """Check the arguments that all flows share, and free the solvers afterwards.

    Args:
        A, r, periodic, pixel_size, tol, comm, device: As in `effective_conductivity`.
        flows_type: The class of the result.
    """
    comm = package_comm(comm)
    specimen = read_specimen(comm, A, pixel_size, device)
    with raise_collectively(comm):
        r = checks.resolution(r)
        tol = checks.tolerance(tol)
    periodic = bool(periodic)
    check_same_on_ranks(
        comm, r=r, tol=tol, periodic=periodic, requires_grad=flows_type is not Flows
    )
    options = Options(comm, specimen.box, r, periodic=periodic).with_bound(tol)
    with contextlib.closing(Cache(expects_reuse=False)) as cache, defer_interrupts(comm):
        yield flows_type(specimen, options.with_model("lifted", device), cache)


def _flows_type(A: Any) -> type[Flows]:
    """Choose flows that keep their fields, if A is a tensor that requires a gradient."""
    return DifferentiableFlows if is_tensor(A) and A.requires_grad else Flows


def _in_graph(A: Tensor, value: Array | float, pull_back: Callable[[Array], Tensor]) -> Tensor:
    """Return a value as a tensor whose derivatives `pull_back` turns into those by A."""
    from ..networks.autograd import Attached  # It imports torch, which takes seconds.

    return Attached.apply(A, value, pull_back)


def _gradient(
    A: Tensor, flows: DifferentiableFlows, by_K: Array, by_means: Array | None = None
) -> Tensor:
    """Differentiate a function of the conductivity, and of the mean of A, by the user's tensor.

    Args:
        A, flows: The user's tensor, and the flows through it.
        by_K, by_means: `[axis, axis]` in array order: the function's derivatives by the two.
    """
    image = flows.specimen.A
    has_entries = A.ndim > image.ndim
    gradient = library(A).as_tensor(flows.gradient(by_K, has_entries))
    if by_means is not None:
        conducts = library(A).as_tensor(image.values > 0)
        if has_entries:
            gradient.addcmul_(conducts[..., None, None], gradient.new_tensor(by_means / image.size))
        else:
            gradient.add_(conducts, alpha=by_means.trace() / image.size)
    return gradient.flip(-2, -1) if has_entries else gradient
