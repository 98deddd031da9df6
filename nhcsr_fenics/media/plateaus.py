"""The plateaus of a grey scan: regions of one grey that lies between those of its two phases.

At an interface, a pixel is grey because the two phases share it. On a *plateau* the scan shows no
interface at all, as in microporous clay or in a third material. It conducts as a uniform material.

Every function takes NumPy arrays or torch tensors, and the image is on their last `dim` axes.
"""

from collections.abc import Callable
from typing import Any

from ..runtime.libraries import library

_RATIO = 2.0
"""Around a pixel of a plateau, neither phase's share varies by more than this factor."""
_RIM = 3
"""The pixels from the last one that has only plateau around it, to the end of a blurred rim."""


def is_level(low: Any, high: Any, ratio: float = _RATIO) -> Any:
    """Tell from the least and the largest share around some pixels whether they are on a plateau.

    Across an interface the share of one phase falls to nearly 0, so it varies by a large factor.
    """
    is_grey = (low > 0) & (high < 1)
    return is_grey & (high <= ratio * low) & (1 - low <= ratio * (1 - high))


def plateaus(shares: Any, dim: int, ratio: float = _RATIO) -> Any:
    """Mark the pixels of plateaus that are at least 3 pixels wide, and the grey ones at their rims.

    Args:
        shares: The fraction of each pixel that the better conductor fills.
        dim: The dimension of the image.
        ratio: As in `is_level`. With 1, only constant plateaus are marked.
    """
    xp = library(shares)
    marked = is_level(around(xp.minimum, shares, dim), around(xp.maximum, shares, dim), ratio)
    for _ in range(2):
        marked = around(xp.logical_or, marked, dim)
    return marked & (shares > 0) & (shares < 1)


def with_closed_rims(restored: Any, measured: Any) -> Any:
    """Fill the trench that sharpening digs around a plateau, which would cut the plateau off.

    Near a plateau, no share is left below both the plateau's grey and its own measured value.

    Args:
        restored, measured: The shares of a whole scan, after and before it was restored.
    """
    xp = library(restored)
    dim = restored.ndim
    low = around(xp.minimum, restored, dim)
    grey = low * is_level(low, around(xp.maximum, restored, dim))
    for _ in range(_RIM):
        grey = around(xp.maximum, grey, dim)
    return xp.maximum(restored, xp.minimum(grey, measured))


def around(combine: Callable[..., Any], values: Any, dim: int) -> Any:
    """Combine the 3 x 3 (x 3) values around each pixel, by a function such as `np.maximum`."""
    for axis in range(values.ndim - dim, values.ndim):
        low, high = ((slice(None),) * axis + (run,) for run in (slice(-1), slice(1, None)))
        combined = library(values).asarray(values, copy=True, device=values.device)
        combine(combined[low], values[high], out=combined[low])
        combine(combined[high], values[low], out=combined[high])
        values = combined
    return values
