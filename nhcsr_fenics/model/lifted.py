"""The `lifted` network: from A to a pixel-grid operator and a decoder for the pixels' edges.

Each pixel answers for its element matrix, for the share of its source that each corner gets, and
for its south and west edges. An edge's departure from a straight line is a sum of Gabor-encoded
profiles, with amplitudes linear in the nearby nodal differences. The inside of a pixel needs no
network: `pixel.extend` is exact there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..pixel import PAIRS, Setting, conductances
from .encodings import Gabor

__all__ = ["Encoding", "Folded", "Lifted", "amplitudes", "mirrored"]

# The links that a south edge reads, as (row, column) of their first node from the edge's own.
_ALONG = ((0, -1), (0, 0), (0, 1), (-1, 0), (1, 0))
_ACROSS = ((-1, 0), (-1, 1), (0, 0), (0, 1))
_INPUTS = len(_ALONG) + len(_ACROSS) + 1
_CONDITIONS = 7


class Encoding(NamedTuple):
    """What the network makes of a block of pixels."""

    conductance: Tensor
    """`[batch, pair, y, x]`, in units of the pixel's A."""
    share: Tensor
    """`[batch, corner, y, x]`, summing to 1 over the corners."""
    weight: Tensor
    """`[batch, edge, profile, input, y, x]`; the edges are south and west."""
    scale: Tensor
    """`[batch, edge, input, y, x]`: a factor on each input."""


class Folded(NamedTuple):
    """The network for one setting, with its conditioning folded into plain convolutions."""

    layers: list[tuple[Tensor, Tensor]]
    to_pairs: Tensor
    """`[pair, 9]`: from a 3x3 matrix over the element's three modes to conductances."""


