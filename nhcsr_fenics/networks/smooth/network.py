"""The sizes of the networks for smooth interfaces.

Each is an MLP like `gated`, on a window, but for the denoiser, which `restoration` describes.
"""

from itertools import pairwise

from ...grid.cell import pairs
from ..window import Window

ROLES = ("samples", "means", "denoiser")
"""The shipped networks. Two give the elements for that kind of pixel, and one restores grey scans.

A "restorer" is a smaller network for the same job, which only the training of "means" uses.
"""
WINDOW = {
    ("samples", 2): Window(2, 3, 3.7),
    ("means", 2): Window(2, 2),
    ("restorer", 2): Window(2, 3),
    ("samples", 3): Window(3, 2, 2.5),
    ("means", 3): Window(3, 2, 2.3),
    ("restorer", 3): Window(3, 2),
}
"""What each network sees, by role and dimension."""
ORDERS = (1, 2, 3, 5, 8)
"""The orders of the differences whose statistics the denoiser is told."""


def outputs(dim: int) -> list[int]:
    """Count an element's outputs: the logarithms of its links, weights, bubble and doubt."""
    return [len(pairs(dim)), 2**dim, 1, 1]


def layers(dim: int, role: str, width: int, depth: int) -> dict[str, tuple[int, int]]:
    """Return the numbers of inputs and outputs of each linear layer, by its name.

    Args:
        dim: The dimension of the images.
        role: One of `ROLES`, or "restorer".
        width: The channels of each hidden layer.
        depth: The number of hidden layers.
    """
    if role == "denoiser":
        inputs = [3**dim, *[3**dim * width] * (depth - 1)]
        shapes = [*((count, width) for count in inputs), (width, 1)]
        context = pairwise([5 + 2 * len(ORDERS) + width, 64, 64, 2 * depth * width])
        sizes_by_name = {f"layers.{k}": shape for k, shape in enumerate(shapes)}
        return sizes_by_name | {f"context.{k}": shape for k, shape in enumerate(context)}
    extra_inputs = {"samples": dim, "means": dim + 4, "restorer": 0}[role]
    last = 1 if role == "restorer" else sum(outputs(dim))
    sizes = [len(WINDOW[role, dim].steps) + extra_inputs, *[width] * depth, last]
    return {f"layers.{k}": pair for k, pair in enumerate(pairwise(sizes))}
