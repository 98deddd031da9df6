"""Finds the pixels that have the same surroundings on a device, by sorting keys. See `classes`."""

import numpy as np

from ..runtime.libraries import Tensor, counting, indices, library, slabs
from .classes import MULTIPLIERS


def classified(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct keys from 0.

    Returns:
        `[key]`: each key's class. And `[class]`: the index of one key of each class.
    """
    distinct, classes = keys.unique(return_inverse=True)
    examples = classes.new_empty(len(distinct)).scatter_(0, classes, counting(keys, len(keys)))
    return classes, examples


def classified_windows(block: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """Find the class of the window around each pixel of a block. Zero pixels get class 0.

    Args:
        block: The pixels, with a margin of `reach` on every side.
        reach: How many pixels a window extends from its centre.

    Returns:
        The classes `[*pixels]` as int32, without the margin. And for each class from 1 on, the flat
        index into the block of one of its pixels.
    """
    torch = library(block)
    inner = (slice(reach, -reach),) * block.ndim
    is_centre = torch.zeros_like(block, dtype=torch.bool)
    is_centre[inner] = block[inner] != 0
    keys = [block.new_zeros(0, dtype=torch.int64)]  # A rank may have no rows.
    for slab in slabs(len(block) - 2 * reach, block[0].numel()):
        of_slab = _window_keys(block[slab.start : slab.stop + 2 * reach], reach)
        keys.append(of_slab[is_centre[inner][slab]])
    of_centres, examples = classified(torch.cat(keys))
    del keys
    centres = indices(is_centre)
    classes = torch.zeros_like(block, dtype=torch.int32)
    classes.view(-1)[centres] = of_centres.int() + 1
    return classes[inner].contiguous(), centres[examples]


def _window_keys(block: Tensor, reach: int) -> Tensor:
    """Hash each window to 64 bits, in products that wrap around. The result has no margin."""
    torch = library(block)
    keys = block.double().view(torch.int64)
    for multiplier in MULTIPLIERS.view(np.int64)[:2, 0].tolist():
        keys = (keys ^ (keys >> 31)).mul_(multiplier)
    for axis, multipliers in zip(range(block.ndim), MULTIPLIERS.view(np.int64), strict=False):
        count = keys.shape[axis] - 2 * reach
        first, *others = multipliers[: 2 * reach + 1].tolist()
        sums = keys.narrow(axis, 0, count) * first
        for start, multiplier in enumerate(others, 1):
            sums.add_(keys.narrow(axis, start, count), alpha=multiplier)
        keys = sums
    return keys
