"""The training loop of both networks: a time budget, validation, and resuming."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import tqdm

from nhcsr_fenics.networks import checkpoint

from .data import Group

STATE_VERSION = 1


@dataclass
class Task:
    """A network and how to train it."""

    network: Any
    loss: Callable[[Generator, Group], Tensor]
    error: Callable[[Group], float]
    """The validation error on a group."""
    optimisers: list[torch.optim.Optimizer]
    schedule: Callable[[float], float]
    """The factor on the learning rates, from the fraction of the run that is done."""
    steps: int
    batch: int
    companions: dict[str, Any] = field(default_factory=dict)
    """Networks that are trained with it. Their checkpoints get these names before the suffix."""

    @property
    def networks(self) -> dict[str, Any]:
        return {"network": self.network} | self.companions


def muon_and_adam(
    network: nn.Module, matrices: list[Tensor], rate: float
) -> list[torch.optim.Optimizer]:
    """Muon for the matrices, where it beats Adam at equal steps, and Adam for the rest."""
    rest = [p for p in network.parameters() if all(p is not matrix for matrix in matrices)]
    return [
        torch.optim.Muon(matrices, rate, weight_decay=0, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(rest, rate / 4, (0.9, 0.99), fused=True),
    ]


def warm_linear(done: float) -> float:
    return min(0.01 + done / 0.01, 1 - done)


def advance(task: Task, rng: Generator, batch: Group) -> float:
    """Take one step, and return the loss before it."""
    loss = task.loss(rng, batch)
    for network in task.networks.values():
        network.zero_grad()
    loss.backward()
    for network in task.networks.values():
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
    for optimiser in task.optimisers:
        optimiser.step()
    return loss.item()


def run(
    task: Task,
    training: list[Group],
    validation: list[Group],
    path: Path,
    *,
    minutes: float,
    seed: int,
    command: str,
) -> list[dict[str, float]]:
    """Train until the schedule ends or `minutes` are spent, resuming from `path`'s state file.

    Each step draws from its own seed, so a resumed run repeats an unbroken one exactly.

    Returns:
        The step, training loss, validation error and seconds spent at each validation.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    rates = [optimiser.param_groups[0]["lr"] for optimiser in task.optimisers]
    plan = json.dumps([task.network.config, task.steps, task.batch, seed, len(training)])
    history = _restore(path.with_suffix(".state"), task, plan)
    first, spent = (int(history[-1]["step"]), history[-1]["seconds"]) if history else (0, 0.0)
    start, losses = time.monotonic(), []
    progress = tqdm(range(first, task.steps), initial=first, total=task.steps, mininterval=1)
    for step in progress:
        rng = np.random.default_rng([seed, step])
        group = training[rng.integers(len(training))]
        chosen = np.resize(rng.permutation(len(group["A"])), task.batch)
        for optimiser, rate in zip(task.optimisers, rates, strict=True):
            optimiser.param_groups[0]["lr"] = rate * task.schedule(step / task.steps)
        losses.append(advance(task, rng, {name: values[chosen] for name, values in group.items()}))

        seconds = spent + time.monotonic() - start
        out_of_time = seconds - spent > 60 * minutes
        is_due = (task.steps - 1 - step) % max(task.steps // 20, 200) == 0
        if out_of_time or is_due:
            with torch.no_grad():
                error = float(np.mean([task.error(group) for group in validation]))
            record = {"step": step + 1, "loss": float(np.mean(losses)), "error": error}
            history.append(record | {"seconds": seconds})
            losses.clear()
            progress.set_postfix(record)
            notes = {"command": command, "history": json.dumps(history)}
            checkpoint.save(path, task.network, **notes)
            for name, network in task.companions.items():
                checkpoint.save(path.with_suffix(f".{name}{path.suffix}"), network, **notes)
            _store(path.with_suffix(".state"), task, plan, history)
        if out_of_time and step + 1 < task.steps:
            progress.write(f"Out of time at step {step + 1}. Run the same command to go on.")
            break
    return history


def _store(path: Path, task: Task, plan: str, history: list[dict[str, float]]) -> None:
    tensors: dict[str, Tensor] = {}
    for owner, network in task.networks.items():
        tensors |= {f"{owner}/{name}": value for name, value in network.state_dict().items()}
    for number, optimiser in enumerate(task.optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            tensors |= {f"{number}/{index}/{name}": value for name, value in state.items()}
    metadata = {"version": str(STATE_VERSION), "plan": plan, "history": json.dumps(history)}
    checkpoint.write(path, tensors, metadata)


def _restore(path: Path, task: Task, plan: str) -> list[dict[str, float]]:
    if not path.exists():
        return []
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    if (metadata["version"], metadata["plan"]) != (str(STATE_VERSION), plan):
        raise ValueError(
            f"'{path}' belongs to another run or release: repeat that run's options, or choose "
            "another output path"
        )
    tree: dict[str, Any] = {}
    for key, value in safetensors.torch.load_file(path).items():
        owner, _, name = key.partition("/")
        # A file's tensors are not aligned in memory, which changes how some kernels round.
        tree.setdefault(owner, {})[name] = value.clone()
    for owner, network in task.networks.items():
        network.load_state_dict(tree[owner])
    for number, optimiser in enumerate(task.optimisers):
        state = optimiser.state_dict()
        for key, value in tree.get(str(number), {}).items():
            index, name = key.split("/")
            state["state"].setdefault(int(index), {})[name] = value
        optimiser.load_state_dict(state)
    return json.loads(metadata["history"])
