"""What the user asks of a solve, apart from the problem itself."""

import os
from dataclasses import dataclass, replace

from ..grid.box import Box
from ..networks import checkpoint
from ..networks.device import Device
from ..runtime.mpi import MPI
from ..runtime.parallel import check_same_on_ranks, raise_collectively
from .devices import checked_device

Model = str | os.PathLike[str]
"""The name of a shipped model, or the path of a checkpoint."""
_FLOAT32_RESOLUTION = 1e-6
"""The relative change of an answer that a network in float32 still resolves."""


@dataclass(frozen=True)
class Tolerance:
    """The accuracy of the linear solves, as relative errors in the energy norm.

    Attributes:
        bound: The user's `tol`, which is guaranteed. With None, the method's own accuracy will do.
        rtol: The error that each solve on the cells aims at.
        warm_start_rtol: The error reduction that a solve from a guess must reach. It is set within
            a nonlinear iteration, whose later steps reduce the error further.
    """

    bound: float | None = None
    rtol: float = 1e-6
    warm_start_rtol: float | None = None


@dataclass(frozen=True)
class Options:
    """The choices that stay the same over many problems.

    Attributes:
        comm: The ranks that share the work.
        result: The domain, with the cells of the mesh that the result is wanted on.
        r: The cells in a pixel of the fine solve to stand for, `math.inf` for the exact solution,
            or None to choose by the medium.
        model: The user's `model=`, for messages.
        network: The checkpoint that `model=` names, or None to choose among the shipped ones.
        device: The name of the user's device, or None to choose one by the size of the problem.
        may_stay_on_device: Whether the caller can take a solution whose fields are on the device.
        periodic: Whether the image repeats without end.
        precise: Whether the elements of the exact solution are in float64, and smooth in A.
        tol: The accuracy of the linear solves.
    """

    comm: MPI.Intracomm
    result: Box
    r: float | None
    model: Model = "lifted"
    network: checkpoint.Stored | None = None
    device: str | None = "cpu"
    may_stay_on_device: bool = False
    periodic: bool = False
    precise: bool = False
    tol: Tolerance = Tolerance()

    def with_model(self, model: Model, device: Device) -> "Options":
        """Check this rank's device, and load the checkpoint that the user has named, if any."""
        network = None
        chosen_device = checked_device(self.comm, device)
        with raise_collectively(self.comm):
            if not (isinstance(model, str) and model == "lifted"):
                network = checkpoint.load(model)
        check_same_on_ranks(self.comm, model=network and (network.kind, network.config))
        return replace(self, model=model, network=network, device=chosen_device)

    def with_bound(self, tol: float | None) -> "Options":
        """Take the user's `tol`. One that float32 cannot resolve makes the networks precise."""
        precise = tol is not None and tol <= _FLOAT32_RESOLUTION
        return replace(self, tol=Tolerance(tol), precise=precise)

    def with_tolerance(self, tol: Tolerance) -> "Options":
        return replace(self, tol=tol)
