"""A sample's effective conductivity, the numbers that follow from it, and their error."""

import argparse
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import nhcsr_fenics as nh

from ..core.halving import change_by_halving
from ..runtime.arrays import Array, quotient
from ..runtime.diagnostics import IllPosedWarning, warn
from ..runtime.mpi import MPI
from ..runtime.parallel import package_comm
from .connectivity import Connectivity
from .medium import Medium
from .uncertainty import over_subvolumes, with_threshold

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
    "principal_values": "The eigenvalues of (K + K^T) / 2, from the largest down. The closed sides "
    "make them less unequal than the material's where its axes are oblique to the sample's",
    "principal_axes": "The unit eigenvector of each principal value",
    "phase_fractions": "The part of the sample's volume that each entry of phases takes",
    "spanning_fraction": "Entry j is the part of the pores' volume that lies in clusters which "
    "touch both ends of the sample along j",
    "subvolumes": "The sample is cut into so many parts along every axis. conductivity lists the "
    "diagonal of K for each, with x running fastest. relative_spread is their sample standard "
    "deviation over their mean. Null entries do not count. A part is null if the "
    "sample fills it less than half as well as the fullest part",
    "threshold_change": "The relative change of K[j][j] when all thresholds, or the grey values "
    "of a grey scan's two phases, are lower or higher by so many grey values",
}
"""What each number means. The JSON includes these texts."""


def properties(medium: Medium, args: argparse.Namespace) -> dict[str, Any]:
    """Compute the numbers that `DEFINITIONS` describes, by name. The call is collective.

    Lists are along x, y and z.
    """
    options = {"tol": args.tol, "device": args.device}
    K = nh.effective_conductivity(medium.scan, **options)
    results: dict[str, Any] = {"conductivity": K.tolist()} | _principal(K)
    if np.isnan(K).all():
        warn(
            IllPosedWarning,
            "the mask changes along every axis, so the sample has no conductivity: use --crop to "
            "take a box inside it, or --volume for a cylinder's axis",
        )

    inside = medium.scan.inside()
    volume = _integral(np.broadcast_to(True, medium.shape) if inside is None else inside, medium)
    conducting = medium.conducting_fraction()
    if conducting.min() < 1:
        results["porosity"] = _integral(conducting, medium) / volume
        results["spanning_fraction"] = Connectivity(medium).spanning_fractions

    A_by_axis = [medium.along(axis) for axis in reversed(range(medium.dim))]
    means = [_integral(A, medium) / volume for A in A_by_axis]
    results["tortuosity"] = _over_diagonal(means, K)
    results["formation_factor"] = _over_diagonal([float(A.max()) for A in A_by_axis], K)

    if medium.scan.pixels == "blocks":
        results["error_estimate"] = _error_estimate(medium, K, **options)
    else:
        results["resolution_error"] = nh.resolution_error(medium.scan, device=args.device).tolist()
    if medium.phases and medium.scan.values.ndim == medium.dim:
        results["phase_fractions"] = _phase_fractions(medium, means[0], volume)
    if args.subvolumes is not None:
        results["subvolumes"] = over_subvolumes(medium, args.subvolumes, **options)
    if args.vary_threshold is not None:
        results["threshold_change"] = with_threshold(medium, K, args.vary_threshold, **options)
    return results


def _over_diagonal(values: list[float], K: Array) -> list[float]:
    """Return values[j] / K[j, j], which is infinite along an axis that does not conduct."""
    pairs = zip(values, K.diagonal().tolist(), strict=True)
    return [quotient(value, K_jj, at_zero=math.inf) for value, K_jj in pairs]


def _principal(K: Array) -> dict[str, Any]:
    """Return the eigenvalues of K's symmetric part from the largest down, and its eigenvectors."""
    if np.isnan(K).any() or not K.any():
        return {"principal_values": None, "principal_axes": None}
    values, vectors = np.linalg.eigh((K + K.T) / 2)
    axes = [v * np.sign(v[np.abs(v).argmax()]) + 0.0 for v in vectors.T[::-1]]
    return {"principal_values": values[::-1].tolist(), "principal_axes": np.array(axes).tolist()}


def _phase_fractions(medium: Medium, mean_A: float, volume: float) -> list[float]:
    """Return the part of the sample's volume that each phase takes, from dark to bright.

    Args:
        medium: The sample, which must have phases.
        mean_A: Its mean conductivity, from which a grey scan's two fractions follow.
        volume: Its volume, as `_integral` measures it.
    """
    phases = medium.phases
    if medium.scan.pixels == "means":
        dark, bright = (phases[grey] for grey in sorted(phases))
        share = quotient(mean_A - dark, bright - dark, at_zero=math.nan)
        return [1 - share, share]
    # Two phases may have the same A, so the image is mapped again, to the phases' numbers.
    numbers = range(1, len(phases) + 1)
    numbered: Any = numbers
    if isinstance(phases, dict):
        numbered = dict(zip(sorted(phases), numbers, strict=True))
    labels = medium.remapped(numbered, medium.threshold).values
    return [_integral(labels == number, medium) / volume for number in numbers]


def _error_estimate(medium: Medium, K: Array, **options: Any) -> dict[str, Any]:
    """Measure the relative change of K's diagonal when the solver's cells are halved."""

    def diagonal(scan: "nh.Scan") -> Array:
        return nh.effective_conductivity(scan, **options).diagonal()

    halving = change_by_halving(package_comm(MPI.COMM_WORLD), medium.scan, K.diagonal(), diagonal)
    return {
        "relative_change": halving.change.tolist(),
        "region": "whole sample" if halving.shape == medium.shape else "central crop",
        "pixels": list(halving.shape[::-1]),
        "parts": halving.parts,
    }


def _integral(values: NDArray, medium: Medium) -> float:
    """Integrate `values[y, x]` or `[z, y, x]`, in units of the largest pixel's volume."""
    layers = zip(values, medium.volumes(), strict=True)
    return math.fsum((layer * volumes).sum() for layer, volumes in layers)
