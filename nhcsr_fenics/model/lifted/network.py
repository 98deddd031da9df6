"""The `lifted` network: from A to a pixel-grid operator and a decoder for the pixels' edges.

Each pixel answers for its element matrix, for the share of its source that each corner gets, and
for its south and west edges. An edge's departure from a straight line is a sum of Gabor-encoded
profiles, with amplitudes linear in the nearby nodal differences. The inside of a pixel needs no
network: `pixel.extend` is exact there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...pixel import PAIRS, Setting, conductances
from ..gabor import Gabor
from .decoder import ACROSS, ALONG, INPUTS
from .features import OF_NODE, OF_PIXEL

__all__ = ["Encoding", "Folded", "Lifted"]

_CONDITIONS = 7
_LIFT = 10
"""The head's first outputs: six for the element matrix and four shares. The edges' follow."""


class Encoding(NamedTuple):
    """What the network makes of a block of pixels."""

    conductance: Tensor
    """`[batch, pair, y, x]`, in units of the pixel's A."""
    share: Tensor
    """`[batch, corner, y, x]`, summing to 1 over the corners."""
    weight: Tensor
    """`[batch, y, x, edge, profile, input]`; the edges are south and west."""


class Folded(NamedTuple):
    """The network for one setting, with its conditioning folded into plain convolutions."""

    layers: list[tuple[Tensor, Tensor]]
    to_pairs: Tensor
    """`[pair, 9]`: from a 3x3 matrix over the element's three modes to conductances."""

    def recombined(self, mixes: list[Tensor]) -> "Folded":
        """The same for other profiles: `[old, new]` gives the old ones of each edge in the new."""

        def mixed(rows: Tensor) -> Tensor:
            edges = rows[_LIFT:].reshape(2, len(mixes[0]), -1)
            parts = [mix.T @ edge for mix, edge in zip(mixes, edges, strict=True)]
            return torch.cat([rows[:_LIFT], torch.cat(parts).view(-1, *rows.shape[1:])])

        *hidden, (weight, bias) = self.layers
        return self._replace(layers=[*hidden, (mixed(weight), mixed(bias))])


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
        inputs = [OF_NODE, width, 4 * width, OF_PIXEL, width, width]
        outputs = [width] * 5 + [_LIFT + 2 * profiles * INPUTS]
        self.layers = nn.ModuleList(map(nn.Linear, inputs, outputs))
        self.sizes = [size for size in outputs for _ in ("gain", "bias")]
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
        uniform = _hidden(
            layers, weight.new_zeros(1, OF_NODE, 2, 2), weight.new_zeros(1, OF_PIXEL, 1, 1)
        )
        base = bias[_LIFT:].view(2, self.profiles, INPUTS).split([len(ALONG), len(ACROSS), 1], -1)
        centred = [links - links.mean(-1, keepdim=True) for links in base[:2]]
        bias = F.pad(torch.cat([*centred, base[2]], -1).flatten(), (_LIFT, 0))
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

    def forward(self, nodes: Tensor, pixels: Tensor, folded: Folded) -> Encoding:
        """Encode blocks of pixels from their stacked `features`, `[batch, y, x, feature]`."""
        hidden = _hidden(folded.layers, nodes.permute(0, 3, 1, 2), pixels.permute(0, 3, 1, 2))
        weight, bias = folded.layers[-1]
        kernel = weight[:_LIFT].flatten(1).expand(len(hidden), -1, -1)
        out = torch.baddbmm(bias[:_LIFT, None], kernel, hidden.flatten(2))
        out = out.unflatten(2, hidden.shape[2:])

        # A Cholesky factor keeps the element matrix semi-definite at any aspect.
        (a, b, c), (d, e, f) = out[:, :3].exp().unbind(1), out[:, 3:6].unbind(1)
        ad, ae, mixed = a * d, a * e, d * e + b * f
        gram = [a * a, ad, ae, ad, d * d + b * b, mixed, ae, mixed, e * e + f * f + c * c]
        conductance = (folded.to_pairs @ torch.stack(gram, 1).flatten(2)).unflatten(2, a.shape[1:])

        weights = _convolve(hidden, weight[_LIFT:], bias[_LIFT:]).permute(0, 2, 3, 1)
        return Encoding(conductance, out[:, 6:].softmax(1), weights.unflatten(3, (2, -1, INPUTS)))


def _convolve(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    # A dilation does nothing to a 1x1 kernel, but gets it oneDNN's convolution, twice as fast.
    return F.conv2d(x, weight, bias, dilation=2 if weight.shape[-1] == 1 else 1)


def _hidden(layers: list[tuple[Tensor, Tensor]], nodes: Tensor, pixels: Tensor) -> Tensor:
    def residual(k: int, x: Tensor) -> Tensor:
        x = F.silu(x, inplace=True)
        return F.silu(_convolve(x, *layers[k]), inplace=True).add_(x)

    from_nodes = _convolve(residual(1, _convolve(nodes, *layers[0])), *layers[2])
    return residual(4, from_nodes.add_(_convolve(pixels, *layers[3])))
