"""A sample's conductivity, what follows from it, and how far to trust it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nhcsr_fenics as nh

from ..core.options import Options
from ..core.plan import plan_for_medium
from ..core.specimen import read_specimen
from ..runtime.arrays import Array
from ..runtime.mpi import MPI
from ..runtime.parallel import package_comm
from .medium import Medium

__all__ = ["DEFINITIONS", "error_estimate", "properties"]

DEFINITIONS = {
    "conductivity": "K[i][j] is the mean flux along axis i in the sample, under a unit mean "
    "gradient of u along axis j between two opposite sides, with the others closed. It is in the "
    "units of A, for the medium that pixels_are says. Column j is null if the mask changes along j",
    "porosity": "The part of the sample's volume in which A is not zero",
    "tortuosity": "The tortuosity factor: the mean of A in the sample, over K[j][j]. Of a tensor, "
    "its entry along j counts. It is null where K[j][j] is zero or null",
    "formation_factor": "The largest A in the sample, over K[j][j]. The same holds for it",
    "error_estimate": "relative_change[j] is how K[j][j] of the region changes when its pixels are "
    "split into so many parts along every axis, which halves the solver's cells. It is a guide to "
    "the numerical error and no bound, and says nothing of the errors of imaging and segmenting. "
    "It is null where K[j][j] of the sample or the region is zero or null",
    "resolution_error": "The relative error that the scan's resolution leaves open in K[j][j] of "
    "the material, in nine cases of ten. It says nothing of a wrong threshold or wrong phases",
}

_ESTIMATED = 2**20
"""The most cells that the estimate solves on."""
_SMALLEST = 8
"""It takes no crop of fewer pixels a side."""


def properties(medium: Medium, **options: Any) -> dict[str, Any]:
    """Compute the properties along x, y and z, with `effective_conductivity`'s options."""
    K = nh.effective_conductivity(medium.scan, **options)
    entries = [medium.along(axis) for axis in range(len(K))][::-1]
    inside = medium.scan.inside()
    volume = _integral(np.broadcast_to(True, medium.shape) if inside is None else inside, medium)
    conducts = medium.conducts()

    found: dict[str, Any] = {"conductivity": K.tolist()}
    if conducts.min() < 1:
        found["porosity"] = _integral(conducts, medium) / volume
    means = [_integral(entry, medium) / volume for entry in entries]
    largest = [float(entry.max()) for entry in entries]
    for name, values in ("tortuosity", means), ("formation_factor", largest):
        pairs = zip(values, K.diagonal().tolist(), strict=True)
        found[name] = [value / along if along else math.inf for value, along in pairs]
    return found


def error_estimate(medium: Medium, K: Array, **options: Any) -> dict[str, Any]:
    """Measure how K's diagonal changes on cells half as wide, in as large a part as is cheap."""
    dim = len(K)
    side = max(medium.shape)
    while math.prod(min(n, side) for n in medium.shape) * 2**dim > _ESTIMATED:
        side -= 1
    while True:
        picks = [np.arange(n)[max(n - side, 0) // 2 :][:side] for n in medium.shape]
        counts = [len(each) for each in picks]
        conducts = medium.scan.values[np.ix_(*picks)].any()
        split = _own_split(_split(medium, picks, 1)) if conducts else [1] * dim
        if math.prod(counts) * math.prod(split) * 2**dim <= _ESTIMATED or side <= _SMALLEST:
            break
        side = side * 7 // 8
    is_whole = side == max(medium.shape)
    parts = 2 * min(split)

    change = np.full(dim, np.nan)
    if conducts:
        before = K if is_whole else nh.effective_conductivity(_split(medium, picks, 1), **options)
        after = nh.effective_conductivity(_split(medium, picks, parts), **options)
        spans = (K.diagonal() > 0) & (before.diagonal() > 0)
        np.divide((after - before).diagonal(), before.diagonal(), out=change, where=spans)
    return {
        "relative_change": change.tolist(),
        "region": "whole sample" if is_whole else "central crop",
        "pixels": counts[::-1],
        "parts": parts,
    }


def _own_split(scan: "nh.Scan") -> list[int]:
    """Count the cells that the solver itself cuts a pixel into. A split by no more does nothing."""
    comm = package_comm(MPI.COMM_WORLD)
    specimen = read_specimen(comm, scan, 1.0)
    return list(plan_for_medium(specimen.A, Options(comm, specimen.box, math.inf)).split)


def _split(medium: Medium, picks: list[NDArray], parts: int) -> "nh.Scan":
    """Take some pixels along each axis, and cut each into equal parts."""
    picks = [each.repeat(parts) for each in picks]
    sizes = [widths[each] / parts for widths, each in zip(medium.widths, picks, strict=True)]
    inside = medium.scan.inside()
    mask = None if inside is None else inside[np.ix_(*picks)]
    return nh.Scan(medium.scan.values[np.ix_(*picks)], pixel_size=sizes[::-1], mask=mask)


def _integral(values: NDArray, medium: Medium) -> float:
    """Add up the pixels by their volumes, layer by layer so that a volume is not copied."""
    first, *others = (widths / widths.max() for widths in medium.widths)
    areas = math.prod(np.ix_(*others))
    return float(first @ [(layer * areas).sum() for layer in values])
