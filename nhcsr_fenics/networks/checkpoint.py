"""Checkpoints: safetensors files whose metadata name the network, its arguments and the format."""

import functools
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from ..runtime.libraries import is_tensor, library, to_numpy
from .backend import Weights
from .device import torch
from .gated import network as gated
from .lifted import network as lifted
from .smooth import network as smooth

FORMAT_VERSION = 1
_LAYERS: dict[str, Callable[..., dict[str, tuple[int, int]]]] = {
    "lifted": lifted.layers,
    "gated": gated.layers,
    "smooth": smooth.layers,
}
"""For each kind of network, the function that gives its layers' sizes from its configuration."""
_NAMES = ["lifted", "paper"]
_NAMES += [f"{name}{dim}d" for name in ("gated", *smooth.ROLES) for dim in (2, 3)]
_SHIPPED = {name: Path(__file__).parent / "weights" / f"{name}.safetensors" for name in _NAMES}


@dataclass(frozen=True, eq=False)
class Stored:
    """A checkpoint that has been loaded. It is cached and shared, so do not change its weights.

    Attributes:
        kind: "lifted", "gated", "smooth" or "paper".
        config: The arguments that the network was built with.
        weights: NumPy arrays as they are loaded, and torch tensors once they are `on` a device.
        path: The file that it came from.
        device: The name of the device that holds the weights.
        is_required: Whether the user has asked for that device, so that no other may stand in.
    """

    kind: str
    config: dict[str, Any]
    weights: Weights
    path: Path
    device: str = "cpu"
    is_required: bool = False

    @property
    def is_in_torch(self) -> bool:
        """Whether the weights are tensors."""
        return any(map(is_tensor, self.weights.values()))

    def doubled(self) -> "Stored":
        """Return a copy in float64."""
        xp = library(self.weights["layers.0.bias"])
        weights = {name: xp.asarray(x, dtype=xp.float64) for name, x in self.weights.items()}
        return replace(self, weights=weights)

    def on(self, device: str, is_required: bool = False) -> "Stored":
        """Return a shared copy whose weights are tensors on a device, which may be the CPU."""
        return _moved(self, device, is_required)


@functools.lru_cache(maxsize=12)
def _moved(network: Stored, device: str, is_required: bool) -> Stored:
    with torch().inference_mode(False):  # The weights may later take part in a gradient.
        weights = {name: torch().as_tensor(x, device=device) for name, x in network.weights.items()}
    return replace(network, weights=weights, device=device, is_required=is_required)


def save(path: str | os.PathLike[str], network: Any, **notes: str) -> None:
    """Write the checkpoint of a torch module that has a `kind` and a `config`, with some notes."""
    metadata = {
        "format": "nhcsr-fenics",
        "version": str(FORMAT_VERSION),
        "network": network.kind,
        "config": json.dumps(network.config),
    }
    write(path, network.state_dict(), notes | metadata)


def write(
    path: str | os.PathLike[str], tensors: Mapping[str, Any], metadata: dict[str, str]
) -> None:
    """Write a safetensors file atomically, so that an interrupted run leaves the old file whole.

    Args:
        path: The file.
        tensors: Arrays or tensors by name. If any value is not finite, nothing is written.
        metadata: The text to store with them.
    """
    arrays = {name: np.array(to_numpy(tensor), order="C") for name, tensor in tensors.items()}
    if wrong := [name for name, values in arrays.items() if not np.isfinite(values).all()]:
        raise FloatingPointError(f"'{wrong[0]}' is not finite, so '{path}' is left as it was")
    partial = Path(f"{path}.partial")
    partial.write_bytes(safetensors.numpy.save(arrays, metadata))
    partial.replace(path)


def load(model: str | os.PathLike[str]) -> Stored:
    """Load the shipped checkpoint of that name, or the checkpoint in that file."""
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"model must be 'lifted', 'paper' or a path, not {type(model).__name__}")
    if isinstance(model, str) and model in _SHIPPED:
        return _read(_SHIPPED[model], None)
    path = Path(model)
    if not path.is_file():
        raise FileNotFoundError(
            f"no checkpoint at '{path}': model must be 'lifted', 'paper' or a checkpoint's path"
        )
    status = path.stat()
    return _read(path.absolute(), (status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=12)
def _read(path: Path, _stamp: tuple[int, int] | None) -> Stored:
    """Read and check a file. The stamp is part of the cache's key, so a changed file is reread."""
    try:
        with safetensors.safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            names = file.keys()
            weights = {name: file.get_tensor(name).astype(np.float32) for name in names}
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
    if not all(np.isfinite(values).all() for values in weights.values()):
        raise ValueError(f"checkpoint '{path}' holds weights that are not finite")
    try:
        kind = metadata["network"]
        config = json.loads(metadata["config"])
        if kind != "paper":  # torch checks that network's shapes when it is built.
            sizes = _LAYERS[kind](**config).items()
            shapes: dict[str, tuple] = {f"{name}.weight": size[::-1] for name, size in sizes}
            shapes |= {f"{name}.bias": (outputs,) for name, (_, outputs) in sizes}
            if shapes != {name: values.shape for name, values in weights.items()}:
                raise ValueError("its weights have other shapes")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"checkpoint '{path}' does not fit its configuration: {error}") from error
    return Stored(kind, config, weights, path)
