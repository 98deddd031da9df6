"""The methods that the experiments compare, each a function from a problem to a field."""

import functools
import json
import math
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import safetensors
import safetensors.torch
import torch

import nhcsr_fenics as nh
from nhcsr_fenics.fenics.meshes.spaces import by_rows
from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.paper import tiles
from nhcsr_fenics.networks.paper.network import PaperNetwork, network_inputs, sample_nodes
from nhcsr_fenics.runtime.arrays import Array

from .. import data as data_sets
from .. import media, metrics, solves, train
from ..paper import baselines, idm

Method = Callable[[Array, Array, int], Array]
"""From A, the coarse nodal values and the fine cells a side, to the fine nodal values."""

RUNS = {
    "nhcsr": [],
    "metasr": ["decoder=metasr", "cosine=0"],
    "liif": ["decoder=liif", "cosine=0"],
    "lte": ["decoder=lte", "cosine=0"],
    "lit": ["decoder=lit", "cosine=0"],
    "idm": ["decoder=idm", "cosine=0"],
    "plain": ["encoding=plain"],
    "sinusoid": ["encoding=sinusoid"],
    "ipe": ["encoding=ipe"],
    "lte-encoding": ["encoding=lte"],
    "single-l1": ["multiscale=false", "cosine=0"],
    "single": ["multiscale=false"],
    "multi-l1": ["cosine=0"],
    "no-a": ["coefficient=false"],
    "random-only": [],
    "swin": ["encoder=swin", "blocks=2", "layers=2"],
}
"""The `--set` options of each run. A name with `.N` added is that run with seed N."""


def trained(name: str, data: Path, folder: Path, steps: int) -> Path:
    """The checkpoint of a run, trained first as far as it is not yet.

    It is in the folder for its steps, unless a finished one lies in `folder` itself.
    """
    run, _, seed = name.partition(".")
    paths = [parent / f"{name}.safetensors" for parent in (folder, folder / str(steps))]
    for path in paths:
        if path.exists() and history(path)[-1]["step"] == steps:
            return path
    if run == "random-only":
        data = _random_only(data)
    path.with_suffix(".json").unlink(missing_ok=True)
    options = ["--steps", str(steps), "--seed", seed or "0", "--set", "bfloat16=true"]
    train.main([str(data), str(path), *options, *RUNS[run]])
    return path


def _random_only(mixed: Path) -> Path:
    """A data set as large as that one, of the paper's random media alone."""
    path = mixed.with_stem(f"{mixed.stem}-random")
    if not path.exists():
        data_sets.write(path, "paper-random", len(data_sets.read(mixed)[1]), 0)
    return path


def history(path: Path) -> list[dict[str, float]]:
    return json.loads(_metadata(path)["history"])


def _metadata(path: Path) -> dict[str, str]:
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()


def network(path: Path | str) -> PaperNetwork:
    """The shipped "paper", or a checkpoint, which may hold a rival's decoder."""
    if isinstance(path, str):
        return tiles.built(checkpoint.load(path))
    built = baselines.build(**json.loads(_metadata(path)["config"]))
    built.load_state_dict(safetensors.torch.load_file(path))
    return built.eval()


def learned(model: PaperNetwork) -> Method:
    def method(A: Array, coarse: Array, cells: int) -> Array:
        r = -(-cells // len(A))
        u = np.empty((r * len(A) + 1,) * 2)
        with torch.inference_mode():
            if isinstance(model.decoder, idm.IDM):
                u = sampled(model, A, coarse, r, 0)
            else:
                tiles.predict(model, coarse, A, range(len(A)), (r, r), u)
        u[[0, -1]] = u[:, [0, -1]] = 0
        return metrics.resample(u, cells)

    return method


def sampled(model: PaperNetwork, A: Array, coarse: Array, r: int, seed: int) -> Array:
    """One of IDM's fields, with r cells a pixel."""
    inputs = network_inputs(torch.as_tensor(coarse / coarse.max())[None], torch.as_tensor(A)[None])
    correction = model.decoder.sample(model.encode(inputs), r, seed)[0].numpy()
    return metrics.resample(coarse, r * len(A)) + coarse.max() * correction


def lifted(A: Array, coarse: Array, cells: int) -> Array:
    u_h = nh.solve_coarse(A, len(coarse) - 1, comm=MPI.COMM_SELF)
    return by_rows(nh.correct(u_h, A, cells / (len(coarse) - 1)))


def uncorrected(A: Array, coarse: Array, cells: int) -> Array:
    return metrics.resample(coarse, cells)


def bicubic(A: Array, coarse: Array, cells: int) -> Array:
    x = torch.linspace(0, 1, cells + 1, dtype=torch.float64)
    at = torch.stack(torch.meshgrid(x, x, indexing="xy"), -1)
    return sample_nodes(torch.as_tensor(coarse)[None], at[None], "bicubic")[0].numpy()


def rescaled(A: Array, coarse: Array, cells: int) -> Array:
    return _factor(math.ceil(cells / len(A))) * metrics.resample(coarse, cells)


def pixel_grid(A: Array, coarse: Array, cells: int) -> Array:
    return metrics.resample(solves.reference(A, 1), cells)


@functools.cache
def _factor(r: int) -> float:
    """The least-squares factor from coarse to reference, on 16 random training media."""
    pairs = []
    for k in range(16):
        A = 100 ** media.random(np.random.default_rng([0, 0, k]), (128, 128))
        pairs.append([solves.coarse(A, 32), metrics.resample(solves.reference(A, r), 32)])
    coarse, reference = np.swapaxes(pairs, 0, 1)
    return float((coarse * reference).sum() / (coarse**2).sum())


FIXED: dict[str, Method] = {
    "coarse": uncorrected,
    "bicubic": bicubic,
    "rescaled": rescaled,
    "pixel grid": pixel_grid,
    "lifted": lifted,
}
"""The methods that need no run of the experiments."""
