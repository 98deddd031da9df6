"""How the conductivity depends on the place in the sample, and on the threshold."""

import itertools
from typing import Any

import numpy as np

import nhcsr_fenics as nh

from ..runtime.arrays import Array
from .medium import Medium


def over_subvolumes(medium: Medium, count: int, **options: Any) -> dict[str, Any]:
    """Cut the sample into `count` parts along each axis, and compare their conductivities."""
    if not 2 <= count <= min(medium.shape):
        raise ValueError(f"--subvolumes must be from 2 to {min(medium.shape)}, not {count}")
    ends = [np.arange(count + 1) * n // count for n in medium.shape]
    conducting = medium.conducting_fraction()
    inside = medium.scan.inside()
    diagonals = []
    for part in itertools.product(*(list(map(slice, x[:-1], x[1:])) for x in ends)):
        if inside is not None and not inside[part].any():
            diagonals.append(np.full(medium.dim, np.nan))
        elif conducting[part].any():
            diagonals.append(nh.effective_conductivity(medium.scan[part], **options).diagonal())
        else:
            diagonals.append(np.zeros(medium.dim))
    known = np.ma.masked_invalid(diagonals)
    return {
        "parts": count,
        "conductivity": np.array(diagonals).tolist(),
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
        if medium.threshold is None:
            scan = medium.remapped({grey + step: A for grey, A in medium.phases.items()}, None)
        else:
            scan = medium.remapped(medium.phases, [grey + step for grey in medium.threshold])
        shifted = nh.effective_conductivity(scan, **options).diagonal()
        changes[name] = (np.ma.divide(shifted, K.diagonal()).filled(np.nan) - 1).tolist()
    return changes
