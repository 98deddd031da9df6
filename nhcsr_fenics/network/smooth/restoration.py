"""From a blurred and noisy grey scan of two phases, to the share of one in each pixel."""

import numpy as np

from ...pixel import Array, Single
from ..backend import Weights, beside, to_numpy
from ..gated.network import respond
from ..window import Window
from .network import WINDOW

__all__ = ["is_sharp", "restored"]

_TILE = 1024
_SNAP = 0.03
"""A share this near to 0 or 1 is taken for it, so that no noise is left to conduct in a solid."""
_FAINT = 0.3
"""A pixel whose neighbours differ by less has no interface beside it, and is grey only by blur."""
_STRAY = {2: 0.1, 3: 0.03}
"""In a sharp scan, up to this part of the grey pixels are such."""


def is_sharp(shares: Single) -> bool:
    """Tell whether nearly all grey pixels lie at an interface, and beside a pure phase."""
    rng = np.random.default_rng(0)
    shape = np.reshape(shares.shape, (-1, 1))
    at = rng.integers(shape, size=(shares.ndim, 20_000))
    own = shares[tuple(at)]
    at = at[:, (own > 0) & (own < 1)]
    steps = Window(shares.ndim, 1).steps[..., None]
    near = np.array([shares[tuple((at + step).clip(0, shape - 1))] for step in steps])
    is_stray = np.ptp(near, axis=0) < _FAINT
    is_blurred = (near.min(0) > 0) & (near.max(0) < 1)
    count = len(is_stray)
    return bool(is_stray.sum() <= _STRAY[shares.ndim] * count and is_blurred.sum() <= 0.1 * count)


def restored(weights: Weights, block: Array | Single) -> Single:
    """Restore the shares in a block, less the window's reach on every side."""
    window = WINDOW["restorer", block.ndim]
    inner = (slice(window.reach, -window.reach),) * block.ndim
    places = np.arange(block.size).reshape(block.shape)[inner]
    at = places.ravel()
    centred = 2 * block.astype(np.float32) - 1
    shares = np.empty(len(at), np.float32)
    for first in range(0, len(at), _TILE):
        near = window.gather(centred, at[first : first + _TILE])
        y = respond(weights, beside(weights["layers.0.bias"], near))
        shares[first : first + _TILE] = to_numpy(y)[0] + (near[len(near) // 2] + 1) / 2
    shares[shares < _SNAP] = 0
    shares[shares > 1 - _SNAP] = 1
    return shares.reshape(places.shape)
