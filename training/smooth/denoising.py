"""Training the convolutional network that undoes the blur and the noise of a CT scan.

It needs no solves, so it has data of its own: the shares of wide patches, in steps of 1 / 255.
Every step scans them anew, on the device that trains.
"""

import functools

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor

from nhcsr_fenics.networks.smooth import restoration

from .. import loop
from ..data import Group
from ..networks import SmoothNetwork
from . import common

_RESTORED = {2: 56, 3: 20}
"""The pixels a side of the part of a patch that a step restores."""

_NEARLY_PURE = 0.1
"""A plateau this near to a phase is taken for it, since minerals differ a little in grey."""


def _scanner(rng: Generator, dim: int) -> list[float]:
    """Draw the blur and the noise's grain by axis, the noise's level, and three flaws.

    The blur is up to 1.6 pixels. The noise is up to 11% of the contrast, and is white or has a
    grain of up to 1.5 pixels. Now and then the blur and the grain differ between the axes, white
    noise is added to the grain, or the phases are named with an error.
    """
    stretch = rng.uniform(0.4, 1.1, (2, dim)) ** (rng.random((2, 1)) < 0.12)
    blurs = [0, rng.uniform(0.3, 1.6), rng.uniform(0.9, 1.6)]
    levels = [0, rng.uniform(0, 0.11), rng.uniform(0.07, 0.11)]
    grains = [0, rng.uniform(0.4, 1.5), rng.uniform(0.7, 1.2)]
    blur = blurs[rng.choice(3, p=[0.06, 0.44, 0.5])]
    level = levels[rng.choice(3, p=[0.1, 0.4, 0.5])]
    grain = grains[rng.choice(3, p=[0.33, 0.32, 0.35])]
    white = rng.uniform(0, 0.7) * (rng.random() < 0.12)
    misnamed = rng.normal(0, 0.015, 2) * (rng.random() < 0.15)
    return [*(blur * stretch[0]), *(grain * stretch[1]), level, white, *misnamed]


def _blurred(images: Tensor, widths: Tensor) -> Tensor:
    """Filter `images[patch, *pixels]`, mirrored at their ends, by Gaussians `[patch, axis]`."""
    for axis, width in enumerate(widths.T.clamp(min=0.05), 1):
        count = images.shape[axis]
        i = torch.arange(count, device=images.device)
        distances = torch.stack(
            [i - i[:, None], i + i[:, None] + 1, 2 * count - 1 - i - i[:, None]]
        )
        matrices = torch.exp(-0.5 * (distances / width.view(-1, 1, 1, 1)) ** 2).sum(1)
        matrices /= matrices.sum(1, keepdim=True)
        lines = images.movedim(axis, -1)
        images = (lines.flatten(1, -2) @ matrices).view(lines.shape).movedim(-1, axis)
    return images


def normal(rng: Generator, like: Tensor) -> Tensor:
    """Draw standard normal numbers on a tensor's device, with a seed from `rng`."""
    generator = torch.Generator(like.device).manual_seed(int(rng.integers(2**62)))
    return torch.randn(like.shape, generator=generator, device=like.device)


def degraded(rng: Generator, shares: Tensor) -> Tensor:
    """Scan `shares[patch, *pixels]`, each patch by a scanner of its own, and clip at the phases."""
    dim = shares.ndim - 1
    scanners = shares.new_tensor(np.array([_scanner(rng, dim) for _ in range(len(shares))]))
    level, white, at_worse, at_better = scanners[:, 2 * dim :].T.reshape(4, -1, *[1] * dim)
    noise = _blurred(normal(rng, shares), scanners[:, dim : 2 * dim])
    noise = noise / noise.std(tuple(range(1, 1 + dim)), keepdim=True)
    noise = (1 - white**2).sqrt() * noise + white * normal(rng, shares)
    grey = torch.lerp(at_worse, 1 + at_better, _blurred(shares, scanners[:, :dim]))
    return (grey + level * noise).clip(0, 1)


