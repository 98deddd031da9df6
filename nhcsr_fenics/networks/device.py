"""The choice of the device that a network runs on, and torch's settings while it runs."""

import contextlib
import functools
import glob
import importlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from ..runtime import installation, threads

if TYPE_CHECKING:
    from torch import device as TorchDevice

Device: TypeAlias = "str | TorchDevice | None"
"""What a user may pass as `device=`. None leaves the choice to the package."""


@functools.cache
def torch() -> Any:
    """Import torch when it is first needed, or raise an ImportError that says how to install it."""
    try:
        installation.load_apart("torch")
        return importlib.import_module("torch")
    except ModuleNotFoundError as error:
        raise ImportError(
            "model='paper', GPUs and gradients of the exact solution need torch: "
            "`pip install 'nhcsr-fenics[torch]'`"
        ) from error


@functools.cache
def _may_have_gpu() -> bool:
    """Tell whether a driver shows a GPU. Where none does, torch need not be imported to ask."""
    return any(map(glob.glob, ("/dev/nvidia[0-9]*", "/dev/kfd", "/dev/dxg")))


def choose(device: Device, index_on_node: int) -> str:
    """Return the name of a device that works. The ranks of a machine take its GPUs in turn.

    Args:
        device: The device that the user asks for. With None, a GPU is taken if one works, and
            otherwise the CPU.
        index_on_node: This rank's index among the ranks on its machine.

    Raises:
        ImportError: If a device other than the CPU is asked for, and torch is not installed.
        ValueError: If the device that is asked for cannot be used.
    """
    if device is None:
        # torch may be missing or lack the GPU's kernels, or the GPU may be full.
        with contextlib.suppress(ImportError, ValueError):
            if _may_have_gpu() and torch().cuda.is_available():
                return choose("cuda", index_on_node)
    if device is None or str(device) == "cpu":
        return "cpu"
    wanted = device
    try:
        if str(device) == "cuda":
            device = f"cuda:{index_on_node % max(torch().cuda.device_count(), 1)}"
        probe = torch().ones(2, 2, dtype=torch().float32, device=device)
        (probe @ probe).sum().item()
    except (RuntimeError, AssertionError, TypeError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]  # The rest can fill pages.
        raise ValueError(
            f"device {wanted!r} cannot be used. Leave device= out, or pass 'cpu', or 'cuda' for a "
            f"GPU. torch says: {cause}"
        ) from error
    working = probe.device
    if working.type == "cpu":
        return "cpu"
    return str(working)


def is_started() -> bool:
    """Tell whether this process has already paid for importing torch and for starting a GPU."""
    return sys.modules.get("torch") is not None and torch().cuda.is_initialized()


@contextlib.contextmanager
def inference(device: str) -> Iterator[None]:
    """Run torch in full float32 on this call's share of threads, and restore its settings after.

    Some of the settings hold for the calling thread alone, so no other thread may run a network.
    """
    with contextlib.ExitStack() as stack:
        _configure_torch(stack, device.partition(":")[0])
        yield


@contextlib.contextmanager
def differentiation(device: str) -> Iterator[None]:
    """Run torch as `inference` does, but with a record of its operations for their derivatives."""
    with inference(device), torch().inference_mode(False), torch().enable_grad():
        yield


def _configure_torch(stack: contextlib.ExitStack, device_type: str) -> None:
    """Change torch's settings for `inference`, and put their restoration on the stack."""
    module = torch()
    if (user_threads := module.get_num_threads()) > threads.count():
        module.set_num_threads(threads.count())
        stack.callback(module.set_num_threads, user_threads)
    # The older `allow_tf32` flags are of no use: they raise once a user has set `fp32_precision`.
    # A precision that an operation inherits reads like one that was set on it. The parents come
    # first here, so that an inherited one is never written, and is still inherited afterwards.
    backends = module.backends
    ops = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    for scope in (backends, backends.cudnn, *ops):
        if (before := scope.fp32_precision) not in ("ieee", "none"):
            scope.fp32_precision = "ieee"
            stack.callback(setattr, scope, "fp32_precision", before)
    if module.is_autocast_enabled(device_type):
        stack.enter_context(module.autocast(device_type, enabled=False))
    stack.enter_context(module.no_grad())
