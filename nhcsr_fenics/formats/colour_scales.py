"""The colour scales of a picture: which fields share one, and whether it is logarithmic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from ..media.image import Image
from ..runtime.arrays import Array

__all__ = ["Shown", "medium_scale", "shared_scales"]

_DECADES = 100
"""Values whose ratio reaches this get a logarithmic scale."""
_FAINTEST = 1e-6
"""A flux's scale ends at this part of its largest value. Dead ends hold only rounding below."""
_LEAST_SHARE = 0.1
"""Fields of unlike titles share a scale if each takes this part of it."""
_UNNAMED = "f"
"""DOLFINx's name for a Function that was given none."""


class Shown(NamedTuple):
    """What a Function's panels show."""

    title: str
    is_vector: bool
    values: Array
    """Those that are finite and not masked, in any order."""


def medium_scale(A: Image) -> Normalize:
    """Choose the scale of A's values above zero."""
    if A.largest >= _DECADES * A.smallest:
        return LogNorm(A.smallest, A.largest)
    return Normalize(0, A.largest)


def shared_scales(fields: Sequence[Shown]) -> list[Normalize]:
    """Give each field its scale, and one object to all fields of a quantity."""
    quantities: list[int] = []
    for k, field in enumerate(fields):
        alike = (quantities[j] for j in range(k) if _is_one_quantity(fields[j], field))
        quantities.append(next(alike, k))
    scales = {}
    for quantity in set(quantities):
        members = [field.values for k, field in enumerate(fields) if quantities[k] == quantity]
        scales[quantity] = _scale(np.concatenate(members), fields[quantity].is_vector)
    return [scales[quantity] for quantity in quantities]


def _is_one_quantity(first: Shown, second: Shown) -> bool:
    """Tell two solutions from a solution and its error, as a Function has no units to tell by."""
    if first.is_vector != second.is_vector or not (first.values.size and second.values.size):
        return False
    if first.title == second.title != _UNNAMED:
        return True
    ranges = np.array([_range(field.values, field.is_vector) for field in (first, second)])
    return bool(np.ptp(ranges, axis=1).min() >= _LEAST_SHARE * np.ptp(ranges))


def _range(values: Array, is_vector: bool) -> tuple[float, float]:
    return 0.0 if is_vector else values.min(), values.max()


def _scale(values: Array, is_vector: bool) -> Normalize:
    if not values.size:
        return Normalize(0, 1)
    low, high = _range(values, is_vector)
    if is_vector and high > 0:
        # Any flux passes through zero somewhere, so the faintest twentieth does not count.
        faint = max(np.quantile(values[values > 0], 0.05), _FAINTEST * high)
        if high >= _DECADES * faint:
            return LogNorm(faint, high, clip=True)
    return Normalize(low, high)