class Lifted(nn.Module):
    """A local network on ratios of A, so independent of units and of the image's size.

    Args:
        width: Channels of the hidden layers.
        profiles: Profiles along an edge.
    """

    def __init__(self, width: int = 32, profiles: int = 4) -> None:
        super().__init__()
        self.config = {"width": width, "profiles": profiles}
        self.profiles = profiles
        # Two layers at the nodes; one each from a pixel's four nodes and from its eight
        # neighbours to the pixel; one there; and the head.
        shapes = [(width, 20), (width, width), (width, 4 * width), (width, 8), (width, width)]
        shapes.append((10 + 2 * profiles * _INPUTS, width))
        self.layers = nn.ModuleList(nn.Linear(inputs, outputs) for outputs, inputs in shapes)
        self.sizes = [outputs for outputs, _ in shapes for _ in ("gain", "bias")]
        self.conditioner = nn.Sequential(
            nn.Linear(_CONDITIONS, 64),
            nn.SiLU(),
            nn.Linear(64, 64),
            nn.SiLU(),
            nn.Linear(64, sum(self.sizes)),
        )
        self.profile = nn.Sequential(Gabor(1 + _CONDITIONS, 32), nn.Linear(32, profiles))
        with torch.no_grad():
            for last in (self.layers[-1], self.conditioner[-1], self.profile[-1]):
                for parameter in last.parameters():
                    parameter.mul_(0.05)

    def _conditions(self, setting: Setting) -> Tensor:
        rx, ry, aspect = setting
        logs = [math.log(rx) / 2, math.log(ry) / 2, math.log(aspect), math.log(setting.cell_aspect)]
        return next(self.parameters()).new_tensor([2 / rx, 2 / ry, *logs, logs[2] ** 2])

    def fold(self, setting: Setting) -> Folded:
        """Specialise the network to a setting."""
        film = self.conditioner(self._conditions(setting)).split(self.sizes)
        layers: list[tuple[Tensor, Tensor]] = []
        for layer, gain, bias in zip(self.layers, film[::2], film[1::2], strict=True):
            assert isinstance(layer, nn.Linear)
            size = 2 if len(layers) == 2 else 1
            weight = (layer.weight * (1 + gain[:, None])).unflatten(1, (size, size, -1))
            layers.append((weight.permute(0, 3, 1, 2), layer.bias + bias))

        # A uniform medium gets Q1's matrix and no correction of linear fields, whatever is learned.
        weight, bias = layers.pop()
        uniform = _hidden(layers, weight.new_zeros(1, 20, 2, 2), weight.new_zeros(1, 8, 1, 1))
        base = bias[10:].view(2, self.profiles, _INPUTS).split([len(_ALONG), len(_ACROSS), 1], -1)
        centred = [links - links.mean(-1, keepdim=True) for links in base[:2]]
        bias = F.pad(torch.cat([*centred, base[2]], -1).flatten(), (10, 0))
        layers.append((weight, bias - F.conv2d(uniform, weight).flatten()))

        aspect = setting.aspect
        modes = weight.new_tensor([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]])
        energies = [1 / (4 * aspect), aspect / 4, conductances(aspect)[4] / 2]
        modes = modes * weight.new_tensor(energies).sqrt()[:, None]
        to_pairs = torch.stack([-torch.outer(modes[:, a], modes[:, b]).flatten() for a, b in PAIRS])
        return Folded(layers, to_pairs)

    def edge_profiles(self, setting: Setting) -> Tensor:
        """The profiles at the inner nodes of a south edge, as `[profile, x]`.

        Those of a west edge come from the transposed setting.
        """
        conditions = self._conditions(setting)
        t = conditions.new_tensor(range(1, setting.rx)) / setting.rx
        # Square roots spread out the ends of the edge, where the field is singular.
        offset = t.sqrt() - (1 - t).sqrt()
        order = torch.arange(1, self.profiles + 1, device=conditions.device)
        sines = torch.sin(math.pi / 2 * (offset[:, None] + 1) * order)
        learned = self.profile(torch.cat([offset[:, None], conditions.expand(len(t), -1)], 1))
        return ((sines + learned) / (2 * order)).T

    def forward(self, A: Tensor, fixed: Tensor, folded: Folded) -> Encoding:
        """Encode a block of pixels.

        Args:
            A: `[batch, y + 4, x + 4]`: the block and two pixels around it, mirrored at the
                image's boundary.
            fixed: `[batch, y + 1, x + 1, side]`: 1 at the nodes on a Dirichlet side, for the sides
                left, right, bottom and top.
            folded: From `fold`.
        """
        root = A.sqrt()
        ny, nx = A.shape[1] - 3, A.shape[2] - 3
        window = torch.stack(
            [root[:, j : j + ny, i : i + nx] for j in range(4) for i in range(4)], 1
        )
        largest = torch.maximum(window[:, 5:7], window[:, 9:11]).amax(1, keepdim=True)
        # A corner's singular exponent goes with the square root of the contrast.
        ratios = _ratios(window, largest)
        walls = fixed.permute(0, 3, 1, 2) * ratios.abs().mean(1, keepdim=True).mul(4).tanh()
        features = torch.cat([ratios, walls], 1).contiguous(memory_format=torch.channels_last)
        ring = window[:, [5, 6, 7, 9, 11, 13, 14, 15], :-1, :-1]
        neighbours = _ratios(ring, window[:, 10:11, :-1, :-1])
        hidden = _hidden(
            folded.layers, features, neighbours.contiguous(memory_format=torch.channels_last)
        )
        weight, bias = folded.layers[-1]
        kernel = weight.flatten(1).expand(len(A), -1, -1)
        out = torch.baddbmm(bias[:, None], kernel, hidden.flatten(2)).unflatten(2, (ny - 1, nx - 1))

        # A Cholesky factor keeps the element matrix semi-definite at any aspect.
        (a, b, c), (d, e, f) = out[:, :3].exp().unbind(1), out[:, 3:6].unbind(1)
        ad, ae, mixed = a * d, a * e, d * e + b * f
        gram = [a * a, ad, ae, ad, d * d + b * b, mixed, ae, mixed, e * e + f * f + c * c]
        conductance = (folded.to_pairs @ torch.stack(gram, 1).flatten(2)).unflatten(2, a.shape[1:])

        weights = out[:, 10:].unflatten(1, (2, self.profiles, _INPUTS))
        return Encoding(conductance, out[:, 6:10].softmax(1), weights, _link_scales(A))


