"""Where a network runs, and with how many threads and digits."""

import contextlib
import functools
import glob
import importlib
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

import threadpoolctl

from .. import compat

if TYPE_CHECKING:
    from torch import device as TorchDevice

__all__ = ["Device", "choose", "inference", "one_blas_thread", "share_of_cores", "torch"]

Device: TypeAlias = "str | TorchDevice | None"


@functools.cache
def torch() -> Any:
    """Import the module when it is first needed."""
    compat.load_apart("torch")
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


def share_of_cores(usable: int, total: int, ranks_on_node: int) -> int:
    """Count a rank's threads. A share that the launcher has bound it to is not divided again."""
    return max(1, min(usable, total // ranks_on_node))


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread. Its products are small here, and idle threads would spin."""
    with contextlib.ExitStack() as stack:
        for library in _blas().lib_controllers:
            if (before := library.num_threads) != 1:
                library.set_num_threads(1)
                stack.callback(library.set_num_threads, before)
        yield


@contextlib.contextmanager
def inference(device: str, ranks_on_node: int, with_torch: bool) -> Iterator[None]:
    """Run on this rank's share of the cores in full float32, then restore the user's settings."""
    with contextlib.ExitStack() as stack:
        if with_torch or device != "cpu":
            _settle_torch(stack, device.partition(":")[0], ranks_on_node)
        yield


def _settle_torch(stack: contextlib.ExitStack, kind: str, ranks_on_node: int) -> None:
    module = torch()
    total = os.cpu_count() or 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else total
    threads = module.get_num_threads()
    if (share := min(threads, share_of_cores(usable, total, ranks_on_node))) != threads:
        module.set_num_threads(share)
        stack.callback(module.set_num_threads, threads)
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
