"""Tell from u_h what was prescribed on a side of the rectangle.

Through a heterogeneous medium, what was prescribed is smooth and what follows from it is rough:
a Dirichlet side has a smooth trace and a rough flux, and a side with an inflow the reverse.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..pixel import Array
from .piecewise import Piecewise
from .recover import recover

__all__ = ["Evidence", "dirichlet_vertices", "inflow", "is_affine"]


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
    spread: float
    """The range of u_h over the whole rectangle."""
    layered: bool
    """Whether A is constant along the side's direction."""
    uniform: bool
    """Whether A is constant altogether, so that a wrong guess does no harm."""


def is_affine(trace: Array, spread: float) -> bool:
    return bool(np.abs(np.diff(trace, 2)).max(initial=0) <= 1e-7 * spread)


def dirichlet_vertices(side: Evidence) -> NDArray[np.bool_]:
    """Which vertices are Dirichlet nodes. Warns where u_h leaves that open."""
    count = len(side.trace)
    fixed = np.zeros(count, bool)
    level = np.ptp(side.trace) <= 1e-7 * side.spread
    if not level and not side.flowing.any():
        if is_affine(side.trace, side.spread) and not side.layered:
            _doubt(side, "as having no flux")
        return fixed
    # Stretches of flow, joined across gaps that are short enough to be chance.
    active = np.flatnonzero(side.flowing)
    runs = [] if level else np.split(active, np.flatnonzero(np.diff(active) > 3) + 1)
    for first, last in [(run[0], run[-1]) for run in runs] or [(0, count - 1)]:
        part = slice(first if first > 2 else 0, last + 1 if last < count - 3 else count)
        fixed[part] = _is_dirichlet(
            side, side.trace[part], side.flux[max(part.start, 1) : min(part.stop, count - 1)]
        )
    if fixed.any() and not fixed.all() and _roughness(side.trace) < 1e-2:
        # A high contrast hides the flow through insulators, but a smooth trace was prescribed.
        fixed[:] = np.abs(np.diff(side.trace, 4)).max() < 1e-2 * np.ptp(side.trace) or fixed
    return fixed


def inflow(side: Evidence, fixed: NDArray[np.bool_]) -> Piecewise | None:
    """The flux into the vertices that are not Dirichlet nodes, if there is any."""
    if not (side.flowing & ~fixed).any():
        return None
    flux = np.where(fixed, 0, side.flux)[None, 1:-1]
    values, k = recover(flux)
    return Piecewise(values[:k], k)


def _is_dirichlet(side: Evidence, trace: Array, flux: Array) -> bool:
    if len(trace) > 1 and np.ptp(trace) <= 1e-7 * side.spread:
        even = len(flux) > 1 and np.ptp(flux) < 1e-3 * np.abs(flux).max()
        # Both are constant where layers lie along the side. People prescribe round numbers.
        if not even or _is_round(trace[0], side.spread):
            return True
        if _is_round(flux.mean() * side.flux_unit, 0):
            return False
    elif len(flux) > 4:
        of_trace, of_flux = _roughness(trace), _roughness(flux)
        if of_flux < 1e-4 and of_trace > 1e-6:
            return False
        if 10 * min(of_trace, of_flux) < max(of_trace, of_flux) > 1e-6:
            return of_trace < of_flux
    elif is_affine(side.trace, side.spread):
        return True
    elif len(trace) < len(side.trace):
        _doubt(side, "as having a narrow inflow")
        return False
    _doubt(side, "as a Dirichlet side")
    return True


def _roughness(values: Array) -> float:
    """The typical fourth difference beside the typical value. A few jumps do not count."""
    if len(values) < 5:
        return np.inf
    typical = np.abs(values - values.mean()).mean() + 1e-2 * np.abs(values).mean() * (
        np.ptp(values) < 1e-3 * np.abs(values).max()
    )
    return float(np.median(np.abs(np.diff(values, 4))) / (typical + 1e-300))


def _is_round(value: float, spread: float) -> bool:
    return abs(value - float(f"{value:.3e}")) <= 1e-7 * abs(value) or abs(value) <= 1e-7 * spread


def _doubt(side: Evidence, guess: str) -> None:
    if not side.uniform:
        checks.warn(
            f"u_h does not show what was prescribed on the {side.name} side, which is taken "
            f"{guess}: pass bcs= to say where u is prescribed. Robin conditions are not supported."
        )
