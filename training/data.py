"""Make an HDF5 data set from seeded media and finite element solves.

python -m training.data lifted data/lifted.h5 --groups 400
"""

import argparse
import importlib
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
    "shares2d": ("smooth.denoising", (2,)),
    "shares3d": ("smooth.denoising", (3,)),
}


def write(path: Path, network: str, groups: int, seed: int) -> None:
    """Write `groups` groups for training, and a tenth as many for validation."""
    module, arguments = _MAKERS[network]
    make_group = importlib.import_module(f"training.{module}").make_group
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with h5py.File(partial, "w") as file:
        file.attrs.update(format="nhcsr-fenics data", version=FORMAT_VERSION, network=network)
        file.attrs["seed"] = seed
        for stream, (split, count) in enumerate(
            zip(_SPLITS, (groups, -(-groups // 10)), strict=True)
        ):
            for index in tqdm(range(count), split):
                rng = np.random.default_rng([seed, stream, index])
                for name, values in make_group(rng, *arguments).items():
                    file[f"{split}/{index:05}/{name}"] = values
    partial.replace(path)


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
    write(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
