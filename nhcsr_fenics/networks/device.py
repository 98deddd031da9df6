"""Where a network runs, and with how many digits."""

import contextlib
import functools
import glob
import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from ..runtime import installation, threads

if TYPE_CHECKING:
    from torch import device as TorchDevice

__all__ = ["Device", "choose", "inference", "torch"]

Device: TypeAlias = "str | TorchDevice | None"


@functools.cache
def torch() -> Any:
    """Import the module when it is first needed."""
    installation.load_apart("torch")
    return importlib.import_module("torch")


@functools.cache
def _may_have_gpu() -> bool:
    """Tell whether a driver shows one, which spares the import of torch where none does."""
    return any(map(glob.glob, ("/dev/nvidia[0-9]*", "/dev/kfd", "/dev/dxg")))


def choose(device: Device, index_on_node: int) -> str:
    """Take the device asked for, else a GPU, else the CPU. Ranks take the GPUs in turn."""
    if device is None:
        if _may_have_gpu() and torch().cuda.is_available():
            with contextlib.suppress(ValueError):  # It may be full, or torch may lack its kernels.
                return choose("cuda", index_on_node)
        return "cpu"
    if str(device) == "cpu":
        return "cpu"
    try:
        if str(device) == "cuda":
            device = f"cuda:{index_on_node % max(torch().cuda.device_count(), 1)}"
        probe = torch().ones(2, 2, dtype=torch().float32, device=device)
        found = (probe @ probe).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device {device!r} cannot be used: {error}") from error
    return "cpu" if found.type == "cpu" else str(found)


@contextlib.contextmanager
def inference(device: str, with_torch: bool) -> Iterator[None]:
    """Run torch on this call's threads in full float32, then restore the user's settings."""
    with contextlib.ExitStack() as stack:
        if with_torch or device != "cpu":
            _settle_torch(stack, device.partition(":")[0])
            stack.enter_context(threads.using(1))  # Those settings hold for this thread alone.
        yield


def _settle_torch(stack: contextlib.ExitStack, kind: str) -> None:
    module = torch()
    if (own := module.get_num_threads()) > threads.count():
        module.set_num_threads(threads.count())
        stack.callback(module.set_num_threads, own)
    # The older allow_tf32 flags raise once a user has touched these.
    backends = module.backends
    # An inherited setting reads like an own one. With parents first, none of those is written.
    ops = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    for each in (backends, backends.cudnn, *ops):
        if (before := each.fp32_precision) not in ("ieee", "none"):
            each.fp32_precision = "ieee"
            stack.callback(setattr, each, "fp32_precision", before)
    if module.is_autocast_enabled(kind):
        stack.enter_context(module.autocast(kind, enabled=False))
    stack.enter_context(module.inference_mode())
