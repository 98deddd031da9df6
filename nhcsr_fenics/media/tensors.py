"""Symmetric tensors on pixels: their check, and their split into a size and an anisotropy."""

import functools
import itertools

import numpy as np

from ..runtime.arrays import Array, Mask
from .image import Components, Image

__all__ = ["faults", "first_fault", "image_of"]

_ROUNDING = 1e-6
"""Tensors are often stored in float32."""
_WEAKEST = 1e-9
"""What stands for a zero along one axis of a pixel that conducts along another."""


def first_fault(entries: Components) -> tuple[str, tuple[int, ...]] | None:
    """Give the first of the `faults` that is anywhere, and its first place."""
    shape = np.broadcast_shapes(*(np.shape(entry) for entry in entries.values()))
    for cause, where in faults(entries):
        if where.any():
            first = np.unravel_index(np.broadcast_to(where, shape).argmax(), shape)
            return cause, tuple(map(int, first))
    return None


def faults(entries: Components) -> list[tuple[str, Mask]]:
    """List what can keep `entries[i, j][*points]` from being symmetric and positive, and where."""
    axes = sorted({i for i, _ in entries})
    found: list[tuple[str, Mask]] = []
    found += [("not finite", ~np.isfinite(entry)) for entry in entries.values()]
    found += [("negative", entries[i, i] < 0) for i in axes]
    with np.errstate(all="ignore"):
        correlations = []
        for i, j in itertools.combinations(axes, 2):
            upper = entries.get((i, j), np.zeros(()))
            lower = entries.get((j, i), np.zeros(()))
            size = np.sqrt(entries[i, i]) * np.sqrt(entries[j, j])
            found.append(("not symmetric", np.abs(upper - lower) > _ROUNDING * size))
            found.append(("negative along a direction", np.abs(upper) > (1 + _ROUNDING) * size))
            correlations.append(upper / size)
        if len(correlations) == 3:
            a, b, c = correlations
            determinant = 1 + 2 * a * b * c - a**2 - b**2 - c**2
            found.append(("negative along a direction", determinant < -4 * _ROUNDING))
    return found


def image_of(entries: Components, size: Image | None = None) -> Image:
    """Make a surveyed image of checked entries `[*pixels]`, or of constant ones times `size`."""
    axes = sorted({i for i, _ in entries})
    largest = functools.reduce(np.maximum, [entries[i, i] for i in axes])
    conducts = largest > 0
    unit = np.where(conducts, largest, 1)
    diagonal = [np.maximum(entries[i, i] / unit, _WEAKEST) for i in axes]
    mean = functools.reduce(np.multiply, diagonal) ** (1 / len(axes))

    anisotropy = {(i, i): _plain(diagonal[i] / mean, conducts) for i in axes}
    for i, j in itertools.combinations(axes, 2):
        if (i, j) in entries and (np.abs(entries[i, j]) > 1e-14 * unit).any():
            anisotropy[i, j] = _plain(entries[i, j] / unit / mean, conducts)
    values = mean * largest
    image = Image(values) if size is None else size.times(float(values))
    is_round = all(entry.ndim == 0 and abs(entry - 1) < _ROUNDING for entry in anisotropy.values())
    if is_round and len(anisotropy) == len(axes):
        anisotropy = {}
    return image.described(anisotropy=anisotropy)


def _plain(entry: Array, conducts: Mask) -> Array:
    """Reduce an entry to one number, if it has that wherever the medium conducts."""
    entry = np.asarray(entry)
    found = entry[conducts]
    if not found.size:
        return np.ones(())
    if np.ptp(found) <= _ROUNDING * np.abs(found).max():
        return np.asarray(found.flat[0])
    return entry
