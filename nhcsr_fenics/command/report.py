"""What the command prints: lines to read, or JSON to cite."""

import argparse
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

import nhcsr_fenics as nh

from .medium import Medium
from .properties import DEFINITIONS

__all__ = ["as_json", "as_lines"]

_OPTIONS = ("key", "index", "decimal", "volume", "shape", "dtype", "stored", "tol")


def as_lines(medium: Medium, found: dict[str, Any], seconds: float) -> str:
    """Describe the sample, and its properties and field where those were found."""
    values = medium.scan.values
    entries = values.diagonal(axis1=-2, axis2=-1) if values.ndim > len(medium.shape) else values
    low = entries.min()
    high = entries.max()
    lines = [f"image: {_times(medium.shape[::-1])} pixels, A from {low:g} to {high:g}"]
    if medium.sized_by in ("file", "--pixel-size"):
        sizes = [_span(widths.min(), widths.max()) for widths in medium.widths[::-1]]
        lines.append(f"pixel size: {' x '.join(sizes)}")
    if medium.threshold is not None:
        lines.append(f"threshold: {_shown(medium.threshold)}")
    for name in ("conductivity", "porosity", "tortuosity", "formation_factor"):
        if name in found:
            lines.append(f"{name.replace('_', ' ')}: {_shown(found[name])}")
    if estimate := found.get("error_estimate"):
        changes = ", ".join(map(_percent, estimate["relative_change"]))
        region = f"{estimate['region']} of {_times(estimate['pixels'])}"
        lines.append(f"change on cells half as wide, in the {region}: [{changes}]")
    if "resolution_error" in found:
        errors = ", ".join(map(_percent, found["resolution_error"]))
        lines.append(f"left open by the resolution, in nine cases of ten: [{errors}]")
    if "field" in found:
        lines += _field_lines(found["field"], seconds)
    return "\n".join(lines)


def as_json(
    medium: Medium, found: dict[str, Any], args: argparse.Namespace, warned: list[str]
) -> str:
    """Add to the results all that they were made from. What is not finite becomes null."""
    scan = medium.scan
    phases = args.phases
    if isinstance(phases, dict):
        phases = [{"grey": grey, "A": value} for grey, value in sorted(phases.items())]
    elif phases is not None:
        phases = [{"A": value} for value in phases]
    if medium.threshold is not None:
        limits = [None, *medium.threshold, None]
        ranges = zip(limits, limits[1:], phases, strict=False)
        phases = [{"from": low, "below": high, "A": phase["A"]} for low, high, phase in ranges]
    record = {
        "version": nh.__version__,
        "input": {
            "path": str(args.image),
            "sha256": _file_checksum(args.image),
            "A_sha256": _values_checksum(scan.values),
            "options": {
                name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None
            },
        },
        "axes": list("xyz"[: len(medium.shape)]),
        "pixels": medium.shape[::-1],
        "pixel_size": scan.pixel_size if medium.sized_by else None,
        "pixel_size_from": medium.sized_by,
        "pixels_are": args.pixels,
        "crop": [[part.start, part.stop] for part in medium.crop[::-1]],
        "mask": args.mask,
        "phases": phases,
        "threshold_from": "Otsu" if args.threshold == "auto" else args.threshold and "--threshold",
        "definitions": {name: text for name, text in DEFINITIONS.items() if name in found},
        "warnings": warned,
    }
    if args.mask not in (None, "cylinder"):
        record["mask"] = {"path": args.mask, "sha256": _file_checksum(Path(args.mask))}
    return json.dumps(_plain(found | record), allow_nan=False)


def _field_lines(field: dict[str, Any], seconds: float) -> list[str]:
    lines = [
        f"problem: {field['problem']}",
        "nodes: {coarse} coarse, {fine} fine".format(**field["nodes"]),
    ]
    if "discharge" in field:
        lines.append(f"discharge: {field['discharge']:.5g}")
    error = field.get("error_estimate", {})
    if "at_most" in error:
        lines.append(f"estimated {error['of']}: at most {error['at_most']:g}")
    if "about" in error:
        lines.append(f"estimated {error['of']}: about {_percent(error['about'])}")
    if field["files"]:
        lines.append(f"wrote {' and '.join(field['files'])} in {seconds:.1f} s")
    return lines


def _percent(part: float) -> str:
    return "unknown" if math.isnan(part) else f"{100 * part:.2g}%"


def _times(counts: Any) -> str:
    return "x".join(map(str, counts))


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.5g}"


def _plain(value: Any) -> Any:
    """Turn nested values into those that JSON has."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_plain, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _file_checksum(path: Path) -> str:
    """Hash a file, or a folder's files one after the other in the order of their names."""
    digest = hashlib.sha256()
    for each in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
        with each.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    return digest.hexdigest()


def _values_checksum(values: np.ndarray) -> str:
    digest = hashlib.sha256()
    for layer in values:
        digest.update(layer.astype("<f8").tobytes())
    return digest.hexdigest()
