"""What happens when a GPU fails, or has too little memory."""

from collections.abc import Callable
from typing import TypeVar

from ..runtime.errors import NotConverged
from .checkpoint import Stored
from .device import torch

_Result = TypeVar("_Result")


class Fallback:
    """Repeats on the CPU what has failed on a GPU that the user did not ask for.

    Args:
        free: Frees what the failed work has left behind.
    """

    def __init__(self, free: Callable[[], None] = lambda: None) -> None:
        self._free = free
        self._has_failed = False
        self._is_running = False
        self._in_use: Stored | None = None

    def may_use(self, network: Stored) -> bool:
        """Tell the running work whether to use a network's device. After a failure it must not."""
        if network.is_in_torch and not self._has_failed:
            self._in_use = network
        return not self._has_failed

    def run(self, work: Callable[[], _Result]) -> _Result:
        """Do some work, and do it again if its device fails. Of nested calls, the outermost does.

        Raises:
            RuntimeError: If the user has asked for the device that fails.
        """
        if self._is_running:
            return work()
        self._is_running = True
        self._in_use = None
        try:
            return work()
        except RuntimeError as error:  # All of torch's failures are such, as is a lack of memory.
            network = self._in_use
            if network is None or (network.is_required and isinstance(error, NotConverged)):
                raise
            if network.is_required:
                self._free()
                raise RuntimeError(_message(network.device, error)) from error
        finally:
            self._is_running = False
        self._free()
        self._has_failed = True
        return work()


def _message(device: str, error: RuntimeError) -> str:
    cause = "has failed"
    if isinstance(error, torch().OutOfMemoryError):
        cause = "has too little memory for this problem"
    detail = str(error).partition("\n")[0]
    return f"device {device!r} {cause}. Leave device= out, or pass 'cpu'. torch says: {detail}"
