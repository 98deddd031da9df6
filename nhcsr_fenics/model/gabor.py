"""The Gabor encoding of local coordinates."""

import torch
from torch import Tensor, nn


class Gabor(nn.Module):
    """Two layers of cos(omega z) exp(-(s z)^2), z = W x + b. With s = 0 these are sinusoids."""

    def __init__(self, inputs: int, size: int, omega: float = 3.0, s: float = 1.0) -> None:
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(inputs, size), nn.Linear(size, size)])
        self.size, self.omega, self.s = size, omega, s

    def forward(self, x: Tensor, *_: Tensor) -> Tensor:
        for layer in self.layers:
            z = layer(x)
            x = torch.cos(self.omega * z) * torch.exp(-((self.s * z) ** 2))
        return x
