"""IDM, the paper's diffusion rival, after Gao et al., arXiv 2303.16491, in a compact form.

A U-Net denoises the correction of u_h on the nodes. It has three levels: nodes, pixels and pairs of
pixels. It predicts the clean correction and not the noise, so that few steps of sampling suffice.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from nhcsr_fenics.networks.paper.encoders import Conv
from nhcsr_fenics.networks.paper.network import mlp

STEPS = 16
"""Of sampling."""
WINDOW = 32
"""The pixels a side that are denoised in a training step."""


class _Implicit(nn.Module):
    """Upsamples to any grid, by an MLP on the nearest coarser features and the offset to them."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.features, self.offsets = Conv(inputs, outputs, 1), nn.Linear(2, outputs)
        self.out = Conv(outputs, outputs, 1)

    def forward(self, coarse: Tensor, y: Tensor, x: Tensor) -> Tensor:
        """y and x count in the coarser grid's cells."""
        j, i = (at.long().clamp(max=n - 1) for at, n in zip((y, x), coarse.shape[2:], strict=True))
        offsets = torch.stack(torch.meshgrid(y - j - 0.5, x - i - 0.5, indexing="ij"), -1)
        nearest = self.features(coarse).permute(0, 2, 3, 1).index_select(1, j).index_select(2, i)
        return self.out((nearest + self.offsets(offsets)).relu().permute(0, 3, 1, 2))


class IDM(nn.Module):
    """A decoder behind the common encoder, which serves as its conditioning network."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.widths = widths = width // 2, width, width
        self.conditions = nn.ModuleList(Conv(width, n, 1) for n in widths)
        self.down = nn.ModuleList(map(Conv, (1, *widths), widths, [3] * 3))
        self.implicit = nn.ModuleList(map(_Implicit, widths[1:], widths))
        self.up = nn.ModuleList(Conv(n, n, 3) for n in widths)
        self.noise, self.scale = mlp(2, hidden, sum(widths)), mlp(1, hidden, 2 * sum(widths))
        self.out = Conv(widths[0], 1, 1)

    def prepare(self, z: Tensor) -> Tensor:
        return z.float()

    def forward(self, z: Tensor, noisy: Tensor, angle: Tensor, r: int) -> Tensor:
        """The clean correction `[batch, y, x]` on the nodes of the pixels of z.

        `noisy` is cos(angle) times that, plus sin(angle) times white noise.
        """
        sizes: Any = noisy.shape[1:], z.shape[2:], [-(-n // 2) for n in z.shape[2:]]
        levels = self.noise(torch.stack([angle.cos(), angle.sin()], 1))[..., None, None]
        # The scale sets each channel's shares of the conditions and of the generated features.
        shares = 1 + self.scale(z.new_tensor([1 / r])).view(2, -1, 1, 1)
        shares = F.normalize(shares.abs(), dim=0).split(self.widths, 1)
        x, skips = noisy[:, None], []
        for k, level in enumerate(levels.split(self.widths, 1)):
            condition = F.interpolate(self.conditions[k](z), sizes[k], mode="bilinear")
            x = F.silu(self.down[k](F.adaptive_avg_pool2d(x, sizes[k]) if k else x) + level)
            skips.append((condition, x))
        for k, (condition, generated) in reversed(list(enumerate(skips))):
            if k < 2:
                at = [torch.arange(n, device=z.device) for n in sizes[k]]
                at = [(n + 0.5) / 2 if k else n / r for n in at]
                generated = generated + self.implicit[k](x, *at)
            x = shares[k][0] * condition + shares[k][1] * generated
            x = x + self.up[k](F.silu(x))
        return self.out(x)[:, 0]

    def restored(self, z: Tensor, clean: Tensor, r: int, seed: int) -> Tensor:
        """What is made of `clean` under noise of a random level."""
        generator = torch.Generator().manual_seed(seed)
        angle = (math.pi / 2 * torch.rand(len(clean), generator=generator)).to(clean)
        noise = torch.randn(clean.shape, generator=generator).to(clean)
        noisy = angle.cos()[:, None, None] * clean + angle.sin()[:, None, None] * noise
        return self(z, noisy, angle, r)

    def sample(self, z: Tensor, r: int, seed: int) -> Tensor:
        """A correction, by ancestral sampling from white noise."""
        generator = torch.Generator().manual_seed(seed)
        shape = len(z), *(r * n + 1 for n in z.shape[2:])
        x = torch.randn(shape, generator=generator).to(z)
        for step in range(STEPS, 0, -1):
            now, then = (math.pi / 2 * k / STEPS for k in (step, step - 1))
            clean = self(z, x, z.new_full([len(z)], now), r)
            kept = math.tan(then) / math.tan(now)
            noise = kept * (x - math.cos(now) * clean) / math.sin(now)
            noise += math.sqrt(1 - kept**2) * torch.randn(shape, generator=generator).to(z)
            x = math.cos(then) * clean + math.sin(then) * noise
        return x
