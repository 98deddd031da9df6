"""The published network's image encoders. Each maps `[batch, channel, y, x]` to features.

Linear layers always get contiguous input. On any other input torch takes a batched product, which
crashes if the user imported torch after `dolfinx.fem.petsc`. See `installation.load_apart`.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...runtime.libraries import counting

WINDOW = 8
"""The side of Swin's attention windows, in pixels. Tiles of an image start at its multiples."""


class Conv(nn.Linear):
    """A zero-padded convolution that keeps its kernel as a matrix, as the Muon optimiser needs."""

    def __init__(self, inputs: int, outputs: int, size: int, dilation: int = 1) -> None:
        super().__init__(size * size * inputs, outputs)
        self.size = size
        self.dilation = dilation

    def forward(self, x: Tensor) -> Tensor:
        if self.size == 1:
            return super().forward(x.permute(0, 2, 3, 1).contiguous()).permute(0, 3, 1, 2)
        kernel = self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)
        arguments = self.bias, 1, self.size // 2 * self.dilation, self.dilation
        if self.dilation == 1 or x.shape[1] % 16 == 0 or x.device.type != "cpu":
            return F.conv2d(x, kernel, *arguments)
        # In bfloat16, oneDNN gives NaN for a dilated kernel's gradient unless channels come in 16s.
        with torch.autocast("cpu", enabled=False):
            return F.conv2d(x.float(), kernel, *arguments)


class _First(nn.Linear):
    """The first 3 x 3 convolution, which is parametrised to learn the slopes of channel 0 quickly.

    That channel is the coarse solution. It is smooth, so its differences are tiny, yet the
    correction is linear in them. So the part of its kernel that has mean zero is amplified.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(9 * inputs, outputs)

    def forward(self, x: Tensor) -> Tensor:
        smooth, rest = self.weight.unflatten(1, (-1, 3, 3)).tensor_split([1], 1)
        smooth = smooth + 20 * (smooth - smooth.mean((2, 3), keepdim=True))
        # Half precision, which training may ask for, would round those differences away.
        with torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False):
            x = F.pad(x, (1, 1, 1, 1), "replicate").contiguous(memory_format=torch.channels_last)
            return F.conv2d(x, torch.cat([smooth, rest], 1), self.bias)


class _DenseBlock(nn.Module):
    """A residual dense block, in which each convolution sees the outputs of all earlier ones."""

    def __init__(self, width: int, layers: int, growth: int, dilation: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            Conv(width + k * growth, growth, 3, dilation**k) for k in range(layers)
        )
        self.fuse = Conv(width + layers * growth, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        stack = x
        for layer in self.layers:
            new = layer(stack).relu()
            if new.requires_grad:
                # Its gradient is a slice of the stack's, and ReLU is slow on strided values.
                new.register_hook(torch.clone)
            stack = torch.cat([stack, new], 1)
        return x + self.fuse(stack)


class RDN(nn.Module):
    """A residual dense network (Zhang et al. 2018) without its upsampler.

    `inputs` is the number of input channels. `PaperNetwork` describes the other arguments.

    Attributes:
        reach: How many pixels away an input can affect an output.
    """

    def __init__(
        self, inputs: int, width: int, blocks: int, layers: int, growth: int, dilation: int
    ) -> None:
        super().__init__()
        self.first = _First(inputs, width)
        self.second = Conv(width, width, 3)
        self.blocks = nn.ModuleList(
            _DenseBlock(width, layers, growth, dilation) for _ in range(blocks)
        )
        self.fuse = nn.Sequential(Conv(blocks * width, width, 1), Conv(width, width, 3))
        self.reach = 3 + blocks * sum(dilation**k for k in range(layers))

    def forward(self, x: Tensor) -> Tensor:
        shallow = self.first(x)
        outputs = [self.second(shallow)]
        for block in self.blocks:
            outputs.append(block(outputs[-1]))
        return shallow + self.fuse(torch.cat(outputs[1:], 1))


class _SwinLayer(nn.Module):
    """A transformer layer on `[batch, y, x, channel]`, with attention within shifted windows."""

    def __init__(self, width: int, shift: int) -> None:
        super().__init__()
        self.shift = shift
        self.heads = max(1, width // 16)
        self.qkv = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.out = nn.Linear(width, width)
        self.bias = nn.Parameter(torch.zeros(self.heads, 2 * WINDOW - 1, 2 * WINDOW - 1))
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        batch, ny, nx, width = x.shape
        shift = self.shift
        rows, columns = (math.ceil((n + shift) / WINDOW) for n in (ny, nx))

        def windows(image: Tensor) -> Tensor:
            """Cut an image into `[window, pixel, channel]`."""
            # Padding that is masked out does the same as the published cyclic shift and its mask.
            pads = 0, 0, shift, columns * WINDOW - nx - shift, shift, rows * WINDOW - ny - shift
            tiled = F.pad(image, pads).view(batch, rows, WINDOW, columns, WINDOW, -1)
            return tiled.transpose(2, 3).reshape(-1, WINDOW**2, image.shape[-1])

        q, k, v = windows(self.qkv(x)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        # The logits get a learned bias for each relative position, and the padding is masked out.
        index = counting(x, WINDOW**2)
        j, i = (at[:, None] - at + WINDOW - 1 for at in (index // WINDOW, index % WINDOW))
        outside = 1 - windows(torch.ones_like(x[..., :1]))
        mask = self.bias[:, j, i] - 1e4 * outside.mT[:, None]
        mixed = F.scaled_dot_product_attention(q, k, v, mask.to(q.dtype)).transpose(1, 2)
        mixed = mixed.reshape(batch, rows, columns, WINDOW, WINDOW, width).transpose(2, 3)
        mixed = mixed.reshape(batch, rows * WINDOW, columns * WINDOW, width)
        x = x + self.out(mixed)[:, shift : shift + ny, shift : shift + nx]
        return x + self.mlp(x)


class Swin(nn.Module):
    """The feature extractor of SwinIR (Liang et al. 2021): groups of shifted-window attention.

    `inputs` is the number of input channels. `PaperNetwork` describes the other arguments.

    Attributes:
        reach: How many pixels away an input can affect an output.
    """

    def __init__(self, inputs: int, width: int, blocks: int, layers: int) -> None:
        super().__init__()
        self.first = _First(inputs, width)
        self.last = Conv(width, width, 3)
        self.groups = nn.ModuleList(
            nn.Sequential(*(_SwinLayer(width, k % 2 * WINDOW // 2) for k in range(layers)))
            for _ in range(blocks)
        )
        self.convs = nn.ModuleList(Conv(width, width, 3) for _ in range(blocks))
        self.reach = 2 + blocks * (layers * (WINDOW - 1) + 1)

    def forward(self, x: Tensor) -> Tensor:
        x = shallow = self.first(x)
        for group, conv in zip(self.groups, self.convs, strict=True):
            x = x + conv(group(x.permute(0, 2, 3, 1).contiguous()).permute(0, 3, 1, 2))
        return shallow + self.last(x)
