"""The `paper` network: NH-CSR as published. The manual maps its equations to this code.

Positions are `[batch, query, 2]`, as (x, y) in pixels from the lower left corner, so that the
centre of pixel `[j, i]` is at (i + 1/2, j + 1/2).
"""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...runtime.libraries import counting
from .encoders import RDN, Swin
from .encodings import make_encoding


def mlp(*sizes: int) -> nn.Sequential:
    """Make linear layers between these numbers of channels, with a ReLU between each two."""
    layers = [module for pair in pairwise(sizes) for module in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def sample_nodes(nodes: Tensor, at: Tensor, mode: str = "bilinear") -> Tensor:
    """Interpolate nodal values at points, and return `[batch, ...]`.

    Args:
        nodes: The values on the nodes of a regular grid, `[batch, y, x]`.
        at: The points as (x, y) in the unit square, `[batch, ..., 2]`.
        mode: "bilinear" or "bicubic".
    """
    box = (2 * at - 1).to(nodes.dtype).reshape(len(at), 1, -1, 2)
    values = F.grid_sample(nodes[:, None], box, mode, "border", align_corners=True)
    return values.view(at.shape[:-1])


def network_inputs(nodes: Tensor, A: Tensor) -> Tensor:
    """Interpolate the coarse values bicubically to the pixel centres, and stack them with A.

    Args:
        nodes: The coarse solution's values `[batch, y, x]`, divided by their largest.
        A: `[batch, y, x]`. The range from 1/100 of its largest value up to that value is mapped
            logarithmically to [-1, 1].

    Returns:
        `[batch, 2, y, x]`.
    """
    y, x = ((counting(A, n).to(nodes.dtype) + 0.5) / n for n in A.shape[1:])
    centres = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1).expand(len(A), -1, -1, -1)
    phase = 1 + (A / A.amax((1, 2), keepdim=True)).log10()
    return torch.stack([sample_nodes(nodes, centres, "bicubic"), phase], 1).float()


def blend(values: Tensor, offsets: Tensor) -> Tensor:
    """Interpolate the two results of `neighbours` bilinearly, to `[batch, query, channel]`."""
    return (values * (1 - offsets.abs()).relu().prod(-1, keepdim=True)).sum(2)


def neighbours(features: Tensor, at: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Gather the features of the pixels around each query point.

    Args:
        features: `[batch, channel, y, x]`. Beyond the image, the outermost pixels repeat.
        at: The positions of the queries.
        side: The number of pixels to take along each axis.

    Returns:
        The features `[batch, query, neighbour, channel]`, and the offsets of the pixels' centres
        from the query, `[batch, query, neighbour, 2]`.
    """
    batch, channels, ny, nx = features.shape
    steps = counting(at, side)
    pixels = (at - (side - 1) / 2).floor().long()[:, :, None] + torch.cartesian_prod(steps, steps)
    image = counting(at, batch)[:, None, None]
    index = (image * ny + pixels[..., 1].clamp(0, ny - 1)) * nx + pixels[..., 0].clamp(0, nx - 1)
    values = features.permute(0, 2, 3, 1).reshape(-1, channels).index_select(0, index.flatten())
    return values.view(*index.shape, channels).float(), (pixels + 0.5 - at[:, :, None]).float()


class _Implicit(nn.Module):
    """An implicit image function, which decodes a map of features at any position.

    A query attends to the 3 x 3 pixels around it, with a bias from their encoded offsets, and an
    MLP follows. The map is first made `upscale` times finer.
    """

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
        """Refine `z[batch, channel, y, x]` by a pixel shuffle. The channels stay last in memory."""
        expanded = self.expand(z.permute(0, 2, 3, 1).contiguous())
        parts = expanded.unflatten(3, (self.upscale, self.upscale, -1))
        return parts.transpose(2, 3).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)

    def forward(self, z: Tensor, at: Tensor, cell: Tensor) -> Tensor:
        """Decode a prepared map to `[batch, query, hidden]`.

        Args:
            z: The result of `prepare`.
            at: The positions of the queries.
            cell: The size of an output cell in pixels, `[batch, query, 1]`.
        """
        at = at * self.upscale
        cell = cell * self.upscale
        local, offsets = neighbours(z, at, 3)
        encoded = self.encoding(offsets, local, cell[:, :, None])
        query = self.query(blend(local, offsets))
        # The maps to keys and values are linear, so each is applied once for a query, and not once
        # for each of its neighbours.
        logits = (local * (query @ self.key.weight)[:, :, None]).sum(-1, keepdim=True)
        attention = (logits / math.sqrt(query.shape[-1]) + self.bias(encoded)).softmax(2)
        mixed = self.value((attention * local).sum(2))
        return self.mlp(torch.cat([mixed, query, encoded[:, :, 4], cell], -1))


class _Multiscale(nn.Module):
    """The decoder: an MLP on the sum of a coarse implicit function and, optionally, a fine one."""

    def __init__(self, width: int, hidden: int, encoding: str, multiscale: bool) -> None:
        super().__init__()
        upscales = range(1, 2 + multiscale)
        self.scales: Any = nn.ModuleList(_Implicit(width, hidden, encoding, k) for k in upscales)
        self.mlp = mlp(hidden, hidden, 1)

    def prepare(self, z: Tensor) -> list[Tensor]:
        return [scale.prepare(z) for scale in self.scales]

    def forward(self, maps: list[Tensor], at: Tensor, cell: Tensor) -> Tensor:
        """Return the correction, `[batch, query, 1]`.

        Args:
            maps: The result of `prepare`.
            at: The positions of the queries.
            cell: The size of an output cell in pixels, `[batch, query, 1]`.
        """
        parts = [scale(z, at, cell) for scale, z in zip(self.scales, maps, strict=True)]
        return self.mlp(sum(parts[1:], parts[0]))


class PaperNetwork(nn.Module):
    """The published network. The defaults are the compact preset.

    Args:
        encoder: "rdn" or "swin".
        width: The channels of the features.
        blocks: The number of the encoder's residual blocks.
        layers: The number of layers in each block.
        growth: The channels that each of RDN's layers adds.
        dilation: The factor by which RDN's dilation grows from layer to layer in a block. It lets
            a small encoder see as far as the published one, whose factor is 1.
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
        """Return the feature maps for `forward`, from `network_inputs` or some rows of them."""
        stacked = inputs[:, : self.inputs].contiguous(memory_format=torch.channels_last)
        return self.decoder.prepare(self.encoder(stacked))

    def forward(self, maps: Any, at: Tensor, r: float, coarse: Tensor) -> Tensor:
        """Return the corrected solution at some points, `[batch, query]`.

        Args:
            maps: The result of `encode`.
            at: The positions of the queries.
            r: The number of the output mesh's cells across a pixel.
            coarse: The coarse solution at the queries, `[batch, query]`.
        """
        return coarse + self.decoder(maps, at, torch.full_like(at[..., :1], 1 / r).float())[..., 0]
