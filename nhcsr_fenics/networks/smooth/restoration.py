"""The restoration of a blurred and noisy grey scan of two phases to each pixel's true share.

The *denoiser* is a residual convolutional network with kernels of 3 x 3 (x 3) pixels. A few
pixels cannot tell noise with a grain from small features, but the statistics of a whole tile can.
So a small MLP turns those into a shift and a factor for each channel of each layer, as in
feature-wise linear modulation (Perez et al. 2018). For the second half of the layers, the MLP is
also told each channel's mean over the tile, so that it can learn whether thin features are common.

Every function takes NumPy arrays, or torch tensors on the device of the weights.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...media.plateaus import around, plateaus, with_closed_rims
from ...runtime.libraries import constant, is_tensor, library
from ..backend import Weights, dense, layer
from .network import ORDERS

Tile = tuple[slice, ...]
RunTiles = Callable[[Callable[[Tile], None], list[Tile], Any], None]
"""Calls a function on each of the tiles, after which the array that it writes to is complete."""

_TILE = {2: 256, 3: 64}
"""The most pixels a side that are restored at once, by dimension."""
_CHUNK = 1024
"""The number of pixels in one matrix product, whose operands then stay in the cache."""
_GAIN = 4
"""The factor that brings the spread of the channels' means near that of the other statistics."""
_SNAP = 0.05
"""A share this close to 0 or 1 is rounded to it, so that no noise is left to conduct in a solid."""
_SPECK = 0.25
"""Off a plateau, a share is a speck of noise unless it or a neighbour is as large as this."""
_STEPS = 1024
"""Shares are rounded to this many steps, so that rounding errors leave equal pixels equal."""


def restored(weights: Weights, shares: Any, run_tiles: RunTiles | None = None) -> Any:
    """Restore a whole scan, which is mirrored at its ends.

    Args:
        weights: The denoiser's.
        shares: The measured shares in float32, `[y, x]` or `[z, y, x]`.
        run_tiles: Shares the tiles out among threads or ranks. By default they are taken in turn.
    """
    xp = library(shares)
    section = _section(shares)
    halo = reach(weights)
    mirrored = [np.pad(np.arange(count), halo, "symmetric") for count in section.shape]
    whole = xp.zeros_like(section)

    def restore(tile: Tile) -> None:
        by_axis = zip(mirrored, tile, strict=True)
        indices = [index[run.start : run.stop + 2 * halo] for index, run in by_axis]
        block = section[tuple(constant(section, index) for index in np.ix_(*indices))]
        whole[tile] = snapped(predicted(weights, block[None])[0])

    if run_tiles is None:
        for tile in _tiles(section.shape):
            restore(tile)
    else:
        run_tiles(restore, _tiles(section.shape), whole)
    # A constant plateau has no noise, so it is kept even if the denoiser takes it for a phase.
    is_constant = plateaus(section, section.ndim, ratio=1)
    whole[is_constant] = section[is_constant]
    whole = with_closed_rims(whole, section)
    whole *= is_no_speck(whole, whole.ndim)
    if whole.shape == shares.shape:
        return whole
    return whole + xp.zeros_like(shares)


def reach(weights: Weights) -> int:
    """Return how far the denoiser sees, which is one pixel for each convolution."""
    return sum(name.startswith("layers") for name in weights) // 2 - 1


def predicted(weights: Weights, blocks: Any) -> Any:
    """Run the denoiser, which adds a correction to each measured share.

    Args:
        weights: The denoiser's.
        blocks: `[patch, *pixels]`, with a halo as wide as the `reach`.

    Returns:
        The shares without the halo. They are not rounded, and may lie beyond 0 and 1.
    """
    dim = blocks.ndim - 1
    depth = reach(weights)
    statistics = _statistics(blocks)
    context = _context(weights, statistics, dim)
    x = 2 * blocks[..., None] - 1  # `[patch, *pixels, channel]`
    for k in range(depth):
        if k == (depth + 1) // 2:
            means = x
            for _ in range(dim):  # One long sum would lose digits.
                means = means.mean(1, dtype=blocks.dtype)
            context = _context(weights, library(x).concat([statistics, _GAIN * means.T]), dim)
        kernel, bias = layer(weights, f"layers.{k}")
        y = _convolved(kernel, bias + context[..., k, 0, :], x)
        y = y * (1 + context[..., k, 1, :])
        if k:
            y += x[(slice(None), *[slice(1, -1)] * dim)]
        x = y
    matrix, bias = layer(weights, f"layers.{depth}")
    return blocks[(slice(None), *[slice(depth, -depth)] * dim)] + (x @ matrix.T + bias)[..., 0]


