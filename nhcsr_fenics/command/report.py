"""Format a run's results, as lines for a reader or as JSON that records how they were made."""

import argparse
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

import nhcsr_fenics as nh

from ..runtime.arrays import selected
from .medium import Medium
from .properties import DEFINITIONS

_PRINTED = ["conductivity", "principal_values", "principal_axes", "phase_fractions", "porosity"]
_PRINTED += ["spanning_fraction", "tortuosity", "formation_factor"]
_RECORDED_OPTIONS = ("key", "index", "decimal", "volume", "shape", "dtype", "stored", "tol")


def as_lines(medium: Medium, results: dict[str, Any], seconds: float) -> str:
    """Describe the sample and the results in lines of text.

    Args:
        medium: The sample.
        results: What `properties` returned, if it was called, and any description of a "field".
        seconds: How long the run took.
    """
    A = medium.scan.values
    if A.ndim > medium.dim:
        A = A.diagonal(axis1=-2, axis2=-1)
    A = selected(A, medium.scan.inside())
    lines = [f"image: {_size(medium.shape[::-1])} pixels, A from {A.min():g} to {A.max():g}"]
    if medium.sized_by in ("file", "--pixel-size"):
        sizes = " x ".join(map(_range, medium.widths[::-1]))
        lines.append(f"pixel size: {sizes} {medium.scan.unit}".rstrip())
    if medium.threshold is not None:
        lines.append(f"threshold: {_rounded(medium.threshold)}")
    elif medium.scan.pixels == "means" and medium.phases:
        lines.append(f"grey values of the phases: {_rounded(sorted(medium.phases))}")
    for name in _PRINTED:
        if results.get(name) is not None:
            lines.append(f"{name.replace('_', ' ')}: {_rounded(results[name])}")
    if np.isnan(results.get("conductivity", 0)).any():
        lines.append("nan stands for an axis along which the mask changes")
    if estimate := results.get("error_estimate"):
        changes = _percents(estimate["relative_change"])
        region = f"{estimate['region']} of {_size(estimate['pixels'])}"
        lines.append(f"change on cells half as wide, in the {region}: {changes}")
    if "resolution_error" in results:
        errors = _percents(results["resolution_error"])
        lines.append(f"left open by the resolution, in nine cases of ten: {errors}")
    if parts := results.get("subvolumes"):
        spread = _percents(parts["relative_spread"])
        lines.append(f"spread over {len(parts['conductivity'])} subvolumes: {spread}")
        counts = np.isfinite(parts["conductivity"]).sum(0).tolist()
        if min(counts) < len(parts["conductivity"]):
            lines.append(f"subvolumes that the mask lets count along each axis: {counts}")
    if shifts := results.get("threshold_change"):
        for way in ("lower", "higher"):
            changes = _percents(shifts[way])
            lines.append(f"change with the {medium.phase_marks} {shifts['by']:g} {way}: {changes}")
    if "field" in results:
        lines += _field_lines(results["field"], seconds)
    return "\n".join(lines)


def as_json(
    medium: Medium, results: dict[str, Any], args: argparse.Namespace, warnings: list[str]
) -> str:
    """Return the results as JSON, with all that they were computed from.

    Args:
        medium: The sample.
        results: As for `as_lines`. A number that is not finite becomes null.
        args: The parsed flags.
        warnings: The texts of the run's warnings.
    """
    options = {name: getattr(args, name) for name in _RECORDED_OPTIONS}
    record = {
        "version": nh.__version__,
        "input": {
            "path": str(args.image),
            "sha256": _file_checksum(args.image),
            "A_sha256": _values_checksum(medium.scan.values),
            "options": {name: value for name, value in options.items() if value is not None},
        },
        "axes": list("xyz"[: medium.dim]),
        "pixels": medium.shape[::-1],
        "pixel_size": medium.scan.pixel_size if medium.sized_by else None,
        "unit": medium.scan.unit or None,
        "pixel_size_from": medium.sized_by,
        "pixels_are": args.pixels,
        "crop": [[part.start, part.stop] for part in medium.crop[::-1]],
        "mask": args.mask,
        "phases": _phase_records(medium.phases, medium.threshold),
        "threshold_from": args.threshold and "--threshold",
        "definitions": {name: text for name, text in DEFINITIONS.items() if name in results},
        "warnings": warnings,
    }
    if args.threshold == "auto":
        record["threshold_from"] = "peaks" if args.pixels == "means" else "Otsu"
    if args.mask not in (None, "cylinder"):
        record["mask"] = {"path": args.mask, "sha256": _file_checksum(Path(args.mask))}
    # Python writes NaN and Infinity, which are not JSON. Reading the text back makes them None.
    text = json.dumps(results | record, default=np.ndarray.tolist)
    return json.dumps(json.loads(text, parse_constant=lambda _: None))


def _phase_records(phases: Any, threshold: list[float] | None) -> list[dict] | None:
    """List each phase's A, with the grey value or the range of grey values that it has."""
    if isinstance(phases, dict):
        return [{"grey": grey, "A": A} for grey, A in sorted(phases.items())]
    if threshold is None:
        return phases and [{"A": A} for A in phases]
    ranges = zip([None, *threshold], [*threshold, None], phases, strict=False)
    return [{"from": low, "below": high, "A": A} for low, high, A in ranges]


def _field_lines(field: dict[str, Any], seconds: float) -> list[str]:
    """Put into words what `solve_field` returned."""
    lines = [f"problem: {field['problem']}"]
    if field["nodes"]["coarse"] != field["nodes"]["fine"]:
        lines.append("nodes: {coarse} coarse, {fine} fine".format(**field["nodes"]))
    if "discharge" in field:
        lines.append(f"discharge: {field['discharge']:.5g}")
    error = field.get("error_estimate", {})
    if "at_most" in error:
        lines.append(f"estimated {error['of']}: at most {error['at_most']:g}")
    if not math.isnan(error.get("about", math.nan)):
        lines.append(f"estimated {error['of']}: about {_percent(error['about'])}")
    if field["files"]:
        lines.append(f"wrote {' and '.join(field['files'])} in {seconds:.1f} s")
    return lines


def _percent(fraction: float) -> str:
    if math.isnan(fraction):
        return "unknown"
    rounded = float(f"{100 * fraction:.2g}")
    return f"{rounded:g}%"


def _percents(fractions: list[float]) -> str:
    return f"[{', '.join(map(_percent, fractions))}]"


def _size(counts: Any) -> str:
    """Format numbers of pixels as in "64x48"."""
    return "x".join(map(str, counts))


def _range(values: np.ndarray) -> str:
    """Format values as in "1 to 3", or as one number if they are all equal."""
    return " to ".join(f"{value:g}" for value in sorted({values.min(), values.max()}))


def _rounded(value: Any) -> str:
    """Format a number, or nested lists of numbers, to five significant digits."""
    if isinstance(value, list):
        return f"[{', '.join(map(_rounded, value))}]"
    return f"{value:.5g}"


def _file_checksum(path: Path) -> str:
    """Hash a file, or the files of a folder one after the other in the order of their names."""
    digest = hashlib.sha256()
    files = sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
    for name in files:
        with name.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def _values_checksum(values: np.ndarray) -> str:
    """Hash values as little-endian float64, layer by layer so that no volume is copied."""
    digest = hashlib.sha256()
    for layer in values:
        digest.update(layer.astype("<f8").tobytes())
    return digest.hexdigest()
