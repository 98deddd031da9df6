"""From a file of any supported kind to a coefficient."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import checks
from . import readers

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
    volume: bool = False,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    stored: bool | None = None,
) -> NDArray:
    """Read A, as an array `[y, x]` or `[z, y, x]` with row 0 at the bottom.

    Pictures, ESRI grids and MODFLOW arrays store the top row first and are flipped. Arrays and text
    matrices are taken as stored. Cells of a mesh, and points of a table, are placed by their
    coordinates. A volume comes as float32 where that loses nothing.

    Args:
        path: The file, or a folder of slices.
        phases: A for each grey value, as `{0: 100.0, 255: 1.0}`. With `threshold`, A for each
            range from dark to bright, as `(100.0, 1.0)`. With neither, the file's values are A.
            A phase may be 0.
        threshold: One or more grey values. A pixel at a threshold belongs to the brighter range.
        key: The name of the array, column or keyword, where the file has several.
        index: The slice of a stack, along its first axis.
        decimal: "." or ",", for a text file that leaves it open.
        volume: Read all slices.
        shape: (ny, nx) or (nz, ny, nx), for a file that has no sizes. x runs fastest.
        dtype: The type of a raw file's values, as NumPy names it.
        stored: Take a picture's stored numbers, or else those that a viewer shows. They differ for
            a min-is-white TIFF and for a grey palette.

    Raises:
        ValueError: With what was found and what to pass.
        ImportError: If the format needs an extra, which it names.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"no file at '{path}'")
    options = {"key": key, "index": index, "decimal": decimal, "shape": shape, "dtype": dtype}
    request = readers.Request(options | {"stored": stored}, bool(volume))
    try:
        if volume and index is not None:
            raise ValueError("pass volume=True for all slices or index= for one, not both")
        values = readers.read(path, request)
        A = _mapped(values if volume else values[0], phases, threshold, request.nodata)
    except (MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        reason = (
            error
            if type(error) in (ValueError, TypeError)
            else f"it is cut off or damaged ({type(error).__name__}: {error})"
        )
        raise ValueError(f"cannot read A from '{path}': {reason}") from error
    if ignored := request.ignored():
        checks.warn(f"'{path}' has no use for {' and '.join(f'{name}=' for name in ignored)}")
    return A


def _mapped(
    values: NDArray,
    phases: Phases | None,
    threshold: float | Sequence[float] | None,
    nodata: float | None,
) -> NDArray:
    """Turn the file's values into A."""
    if nodata is not None and (missing := np.count_nonzero(_is(values, nodata))):
        named = isinstance(phases, Mapping) and any(
            _is(np.array(nodata, values.dtype), grey) for grey in phases
        )
        if threshold is not None or not named:
            raise ValueError(
                f"{missing} pixels are marked as nodata by the value {nodata:g}: fill them, or "
                "give "
                "that value an A in phases={value: A, ...}"
            )
    if threshold is not None:
        return checks.image(_by_threshold(values, threshold, phases)).values
    if phases is not None:
        return checks.image(_by_value(values, phases)).values
    # Whole numbers with zeros are labels or grey values, and hardly ever conductivities.
    if values.min() < 0 or (
        values.min() == 0 and (values.dtype.kind != "f" or not (values % 1).any())
    ):
        raise ValueError(
            f"it holds {_describe(values)}, which must be mapped to A: pass "
            "phases={value: A, ...}, or threshold= with phases=(dark, bright)"
        )
    return checks.image(np.ascontiguousarray(values, np.result_type(values, np.float32))).values


def _is(values: NDArray, grey: float) -> NDArray[np.bool_]:
    if values.dtype == bool and grey == 255:  # White in a 1-bit picture, as viewers show it.
        return values
    with np.errstate(over="ignore"):
        return np.isnan(values) if np.isnan(grey) else values == grey


def _levels(phases: Sequence[float], names: Sequence[object]) -> NDArray:
    """Return the phases' values, in float32 if that holds them."""
    found = np.array(
        [
            value and checks.positive(value, f"phases[{name}]")
            for name, value in zip(names, phases, strict=True)
        ],
        float,
    )
    return (
        found.astype(np.float32)
        if found.max() < 1e38 and (found.astype(np.float32) == found).all()
        else found
    )


def _describe(values: NDArray) -> str:
    found = np.unique(values)
    if len(found) <= 8:
        return "the values " + ", ".join(f"{value:g}" for value in found)
    return f"{len(found)} values from {found[0]:g} to {found[-1]:g}"


def _by_threshold(
    values: NDArray, threshold: float | Sequence[float], phases: Phases | None
) -> NDArray:
    limits = np.atleast_1d(checks.real_array(threshold, "threshold"))
    if isinstance(phases, Mapping):
        phases = [phases[grey] for grey in sorted(phases)]
    if phases is None or len(phases) != len(limits) + 1 or (np.diff(limits) <= 0).any():
        raise ValueError(
            f"threshold= must ascend, and needs phases= with {len(limits) + 1} values of A "
            "from dark to bright, as in threshold=128, phases=(100.0, 1.0)"
        )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        checks.real_array(values, "the image")
    if np.digitize(values.min(), limits) == np.digitize(values.max(), limits):
        checks.warn(f"threshold={threshold} leaves one phase: the image holds {_describe(values)}")
    levels = _levels(phases, range(len(phases)))
    A = np.full(values.shape, levels[0])
    for limit, level in zip(limits, levels[1:], strict=True):
        A[values >= limit] = level
    return A


def _by_value(values: NDArray, phases: Phases) -> NDArray:
    if not isinstance(phases, Mapping):
        raise ValueError("phases= must be {value: A, ...}, or come with threshold=")
    levels = _levels(list(phases.values()), list(phases))
    A = np.empty(values.shape, levels.dtype)
    mapped = np.zeros(values.shape, bool)
    for grey, level in zip(phases, levels, strict=True):
        A[chosen := _is(values, grey)] = level
        mapped |= chosen
    if not mapped.all():
        raise ValueError(
            f"phases= leaves out {_describe(values[~mapped])}, on {(~mapped).sum()} pixels: "
            "add them, or pass threshold= for a grey scan"
        )
    return A
