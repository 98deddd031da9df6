"""Whether a problem goes to a GPU."""

import os

from ..networks import device
from ..networks.checkpoint import Stored
from ..runtime.libraries import Tensor, is_tensor
from ..runtime.mpi import MPI
from ..runtime.parallel import place_on_node, raise_collectively

_CELLS_TO_START = 10_000_000
"""A CPU solves so many conducting cells in the time that torch takes to load and to start a GPU."""
_CELLS_TO_LAUNCH = 250_000
"""The same for the fixed cost of a solve on a GPU that is in use already."""


def checked_device(comm: MPI.Comm, wanted: device.Device) -> str | None:
    """Return the name of this rank's device, or None if no rank has asked for one. Collective."""
    is_wanted = comm.allreduce(wanted is not None)
    with raise_collectively(comm):
        if (backend := os.environ.get("NHCSR_BACKEND") or "numba") not in ("numba", "torch"):
            raise ValueError(
                f"the environment variable NHCSR_BACKEND is {backend!r}, but must be 'numba', "
                "which is the default, or 'torch', which runs the GPU's code on the CPU"
            )
        return device.choose(wanted, place_on_node()[0]) if is_wanted else None


def placed(
    network: Stored, wanted: str | None, values: Tensor, cells: float, comm: MPI.Comm
) -> Stored | None:
    """Put a network on the device that it should run on. None stands for Numba's code. Collective.

    Args:
        network: A network on the CPU.
        wanted: The result of `checked_device`. With None, the choice is made here.
        values: The image. One that is on a GPU already stays there.
        cells: The number of the problem's conducting cells.
        comm: The ranks. With None for `wanted`, either all of them take a GPU or none does.
    """
    name = wanted or "cpu"
    if wanted is None and is_tensor(values):
        name = str(values.device)
    elif wanted is None and _repays_a_gpu(network, cells, comm):
        name = device.choose(None, place_on_node()[0])
        if comm.allreduce(name == "cpu"):
            name = "cpu"
    if name.startswith("mps") and network.kind != "paper":  # Apple's GPUs have no float64.
        name = "cpu"
    if name == "cpu" and os.environ.get("NHCSR_BACKEND") != "torch":
        return None
    return network.on(name, is_required=wanted is not None)


def _repays_a_gpu(network: Stored, cells: float, comm: MPI.Comm) -> bool:
    """Tell whether a GPU would gain time. The answer is the same on all ranks."""
    if network.kind == "paper":  # It needs torch anyway.
        return True
    if network.kind == "lifted":  # Its time goes to the fine grid, which stays on the CPU.
        return False
    if comm.size == 1 and device.is_started():
        return cells >= _CELLS_TO_LAUNCH
    return cells >= _CELLS_TO_START * comm.size
