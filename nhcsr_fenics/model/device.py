"""Where a network runs, and with how many threads."""

import contextlib
import functools
import os
from collections.abc import Iterator

import threadpoolctl
import torch

__all__ = ["Device", "choose", "inference"]

Device = str | torch.device | None


def choose(device: Device, index_on_node: int) -> torch.device:
    """The device that was asked for; else one of the machine's GPUs in turn; else the CPU."""
    if device is None:
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        return torch.device("cuda", index_on_node % count) if count else torch.device("cpu")
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device {device!r} cannot be used: {error}") from error


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def inference(device: torch.device, ranks_on_node: int) -> Iterator[None]:
    """Run on this rank's share of the cores in full float32, then restore the user's settings."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    threads = torch.get_num_threads()
    share = min(threads, max(1, cores // ranks_on_node))
    with contextlib.ExitStack() as stack:
        if share != threads:
            torch.set_num_threads(share)
            stack.callback(torch.set_num_threads, threads)
        # BLAS gets only small products here, and its idle threads would spin against torch's.
        for library in _blas().lib_controllers:
            if (before := library.num_threads) != 1:
                library.set_num_threads(1)
                stack.callback(library.set_num_threads, before)
        if torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(torch.inference_mode())
        if device.type == "cuda":
            stack.enter_context(torch.backends.cudnn.flags(enabled=True, allow_tf32=False))
        yield
