"""Tensor conductivities: their validation, and their split into a size and an anisotropy."""

import functools
import itertools

import numpy as np

from ..runtime.arrays import Array, Mask
from .image import Components, Image

_ROUNDING = 1e-6
"""The relative tolerance of the checks. It is loose because tensors are often stored in float32."""
_WEAKEST = 1e-9
"""The least diagonal entry, relative to the pixel's largest. It replaces a zero along one axis."""


def first_fault(entries: Components) -> tuple[str, tuple[int, ...]] | None:
    """Return the first of the `faults` that occurs and its first index, or None if none does."""
    shape = np.broadcast_shapes(*(np.shape(entry) for entry in entries.values()))
    for cause, where in faults(entries):
        if where.any():
            first = np.unravel_index(np.broadcast_to(where, shape).argmax(), shape)
            return cause, tuple(map(int, first))
    return None


def faults(entries: Components) -> list[tuple[str, Mask]]:
    """Test whether tensors `entries[i, j][*points]` are finite, symmetric and semidefinite.

    A symmetric matrix is positive semidefinite if none of its principal minors is negative.

    Returns:
        For each test, the words for its failure and a mask of the points that fail it.
    """
    axes = sorted({i for i, _ in entries})
    tests = [("not finite", ~np.isfinite(entry)) for entry in entries.values()]
    tests += [("negative", entries[i, i] < 0) for i in axes]
    with np.errstate(all="ignore"):
        correlations = []
        for i, j in itertools.combinations(axes, 2):
            upper = entries.get((i, j), np.zeros(()))
            lower = entries.get((j, i), np.zeros(()))
            size = np.sqrt(entries[i, i]) * np.sqrt(entries[j, j])
            tests.append(("not symmetric", np.abs(upper - lower) > _ROUNDING * size))
            tests.append(("negative along a direction", np.abs(upper) > (1 + _ROUNDING) * size))
            correlations.append(upper / size)
        if len(correlations) == 3:
            a, b, c = correlations
            determinant = 1 + 2 * a * b * c - a**2 - b**2 - c**2
            tests.append(("negative along a direction", determinant < -4 * _ROUNDING))
    return tests


def image_of(entries: Components, size: Image | None = None, weakest: float = _WEAKEST) -> Image:
    """Make an image of valid tensors, whose values are the geometric means of their diagonals.

    Args:
        entries: The tensors' entries `[*pixels]`, or numbers if `size` is given.
        size: A scalar image that multiplies a constant tensor.
        weakest: A diagonal entry counts as at least this fraction of its tensor's largest.
    """
    axes = sorted({i for i, _ in entries})
    largest = functools.reduce(np.maximum, [entries[i, i] for i in axes])
    conducts = largest > 0
    unit = np.where(conducts, largest, 1)
    diagonal = [np.maximum(entries[i, i] / unit, weakest) for i in axes]
    mean = functools.reduce(np.multiply, diagonal) ** (1 / len(axes))

    anisotropy = {(i, i): _collapsed(diagonal[i] / mean, conducts) for i in axes}
    for i, j in itertools.combinations(axes, 2):
        if (i, j) in entries and (np.abs(entries[i, j]) > 1e-14 * unit).any():
            anisotropy[i, j] = _collapsed(entries[i, j] / unit / mean, conducts)
    values = mean * largest
    image = Image(values) if size is None else size.times(float(values))
    all_ones = all(entry.ndim == 0 and abs(entry - 1) < _ROUNDING for entry in anisotropy.values())
    if all_ones and len(anisotropy) == len(axes):  # The tensors are isotropic.
        anisotropy = {}
    return image.described(anisotropy=anisotropy)


def _collapsed(entry: Array, conducts: Mask) -> Array:
    """Reduce an entry to one number if it has that value wherever the medium conducts."""
    entry = np.asarray(entry)
    relevant = entry[conducts]
    if not relevant.size:
        return np.ones(())
    if np.ptp(relevant) <= _ROUNDING * np.abs(relevant).max():
        return np.asarray(relevant.flat[0])
    return entry
