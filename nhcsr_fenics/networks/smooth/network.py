"""The sizes of the networks for smooth interfaces. Each is an MLP on a window, as `gated` is."""

from itertools import pairwise

from ...grid.cell import pairs
from ..window import Window

__all__ = ["ROLES", "WINDOW", "layers", "outputs"]

ROLES = ("samples", "means", "restorer")
"""The first two give the elements for such pixels."""
WINDOW = {
    ("samples", 2): Window(2, 3, 3.7),
    ("means", 2): Window(2, 2),
    ("restorer", 2): Window(2, 3),
    ("samples", 3): Window(3, 2, 2.5),
    ("means", 3): Window(3, 2, 2.3),
    ("restorer", 3): Window(3, 2),
}


def outputs(dim: int) -> list[int]:
    """Count an element's: the logarithms of its links, load weights, bubble and doubt."""
    return [len(pairs(dim)), 2**dim, 1, 1]


def layers(dim: int, role: str, width: int, depth: int) -> dict[str, tuple[int, int]]:
    """Count each linear layer's inputs and outputs, for `depth` hidden ones of that `width`."""
    others = {"samples": dim, "means": dim + 4, "restorer": 0}[role]
    last = 1 if role == "restorer" else sum(outputs(dim))
    sizes = [len(WINDOW[role, dim].steps) + others, *[width] * depth, last]
    return {f"layers.{k}": pair for k, pair in enumerate(pairwise(sizes))}
