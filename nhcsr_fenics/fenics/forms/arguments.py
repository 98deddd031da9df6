"""What the user passes with each coarse solution."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ...runtime.arrays import Array
from .snapshot import Data

__all__ = ["CallArguments", "PointSources", "magnitude_of"]

PointSources = Mapping[Sequence[float], float]


class CallArguments(NamedTuple):
    """The arguments of `correct` that may change from call to call. Later `replace`s count more."""

    u_h: fem.Function
    f: Data | None
    L: ufl.Form | None
    replace: Sequence[Any]
    point_sources: PointSources | None


def magnitude_of(u: Array) -> float:
    """Return 1, or a power of ten near u's size if its squares could leave the range of floats."""
    largest = float(np.abs(u).max())
    return 1.0 if not largest or 1e-20 < largest < 1e20 else 10.0 ** round(np.log10(largest))
