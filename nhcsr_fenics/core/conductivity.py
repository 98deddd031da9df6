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
    """Compute the effective conductivity K of a whole sample, as a 2 x 2 or 3 x 3 tensor.

    Each column of K comes from one flow. For column j, u falls from 1 to 0 between the two sides at
    the ends of axis j, and nothing flows through the other sides::

        div(A grad u) = 0,    K[i, j] = mean(-A grad u)[i] * (the sample's length along j)

    Nothing flows between pixels that touch only at a corner or along an edge, unless A is a `Scan`
    of samples or means. The call needs no DOLFINx. It is collective: under MPI, all ranks must make
    it with the same arguments.

    Args:
        A: The image of the conductivity, as an array or a torch tensor `[y, x]` or `[z, y, x]` with
            row 0 at the bottom, or as a `Scan`. Its values must be finite and not negative, and at
            least one must be positive. An image of tensors is `[y, x, 2, 2]` or `[z, y, x, 3, 3]`,
            with components in the order x, y, z.
        r: The default, `math.inf`, gives the value of the exact solution. A whole number gives that
            of the finite element solution with r bilinear or trilinear (Q1) cells along each side
            of a pixel, which is an upper bound.
        periodic: With True, the image repeats without end, and K is the symmetric tensor of
            periodic homogenisation. The default is False.
        pixel_size: The size of a pixel, as one number or one for each of x, y and z. Only the
            ratios matter, and by default the pixels are square. Leave it out for a `Scan` that has
            pixel sizes.
        tol: The largest relative error of the linear solves, in the energy norm. From 1e-6 down,
            the network runs in double precision too, so that K is smooth in A. Pass `tol=1e-8` for
            finite differences or line searches. The default, None, stops at the method's own
            accuracy.
        comm: The MPI communicator to compute on. The default is `MPI.COMM_WORLD`.
        device: A torch device or its name, such as `"cpu"` or `"cuda"`. By default a large problem
            runs on a GPU if there is one, and so does a tensor that is on one already. If the GPU
            then fails, the call finishes on the CPU.

    Returns:
        The array `K[i, j]` in the units of A, with rows and columns in the order x, y, z. It need
        not be symmetric, unless the image is periodic. A column is exactly 0 if no conducting path
        spans the sample along its axis.

        If a `Scan` has a mask, the means are those over the sample inside the mask. A column is NaN
        if the mask's cross-section changes along its axis.

        If A is a torch tensor that requires a gradient, K is a tensor in torch's graph, with the
        type and the device of A.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument has a bad value or differs between the ranks, or if the problem
            does not fit into memory.
        RuntimeError: If the solver does not converge, if `tol` is below what double precision can
            reach, or if a device that you named fails.

    Note:
        These points concern gradients by torch:

        - `backward()` is collective too. All ranks must differentiate the same function, and each
          gets the whole gradient.
        - A pixel where A is 0 is held fixed, and its entry of the gradient is 0. To let a solid
          grow or shrink, give it a small A.
        - The gradient by each pixel's tensor is symmetric. If all tensors are multiples of one
          diagonal tensor, the derivatives by single entries are less accurate than that by a
          pixel's magnitude.
        - The graph keeps one field for each flow. Unless the image is periodic, each column whose
          entries off the diagonal you use takes one more solve in the backward pass.
        - Second derivatives and the transforms of `torch.func` raise a RuntimeError.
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
    """Compute the tortuosity factor of a sample along one axis.

    The tortuosity factor is defined as in TauFactor::

        tau = mean(A) / K

    Here K is the effective conductivity along the axis, as `effective_conductivity` defines it. For
    an image that is 1 in the pores and 0 in the solid, mean(A) is the porosity. For an image of
    tensors, it is the mean of the diagonal entry along the axis.

    The call takes one solve and needs no DOLFINx. It is collective: under MPI, all ranks must make
    it with the same arguments.

    Args:
        A: The image of the conductivity, as an array or a torch tensor `[y, x]` or `[z, y, x]`, an
            image of tensors, or a `Scan`. It may be boolean, and may have zeros.
        axis: The direction of the flow: `"x"`, which is the default, `"y"` or `"z"`. Note that x is
            the last axis of the array.
        r: The default, `math.inf`, gives the value of the exact solution. A whole number gives that
            of the finite element solution with r cells along each side of a pixel.
        periodic: With True, the image repeats without end. The default is False.
        pixel_size: The size of a pixel, as one number or one for each of x, y and z. Only the
            ratios matter, and by default the pixels are square. Leave it out for a `Scan` that has
            pixel sizes.
        tol: The largest relative error of the linear solve, in the energy norm. Pass `tol=1e-8` for
            finite differences or line searches. The default, None, stops at the method's own
            accuracy.
        comm: The MPI communicator to compute on. The default is `MPI.COMM_WORLD`.
        device: A torch device or its name. By default a large problem runs on a GPU if there is
            one.

    Returns:
        The tortuosity factor, as a float. It is infinite if no conducting path spans the sample. If
        A is a torch tensor that requires a gradient, the result is a tensor in torch's graph, as
        `effective_conductivity` describes.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If an argument has a bad value, or if the cross-section of a `Scan`'s mask
            changes along the axis.
        RuntimeError: If the solver does not converge, or if a device that you named fails.
    """
    with open_flows(A, r, periodic, pixel_size, tol, comm, device, _flows_type(A)) as flows:
        array_axis = checked_axis(flows, axis)
        if not flows.specimen.is_prism[array_axis]:
            raise ValueError(
                f"the mask changes along {axis}, and a tortuosity needs a constant cross-section: "
                "choose another axis, or crop the scan to a box inside the sample"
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
    """Estimate the error of a scan's effective conductivity that is due to its limited resolution.

    A scan does not say exactly where an interface lies within a pixel. This estimates how far the
    conductivity of the real material may therefore lie from what `effective_conductivity` gives. It
    cannot account for a feature that left no trace in the scan, for a wrong threshold, or for a
    sample that is too small to represent the material.

    The call takes one solve for each axis and needs no DOLFINx. It is collective: under MPI, all
    ranks must make it with the same arguments.

    Args:
        scan: A `Scan` with `pixels="samples"` or `pixels="means"`.
        periodic: With True, the image repeats without end. The default is False.
        comm: The MPI communicator to compute on. The default is `MPI.COMM_WORLD`.
        device: A torch device or its name. By default a large problem runs on a GPU if there is
            one.

    Returns:
        An array with the relative error along each of x, y and z, so that 0.01 means 1%. The true
        error is smaller in about nine cases of ten. An entry is NaN if the conductivity along its
        axis is zero or NaN.

    Raises:
        ValueError: If `scan` is a plain array, or a `Scan` with `pixels="blocks"`.
    """
    with open_flows(scan, math.inf, periodic, 1.0, None, comm, device) as flows:
        if flows.specimen.A.pixels == "blocks":
            raise ValueError(
                "resolution_error needs a Scan with pixels='samples' or 'means'. For the "
                "numerical error of an image of uniform blocks, use nh.flow(A).estimate_error()"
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
