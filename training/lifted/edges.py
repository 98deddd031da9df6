"""The sums of `nhcsr_fenics.networks.lifted.decoder.amplitudes` on batches, with gradients."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nhcsr_fenics.networks.lifted.decoder import LINKS


def amplitudes(weight: Tensor, u: Tensor, load: Tensor, A: Tensor) -> Tensor:
    """The amplitudes `[..., edge, profile, y, x]` of the edge profiles.

    Args:
        weight: `[..., edge, profile, input, y, x]`, from an `Encoding`.
        u: `[..., y + 3, x + 3]`: the block's nodal values and one node around them.
        load: `[..., y + 4, x + 4]`: the integral of f over each pixel, with two pixels around.
        A: As `load`.
    """
    (f_x, f_y), (a_x, a_y) = _beside(load), _beside(A)
    sources = (f_x / a_x)[..., 1:-2, 1:-1], (f_y / a_y)[..., 1:-1, 1:-2]
    inputs = _by_edge(*(v.float() for v in (u.diff(dim=-1), u.diff(dim=-2), *sources)))
    links = _by_edge(a_x, a_y, a_x[..., 1:-2, 1:-1], a_y[..., 1:-1, 1:-2]).float()
    scaled = inputs * (2 * links / (links + links[..., -1:, :, :]))
    return (weight * scaled.unsqueeze(-4)).sum(-3)


def mirrored(u: Tensor, dirichlet: Sequence[Tensor]) -> Tensor:
    """Continue nodal values `[..., y, x]` by one node to the left and below, and two beyond.

    `dirichlet` says for left, right, bottom and top whether the mirror image is odd or even.
    """
    for low, high in (dirichlet[:2], dirichlet[2:]):
        before, after = u[..., 1:2], u[..., -2:-1]
        before = torch.where(low, 2 * u[..., :1] - before, before)
        after = torch.where(high, 2 * u[..., -1:] - after, after)
        # The last node is read only by edges outside the image.
        u = torch.cat([before, u, after, after], -1).mT
    return u


def _by_edge(along_x: Tensor, along_y: Tensor, south: Tensor, west: Tensor) -> Tensor:
    """What each edge reads, as `[..., edge, input, y, x]`.

    Args:
        along_x: `[..., y + 3, x + 2]`: values on the links along x.
        along_y: `[..., y + 2, x + 3]`: values on the links along y.
        south: `[..., y, x]`: the south edges' last input.
        west: The west edges'.
    """
    (ny, nx), along = south.shape[-2:], (along_x, along_y)
    parts = []
    for links, last in zip(LINKS, (south, west), strict=True):
        parts += [along[axis][..., 1 + j :, 1 + i :][..., :ny, :nx] for axis, j, i in links]
        parts.append(last)
    return torch.stack(parts, -3).unflatten(-3, (2, -1))


def _beside(pixels: Tensor) -> tuple[Tensor, Tensor]:
    """Sums over the two pixels beside each link along x, and each along y."""
    columns, rows = pixels[..., 1:-1], pixels[..., 1:-1, :]
    return columns[..., :-1, :] + columns[..., 1:, :], rows[..., :-1] + rows[..., 1:]
