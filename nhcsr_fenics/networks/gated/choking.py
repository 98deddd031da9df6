"""Faces of voxels that the gates would close, though they conduct.

A gate closes a corner to all that meet there. Where other conductors touch all four corners of a
face, as in a bundle of strands one voxel wide, no node is left to carry its flux. In 2D that cannot
happen, nor in a voxel that is split.
"""

import numpy as np

from ...grid.cell import corners
from ...media.image import Image
from ...runtime.arrays import Array, Single
from . import features

__all__ = ["choked_part", "reopen"]

_SAMPLES = 4096
_FACES = np.array([np.flatnonzero(bits == end) for bits in corners(3).T for end in (0, 1)])
_OWN = 13
_BEYOND = [4, 22, 10, 16, 12, 14]
"""Places in a window: the voxel, and its neighbour across each face."""


def reopen(near: Single, gates: Array) -> None:
    """Open the faces that are shut altogether, or what lies behind them would have no outlet."""
    shut = (gates[_FACES].max(1) <= features.SHUT) & (near[_BEYOND] > features.SHUT * near[_OWN])
    face, voxel = np.nonzero(shut)
    gates[_FACES[face].T, voxel] = 1


def choked_part(A: Image, split: tuple[int, ...]) -> float:
    """Estimate the part of a volume's total A that lies in cells with a choked face."""
    cells = np.multiply(A.shape, split)[:, None, None]
    at = np.random.default_rng(0).integers(cells, size=(3, 1, _SAMPLES))
    at = at[..., A[tuple(at[:, 0] // np.reshape(split, (3, 1)))] > 0]
    at = (at + np.indices((3, 3, 3)).reshape(3, -1, 1) - 1).clip(0, cells - 1)
    values = A[tuple(at // np.reshape(split, (3, 1, 1)))] / A.largest
    near = features.roots(values)
    widest = features.features(near, (1.0,) * 3).gates[_FACES].max(1)
    choked = (widest < 0.3 * np.minimum(values[_BEYOND] / values[_OWN], 1)).any(0)
    return float(values[_OWN] @ choked / max(values[_OWN].sum(), 1e-300))
