"""Runs the denoiser on a grey scan, shared between the ranks and their threads or GPUs."""

import functools
from collections.abc import Callable
from typing import Any

from ..media.image import blocks
from ..networks import checkpoint
from ..networks.device import Device, inference
from ..networks.fallback import Fallback
from ..networks.smooth import restoration
from ..runtime import threads
from ..runtime.arrays import Single
from ..runtime.libraries import is_tensor, to_device, to_numpy
from ..runtime.mpi import MPI
from ..runtime.parallel import fingerprint, on_own_cores, raise_collectively
from ..runtime.timers import StageTimer
from .devices import checked_device, placed

_last_restored: dict[object, Single] = {}
"""The last restored scan by its fingerprint, as a script hands one scan to several functions."""


@on_own_cores()
def restored_shares(comm: MPI.Intracomm, shares: Single, device: Device) -> Single:
    """Remove blur and noise. Each rank does a part, and all get the whole. Collective.

    Args:
        comm: The ranks.
        shares: The measured share of the better conductor in each pixel.
        device: As in `correct`.
    """
    key = fingerprint(shares)
    if not comm.allreduce(key not in _last_restored):
        return _last_restored[key]
    _last_restored.clear()
    network = checkpoint.load(f"denoiser{shares.ndim}d")
    on_device = placed(network, checked_device(comm, device), shares, shares.size, comm)
    run_tiles = functools.partial(_run_tiles, comm)
    fallback = Fallback()

    def attempt() -> Single:
        if on_device is None or not fallback.may_use(on_device):
            return restoration.restored(network.weights, shares, run_tiles)
        with inference(on_device.device):
            measured = to_device(on_device.weights["layers.0.bias"], shares)
            return to_numpy(restoration.restored(on_device.weights, measured, run_tiles))

    _last_restored[key] = fallback.run(attempt)
    return _last_restored[key]


def _run_tiles(comm: MPI.Comm, restore: Callable, tiles: list, whole: Any) -> None:
    """Restore this rank's tiles of `whole`, which is an array or a tensor, and fetch the others."""
    stages = StageTimer()

    def run(tile: restoration.Tile) -> None:
        restore(tile)
        stages.tick()

    count = 1 if is_tensor(whole) else threads.count()  # torch's settings hold for one thread.
    with threads.using(count), stages("denoise"), raise_collectively(comm):
        threads.map_tasks(run, tiles[comm.rank :: comm.size])
    if comm.size > 1:
        total = to_numpy(whole)
        for rows in blocks(range(len(total)), total[0].size):
            comm.Allreduce(MPI.IN_PLACE, total[rows.start : rows.stop])
        if is_tensor(whole):
            whole[...] = to_device(whole, total)