def amplitudes(weight: Tensor, scale: Tensor, u: Tensor, load: Tensor, A: Tensor) -> Tensor:
    """The amplitudes `[..., edge, profile, y, x]` of the edge profiles.

    Args:
        weight: `[..., edge, profile, input, y, x]`, from an `Encoding`.
        scale: `[..., edge, input, y, x]`, likewise.
        u: `[..., y + 3, x + 3]`: the block's nodal values and one node around them.
        load: `[..., y + 2, x + 2]`: the integral of f over each pixel, with one pixel around.
        A: `[..., y + 2, x + 2]`, as `load`.
    """
    south, west = (f / a for f, a in zip(_beside(load), _beside(A), strict=True))
    # Differences are taken in float64: in a conductor they are tiny beside the values.
    inputs = u.diff(dim=-1), u.diff(dim=-2), south[..., :-1, :], west[..., :-1]
    scaled = _by_edge(*(values.to(weight.dtype) for values in inputs)).mul_(scale).unsqueeze(-4)
    # Term by term, as the product of all would be the largest array of a correction.
    (first, value), *rest = zip(weight.unbind(-3), scaled.unbind(-3), strict=True)
    total = first * value
    for factor, value in rest:
        total.addcmul_(factor, value)
    return total


def _hidden(layers: list[tuple[Tensor, Tensor]], nodes: Tensor, pixels: Tensor) -> Tensor:
    def layer(k: int, x: Tensor) -> Tensor:
        # A dilation does nothing to a 1x1 kernel, but gets it oneDNN's convolution, twice as fast.
        return F.conv2d(x, *layers[k], dilation=1 if k == 2 else 2)

    def residual(k: int, x: Tensor) -> Tensor:
        x = F.silu(x, inplace=True)
        return F.silu(layer(k, x), inplace=True).add_(x)

    return residual(4, layer(2, residual(1, layer(0, nodes))).add_(layer(3, pixels)))


def _ratios(root: Tensor, reference: Tensor) -> Tensor:
    return (root - reference).div_(root + reference).mul_(2)


def _by_edge(along_x: Tensor, along_y: Tensor, south: Tensor, west: Tensor) -> Tensor:
    """What each edge reads, as `[..., edge, input, y, x]`.

    Args:
        along_x: `[..., y + 3, x + 2]`: values on the links along x.
        along_y: `[..., y + 2, x + 3]`: values on the links along y.
        south: `[..., y, x]`: the south edges' last input.
        west: The west edges'.
    """
    ny, nx = south.shape[-2:]

    def links(values: Tensor, offsets: tuple[tuple[int, int], ...], order: int) -> list[Tensor]:
        rows = [values.narrow(-2, j, ny) for j in range(3)]
        return [rows[1 + j].narrow(-1, 1 + i, nx) for j, i in (pair[::order] for pair in offsets)]

    parts = [*links(along_x, _ALONG, 1), *links(along_y, _ACROSS, 1), south]
    parts += [*links(along_y, _ALONG, -1), *links(along_x, _ACROSS, -1), west]
    return torch.stack(parts, -3).unflatten(-3, (2, _INPUTS))


def _beside(pixels: Tensor) -> tuple[Tensor, Tensor]:
    """Sums over the two pixels beside each link along x, and each along y."""
    return pixels[..., :-1, 1:-1] + pixels[..., 1:, 1:-1], pixels[..., 1:-1, :-1] + pixels[
        ..., 1:-1, 1:
    ]


def _link_scales(A: Tensor) -> Tensor:
    """Weigh each link by its conductance, so that an insulator cannot bend a conductor's edge."""
    along_x, along_y = _beside(A)
    links = _by_edge(along_x, along_y, along_x[:, 1:-2, 1:-1], along_y[:, 1:-1, 1:-2])
    return links.div_(links + links[:, :, -1:]).mul_(2)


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
