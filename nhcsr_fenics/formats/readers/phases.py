"""Map a file's values to A: by a table of phases, by thresholds, linearly, or not at all."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ...runtime import checks
from ...runtime.arrays import Mask, selected
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from .request import Request

Phases = Mapping[float, float] | Sequence[float]
Threshold = float | Sequence[float]

_CUSTOMARY_NODATA = (-99, -999, -999.25, -999.99, -9999, -99999, -999999, -9966699)
"""Numbers that programs write for a missing value, often without declaring them."""
_HUGE_NODATA = 1e20
"""Numbers from this size on, such as 1e30, are used in the same way."""


def to_coefficient(
    values: NDArray,
    phases: Phases | None,
    threshold: Threshold | None,
    is_grey: bool,
    request: Request,
    inside: Mask | None,
) -> NDArray:
    """Map the values to A, which has their shape.

    Args:
        values: The file's values, `[y, x]` or `[z, y, x]`.
        phases, threshold: See `read_coefficient`.
        is_grey: Whether each value is the mean over a pixel of a mixture of two phases.
        request: Holds the file's nodata values and its inactive cells.
        inside: The pixels of the sample, or None for all. Only its active pixels are checked.
    """
    if request.inactive is not None:
        active = ~request.finish(request.inactive)
        inside = active if inside is None else inside & active
    sample = selected(values, inside)
    if not sample.size:
        raise ValueError("none of its cells is active")
    is_table = isinstance(phases, Mapping) and threshold is None and not is_grey
    _refuse_nodata(sample, request.nodata, list(phases or ()) if is_table else [])
    if is_grey and (phases is not None or threshold is not None):
        A = _by_interpolation(values, sample, phases, threshold)
    elif threshold is not None:
        A = _by_threshold(values, sample, threshold, phases)
    elif phases is not None:
        A = _by_table(values, inside, phases)
    else:
        _refuse_labels(sample, request.holds_A)
        A = np.require(values, np.result_type(values, np.float32), ["C", "W"])
    if not is_table:
        _warn_of_undeclared_nodata(sample)
    if request.inactive is not None:
        A[~active] = 0
    return A


def pure_phases(phases: Phases | None, pixels: str) -> tuple[float, float] | None:
    """Return a `Scan`'s `phases=` for the `phases=` and `pixels=` with which A was mapped."""
    if pixels != "means" or not isinstance(phases, Mapping):
        return None
    worse, better = sorted(_phase_values(phases).tolist())
    return (worse, better) if worse < better else None


def _refuse_nodata(values: NDArray, nodata: Sequence[float], named_greys: Sequence[float]) -> None:
    """Refuse missing pixels, unless their value is among those that `phases=` names."""
    for mark in nodata:
        missing = np.count_nonzero(_equals(values, mark))
        if missing and not any(_equals(np.array(mark, values.dtype), grey) for grey in named_greys):
            raise ValueError(
                f"{missing} pixels are marked as nodata by the value {mark:.9g}: fill them, give "
                "that value an A in phases={value: A, ...}, or leave them out with the mask of "
                "`read_scan`"
            )


def _refuse_labels(values: NDArray, holds_A: bool) -> None:
    """Refuse negative values, and whole numbers with zeros among them, which are hardly ever A."""
    lowest = values.min()
    may_be_labels = lowest == 0 and not holds_A
    if lowest < 0 or (may_be_labels and (values.dtype.kind != "f" or not (values % 1).any())):
        raise ValueError(
            f"it holds {_describe(values)}, which must be mapped to A: pass "
            "phases={value: A, ...}, or threshold= with phases=(dark, bright)"
        )


def _warn_of_undeclared_nodata(values: NDArray) -> None:
    """Warn if the least or the largest value is a customary nodata value, far from all others."""
    for extreme in {float(values.min()), float(values.max())}:
        is_huge = _HUGE_NODATA <= abs(extreme) < np.inf
        if not is_huge and not np.isclose(extreme, _CUSTOMARY_NODATA, 1e-7).any():
            continue
        marked = values == extreme
        ratios = values[~marked] / extreme
        if ratios.size and ratios.max() < (1e-10 if is_huge else 0.5):
            warn(
                AmbiguousInputWarning,
                f"{marked.sum()} pixels hold {extreme:.9g}, which often stands for nodata but is "
                "used as a value here: fill them, or leave them out with the mask of `read_scan`",
            )


