"""The encodings of local coordinates that the paper's ablation study compares.

Each module maps offsets `[..., input]` to `[..., size]`. It is also given the local features, and
the size of the output mesh's cells in the units of the offsets. Only some of them read those.
"""

import math

import torch
from torch import Tensor, nn

from ...runtime.libraries import counting
from ..gabor import gabor


class Gabor(nn.Module):
    """Two linear layers, each followed by the `gabor` activation with the inverse width s."""

    def __init__(self, inputs: int, size: int, s: float = 1.0) -> None:
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(inputs, size), nn.Linear(size, size)])
        self.size = size
        self.s = s

    def forward(self, x: Tensor, *_: Tensor) -> Tensor:
        for layer in self.layers:
            x = gabor(layer(x), s=self.s)
        return x


class _Offsets(nn.Module):
    """No encoding: the offsets as they are."""

    size = 2

    def forward(self, offset: Tensor, *_: Tensor) -> Tensor:
        return offset


class _Integrated(nn.Module):
    """Integrated positional encoding: octaves of sines and cosines, averaged over a cell."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, offset: Tensor, _: Tensor, cell: Tensor) -> Tensor:
        frequencies = math.pi / 2 * 2 ** counting(offset, self.size // 4)
        angles = offset[..., None] * frequencies
        damping = torch.sinc(cell[..., None] * frequencies / (2 * math.pi))
        return torch.cat([angles.sin() * damping, angles.cos() * damping], -1).flatten(-2)


class _Texture(nn.Module):
    """The local texture estimator (LTE; Lee and Jin 2022), which is a sum of sinusoids.

    Their amplitudes and frequencies come from the features, and their phases from the cell size.
    """

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.size = size
        self.amplitude = nn.Linear(width, size)
        self.frequency = nn.Linear(width, size)
        self.phase = nn.Linear(1, size // 2)

    def forward(self, offset: Tensor, features: Tensor, cell: Tensor) -> Tensor:
        frequencies = self.frequency(features).unflatten(-1, (-1, 2))
        angles = math.pi * ((frequencies * offset[..., None, :]).sum(-1) + self.phase(cell))
        return self.amplitude(features) * torch.cat([angles.cos(), angles.sin()], -1)


def make_encoding(name: str, size: int, width: int) -> Gabor | _Offsets | _Integrated | _Texture:
    """Make an encoding of 2D offsets.

    Args:
        name: "gabor", "sinusoid", "plain", "ipe" or "lte".
        size: The number of outputs. "plain" always has two.
        width: The channels of the local features.
    """
    match name:
        case "gabor":
            return Gabor(2, size)
        case "sinusoid":
            return Gabor(2, size, s=0.0)
        case "plain":
            return _Offsets()
        case "ipe":
            return _Integrated(size)
        case "lte":
            return _Texture(size, width)
    raise ValueError(f"encoding must be gabor, sinusoid, plain, ipe or lte, not {name!r}")