def snapped(shares: Any) -> Any:
    """Round the shares that the network predicts, and make those near a pure phase pure."""
    xp = library(shares)
    shares = xp.round(shares * _STEPS) / _STEPS
    return xp.where(shares > 1 - _SNAP, 1, shares * (shares >= _SNAP))


def is_no_speck(shares: Any, dim: int) -> Any:
    """Mark the pixels whose shares are more than faint noise. The image is on the last axes."""
    is_near_phase = around(library(shares).logical_or, shares >= _SPECK, dim)
    return is_near_phase | plateaus(shares, dim)


def _section(shares: Any) -> Any:
    """Keep one layer along each axis on which a scan is constant, so that it stays so."""
    for axis in range(shares.ndim):
        first = shares[(slice(None),) * axis + (slice(1),)]
        if (shares == first).all():
            shares = first
    return shares


def _tiles(shape: tuple[int, ...]) -> list[Tile]:
    """Cut an image into nearly equal boxes."""
    counts = -(np.array(shape) // -_TILE[len(shape)])
    by_axis = list(zip(shape, counts.tolist(), strict=True))
    return [
        tuple(slice(k * n // m, (k + 1) * n // m) for k, (n, m) in zip(at, by_axis, strict=True))
        for at in np.ndindex(*counts)
    ]


def _statistics(blocks: Any) -> Any:
    """Measure what tells of the blur, the noise and the features' size, `[statistic, patch]`.

    Differences of a low order are large at interfaces, and those of a high order only in noise.
    Their mean square and their mean size differ if they are large in few places.
    """
    xp = library(blocks)
    axes = tuple(range(1, blocks.ndim))
    greyness = 4 * blocks * (1 - blocks)
    parts = [
        blocks,
        greyness,
        greyness**3,
        blocks * (greyness < 0.04),
        (1 - blocks) * (greyness < 0.04),
    ]
    statistics = [4 * part.mean(axes) - 2 for part in parts]
    differences = [blocks] * len(axes)
    for order in range(1, max(ORDERS) + 1):
        differences = [xp.diff(d, 1, axis) / 2 for d, axis in zip(differences, axes, strict=True)]
        if order in ORDERS:
            size = sum(abs(d).mean(axes) for d in differences) / len(axes) + 1e-4
            square = sum((d * d).mean(axes) for d in differences) / len(axes) + 1e-8
            statistics += [xp.log(size) + 4, xp.log(square / size**2).clip(max=3) * 2 - 2]
    return xp.stack(statistics)


def _context(weights: Weights, statistics: Any, dim: int) -> Any:
    """Run the MLP that modulates the channels.

    Args:
        weights: The denoiser's.
        statistics: Its inputs `[statistic, patch]`. Those that are left out at the end count as 0.
        dim: The dimension of the images.

    Returns:
        `[patch, 1, ..., 1, layer, 2, channel]`: the shifts, and the factors less 1.
    """
    x = statistics
    for k in range(3):
        matrix, bias = layer(weights, f"context.{k}")
        x = dense(matrix[:, : len(x)], bias, x, silu=k < 2)
    return library(x).tanh(x.T).reshape(x.shape[1], *[1] * dim, reach(weights), 2, -1)


def _convolved(kernel: Any, bias: Any, x: Any) -> Any:
    """Apply a convolution and SiLU. The result is a pixel narrower on every side.

    Args:
        kernel: `[output, place * input]`, with the places of the 3 x 3 (x 3) pixels in C order.
        bias: `[patch, 1, ..., 1, output]`.
        x: `[patch, *pixels, input]`. An array holds one patch.
    """
    dim = x.ndim - 2
    if is_tensor(x):
        functional = library(x).nn.functional
        convolve = getattr(functional, f"conv{dim}d")
        kernel = kernel.view(len(kernel), *[3] * dim, -1).movedim(-1, 1)
        y = convolve(x.movedim(-1, 1), kernel).movedim(1, -1)
        return functional.silu(y + bias.to(y.dtype))
    axes: Any = tuple(range(1, dim + 1))
    windows = np.lib.stride_tricks.sliding_window_view(x, (3,) * dim, axes)
    windows = np.moveaxis(windows, dim + 1, -1)  # `[patch, *pixels, *place, input]`
    y = np.empty((*windows.shape[: dim + 1], len(kernel)), np.float32)
    rows = -(_CHUNK * len(kernel) // -y[0, 0].size)
    for first in range(0, y.shape[1], rows):
        part = y[:, first : first + rows]
        near = windows[:, first : first + rows].reshape(-1, kernel.shape[1])
        part[...] = dense(kernel, bias.ravel(), near.T, silu=True).T.reshape(part.shape)
    return y
