"""The `gated` network: a residual MLP from a pixel's surroundings to its element's numbers."""

from itertools import pairwise
from typing import Any

from ..backend import Weights, dense
from . import features
from .elements import outputs

__all__ = ["layers", "respond"]


def layers(dim: int = 2, width: int = 64, depth: int = 3) -> dict[str, tuple[int, int]]:
    """Count each linear layer's inputs and outputs, for `depth` hidden ones of that `width`."""
    sizes = [features.count(dim), *[width] * depth, sum(outputs(dim))]
    return {f"layers.{k}": pair for k, pair in enumerate(pairwise(sizes))}


def respond(weights: Weights, x: Any) -> Any:
    """Return `[output, pixel]` from `[feature, pixel]`."""
    last = len(weights) // 2 - 1
    for k in range(last + 1):
        weight = weights[f"layers.{k}.weight"]
        bias = weights[f"layers.{k}.bias"]
        x = dense(weight, bias, x, silu=k < last, skip=0 < k < last)
    return x
