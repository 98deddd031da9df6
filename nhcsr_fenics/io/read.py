"""From a file of any supported kind to a positive coefficient."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..pixel import Array
from . import formats, text

__all__ = ["read_coefficient"]

Phases = Mapping[float, float] | Sequence[float]


def read_coefficient(
    path: str | os.PathLike[str],
    *,
    phases: Phases | None = None,
    threshold: float | Sequence[float] | None = None,
    key: str | None = None,
    index: int | None = None,
    decimal: str | None = None,
) -> Array:
    """Read A, as a positive array `[y, x]` with row 0 at the bottom.

    Pictures (PNG, TIFF, BMP) store the top row first and are flipped. Arrays (.npy, .npz, HDF5)
    and text matrices are taken as stored. Cell data in a mesh file is placed by its coordinates.

    Args:
        path: The file.
        phases: A for each grey value, as `{0: 100.0, 255: 1.0}`. With `threshold`, A for each
            range from dark to bright, as `(100.0, 1.0)`. With neither, the file's values are A.
        threshold: One or more grey values. A pixel at a threshold belongs to the brighter range.
        key: The name of the array, where the file has several.
        index: The slice of a stack, along its first axis.
        decimal: "." or ",", for a text file that leaves it open.

    Raises:
        ValueError: With what was found and what to pass.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"no file at '{path}'")
    try:
        suffix = path.suffix.lower()
        if suffix in text.SUFFIXES:
            values = text.read(path, decimal)
        else:
            values = formats.read(path, key, index)
        if threshold is not None:
            return checks.image(_by_threshold(values, threshold, phases))
        if phases is not None:
            return checks.image(_by_value(values, phases))
        if (values <= 0).any():
            raise ValueError(
                f"it holds {_describe(values)}, but A must be positive: pass "
                "phases={value: A, ...}, or threshold= with phases=(dark, bright)"
            )
        return checks.image(values)
    except MemoryError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        reason = (
            error if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: {error}"
        )
        raise ValueError(f"cannot read A from '{path}': {reason}") from error


def _describe(values: NDArray) -> str:
    found = np.unique(values)
    if len(found) <= 8:
        return "the values " + ", ".join(f"{value:g}" for value in found)
    return f"{len(found)} values from {found[0]:g} to {found[-1]:g}"


def _by_threshold(
    values: NDArray, threshold: float | Sequence[float], phases: Phases | None
) -> Array:
    limits = np.atleast_1d(checks.real_array(threshold, "threshold"))
    if isinstance(phases, Mapping):
        phases = [phases[grey] for grey in sorted(phases)]
    if phases is None or len(phases) != len(limits) + 1 or (np.diff(limits) <= 0).any():
        raise ValueError(
            f"threshold= must ascend, and needs phases= with {len(limits) + 1} values of A "
            "from dark to bright, as in threshold=128, phases=(100.0, 1.0)"
        )
    ranges = np.digitize(checks.real_array(values, "the image"), limits)
    if ranges.min() == ranges.max():
        checks.warn(f"threshold={threshold} leaves one phase: the image holds {_describe(values)}")
    return checks.real_array(phases, "phases")[ranges]


def _by_value(values: NDArray, phases: Phases) -> Array:
    if not isinstance(phases, Mapping):
        raise ValueError("phases= must be {value: A, ...}, or come with threshold=")
    A, mapped = np.empty(values.shape), np.zeros(values.shape, bool)
    for grey, value in phases.items():
        chosen = values == grey
        if values.dtype == bool and grey == 255:  # White in a 1-bit picture, as viewers show it.
            chosen = values
        A[chosen] = checks.positive(value, f"phases[{grey}]")
        mapped |= chosen
    if not mapped.all():
        raise ValueError(
            f"phases= leaves out {_describe(values[~mapped])}, on {(~mapped).sum()} pixels: "
            "add them, or pass threshold= for a grey scan"
        )
    return A
