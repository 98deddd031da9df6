"""The `gated` network: a residual MLP from a pixel's features to the numbers of its element."""

from itertools import pairwise
from typing import Any

from ..backend import Weights, dense, layer
from . import features
from .elements import outputs


def layers(dim: int = 2, width: int = 64, depth: int = 3) -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and outputs of each linear layer, by its name.

    Args:
        dim: The dimension of the images.
        width: The channels of each hidden layer.
        depth: The number of hidden layers.
    """
    sizes = [features.count(dim), *[width] * depth, sum(outputs(dim))]
    return {f"layers.{k}": pair for k, pair in enumerate(pairwise(sizes))}


def respond(weights: Weights, x: Any) -> Any:
    """Run the MLP, from `x[feature, pixel]` to `[output, pixel]`."""
    last = len(weights) // 2 - 1
    for k in range(last + 1):
        x = dense(*layer(weights, f"layers.{k}"), x, silu=k < last, skip=0 < k < last)
    return x
