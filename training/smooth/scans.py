"""The "restorer": a small MLP against blur and white noise, whose output the "means" train on."""

from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from nhcsr_fenics.networks import checkpoint
from nhcsr_fenics.networks.gated.network import respond
from nhcsr_fenics.networks.smooth.network import WINDOW
from nhcsr_fenics.runtime.arrays import Single

from ..data import Group
from ..networks import SmoothNetwork
from .patches import VIEWS

_PIXELS = 400
"""Of each patch, so many are restored in a step."""


def degraded(rng: Generator, shares: Single) -> Single:
    """Blur by up to 1.5 pixels, add noise of up to 10% of the contrast, and clip."""
    blur = rng.choice([0, rng.uniform(0.3, 1.5), rng.uniform(0.7, 1.2)], p=[0.12, 0.58, 0.3])
    level = rng.choice([0, rng.uniform(0, 0.1), rng.uniform(0.03, 0.06)], p=[0.12, 0.58, 0.3])
    noise = rng.standard_normal(shares.shape, np.float32)
    if rng.random() < 0.25:
        noise = ndimage.gaussian_filter(noise, rng.uniform(0.3, 0.8))
    grey = ndimage.gaussian_filter(shares, blur) + level * noise / noise.std()
    return grey.clip(0, 1).astype(np.float32)


def restored(rng: Generator, shares: Single, spare: int) -> Single:
    """Degrade shares, and restore all but `spare` layers on each side with the restorer here."""
    weights = checkpoint.load(
        Path(__file__).with_name(f"restorer{shares.ndim}d.safetensors")
    ).weights
    window = WINDOW["restorer", shares.ndim]
    grey = np.pad(degraded(rng, shares), window.reach - spare, "symmetric")
    inner = (slice(window.reach, -window.reach),) * grey.ndim
    places = np.arange(grey.size).reshape(grey.shape)[inner]
    near = window.gather(2 * grey - 1, places.ravel())
    shares = respond(weights, near)[0] + (near[len(near) // 2] + 1) / 2
    shares[shares < 0.03] = 0
    shares[shares > 0.97] = 1
    return shares.reshape(places.shape)


def restoration_loss(network: SmoothNetwork, rng: Generator, batch: Group) -> Tensor:
    """Sum the squared errors of the shares. Beyond a pure phase, a guess has none."""
    dim = network.config["dim"]
    window = WINDOW["restorer", dim]
    windows = []
    wanted = []
    for shares in batch[f"shares{rng.integers(VIEWS)}"]:
        shares = np.flip(shares, tuple(np.flatnonzero(rng.integers(2, size=dim))))
        shares = shares.transpose(rng.permutation(dim)).copy()
        shares = 1 - shares if rng.random() < 0.5 else shares
        at = rng.integers(window.reach, np.subtract(shares.shape, window.reach), (_PIXELS, dim))
        flat = np.ravel_multi_index(tuple(at.T), shares.shape)
        windows.append(window.gather(2 * degraded(rng, shares) - 1, flat))
        wanted.append(shares.take(flat))
    device = next(network.parameters()).device
    near, exact = (torch.tensor(np.concatenate(x, -1), device=device) for x in (windows, wanted))
    error = respond(network.weights, near)[0] + (near[len(near) // 2] + 1) / 2 - exact
    error = torch.where(exact == 0, error.relu(), torch.where(exact == 1, -(-error).relu(), error))
    return 100 * error.square().mean()
