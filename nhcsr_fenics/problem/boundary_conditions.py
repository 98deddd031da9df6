"""Tell from u_h what was prescribed on a side of the rectangle.

Through a heterogeneous medium, what was prescribed is smooth and what follows from it is rough:
a Dirichlet side has a smooth trace and a rough flux, and a side with an inflow the reverse.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..adapter.piecewise import Piecewise
from ..pixel import Array
from .source_recovery import falls_with, recover

__all__ = ["Evidence", "dirichlet_vertices", "inflow", "is_affine"]

_CHANCE = 2
"""On a Dirichlet side, up to this many vertices in a row may have no flux by chance."""


class Evidence(NamedTuple):
    """What u_h shows at the vertices of one side, corners included."""

    name: str
    trace: Array
    flux: Array
    """The inflow, averaged against each vertex's hat."""
    flowing: NDArray[np.bool_]
    """Where that is more than noise."""
    flux_unit: float
    """Turns `flux` into the user's units."""
    precision: float
    """Values of u_h that are this close count as equal."""
    layered: bool
    """Whether A is constant in the side's direction."""
    uniform: bool
    """Whether A is constant altogether, so that a wrong guess does no harm."""


def is_affine(trace: Array, precision: float) -> bool:
    return bool(np.abs(np.diff(trace, 2)).max(initial=0) <= precision)


def dirichlet_vertices(side: Evidence) -> NDArray[np.bool_]:
    """Which vertices are Dirichlet nodes. Warns where u_h leaves that open."""
    count, active = len(side.trace), np.flatnonzero(side.flowing)
    if np.ptp(side.trace) <= side.precision:
        # A conductor along a closed side levels the trace too, but hardly at a round number.
        floating = not len(active) and not _is_round(side.trace[0], side.precision)
        return np.full(count, not floating and _is_dirichlet(side, 0, count))
    affine = is_affine(side.trace, side.precision)
    if not len(active):
        if affine and not side.layered:
            _doubt(side, "as having no flux")
        return np.zeros(count, bool)
    if affine:
        return np.ones(count, bool)
    if _is_robin(side):
        return np.zeros(count, bool)

    fixed = np.zeros(count, bool)
    for run in np.split(active, np.flatnonzero(np.diff(active) > _CHANCE + 1) + 1):
        start = run[0] if run[0] > _CHANCE else 0
        stop = run[-1] + 1 if run[-1] + 1 < count - _CHANCE else count
        fixed[start:stop] = _is_dirichlet(side, start, stop)
    # Insulators carry too little flux to see, but a trace that is smooth all along was prescribed.
    smooth = np.abs(np.diff(side.trace, 4)).max(initial=0) < 1e-2 * np.ptp(side.trace)
    return fixed | (smooth and fixed.any())


def inflow(side: Evidence, fixed: NDArray[np.bool_]) -> Piecewise | None:
    """The flux into the vertices that are not Dirichlet nodes, if there is any."""
    if not (side.flowing & ~fixed).any():
        return None
    if _is_robin(side):
        checks.warn(
            f"the {side.name} side seems to have a Robin condition, which is not supported: the "
            "result keeps the coarse solution's flux there, and may be far off"
        )
    flux = np.where(fixed, 0, side.flux)[None, 1:-1]
    if np.ptp(flux) < 1e-6 * np.abs(flux).max():
        return Piecewise(flux.mean(keepdims=True))
    values, k = recover(flux)
    return Piecewise(values[:k], k)


def _is_robin(side: Evidence) -> bool:
    return not side.uniform and falls_with(side.flux[1:-1], side.trace)


def _is_dirichlet(side: Evidence, start: int, stop: int) -> bool:
    """The verdict on a stretch of vertices."""
    trace, flux = side.trace[start:stop], side.flux[max(start, 1) : min(stop, len(side.flux) - 1)]
    level = len(trace) > 1 and np.ptp(trace) <= side.precision
    even = len(flux) > 1 and np.ptp(flux) < 1e-3 * np.abs(flux).max()
    if level != even:
        return bool(level)
    if level:
        # Both are constant where layers lie along the side. People prescribe round numbers.
        if _is_round(trace[0], side.precision):
            return True
        if _is_round(flux.mean() * side.flux_unit):
            return False
    elif len(flux) > 4:
        of_trace, of_flux = _roughness(trace), _roughness(flux)
        if max(of_trace, of_flux) > max(10 * min(of_trace, of_flux), 1e-6):
            return of_trace < of_flux
    elif len(trace) < len(side.trace):
        _doubt(side, "as having a narrow inflow")
        return False
    _doubt(side, "as a Dirichlet side")
    return True


def _roughness(values: Array) -> float:
    """The typical fourth difference over the typical variation. A few jumps do not count."""
    return float(np.median(np.abs(np.diff(values, 4))) / np.abs(values - values.mean()).mean())


def _is_round(value: float, zero: float = 0) -> bool:
    return abs(value) <= zero or abs(value - float(f"{value:.3e}")) <= 1e-7 * abs(value)


def _doubt(side: Evidence, guess: str) -> None:
    if not side.uniform:
        checks.warn(
            f"u_h does not show what was prescribed on the {side.name} side, which is taken "
            f"{guess}: pass bcs= to say where u is prescribed"
        )
