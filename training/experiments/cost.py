"""What each network costs, in training and for one correction at alpha 16."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from torch.utils.flop_counter import FlopCounterMode

from nhcsr_fenics.model.trainable import Lifted

from .. import loop, solves, testing_media, train
from ..paper import task as paper
from . import methods


class Cost(NamedTuple):
    """Of an untrained network, which costs the same.

    Attributes:
        memory: The growth of the process's peak, in bytes.
        training: The seconds of a training step, or NaN.
    """

    parameters: int
    flops: int
    memory: int
    seconds: float
    training: float


def measure(names: list[str]) -> dict[str, Cost]:
    """Each in a process of its own, one after another."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return dict(zip(names, pool.map(_cost, names), strict=True))


def _cost(name: str) -> Cost:
    task = None
    if name != "lifted":
        task = paper.task("cpu", bfloat16=True, **dict(map(train.option, methods.RUNS[name])))
    method = methods.learned(task.network) if task else methods.FIXED[name]
    (A,) = testing_media.paper_media(1)["random"]
    coarse = solves.coarse(A, 32)
    method(A[:64, :64], coarse[:17, :17], 128)
    before = _peak()
    seconds = _median_time(lambda: method(A, coarse, 512), 3)
    memory = _peak() - before
    with FlopCounterMode(display=False) as counter:
        method(A, coarse, 512)
    training = np.nan
    if task:
        sample = {"A": A, "coarse": coarse, "reference": solves.reference(A, 4)}
        batch = {key: np.array([values] * task.batch, np.float32) for key, values in sample.items()}
        training = _median_time(lambda: loop.advance(task, np.random.default_rng(0), batch), 15)
    parameters = sum(each.numel() for each in (task.network if task else Lifted()).parameters())
    return Cost(parameters, counter.get_total_flops(), memory, seconds, training)


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _median_time(action: Callable[[], object], count: int) -> float:
    times = [time.perf_counter()]
    for _ in range(count):
        action()
        times.append(time.perf_counter())
    return float(np.median(np.diff(times)))
