"""Make an HDF5 data set from seeded media and finite element solves.

python -m training.data lifted data/lifted.h5 --groups 400
"""

import argparse
import contextlib
import functools
import importlib
import math
import multiprocessing
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from . import media

Group = dict[str, NDArray]
"""Samples of one shape, along the first axis of each array."""

FORMAT_VERSION = 1
_SPLITS = ("training", "validation")
_MAKERS: dict[str, tuple[str, tuple]] = {
    "lifted": ("lifted.task", ()),
    "paper": ("paper.task", ()),
    "paper-random": ("paper.task", (8, {media.random: 1.0})),
    "gated2d": ("gated.patches", (2,)),
    "gated3d": ("gated.patches", (3,)),
    "smooth2d": ("smooth.patches", (2,)),
    "smooth3d": ("smooth.patches", (3,)),
    "specimens2d": ("smooth.patches", (2, True)),
    "specimens3d": ("smooth.patches", (3, True)),
    "open2d": ("smooth.patches", (2, True, True)),
    "open3d": ("smooth.patches", (3, True, True)),
    "shares2d": ("smooth.shares", (2,)),
    "shares3d": ("smooth.shares", (3,)),
}


def write(
    path: Path,
    network: str,
    groups: int,
    seed: int,
    held_out: int | None = None,
    workers: int = 1,
    minutes: float = math.inf,
) -> None:
    """Write a data set. Each group has a seed of its own, so the workers do not change it.

    Args:
        path: The file.
        network: What the data are for.
        groups: The number of groups for training.
        seed: Of all the media.
        held_out: The number of groups for validation, by default a tenth as many.
        workers: The number of processes that make groups.
        minutes: After this long, the set ends with the groups that are done.
    """
    deadline = time.monotonic() + 60 * minutes
    counts = groups, held_out or -(-groups // 10)
    keys = [(stream, index) for stream in (1, 0) for index in range(counts[stream])]
    make = functools.partial(_make_group, network, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with contextlib.ExitStack() as stack:
        made: Iterator[Group] = map(make, keys)
        if workers > 1:
            made = stack.enter_context(multiprocessing.get_context("spawn").Pool(workers)).imap(
                make, keys
            )
        file = stack.enter_context(h5py.File(partial, "w"))
        file.attrs.update(format="nhcsr-fenics data", version=FORMAT_VERSION, network=network)
        file.attrs["seed"] = seed
        for (stream, index), group in zip(keys, tqdm(made, total=len(keys)), strict=False):
            for name, values in group.items():
                file[f"{_SPLITS[stream]}/{index:05}/{name}"] = values
            if stream == 0 and time.monotonic() > deadline:
                break
    partial.replace(path)


def _make_group(network: str, seed: int, key: tuple[int, int]) -> Group:
    module, arguments = _MAKERS[network]
    rng = np.random.default_rng([seed, *key])
    return importlib.import_module(f"training.{module}").make_group(rng, *arguments)


def read(path: Path) -> tuple[str, list[Group], list[Group]]:
    """The network that a data set is for, its training groups and its validation groups."""
    with h5py.File(path) as file:
        if file.attrs.get("format") != "nhcsr-fenics data":
            raise ValueError(f"'{path}' is not a data set made by training.data")
        if file.attrs["version"] != FORMAT_VERSION:
            raise ValueError(
                f"data set '{path}' has format version {file.attrs['version']}, and this release "
                f"reads version {FORMAT_VERSION}"
            )
        training, validation = (
            [{name: values[()] for name, values in group.items()} for group in file[split].values()]
            for split in _SPLITS
        )
        return file.attrs["network"], training, validation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=_MAKERS)
    parser.add_argument("path", type=Path)
    parser.add_argument("--groups", type=int, required=True, help="groups of samples to train on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--held-out", type=int, help="groups to validate on, if not a tenth")
    parser.add_argument("--workers", type=int, default=1, help="processes that make groups")
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop after this long")
    write(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
