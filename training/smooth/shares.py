"""The denoiser's data: the share of one phase in each pixel of wide patches."""

import functools

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ..data import Group
from ..finite_volumes import coarsened
from . import media, reference

_SIDE = {2: 128, 3: 44}
_GROUP = {2: 64, 3: 32}
_FAMILIES = [*media.FAMILIES, media.blobs, media.spinodal, media.struts, media.ripened]


def _cracks(rng: Generator, dim: int, side: float) -> media.Shape:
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


def _shares(rng: Generator, dim: int, side: int) -> NDArray:
    """Draw a medium. Some are constant along an axis, and some are mostly of one phase."""
    if dim == 3 and rng.random() < 0.08:
        return np.broadcast_to(_shares(rng, 2, side), (side,) * 3)
    axes = media.centres([2 * side] * dim, [0.5] * dim, [0] * dim)
    if rng.random() < 0.06:
        level = _cracks(rng, dim, side)(axes)
    else:
        family = _FAMILIES[rng.integers(len(_FAMILIES))]
        level = family(rng, dim, side, 3.5 * 5 ** rng.random())(axes)
    rarity = rng.random()
    if rarity < 0.06:
        level = np.minimum(level, media.blobs(rng, dim, side, 25.0)(axes) * 10)
    elif rarity < 0.12:
        middle = rng.uniform(0.3 * side, 0.7 * side, dim).tolist()
        offsets = [x - at for x, at in zip(axes, middle, strict=True)]
        level = np.minimum(level, media.ball(rng.uniform(3, 14))(offsets))
    return coarsened(reference.shares(level), (side,) * dim)


def make_group(rng: Generator, dim: int, size: int | None = None) -> Group:
    """Draw some patches, whose shares are stored in steps of 1 / 255."""
    patches = [_shares(rng, dim, _SIDE[dim]) for _ in range(size or _GROUP[dim])]
    return {"A": np.rint(255 * np.array(patches)).astype(np.uint8)}
