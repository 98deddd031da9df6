"""The features and the bubble of `lifted` in torch, for training and GPUs.

The CPU computes the same with Numba, in `features` and in `elements/lifted.py`. No operation here
waits for the device. The `...` are any leading axes, as for a batch of images.
"""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...runtime.libraries import constant, counting


def features(A: Tensor, lines: ArrayLike) -> tuple[Tensor, Tensor]:
    """Compute the network's inputs for blocks of y times x pixels, in float32.

    Args:
        A: `[..., y + 4, x + 4]`: the blocks with a halo of two pixels.
        lines: `[..., side]`: the lines of nodes on Dirichlet sides, as in `features.features`.

    Returns:
        The features at the nodes, `[20, ..., y + 1, x + 1]`, and at the pixels, `[8, ..., y, x]`.
    """
    root = A.float().clamp(min=1e-30).sqrt()
    around_nodes = torch.stack(_shifted(root, 4))
    largest = torch.stack(_shifted(root[..., 1:-1, 1:-1], 2)).amax(0)
    contrasts = _contrasts(around_nodes, largest)
    left, right, bottom, top = constant(root, lines).movedim(-1, 0)[..., None, None]
    y, x = (counting(A, count) for count in largest.shape[-2:])
    # The marks fade where the medium is uniform, since that needs no correction.
    mark = (contrasts.abs().sum(0) / 4).tanh()
    on_sides = x == left, x == right, y[:, None] == bottom, y[:, None] == top
    marks = torch.stack([mark * is_on_side for is_on_side in on_sides])

    neighbours = _shifted(root[..., 1:-1, 1:-1], 3)
    centre = neighbours.pop(4)
    return torch.cat([contrasts, marks]), _contrasts(torch.stack(neighbours), centre)


def bubble(A: Tensor, held: float, free: float) -> Tensor:
    """Return `[..., y, x]`: what a unit source adds to each pixel's mean of u.

    Args:
        A: `[..., y + 2, x + 2]`: the pixels with a halo of one.
        held, free: The bubble for A = 1, if the pixel's edges are held and if they are free.
    """
    _, south, _, west, centre, east, _, north, _ = _shifted(A, 3)
    # The better a neighbour conducts, the more firmly it holds the edge between the two.
    looseness = (centre + torch.stack([south, west, east, north])).reciprocal().sum(0)
    return held / centre + (free - held) * looseness / 2


def _shifted(values: Tensor, width: int) -> list[Tensor]:
    """List the views that have each place of a square window of this width, in C order."""
    ny, nx = (count - width + 1 for count in values.shape[-2:])
    return [values[..., j : j + ny, i : i + nx] for j in range(width) for i in range(width)]


def _contrasts(roots: Tensor, reference: Tensor) -> Tensor:
    """Return each value's difference from its reference, divided by the mean of the two."""
    return (roots - reference) / (roots + reference) * 2
