"""Tell from u_h what was prescribed on a side of the domain.

Through a heterogeneous medium, what was prescribed is smooth and what follows from it is rough:
a Dirichlet side has a smooth trace and a rough flux, and a side with an inflow the reverse.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ...grid.piecewise import Piecewise
from ...runtime.arrays import Array, Mask
from .coarse_loads import inner
from .source_recovery import differences, falls_with, recover

__all__ = ["Evidence", "dirichlet_vertices", "inflow", "is_affine"]

_CHANCE = 2
"""On a Dirichlet side, up to this many vertices in a row may have no flux by chance."""


class Evidence(NamedTuple):
    """What u_h shows at the vertices of one side, corners included."""

    name: str
    trace: Array
    flux: Array
    """The inflow, averaged against each vertex's hat."""
    flowing: Mask
    """Where that is more than noise."""
    flux_unit: float
    """Turns `flux` into the user's units."""
    precision: float
    """Values of u_h that are this close count as equal."""
    layered: bool
    """Whether A is constant along the side."""
    uniform: bool
    """Whether A is constant altogether, so that a wrong guess does no harm."""
    doubts: list[str]
    """Takes what is not certain."""


def is_affine(trace: Array, precision: float) -> bool:
    return bool(differences(trace, 2).max(initial=0) <= precision)


def dirichlet_vertices(side: Evidence) -> Mask:
    """Tell which vertices are Dirichlet nodes. Where u_h leaves that open, a doubt is noted."""
    shape = side.trace.shape
    active = side.flowing.any()
    whole = tuple(slice(0, n) for n in shape)
    if np.ptp(side.trace) <= side.precision:
        # A conductor along a closed side levels the trace too, but hardly at a round number.
        floating = not active and not _is_round(side.trace.flat[0], side.precision)
        return np.full(shape, not floating and _is_dirichlet(side, whole))
    affine = is_affine(side.trace, side.precision)
    if not active:
        if affine and not side.layered:
            _doubt(side, "as having no flux")
        return np.zeros(shape, bool)
    if affine:
        return np.ones(shape, bool)
    fixed = np.zeros(shape, bool)
    if _is_robin(side):
        return fixed

    runs, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter(side.flowing, _CHANCE + 1))
    for found in scipy.ndimage.find_objects(runs * side.flowing):
        patch = tuple(
            slice(run.start * (run.start > _CHANCE), run.stop if run.stop < n - _CHANCE else n)
            for run, n in zip(found, shape, strict=True)
        )
        fixed[patch] = _is_dirichlet(side, patch)
    # Insulators carry too little flux to see, but a trace that is smooth all along was prescribed.
    smooth = differences(side.trace, 4).max(initial=0) < 1e-2 * np.ptp(side.trace)
    return fixed | (smooth and fixed.any())


def inflow(side: Evidence, fixed: Mask) -> list[Piecewise]:
    """Recover the flux into the vertices that are not Dirichlet nodes, if there is any."""
    if not (side.flowing & ~fixed).any():
        return []
    flux = inner(np.where(fixed, 0, side.flux))
    if np.ptp(flux) < 1e-3 * np.abs(flux).max():
        return [Piecewise.constant(flux.mean(), flux.ndim)]
    if _is_robin(side):
        doubt = "side seems to have a Robin condition, and keeps the coarse solution's flux"
        side.doubts.append(f"the {side.name} {doubt}")
    else:
        doubt = "side varies, and is taken for a prescribed inflow"
        side.doubts.append(f"the flux through the {side.name} {doubt}")
    return [recover(flux)]


def _is_robin(side: Evidence) -> bool:
    return not side.uniform and falls_with(inner(side.flux), side.trace)


def _is_dirichlet(side: Evidence, patch: tuple[slice, ...]) -> bool:
    """Judge a stretch of vertices."""
    trace = side.trace[patch]
    flux = inner(side.flux)[tuple(slice(max(run.start - 1, 0), run.stop - 1) for run in patch)]
    level = trace.size > 1 and np.ptp(trace) <= side.precision
    even = flux.size > 1 and np.ptp(flux) < 1e-3 * np.abs(flux).max()
    if level != even:
        return bool(level)
    if level:
        # Both are constant where layers lie along the side. People prescribe round numbers.
        if _is_round(trace.flat[0], side.precision):
            return True
        if _is_round(flux.mean() * side.flux_unit):
            return False
    elif max(flux.shape) > 4:
        of_trace, of_flux = _roughness(trace), _roughness(flux)
        if max(of_trace, of_flux) > max(10 * min(of_trace, of_flux), 1e-6):
            return of_trace < of_flux
    elif trace.size < side.trace.size:
        _doubt(side, "as having a narrow inflow")
        return False
    _doubt(side, "as a Dirichlet side")
    return True


def _roughness(values: Array) -> float:
    """Divide the typical fourth difference by the typical variation. A few jumps do not count."""
    variation = np.abs(values - values.mean()).mean()
    return float(np.median(differences(values, 4)) / variation) if variation else 0.0


def _is_round(value: float, zero: float = 0) -> bool:
    return abs(value) <= zero or abs(value - float(f"{value:.3e}")) <= 1e-7 * abs(value)


def _doubt(side: Evidence, guess: str) -> None:
    if not side.uniform:
        side.doubts.append(
            f"u_h does not show what was prescribed on the {side.name} side, which is taken {guess}"
        )
