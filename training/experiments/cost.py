"""What each network costs, in training and for one correction at alpha 16."""

import multiprocessing
import resource
import timeit
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from torch.utils.flop_counter import FlopCounterMode

from .. import loop, solves, testing_media, train
from ..networks import LiftedNetwork
from ..paper import task as paper
from . import methods

Action = Callable[[], object]
Runs = Mapping[str, Sequence[str]]

_TURNS = 7, 25
"""How often the corrections are timed, and the steps."""


def sizes(names: list[str]) -> list[tuple[int, int, int]]:
    """Parameters, FLOPs and the growth of the peak in bytes, each in a process of its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        return list(pool.map(partial(_size, runs=methods.RUNS), names))


def times(names: list[str], unit: str) -> tuple[dict[str, float], dict[str, float]]:
    """Of a correction and of a training step, as multiples of the network `unit`'s."""
    (A,) = testing_media.paper_media(1)["random"]
    sample = {"A": A, "coarse": solves.coarse(A, 32), "reference": solves.reference(A, 4)}
    corrections: dict[str, Action] = {}
    steps: dict[str, Action] = {}
    for name in names:
        task, method = _untrained(name, methods.RUNS)
        corrections[name] = partial(method, A, sample["coarse"], 512)
        if task:
            batch = {key: np.array([one] * task.batch, np.float32) for key, one in sample.items()}
            steps[name] = partial(loop.advance, task, np.random.default_rng(0), batch)
    return _in_turns(corrections, unit, _TURNS[0]), _in_turns(steps, unit, _TURNS[1])


def _untrained(name: str, runs: Runs) -> tuple[loop.Task | None, methods.Method]:
    """An untrained network costs the same as a trained one."""
    if name in methods.FIXED:
        return None, methods.FIXED[name]
    task = paper.task("cpu", bfloat16=True, **dict(map(train.option, runs[name])))
    return task, methods.learned(task.network)


def _size(name: str, runs: Runs) -> tuple[int, int, int]:
    task, method = _untrained(name, runs)
    (A,) = testing_media.paper_media(1)["random"]
    coarse = solves.coarse(A, 32)
    method(A[:64, :64], coarse[:17, :17], 128)
    before = _peak()
    method(A, coarse, 512)
    memory = _peak() - before
    with FlopCounterMode(display=False) as counter:
        method(A, coarse, 512)
    parameters = sum(
        each.numel() for each in (task.network if task else LiftedNetwork()).parameters()
    )
    return parameters, counter.get_total_flops(), memory


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_turns(actions: dict[str, Action], unit: str, turns: int) -> dict[str, float]:
    """Medians of the ratios within a turn, as machines drift. An extra first turn warms up."""
    taken = [
        {name: timeit.timeit(action, number=1) for name, action in actions.items()}
        for _ in range(turns + 1)
    ][1:]
    return {name: float(np.median([one[name] / one[unit] for one in taken])) for name in actions}
