"""The restoration of a blurred and noisy grey scan of two phases to each pixel's true share.

The *denoiser* is a residual convolutional network with kernels of 3 x 3 (x 3) pixels. It is told
neither the blur nor the noise, and judges both from the pixels that it sees.
"""

import numpy as np
import scipy

from ...runtime.arrays import Single, strides
from ..backend import Weights, dense, layer

_TILE = {2: 256, 3: 52}
"""The pixels a side that are restored at once, by dimension."""
_CHUNK = 512
"""The number of pixels in one matrix product, whose operands then stay in the cache."""
_SNAP = 0.05
"""A share this close to 0 or 1 is rounded to it, so that no noise is left to conduct in a solid."""
_STEPS = 1024
"""Shares are rounded to this many steps, so that rounding errors leave equal pixels equal."""


def reach(weights: Weights) -> int:
    """Return how far the denoiser sees, which is one pixel for each convolution."""
    return len(weights) // 2 - 1


def tiles(shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Cut an image into nearly equal boxes, each of which is restored at once."""
    counts = -(np.array(shape) // -_TILE[len(shape)])
    by_axis = list(zip(shape, counts.tolist(), strict=True))
    return [
        tuple(slice(k * n // m, (k + 1) * n // m) for k, (n, m) in zip(at, by_axis, strict=True))
        for at in np.ndindex(*counts)
    ]


def restored(weights: Weights, block: Single) -> Single:
    """Restore a block of measured shares. The network predicts the correction to each.

    The block has a halo as wide as the `reach`, and the result has none.
    """
    depth = reach(weights)
    x = 2 * block[None] - 1
    for k in range(depth):
        y = _convolved(*layer(weights, f"layers.{k}"), x)
        if k:
            y += x[(slice(None),) + (slice(1, -1),) * block.ndim]
        x = y
    correction = dense(*layer(weights, f"layers.{depth}"), x)[0]
    return snapped(block[(slice(depth, -depth),) * block.ndim] + correction)


def snapped(shares: Single) -> Single:
    """Round the shares that the network predicts, and make those near a pure phase pure."""
    shares = np.rint(shares * _STEPS)
    shares /= _STEPS
    shares[shares < _SNAP] = 0
    shares[shares > 1 - _SNAP] = 1
    return shares


def without_specks(shares: Single) -> None:
    """Clear, in place, the faint specks of noise: shares with no share of one half beside them."""
    shares *= scipy.ndimage.maximum_filter(shares >= 0.5, 3)


def _convolved(kernel: Single, bias: Single, x: Single) -> Single:
    """Apply a convolution and SiLU. The result is a pixel narrower on every side.

    Args:
        kernel: `[output, place * input]`, with the places of the 3 x 3 (x 3) pixels in C order.
        bias: `[output]`.
        x: `[input, *pixels]`.
    """
    shape = x.shape[1:]
    flat = x.reshape(len(x), -1)
    offsets = (np.array(list(np.ndindex((3,) * len(shape)))) @ strides(shape)).tolist()
    count = flat.shape[1] - offsets[-1]
    y = np.empty((len(bias), flat.shape[1]), np.float32)
    for first in range(0, count, _CHUNK):
        last = min(first + _CHUNK, count)
        near = np.concatenate([flat[:, first + offset : last + offset] for offset in offsets])
        y[:, first:last] = dense(kernel, bias, near, silu=True)
    return y.reshape(-1, *shape)[(slice(None),) + (slice(-2),) * len(shape)]
