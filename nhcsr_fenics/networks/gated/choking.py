"""Faces of voxels that the gates would close, although they conduct.

A gate closes a corner to all voxels that meet there. Where other conductors touch all four corners
of a face, as in a bundle of strands that are one voxel wide, no node is left to carry the face's
flux. Such a face is *choked*. This cannot happen in 2D, nor in a voxel that is split.
"""

import numpy as np

from ...grid.cell import face_corners
from ...media.image import Image
from ...runtime.arrays import Array, Single
from . import features

_SAMPLES = 4096
"""The number of cells that `choked_part` draws."""
FACES = np.array([face_corners(3, side) for side in range(6)])
"""The corners of each face of a voxel, `[face, 4]`."""
_CENTRE = 13
"""The voxel's own place in its 3 x 3 x 3 window."""
BEYOND = np.array([4, 22, 10, 16, 12, 14])
"""The place of its neighbour across each face."""


def reopen(near: Single, gates: Array) -> None:
    """Open the gates of each conducting face whose four gates are all shut, in place.

    What lies behind such a face might otherwise have no outlet.

    Args:
        near: The windows of square roots of A, `[place, voxel]`.
        gates: `[corner, voxel]`.
    """
    conducts = near[BEYOND] > features.SHUT * near[_CENTRE]
    face, voxel = np.nonzero(conducts & (gates[FACES].max(1) <= features.SHUT))
    gates[FACES[face].T, voxel] = 1


def choked_part(A: Image, split: tuple[int, ...]) -> float:
    """Estimate the fraction of a volume's total A that lies in cells with a choked face.

    Args:
        A: The volume.
        split: The number of cells that each voxel is split into along each axis.
    """
    cells = np.multiply(A.shape, split)[:, None, None]
    at = np.random.default_rng(0).integers(cells, size=(3, 1, _SAMPLES))
    at = at[..., A[tuple(at[:, 0] // np.reshape(split, (3, 1)))] > 0]
    at = (at + features.WINDOW[3].steps.T[..., None]).clip(0, cells - 1)  # `[axis, place, cell]`
    values = A[tuple(at // np.reshape(split, (3, 1, 1)))] / A.largest
    widest = features.features(features.roots(values), (1.0,) * 3).gates[FACES].max(1)
    choked = (widest < 0.3 * np.minimum(values[BEYOND] / values[_CENTRE], 1)).any(0)
    return float(values[_CENTRE] @ choked / max(values[_CENTRE].sum(), 1e-300))
