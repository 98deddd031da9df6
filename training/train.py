"""Train the network that a data set was made for. The same command resumes a run.

python -m training.train data/lifted.h5 runs/lifted.safetensors --minutes 60
"""

import argparse
import dataclasses
import functools
import json
import math
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from . import data, loop
from .gated import task as gated
from .lifted import task as lifted
from .paper import task as paper
from .smooth import denoising, specimens
from .smooth import task as smooth

_TASKS: dict[str, Callable[..., loop.Task]] = {
    "lifted": lifted.task,
    "paper": paper.task,
    "paper-random": paper.task,
    "gated2d": gated.task,
    "gated3d": functools.partial(gated.task, dim=3, width=128),
    "smooth2d": functools.partial(smooth.task, dim=2),
    "smooth3d": functools.partial(smooth.task, dim=3),
    "specimens2d": functools.partial(specimens.task, dim=2),
    "specimens3d": functools.partial(specimens.task, dim=3),
    "open2d": functools.partial(specimens.task, dim=2),
    "open3d": functools.partial(specimens.task, dim=3),
    "shares2d": functools.partial(denoising.task, dim=2),
    "shares3d": functools.partial(denoising.task, dim=3),
}


def option(text: str) -> tuple[str, Any]:
    """A NAME=VALUE of `--set`."""
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value)
    except json.JSONDecodeError:
        return name, value


def main(arguments: list[str]) -> list[dict[str, float]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, nargs="+", help="made by training.data; the first decides the network"
    )
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop after this long")
    parser.add_argument("--steps", type=int, help="the length of the schedule")
    parser.add_argument("--batch", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument(
        "--set",
        type=option,
        nargs="*",
        default=[],
        metavar="NAME=VALUE",
        help="the network's arguments; for paper also preset, cosine, crop and bfloat16",
    )
    args = parser.parse_args(arguments)

    network, training, validation = data.read(args.data[0])
    for _, more_training, more_validation in map(data.read, args.data[1:]):
        training += more_training
        validation += more_validation
    torch.manual_seed(args.seed)
    task = _TASKS[network](args.device, **dict(args.set))
    task = dataclasses.replace(task, steps=args.steps or task.steps, batch=args.batch or task.batch)
    command = shlex.join(["python", "-m", "training.train", *arguments])
    return loop.run(
        task,
        training,
        validation,
        args.checkpoint,
        minutes=args.minutes,
        seed=args.seed,
        command=command,
    )


if __name__ == "__main__":
    main(sys.argv[1:])
