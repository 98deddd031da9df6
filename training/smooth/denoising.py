"""Training the convolutional network that undoes the blur and the noise of a CT scan.

It needs no solves, so it has data of its own: the shares of wide patches, in steps of 1 / 255.
"""

import functools

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from nhcsr_fenics.runtime.arrays import Single

from .. import loop
from ..data import Group
from ..finite_volumes import coarsened
from ..networks import SmoothNetwork
from . import media, reference

_SIDE = {2: 64, 3: 36}
_RESTORED = {2: 40, 3: 18}
"""The pixels a side of the part of a patch that a step restores."""
_FAMILIES = [*media.FAMILIES, media.spinodal, media.struts, media.blobs, media.spheres]


def _layers(rng: Generator, dim: int, side: float) -> media.Shape:
    """Make a few flat cracks, which cross each other. Some are normal to an axis."""

    def crack() -> media.Shape:
        normal = media.rotation(rng, dim)[0]
        if rng.random() < 0.4:
            normal = np.eye(dim)[rng.integers(dim)]
        offset = float(normal @ rng.uniform(0.2 * side, 0.8 * side, dim))
        half = 0.75 * 6 ** rng.random()
        return lambda x: half - np.abs(media.dot(normal, x) - offset)

    cracks = [crack() for _ in range(rng.integers(1, 5))]
    return lambda x: functools.reduce(np.maximum, [level(x) for level in cracks])


def _shares(rng: Generator, dim: int) -> NDArray:
    """Draw a medium. Some are constant along an axis, and some are mostly of one phase."""
    side = _SIDE[dim]
    if dim == 3 and rng.random() < 0.08:
        return np.broadcast_to(_shares(rng, 2)[:side, :side], (side,) * 3)
    axes = media.centres([2 * side] * dim, [0.5] * dim, [0] * dim)
    if rng.random() < 0.08:
        level = _layers(rng, dim, side)(axes)
    else:
        family = _FAMILIES[rng.integers(len(_FAMILIES))]
        level = family(rng, dim, side, 4 * 4.5 ** rng.random())(axes)
    if rng.random() < 0.12:
        level = np.minimum(level, media.blobs(rng, dim, side, 25.0)(axes) * 10)
    return coarsened(reference.shares(level), (side,) * dim)


def make_group(rng: Generator, dim: int, size: int = 16) -> Group:
    return {"A": np.rint([255 * _shares(rng, dim) for _ in range(size)]).astype(np.uint8)}


def degraded(rng: Generator, shares: Single) -> Single:
    """Scan as a reconstruction does, and clip at the two phases.

    The blur is up to 1.6 pixels. The noise is up to 11% of the contrast, and is white or has a
    grain of up to 1.5 pixels. Now and then the blur and the grain differ between the axes.
    """
    stretch = rng.uniform(0.4, 1.1, (2, shares.ndim)) ** (rng.random((2, 1)) < 0.15)
    blur = rng.choice([0, rng.uniform(0.3, 1.6), rng.uniform(0.9, 1.55)], p=[0.1, 0.55, 0.35])
    level = rng.choice([0, rng.uniform(0, 0.11), rng.uniform(0.05, 0.11)], p=[0.1, 0.55, 0.35])
    grain = rng.choice([0, rng.uniform(0.4, 1.5), rng.uniform(0.7, 1.1)], p=[0.35, 0.4, 0.25])
    noise = ndimage.gaussian_filter(
        rng.standard_normal(shares.shape, np.float32), grain * stretch[0]
    )
    grey = ndimage.gaussian_filter(shares, blur * stretch[1]) + level * noise / noise.std()
    return grey.clip(0, 1).astype(np.float32)


def restored(network: SmoothNetwork, grey: Tensor, bfloat16: bool = False) -> Tensor:
    """Do what the package's `restored` does, unrounded, on `grey[patch, *pixels]` with a halo."""
    dim = grey.ndim - 1
    convolve = {2: functional.conv2d, 3: functional.conv3d}[dim]
    layout = {2: torch.channels_last, 3: torch.channels_last_3d}[dim]
    *hidden, last = network.layers
    x = 2 * grey[:, None] - 1
    with torch.autocast(grey.device.type, torch.bfloat16, bfloat16):
        for k, layer in enumerate(hidden):
            kernel = layer.weight.view(len(layer.weight), *[3] * dim, -1).movedim(-1, 1)
            y = functional.silu(convolve(x, kernel, layer.bias).contiguous(memory_format=layout))
            x = y + functional.pad(x, [-1] * 2 * dim) if k else y
    inner = (slice(None), *[slice(len(hidden), -len(hidden))] * dim)
    return grey[inner] + last(x.movedim(1, -1).float())[..., 0]


def _loss(network: SmoothNetwork, bfloat16: bool, rng: Generator, batch: Group) -> Tensor:
    """Take the logarithm of each patch's squared error. Beyond a pure phase, a guess has none."""
    dim = network.config["dim"]
    reach = network.config["depth"]
    side = _RESTORED[dim]
    scans = []
    wanted = []
    for stored in batch["A"]:
        stored = np.flip(stored, tuple(np.flatnonzero(rng.integers(2, size=dim))))
        shares = stored.transpose(rng.permutation(dim)) / np.float32(255)
        if rng.random() < 0.5:
            shares = 1 - shares
        # Along some axes the image ends at the restored part, and is mirrored as the package does.
        first = rng.integers(reach, _SIDE[dim] - side - reach + 1, dim)
        first[rng.random(dim) < 0.15] = 0
        grey = np.pad(degraded(rng, shares), reach, "symmetric")
        scans.append(grey[tuple(slice(k, k + side + 2 * reach) for k in first)])
        wanted.append(shares[tuple(slice(k, k + side) for k in first)])
    device = next(network.parameters()).device
    scanned, exact = (torch.tensor(np.stack(x), device=device) for x in (scans, wanted))
    error = restored(network, scanned, bfloat16) - exact
    error = torch.where(exact == 0, error.relu(), torch.where(exact == 1, -(-error).relu(), error))
    return torch.log1p(error.square().flatten(1).mean(1) / 2e-3).mean()


def task(
    device: str, dim: int, width: int = 16, depth: int = 6, bfloat16: bool = False
) -> loop.Task:
    """The "denoiser", with `depth` convolutions of `width` channels."""
    network = SmoothNetwork(dim, "denoiser", width, depth).to(device)
    loss = functools.partial(_loss, network, bfloat16)
    matrices: list[Tensor] = [p for p in network.layers[:-1].parameters() if p.ndim == 2]
    return loop.Task(
        network,
        loss=loss,
        error=lambda group: loss(np.random.default_rng(group["A"].sum()), group).item(),
        optimisers=loop.muon_and_adam(network, matrices, 5e-3),
        schedule=loop.warm_linear,
        steps=10_000,
        batch=3,
    )