def _equals(values: NDArray, grey: float) -> Mask:
    """Compare values with one grey value. NaN equals NaN."""
    if values.dtype == bool and grey == 255:  # Viewers show the white of a 1-bit picture as 255.
        return values
    with np.errstate(over="ignore"):
        if np.isnan(grey):
            return np.isnan(values)
        return values == grey


def _phase_values(phases: Mapping[float, float]) -> NDArray:
    """Check the phases' values of A and return them, as float32 if that holds them exactly."""
    checked = [A and checks.positive(A, f"phases[{name}]") for name, A in phases.items()]
    doubles = np.array(checked, float)
    if doubles.max() < 1e38 and (doubles.astype(np.float32) == doubles).all():
        return doubles.astype(np.float32)
    return doubles


def _describe(values: NDArray) -> str:
    """List or summarise the distinct values, for a message."""
    distinct = np.unique(values)
    if len(distinct) <= 8:
        return "the values " + ", ".join(f"{value:g}" for value in distinct)
    return f"{len(distinct)} values from {distinct[0]:g} to {distinct[-1]:g}"


def _by_threshold(
    values: NDArray, sample: NDArray, threshold: Threshold, phases: Phases | None
) -> NDArray:
    """Give each range between thresholds one A. `sample` has the values that must be valid."""
    if isinstance(threshold, str):
        raise ValueError(
            f"threshold= must be grey values, not {threshold!r}. Only the command has 'auto': in a "
            "script, take the value from `skimage.filters.threshold_otsu`"
        )
    limits = np.atleast_1d(checks.real_array(threshold, "threshold"))
    if isinstance(phases, Mapping):
        phases = [phases[grey] for grey in sorted(phases)]
    if phases is None or len(phases) != len(limits) + 1 or (np.diff(limits) <= 0).any():
        raise ValueError(
            f"threshold= must ascend, and needs phases= with {len(limits) + 1} values of A "
            "from dark to bright, as in threshold=128, phases=(100.0, 1.0)"
        )
    if values.dtype.kind == "f" and not np.isfinite(sample).all():
        checks.real_array(sample, "the image")
    if np.digitize(sample.min(), limits) == np.digitize(sample.max(), limits):
        message = f"threshold={threshold} leaves one phase: the image holds {_describe(sample)}"
        warn(AmbiguousInputWarning, message)
    darkest, *brighter = _phase_values(dict(enumerate(phases)))
    A = np.full(values.shape, darkest)
    for limit, phase_value in zip(limits, brighter, strict=True):
        A[values >= limit] = phase_value
    return A


def _by_interpolation(
    values: NDArray, sample: NDArray, phases: Phases | None, threshold: Threshold | None
) -> NDArray:
    """Interpolate A linearly between the grey values of two pure phases, and clip beyond them.

    The clipping biases no solve, as the restoring network is trained on scans that are clipped so.
    """
    if threshold is not None or not isinstance(phases, Mapping) or len(phases) != 2:
        raise ValueError(
            "pixels='means' needs the grey values of two pure phases, as in "
            "phases={40: 1.0, 200: 0.0}, and no threshold="
        )
    dark, bright = checks.real_array(sorted(phases), "each grey value in phases").tolist()
    checks.real_array([sample.min(), sample.max()], "the image")
    dark_A, bright_A = _phase_values(dict(sorted(phases.items())))
    bright_fraction = values.astype(np.result_type(dark_A, values, np.float32))
    bright_fraction -= dark
    bright_fraction /= bright - dark
    bright_fraction.clip(0, 1, out=bright_fraction)
    return dark_A * (1 - bright_fraction) + bright_A * bright_fraction


def _by_table(values: NDArray, inside: Mask | None, phases: Phases) -> NDArray:
    """Look up the A of each grey value. Every pixel `inside` the sample must have an entry."""
    if not isinstance(phases, Mapping):
        raise ValueError("phases= must be {value: A, ...}, or come with threshold=")
    phase_values = _phase_values(phases)
    A = np.zeros(values.shape, phase_values.dtype)
    is_mapped = np.zeros(values.shape, bool) if inside is None else ~inside
    for grey, phase_value in zip(phases, phase_values, strict=True):
        in_phase = _equals(values, grey)
        A[in_phase] = phase_value
        is_mapped |= in_phase
    if not is_mapped.all():
        raise ValueError(
            f"phases= leaves out {_describe(values[~is_mapped])}, on {(~is_mapped).sum()} pixels: "
            "add them, or pass threshold= for a grey scan"
        )
    return A
