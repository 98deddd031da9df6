"""From a file's values to A: by phases, between two, by thresholds, or as they are."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ...runtime import checks
from ...runtime.arrays import Mask
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from .request import Request

__all__ = ["Phases", "Threshold", "mapped"]

Phases = Mapping[float, float] | Sequence[float]
Threshold = float | Sequence[float]

_MARKS = (-99, -999, -999.25, -999.99, -9999, -99999, -999999, -9966699)
"""What programs write for a missing value, often without saying so."""
_HUGE = 1e20


def mapped(
    values: NDArray,
    phases: Phases | None,
    threshold: Threshold | None,
    is_grey: bool,
    request: Request,
    inside: Mask | None,
) -> NDArray:
    """Turn the file's values into A. Only those of active pixels `inside` the sample matter."""
    inactive = None if request.inactive is None else request.finish(request.inactive)
    if inactive is not None:
        inside = ~inactive if inside is None else inside & ~inactive
    counted = values if inside is None else values[inside]
    if not counted.size:
        raise ValueError("none of its cells is active")
    named = phases if isinstance(phases, Mapping) and threshold is None and not is_grey else ()
    _refuse_nodata(counted, request.nodata, list(named))
    if is_grey and (phases is not None or threshold is not None):
        A = _between(values, counted, phases, threshold)
    elif threshold is not None:
        A = _by_threshold(values, counted, threshold, phases)
    elif phases is not None:
        A = _by_value(values, inside, phases)
    else:
        _refuse_labels(counted, request.holds_A)
        A = np.require(values, np.result_type(values, np.float32), ["C", "W"])
    if not named:
        _doubt_marks(counted)
    if inactive is not None:
        A[inactive] = 0
    return A


def _refuse_nodata(values: NDArray, nodata: Sequence[float], named: Sequence[float]) -> None:
    for mark in nodata:
        missing = np.count_nonzero(_is(values, mark))
        if missing and not any(_is(np.array(mark, values.dtype), grey) for grey in named):
            raise ValueError(
                f"{missing} pixels are marked as nodata by the value {mark:.9g}: fill them, give "
                "that value an A in phases={value: A, ...}, or leave them out with the mask of "
                "`read_scan`"
            )


def _refuse_labels(values: NDArray, holds_A: bool) -> None:
    """Refuse negative values, and whole numbers with zeros, which are hardly ever A."""
    lowest = values.min()
    may_be_labels = lowest == 0 and not holds_A
    if lowest < 0 or (may_be_labels and (values.dtype.kind != "f" or not (values % 1).any())):
        raise ValueError(
            f"it holds {_describe(values)}, which must be mapped to A: pass "
            "phases={value: A, ...}, or threshold= with phases=(dark, bright)"
        )


def _doubt_marks(values: NDArray) -> None:
    """Warn of a customary mark for missing values that lies far from all others."""
    for end in {float(values.min()), float(values.max())}:
        is_huge = _HUGE <= abs(end) < np.inf
        if not is_huge and not np.isclose(end, _MARKS, 1e-7).any():
            continue
        marked = values == end
        others = values[~marked] / end
        if others.size and others.max() < (1e-10 if is_huge else 0.5):
            warn(
                AmbiguousInputWarning,
                f"{marked.sum()} pixels hold {end:.9g}, which often stands for nodata, and is "
                "taken for a value here: fill them, or leave them out with the mask of `read_scan`",
            )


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
    values: NDArray, counted: NDArray, threshold: Threshold, phases: Phases | None
) -> NDArray:
    limits = np.atleast_1d(checks.real_array(threshold, "threshold"))
    if isinstance(phases, Mapping):
        phases = [phases[grey] for grey in sorted(phases)]
    if phases is None or len(phases) != len(limits) + 1 or (np.diff(limits) <= 0).any():
        raise ValueError(
            f"threshold= must ascend, and needs phases= with {len(limits) + 1} values of A "
            "from dark to bright, as in threshold=128, phases=(100.0, 1.0)"
        )
    if values.dtype.kind == "f" and not np.isfinite(counted).all():
        checks.real_array(counted, "the image")
    if np.digitize(counted.min(), limits) == np.digitize(counted.max(), limits):
        warn(
            AmbiguousInputWarning,
            f"threshold={threshold} leaves one phase: the image holds {_describe(counted)}",
        )
    levels = _levels(phases, range(len(phases)))
    A = np.full(values.shape, levels[0])
    for limit, level in zip(limits, levels[1:], strict=True):
        A[values >= limit] = level
    return A


def _between(
    values: NDArray, counted: NDArray, phases: Phases | None, threshold: Threshold | None
) -> NDArray:
    """Map grey values linearly between those of two phases, and clip the rest."""
    if threshold is not None or not isinstance(phases, Mapping) or len(phases) != 2:
        raise ValueError(
            "pixels='means' needs the grey values of two pure phases, as in "
            "phases={40: 1.0, 200: 0.0}, and no threshold="
        )
    dark, bright = checks.real_array(sorted(phases), "each grey value in phases").tolist()
    checks.real_array([counted.min(), counted.max()], "the image")
    if counted.min() > dark or counted.max() < bright:
        warn(
            AmbiguousInputWarning,
            f"the image holds {_describe(counted)}, so not both pure phases at {dark:g} and "
            f"{bright:g}. Its least and its largest A are taken for the phases instead",
        )
    low, high = _levels([phases[grey] for grey in sorted(phases)], sorted(phases))
    share = values.astype(np.result_type(low, values, np.float32))
    share -= dark
    share /= bright - dark
    share.clip(0, 1, out=share)
    return low * (1 - share) + high * share


def _by_value(values: NDArray, inside: Mask | None, phases: Phases) -> NDArray:
    if not isinstance(phases, Mapping):
        raise ValueError("phases= must be {value: A, ...}, or come with threshold=")
    levels = _levels(list(phases.values()), list(phases))
    A = np.zeros(values.shape, levels.dtype)
    done = np.zeros(values.shape, bool) if inside is None else ~inside
    for grey, level in zip(phases, levels, strict=True):
        A[chosen := _is(values, grey)] = level
        done |= chosen
    if not done.all():
        raise ValueError(
            f"phases= leaves out {_describe(values[~done])}, on {(~done).sum()} pixels: "
            "add them, or pass threshold= for a grey scan"
        )
    return A
