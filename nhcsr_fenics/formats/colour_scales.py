"""The colour scales of a picture: which fields share a scale, and whether it is logarithmic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from ..media.image import Image
from ..runtime.arrays import Array

BANDED = ListedColormap(np.tile(colormaps["jet"](np.arange(256)), (8, 1)))
"""Colours that repeat eight times over the range, which shows the contours."""
_LOG_SCALE_RATIO = 100
"""Values get a logarithmic scale if the largest is at least this many times the smallest."""
_FAINTEST_FLUX = 1e-6
"""A flux's scale ends at this part of its maximum. Below it, dead ends hold only rounding."""
_MIN_SHARE_OF_SCALE = 0.1
"""Fields with different titles share a scale if each takes this part of their joint range."""
_DEFAULT_NAME = "f"
"""DOLFINx's name for a Function that was given none."""


class PlottedField(NamedTuple):
    """What the panels of one Function show.

    Attributes:
        title: The panels' title.
        is_vector: Whether the values are the lengths of vectors. Their scale then starts at 0.
        values: The values that are finite and not masked, as a flat array in any order.
    """

    title: str
    is_vector: bool
    values: Array


def medium_scale(A: Image) -> Normalize:
    """Choose the scale for the positive values of A."""
    if A.largest >= _LOG_SCALE_RATIO * A.smallest:
        return LogNorm(A.smallest, A.largest)
    return Normalize(0, A.largest)


def shared_scales(fields: Sequence[PlottedField]) -> list[Normalize]:
    """Return a scale for each field. All fields of one quantity get the same object."""
    # A quantity is numbered by the first field that shows it.
    quantities: list[int] = []
    for k, field in enumerate(fields):
        alike = (quantities[j] for j in range(k) if _are_one_quantity(fields[j], field))
        quantities.append(next(alike, k))
    scales = {}
    for quantity in set(quantities):
        members = [field.values for k, field in enumerate(fields) if quantities[k] == quantity]
        scales[quantity] = _scale(np.concatenate(members), fields[quantity].is_vector)
    return [scales[quantity] for quantity in quantities]


def _are_one_quantity(first: PlottedField, second: PlottedField) -> bool:
    """Guess whether two fields are comparable, such as two solutions but not one and its error.

    A Function has no units, so the guess goes by the titles and the ranges.
    """
    if first.is_vector != second.is_vector or not (first.values.size and second.values.size):
        return False
    if first.title == second.title != _DEFAULT_NAME:
        return True
    ranges = np.array([_range(field.values, field.is_vector) for field in (first, second)])
    return bool(np.ptp(ranges, axis=1).min() >= _MIN_SHARE_OF_SCALE * np.ptp(ranges))


def _range(values: Array, is_vector: bool) -> tuple[float, float]:
    """Return the ends of a linear scale."""
    return 0.0 if is_vector else values.min(), values.max()


def _scale(values: Array, is_vector: bool) -> Normalize:
    """Choose a linear scale, or a logarithmic one for vectors whose lengths span decades."""
    if not values.size:
        return Normalize(0, 1)
    low, high = _range(values, is_vector)
    if is_vector and high > 0:
        # Any flux passes through zero somewhere, so its faintest 5% do not count.
        faint = max(np.quantile(values[values > 0], 0.05), _FAINTEST_FLUX * high)
        if high >= _LOG_SCALE_RATIO * faint:
            return LogNorm(faint, high, clip=True)
    return Normalize(low, high)