def _with_plateaus(rng: Generator, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Paint regions of a third grey over about half of the patches `[patch, *pixels]`.

    The regions are blobs or layers of many widths, and the grey of some varies slowly.

    Returns:
        The patches as they are to be scanned, as they are to be restored, and the weight of each
        pixel's error. A faint plateau weighs more, since a small error changes its A by much.
    """
    count, dim = len(shares), shares.ndim - 1
    axes = tuple(range(1, 1 + dim))

    def by_patch(values: NDArray) -> Tensor:
        return shares.new_tensor(values).view(-1, *[1] * dim)

    def smooth_field(widths: NDArray) -> Tensor:
        """Draw a Gaussian field with the mean 0 and the variance 1."""
        field = _blurred(normal(rng, shares), shares.new_tensor(widths))
        field = field - field.mean(axes, keepdim=True)
        return field / field.std(axes, keepdim=True)

    widths = rng.uniform(3, 9, (count, 1)) * 3 ** (rng.random((count, dim)) < 0.2)
    level = smooth_field(widths)
    is_layer = by_patch(rng.random(count) < 0.3) > 0
    level = torch.where(is_layer, 0.6 - level.abs(), level - by_patch(rng.uniform(-1, 1, count)))
    slope = torch.stack(torch.gradient(level, dim=axes)).square().sum(0).sqrt()
    covered = (0.5 + level / (slope + 1e-6)).clip(0, 1) * by_patch(rng.random(count) < 0.55)

    mean = by_patch(0.02 + 0.96 * rng.random(count) ** 1.5)
    variation = by_patch(rng.uniform(-0.4, 0.3, count).clip(min=0)) * mean * (1 - mean)
    grey = (mean + variation * smooth_field(2 * widths)).clip(0, 1)
    wanted = torch.where((mean - 0.5).abs() > 0.5 - _NEARLY_PURE, mean.round(), grey)
    weights = 1 + covered * ((0.5 / mean).clip(1, 4) - 1)
    return torch.lerp(shares, grey, covered), torch.lerp(shares, wanted, covered), weights


def mirrored(images: Tensor, first: NDArray, size: NDArray) -> Tensor:
    """Cut a box from `images[patch, *pixels]`, which are mirrored where it reaches beyond them.

    Args:
        images: The patches.
        first: The box's first pixel along each axis. It may be negative.
        size: Its number of pixels along each axis.
    """
    for axis, (start, length) in enumerate(zip(first.tolist(), size.tolist(), strict=True), 1):
        count = images.shape[axis]
        index = torch.arange(start, start + length, device=images.device) % (2 * count)
        images = images.index_select(axis, torch.minimum(index, 2 * count - 1 - index))
    return images


def predicted(network: SmoothNetwork, grey: Tensor, first: NDArray, size: NDArray) -> Tensor:
    """Run the denoiser on a box of some scans. It runs in half precision.

    Args:
        network: The denoiser.
        grey: `[patch, *pixels]`.
        first: The box's first pixel along each axis.
        size: Its number of pixels along each.
    """
    weights = network.weights
    halo = restoration.reach(weights)
    blocks = mirrored(grey, first - halo, size + 2 * halo)
    with torch.autocast(grey.device.type, torch.bfloat16):
        return restoration.predicted(weights, blocks)


def share_loss(shares: Tensor, exact: Tensor, weights: Tensor | float = 1) -> Tensor:
    """Take the logarithm of each patch's squared error. Beyond a pure phase, a guess has none."""
    error = weights * (shares - exact)
    error = torch.where(exact == 0, error.relu(), torch.where(exact == 1, -(-error).relu(), error))
    return torch.log1p(error.square().flatten(1).mean(1) / 1e-3).mean()


def patch_loss(network: SmoothNetwork, rng: Generator, batch: Group) -> Tensor:
    """Turn the patches, swap the phases of every second one, scan them, and restore a part."""
    dim = network.config["dim"]
    side = _RESTORED[dim]
    shares = torch.as_tensor(batch["A"], device=network.device) / 255
    shares[::2] = 1 - shares[::2]
    shares = shares.flip((1 + np.flatnonzero(rng.integers(2, size=dim))).tolist())
    shares = shares.permute(0, *(1 + rng.permutation(dim)).tolist())
    shares, wanted, weights = _with_plateaus(rng, shares)
    # Along some axes the image ends at the restored part.
    first = rng.integers(shares.shape[1] - side + 1, size=dim) * (rng.random(dim) > 0.15)
    size = np.full(dim, side)
    restored = predicted(network, degraded(rng, shares), first, size)
    return share_loss(restored, mirrored(wanted, first, size), mirrored(weights, first, size))


def task(
    device: str, dim: int, width: int = 16, depth: int = 6, start: str | None = None
) -> loop.Task:
    """The "denoiser".

    Args:
        device: The device that trains.
        dim: The dimension.
        width, depth: The channels of each convolution, and their number.
        start: A checkpoint to go on from, which may have fewer convolutions.
    """
    network = common.started(device, start, dim=dim, role="denoiser", width=width, depth=depth)
    loss = functools.partial(patch_loss, network)
    return common.task_for(network, loss, rate=3e-3, steps=30_000, batch=4)
