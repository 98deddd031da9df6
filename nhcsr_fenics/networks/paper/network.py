"""The `paper` network: NH-CSR as published. docs/paper.md maps its equations to this code.

Positions are `[batch, query, 2]`, as (x, y) in pixels from the lower left corner, so that the
centre of pixel `[j, i]` is at (i + 1/2, j + 1/2).
"""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .encoders import RDN, Swin
from .encodings import make_encoding

__all__ = ["PaperNetwork", "blend", "mlp", "neighbours", "network_inputs", "sample_nodes"]


def mlp(*sizes: int) -> nn.Sequential:
    layers = [module for pair in pairwise(sizes) for module in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def sample_nodes(nodes: Tensor, at: Tensor, mode: str = "bilinear") -> Tensor:
    """Sample nodal values `[batch, y, x]` at `[batch, ..., 2]` in the unit square."""
    box = (2 * at - 1).to(nodes.dtype).reshape(len(at), 1, -1, 2)
    return F.grid_sample(nodes[:, None], box, mode, "border", align_corners=True).view(
        at.shape[:-1]
    )


def network_inputs(nodes: Tensor, A: Tensor) -> Tensor:
    """Interpolate the coarse values bicubically to the pixel centres, and stack them with A.

    Args:
        nodes: `[batch, y, x]`, divided by their largest.
        A: `[batch, y, x]`. Its range from 1/100 of the largest up is mapped to [-1, 1].
    """
    y, x = ((torch.arange(n, device=A.device, dtype=nodes.dtype) + 0.5) / n for n in A.shape[1:])
    centres = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1).expand(len(A), -1, -1, -1)
    phase = 1 + (A / A.amax((1, 2), keepdim=True)).log10()
    return torch.stack([sample_nodes(nodes, centres, "bicubic"), phase], 1).float()


def blend(values: Tensor, offsets: Tensor) -> Tensor:
    """Interpolate bilinearly between what `neighbours` found, to `[batch, query, channel]`."""
    return (values * (1 - offsets.abs()).relu().prod(-1, keepdim=True)).sum(2)


def neighbours(features: Tensor, at: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Take the features of the `side` x `side` nearest pixels, and their centres' offsets.

    Returns:
        `[batch, query, neighbour, channel]` and `[batch, query, neighbour, 2]`.
    """
    batch, channels, ny, nx = features.shape
    steps = torch.arange(side, device=at.device)
    pixels = (at - (side - 1) / 2).floor().long()[:, :, None] + torch.cartesian_prod(steps, steps)
    image = torch.arange(batch, device=at.device)[:, None, None]
    index = (image * ny + pixels[..., 1].clamp(0, ny - 1)) * nx + pixels[..., 0].clamp(0, nx - 1)
    values = features.permute(0, 2, 3, 1).reshape(-1, channels).index_select(0, index.flatten())
    return values.view(*index.shape, channels).float(), (pixels + 0.5 - at[:, :, None]).float()


class _Implicit(nn.Module):
    """One implicit image function: local attention, biased by the encoded offsets, then an MLP."""

    def __init__(self, width: int, hidden: int, encoding: str, upscale: int) -> None:
        super().__init__()
        self.upscale = upscale
        self.expand = nn.Linear(width, upscale**2 * width) if upscale > 1 else nn.Identity()
        self.query = nn.Linear(width, width)
        self.value = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=False)
        self.encoding = make_encoding(encoding, width // 2, width)
        self.bias = nn.Linear(self.encoding.size, 1)
        self.mlp = mlp(2 * width + self.encoding.size + 1, hidden, hidden)

    def prepare(self, z: Tensor) -> Tensor:
        """Shuffle the pixels, with channels kept last in memory."""
        parts = self.expand(z.permute(0, 2, 3, 1).contiguous()).unflatten(
            3, (self.upscale, self.upscale, -1)
        )
        return parts.transpose(2, 3).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)

    def forward(self, z: Tensor, at: Tensor, cell: Tensor) -> Tensor:
        at = at * self.upscale
        cell = cell * self.upscale
        local, offsets = neighbours(z, at, 3)
        encoded = self.encoding(offsets, local, cell[:, :, None])
        query = self.query(blend(local, offsets))
        # The maps to K and V are linear, so they are applied once a query, not once a neighbour.
        logits = (local * (query @ self.key.weight)[:, :, None]).sum(-1, keepdim=True)
        attention = (logits / math.sqrt(query.shape[-1]) + self.bias(encoded)).softmax(2)
        mixed = self.value((attention * local).sum(2))
        return self.mlp(torch.cat([mixed, query, encoded[:, :, 4], cell], -1))


class _Multiscale(nn.Module):
    """The coarse and the fine implicit function, summed, then an MLP."""

    def __init__(self, width: int, hidden: int, encoding: str, multiscale: bool) -> None:
        super().__init__()
        self.scales: Any = nn.ModuleList(
            _Implicit(width, hidden, encoding, k) for k in (1, 2)[: 1 + multiscale]
        )
        self.mlp = mlp(hidden, hidden, 1)

    def prepare(self, z: Tensor) -> list[Tensor]:
        return [scale.prepare(z) for scale in self.scales]

    def forward(self, maps: list[Tensor], at: Tensor, cell: Tensor) -> Tensor:
        parts = [scale(own, at, cell) for scale, own in zip(self.scales, maps, strict=True)]
        return self.mlp(sum(parts[1:], parts[0]))


class PaperNetwork(nn.Module):
    """The published network. The defaults are the compact preset.

    Args:
        encoder: "rdn" or "swin".
        width: Channels of the features.
        blocks: The encoder's residual blocks.
        layers: Layers in each block.
        growth: Channels that each of RDN's layers adds.
        dilation: The factor by which RDN's dilation grows from layer to layer in a block. It lets
            a small encoder see as far as the published one, which has 1.
        hidden: The width of the MLPs.
        encoding: "gabor", "sinusoid", "plain", "ipe" or "lte".
        multiscale: Whether there is a fine implicit function beside the coarse one.
        coefficient: Whether the encoder sees A.
    """

    kind = "paper"

    def __init__(
        self,
        encoder: str = "rdn",
        width: int = 32,
        blocks: int = 4,
        layers: int = 3,
        growth: int = 16,
        dilation: int = 3,
        hidden: int = 64,
        encoding: str = "gabor",
        multiscale: bool = True,
        coefficient: bool = True,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "blocks": blocks, "layers": layers, "growth": growth}
        sizes |= {"dilation": dilation, "hidden": hidden}
        choices = {"encoding": encoding, "multiscale": multiscale, "coefficient": coefficient}
        self.config: dict[str, Any] = {"encoder": encoder} | sizes | choices
        if encoder not in ("rdn", "swin"):
            raise ValueError(f"encoder must be rdn or swin, not {encoder!r}")
        self.inputs = 1 + coefficient
        shape = self.inputs, width, blocks, layers
        self.encoder = RDN(*shape, growth, dilation) if encoder == "rdn" else Swin(*shape)
        self.decoder: Any = _Multiscale(width, hidden, encoding, multiscale)

    def encode(self, inputs: Tensor) -> Any:
        """Return feature maps for `forward`, from `network_inputs` or a part of them."""
        stacked = inputs[:, : self.inputs].contiguous(memory_format=torch.channels_last)
        return self.decoder.prepare(self.encoder(stacked))

    def forward(self, maps: Any, at: Tensor, r: float, coarse: Tensor) -> Tensor:
        """Return the field `[batch, query]` for r cells a pixel, given the coarse one there."""
        return coarse + self.decoder(maps, at, torch.full_like(at[..., :1], 1 / r).float())[..., 0]
