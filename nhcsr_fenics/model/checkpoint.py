"""Checkpoints: safetensors files that carry their network's name, arguments and format version."""

import functools
import json
import os
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from .interface import Model
from .lifted.network import Lifted
from .lifted.tiles import LiftedModel
from .paper.network import Paper
from .paper.tiles import PaperModel

__all__ = ["Network", "as_model", "load", "save", "write"]

Network = Lifted | Paper

FORMAT_VERSION = 1
_NETWORKS: dict[str, type[Network]] = {"lifted": Lifted, "paper": Paper}
_SHIPPED = {name: Path(__file__).with_name("weights") / f"{name}.safetensors" for name in _NETWORKS}


def as_model(network: Network) -> Model:
    return LiftedModel(network) if isinstance(network, Lifted) else PaperModel(network)


def save(path: str | os.PathLike[str], network: Network, **notes: str) -> None:
    """Write a checkpoint, with `notes` among its metadata."""
    metadata = {
        "format": "nhcsr-fenics",
        "version": str(FORMAT_VERSION),
        "network": next(name for name, kind in _NETWORKS.items() if isinstance(network, kind)),
        "config": json.dumps(network.config),
    }
    write(path, network.state_dict(), notes | metadata)


def write(
    path: str | os.PathLike[str], tensors: dict[str, torch.Tensor], metadata: dict[str, str]
) -> None:
    """Write a safetensors file in one step, so that an interrupted run leaves the earlier whole."""
    tensors = {name: tensor.contiguous() for name, tensor in tensors.items()}
    partial = Path(f"{path}.partial")
    partial.write_bytes(safetensors.torch.save(tensors, metadata))
    partial.replace(path)


def load(model: str | os.PathLike[str], device: torch.device) -> Network:
    """The shipped network of that name, or the one in that file. It is shared: do not train it."""
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"model must be 'lifted', 'paper' or a path, not {type(model).__name__}")
    if isinstance(model, str) and model in _SHIPPED:
        return _read(_SHIPPED[model], None, device)
    path = Path(model)
    if not path.is_file():
        raise FileNotFoundError(
            f"no checkpoint at '{path}': model must be 'lifted', 'paper' or a checkpoint's path"
        )
    status = path.stat()
    return _read(path.absolute(), (status.st_mtime_ns, status.st_size), device)


@functools.lru_cache(maxsize=4)
def _read(path: Path, _stamp: tuple[int, int] | None, device: torch.device) -> Network:
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"checkpoint '{path}' is cut off or is not a safetensors file ({error}); "
            "pickles such as .pt files are never loaded"
        ) from error
    if metadata.get("format") != "nhcsr-fenics":
        raise ValueError(f"'{path}' is not an nhcsr-fenics checkpoint")
    if metadata.get("version") != str(FORMAT_VERSION):
        raise ValueError(
            f"checkpoint '{path}' has format version {metadata.get('version')}, and this release "
            f"reads version {FORMAT_VERSION}: upgrade nhcsr-fenics"
        )
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"checkpoint '{path}' holds weights that are not finite")
    try:
        # Building a network draws random numbers, which must not come out of the user's stream.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            network = _NETWORKS[metadata["network"]](**json.loads(metadata["config"]))
        network.load_state_dict(tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"checkpoint '{path}' does not fit its configuration: {error}") from error
    return network.to(device, torch.float32).eval().requires_grad_(False)
