"""From a blurred and noisy grey scan of two phases, to the share of one in each pixel."""

import numpy as np
import scipy

from ...runtime.arrays import Array, Single
from ..backend import Weights, beside, to_numpy
from ..gated.network import respond
from .network import WINDOW

__all__ = ["restored", "without_specks"]

_TILE = 1024
_SNAP = 0.03
"""A share this near to 0 or 1 is taken for it, so that no noise is left to conduct in a solid."""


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


def without_specks(shares: Single) -> None:
    """Clear the islands of the better phase that fill half of no pixel, which noise leaves."""
    islands, count = scipy.ndimage.label(shares)
    is_kept = np.zeros(count + 1, bool)
    is_kept[islands[shares >= 0.5]] = True
    shares *= is_kept[islands]
