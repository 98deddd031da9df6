"""A sample's effective conductivity, the numbers that follow from it, and their error."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nhcsr_fenics as nh

from ..core.options import Options
from ..core.plan import plan_for_medium
from ..core.specimen import read_specimen
from ..runtime.arrays import Array, quotient
from ..runtime.mpi import MPI
from ..runtime.parallel import package_comm
from .medium import Medium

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
"""What each number means. The JSON includes these texts."""

_MAX_ESTIMATE_CELLS = 2**20
"""The most cells that the error estimate solves on. A larger sample is cropped."""
_MIN_CROP_SIDE = 8
"""The estimate stops shrinking its crop at this many pixels a side."""


def properties(medium: Medium, tol: float | None, device: str | None) -> dict[str, Any]:
    """Compute the numbers that `DEFINITIONS` describes. The call is collective.

    Args:
        medium: The sample.
        tol: The solver's tolerance, as in `effective_conductivity`.
        device: Where the networks run, as in `effective_conductivity`.

    Returns:
        The numbers by name. Lists are along x, y and z.
    """
    K = nh.effective_conductivity(medium.scan, tol=tol, device=device)
    results: dict[str, Any] = {"conductivity": K.tolist()}

    inside = medium.scan.inside()
    volume = _integral(np.broadcast_to(True, medium.shape) if inside is None else inside, medium)
    conducting = medium.conducting_fraction()
    if conducting.min() < 1:
        results["porosity"] = _integral(conducting, medium) / volume

    A_by_axis = [medium.along(axis) for axis in reversed(range(medium.dim))]
    means = [_integral(A, medium) / volume for A in A_by_axis]
    results["tortuosity"] = _over_diagonal(means, K)
    results["formation_factor"] = _over_diagonal([float(A.max()) for A in A_by_axis], K)

    if medium.scan.pixels == "blocks":
        results["error_estimate"] = _error_estimate(medium, K, tol=tol, device=device)
    else:
        results["resolution_error"] = nh.resolution_error(medium.scan, device=device).tolist()
    return results


def _over_diagonal(values: list[float], K: Array) -> list[float]:
    """Return values[j] / K[j, j], which is infinite along an axis that does not conduct."""
    pairs = zip(values, K.diagonal().tolist(), strict=True)
    return [quotient(value, K_jj, at_zero=math.inf) for value, K_jj in pairs]


def _error_estimate(medium: Medium, K: Array, **options: Any) -> dict[str, Any]:
    """Measure the relative change of K's diagonal when the solver's cells are halved.

    If the halved cells would be too many, both conductivities are those of a central crop.
    """
    children = 2**medium.dim  # The cells that halving makes of one.
    side = max(medium.shape)
    while math.prod(min(n, side) for n in medium.shape) * children > _MAX_ESTIMATE_CELLS:
        side -= 1
    # The solver may split the pixels itself, and the crop must then shrink further.
    while True:
        indices = [np.arange(n)[max(n - side, 0) // 2 :][:side] for n in medium.shape]
        conducts = medium.scan.values[np.ix_(*indices)].any()
        split = _own_split(_subdivided(medium, indices, 1)) if conducts else [1]
        cells = math.prod(map(len, indices)) * math.prod(split) * children
        if cells <= _MAX_ESTIMATE_CELLS or side <= _MIN_CROP_SIDE:
            break
        side = side * 7 // 8
    is_whole = side == max(medium.shape)
    parts = 2 * min(split)

    change = np.full(medium.dim, np.nan)
    if conducts:
        coarse = K
        if not is_whole:
            coarse = nh.effective_conductivity(_subdivided(medium, indices, 1), **options)
        fine = nh.effective_conductivity(_subdivided(medium, indices, parts), **options)
        spans = (K.diagonal() > 0) & (coarse.diagonal() > 0)
        np.divide((fine - coarse).diagonal(), coarse.diagonal(), out=change, where=spans)
    return {
        "relative_change": change.tolist(),
        "region": "whole sample" if is_whole else "central crop",
        "pixels": list(map(len, indices[::-1])),
        "parts": parts,
    }


def _own_split(scan: "nh.Scan") -> list[int]:
    """Count the cells that the solver itself cuts a pixel into. A split by no more does nothing."""
    comm = package_comm(MPI.COMM_WORLD)
    specimen = read_specimen(comm, scan, 1.0)
    return list(plan_for_medium(specimen.A, Options(comm, specimen.box, math.inf)).split)


def _subdivided(medium: Medium, indices: list[NDArray], parts: int) -> "nh.Scan":
    """Take the pixels with the given indices along each axis, and cut each into equal parts."""
    indices = [along_axis.repeat(parts) for along_axis in indices]
    sizes = [widths[i] / parts for widths, i in zip(medium.widths, indices, strict=True)]
    inside = medium.scan.inside()
    mask = None if inside is None else inside[np.ix_(*indices)]
    return nh.Scan(medium.scan.values[np.ix_(*indices)], pixel_size=sizes[::-1], mask=mask)


def _integral(values: NDArray, medium: Medium) -> float:
    """Integrate `values[y, x]` or `[z, y, x]`, in units of the largest pixel's volume.

    The sum goes layer by layer, so that no copy of a whole volume is made.
    """
    thicknesses, *in_layer = (widths / widths.max() for widths in medium.widths)
    areas = math.prod(np.ix_(*in_layer))
    return float(thicknesses @ [(layer * areas).sum() for layer in values])
