"""How the conductivity depends on the place in the sample, and on the threshold."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import nhcsr_fenics as nh

from ..media.image import Image
from ..runtime.arrays import Array
from ..runtime.errors import NothingConducts
from .medium import Medium

_MAX_SUBVOLUMES = 1024
"""Each subvolume has the fixed cost of a solve, and so many take about a minute."""


def check_subvolumes(medium: Medium, count: int) -> None:
    """Refuse a number of parts along each axis that the sample cannot be cut into in time."""
    most = min(*medium.shape, int(_MAX_SUBVOLUMES ** (1 / medium.dim)))
    if not 2 <= count <= most:
        raise ValueError(
            f"--subvolumes counts the parts along each axis, and must be from 2 to {most}, not "
            f"{count}"
        )


def over_subvolumes(medium: Medium, count: int, **options: Any) -> dict[str, Any]:
    """Cut the sample into `count` parts along each axis, and compare their conductivities.

    A part at a mask's rim does not count if it has under half as many pixels in the sample as the
    fullest part, since such a sliver would inflate the spread.
    """
    ends = [np.arange(count + 1) * n // count for n in medium.shape]
    parts = list(itertools.product(*(list(map(slice, x[:-1], x[1:])) for x in ends)))
    inside = medium.scan.inside()
    filled = np.ones(len(parts))
    if inside is not None:
        filled = np.array([inside[part].mean() for part in parts])
    diagonals = np.full((len(parts), medium.dim), np.nan)
    for index in np.flatnonzero(filled >= filled.max() / 2):
        cut_out = functools.partial(medium.scan.__getitem__, parts[index])
        diagonals[index] = _diagonal(cut_out, "in a subvolume", options)
        if inside is not None:
            # A part in which nothing conducts is not solved, so its mask has not been looked at.
            mask = Image(inside[parts[index]])
            diagonals[index, [not mask.layered(axis) for axis in range(medium.dim)][::-1]] = np.nan
    known = np.ma.masked_invalid(diagonals)
    return {
        "parts": count,
        "conductivity": diagonals.tolist(),
        "mean": known.mean(0).filled(np.nan).tolist(),
        "relative_spread": (known.std(0, ddof=1) / known.mean(0)).filled(np.nan).tolist(),
    }


def with_threshold(medium: Medium, K: Array, shift: float, **options: Any) -> dict[str, Any]:
    """Measure the relative change of K's diagonal with the thresholds lower and higher.

    Args:
        medium: The sample. A grey scan has no threshold, so the greys of its phases are shifted.
        K: Its conductivity.
        shift: By how many grey values the thresholds move.
        options: Further arguments of `effective_conductivity`.
    """
    changes: dict[str, Any] = {"by": shift}
    for name, step in {"lower": -shift, "higher": shift}.items():
        phases = medium.phases
        threshold = medium.threshold
        if threshold is None:
            phases = {grey + step: A for grey, A in phases.items()}
        else:
            threshold = [grey + step for grey in threshold]
        remap = functools.partial(medium.remapped, phases, threshold)
        shifted = _diagonal(remap, f"with the {medium.phase_marks} {shift:g} {name}", options)
        changes[name] = (np.ma.divide(shifted, K.diagonal()).filled(np.nan) - 1).tolist()
    return changes


def _diagonal(
    make_scan: Callable[[], "nh.Scan"], which: str, options: dict[str, Any]
) -> Array | float:
    """Return the diagonal of the conductivity of a variant of the sample, or 0 if it is all solid.

    Args:
        make_scan: Makes the variant.
        which: The words in front of its warnings, which would otherwise seem to be the sample's.
        options: Further arguments of `effective_conductivity`.
    """
    diagonal: Array | float = 0.0
    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(NothingConducts):
        diagonal = nh.effective_conductivity(make_scan(), **options).diagonal()
    for warning in caught:
        warnings.warn(f"{which}, {warning.message}", warning.category, stacklevel=1)
    return diagonal
