"""The paper's rivals: short decoders behind the same encoder, with the same skip of u_h.

Each has `prepare(features)` and `forward(prepared, positions, cell)`, like NH-CSR's decoder.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from nhcsr_fenics.networks.paper.encoders import Conv
from nhcsr_fenics.networks.paper.encodings import make_encoding
from nhcsr_fenics.networks.paper.network import PaperNetwork, blend, mlp, neighbours

from .idm import IDM


class MetaSR(nn.Module):
    """A small network predicts, from the offset and the scale, a 3x3 filter for the features."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.filters = mlp(3, hidden, 9 * width)

    def prepare(self, z: Tensor) -> Tensor:
        return z

    def forward(self, z: Tensor, at: Tensor, cell: Tensor) -> Tensor:
        local, offsets = neighbours(z, at, 3)
        filters = self.filters(torch.cat([offsets[:, :, 4], cell], -1))
        return (filters * local.flatten(2)).sum(-1, keepdim=True) / math.sqrt(filters.shape[-1])


class LIIF(nn.Module):
    """An MLP on the unfolded 3x3 features, the offset and the cell, blended over four pixels."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        # The first layer's part on the unfolded features is a convolution, done once a pixel.
        self.prepare, self.coordinates = Conv(width, hidden, 3), nn.Linear(3, hidden)
        self.mlp = mlp(hidden, hidden, hidden, hidden, 1)

    def forward(self, z: Tensor, at: Tensor, cell: Tensor) -> Tensor:
        local, offsets = neighbours(z, at, 2)
        where = torch.cat([offsets, cell[:, :, None].expand(-1, -1, 4, -1)], -1)
        return blend(self.mlp((local + self.coordinates(where)).relu()), offsets)


class LTE(nn.Module):
    """An MLP on Fourier features with estimated amplitudes and frequencies, blended likewise."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.prepare, self.texture = Conv(width, hidden, 3), make_encoding("lte", hidden, hidden)
        self.mlp = mlp(hidden, hidden, hidden, 1)

    def forward(self, z: Tensor, at: Tensor, cell: Tensor) -> Tensor:
        local, offsets = neighbours(z, at, 2)
        return blend(self.mlp(self.texture(offsets, local, cell[:, :, None])), offsets)


class LIT(nn.Module):
    """Local attention with a frequency-encoded bias; an MLP takes all the weighted values."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.heads = max(1, width // 8)
        self.query, self.key_value = Conv(width, width, 3), Conv(width, 2 * width, 3)
        self.encoding, self.bias = make_encoding("ipe", 16, width), nn.Linear(16, self.heads)
        self.mlp = mlp(9 * width + 1, hidden, hidden, hidden, 1)

    def prepare(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.query(z), self.key_value(z)

    def forward(self, maps: tuple[Tensor, Tensor], at: Tensor, cell: Tensor) -> Tensor:
        local, offsets = neighbours(maps[1], at, 3)
        key, value = local.unflatten(-1, (2, self.heads, -1)).unbind(-3)
        query = blend(*neighbours(maps[0], at, 2)).unflatten(-1, (self.heads, -1))[:, :, None]
        # For a cell of size zero the integrated encoding is the plain one in octaves.
        bias = self.bias(self.encoding(offsets, local, 0 * cell[:, :, None]))
        attention = ((query * key).sum(-1) / math.sqrt(key.shape[-1]) + bias).softmax(2)
        return self.mlp(torch.cat([(attention[..., None] * value).flatten(2), cell], -1))


def build(decoder: str | None = None, **arguments: Any) -> PaperNetwork:
    """NH-CSR, or its encoder with the decoder "metasr", "liif", "lte", "lit" or "idm"."""
    network = PaperNetwork(**arguments)
    if decoder is not None:
        kind = {"metasr": MetaSR, "liif": LIIF, "lte": LTE, "lit": LIT, "idm": IDM}[decoder]
        network.decoder = kind(network.config["width"], network.config["hidden"])
        network.config["decoder"] = decoder
    return network
