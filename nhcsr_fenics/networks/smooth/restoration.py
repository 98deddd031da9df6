"""The restoration of a blurred and noisy grey scan of two phases to each pixel's true share."""

import numpy as np
import scipy

from ...runtime.arrays import Array, Single
from ..backend import Weights, beside, to_numpy
from ..gated.network import respond
from .network import WINDOW

_TILE = 1024
"""The number of pixels that the network takes at once."""
_SNAP = 0.03
"""A share this close to 0 or 1 is rounded to it, so that no noise is left to conduct in a solid."""


def restored(weights: Weights, block: Array | Single) -> Single:
    """Restore a block of measured shares. The network predicts the correction to each.

    The block has a halo as wide as the window's reach, and the result has none.
    """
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


def without_specks(shares: Single) -> None:
    """Clear, in place, the specks of noise: islands in which no share reaches one half."""
    islands, count = scipy.ndimage.label(shares)
    is_kept = np.zeros(count + 1, bool)
    is_kept[islands[shares >= 0.5]] = True
    shares *= is_kept[islands]
