"""What the tasks for smooth interfaces share: their networks' start, and their `Task`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import safetensors.torch
import torch
from numpy.random import Generator
from torch import Tensor

from .. import loop
from ..data import Group
from ..networks import SmoothNetwork


def started(device: str, start: str | None, **config: Any) -> SmoothNetwork:
    """Make a network that computes nearly what a checkpoint's does. It may be larger than that.

    New channels feed nothing at first, and new hidden layers add little to their residual paths.

    Args:
        device: The device that trains.
        start: The checkpoint's path, or None for random weights.
        config: The arguments of `SmoothNetwork`. A denoiser keeps the checkpoint's width.
    """
    network = SmoothNetwork(**config)
    if start is None:
        return network.to(device)
    stored = safetensors.torch.load_file(start)
    depth = sum(name.startswith("layers") for name in stored) // 2 - 1
    weights = network.state_dict()
    for k in range(depth, config["depth"]):
        weights[f"layers.{k}.weight"] *= 0.05
        weights[f"layers.{k}.bias"] *= 0.05
    for name, values in stored.items():
        new = weights[name.replace(f"layers.{depth}.", f"layers.{config['depth']}.")]
        new[: len(values)] = 0
        new[tuple(map(slice, values.shape))] = values
    return network.to(device)


def optimisers(network: SmoothNetwork, rate: float) -> list[torch.optim.Optimizer]:
    """Train all matrices but the last layer's by Muon, and the rest by Adam."""
    last = network.layers[-1].weight
    matrices: list[Tensor] = [p for p in network.parameters() if p.ndim == 2 and p is not last]
    return loop.muon_and_adam(network, matrices, rate)


def task_for(
    network: SmoothNetwork,
    loss: Callable[[Generator, Group], Tensor],
    rate: float,
    steps: int,
    batch: int,
) -> loop.Task:
    """Make the task whose validation error is the loss, with the same draws each time.

    Args:
        network: The network to train.
        loss: Its loss on a batch.
        rate: The largest learning rate.
        steps, batch: The default number of steps, and of samples in each.
    """

    def error(group: Group) -> float:
        seed = int(1e6 * group.get("flow0", group["A"]).mean())
        return loss(np.random.default_rng(seed), group).item()

    return loop.Task(
        network, loss, error, optimisers(network, rate), loop.warm_linear, steps, batch
    )
