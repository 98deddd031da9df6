"""Tell from u_h which condition was prescribed on one side of the domain.

In a heterogeneous medium, the prescribed quantity is smooth and the resulting one is rough.
So a Dirichlet side has a smooth trace and a rough flux, and a side with an inflow has the reverse.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ...grid.piecewise import Piecewise
from ...runtime.arrays import Array, Mask
from .coarse_loads import interior
from .source_recovery import differences, looks_like_reaction, recover

_CHANCE_ZEROS = 2
"""On a Dirichlet side, up to this many vertices in a row may have no flux by chance."""


class SideEvidence(NamedTuple):
    """What u_h shows on one side. The arrays are over the side's vertices, corners included.

    Attributes:
        name: The user's name of the side.
        trace: The values of u_h.
        flux: The inflow, averaged against each vertex's hat function.
        flowing: The vertices at which the inflow is more than noise.
        flux_unit: The factor that takes `flux` to the user's units.
        precision: Values of u_h that are this close count as equal.
        is_layered: Whether A is constant along the side.
        is_uniform: Whether A is constant everywhere, so that a wrong guess does no harm.
        doubts: A list, to which each guess adds a clause for the warning.
    """

    name: str
    trace: Array
    flux: Array
    flowing: Mask
    flux_unit: float
    precision: float
    is_layered: bool
    is_uniform: bool
    doubts: list[str]


def is_affine(trace: Array, precision: float) -> bool:
    """Tell whether the values on a side are linear along each of its axes."""
    return bool(differences(trace, 2).max(initial=0) <= precision)


def dirichlet_vertices(side: SideEvidence) -> Mask:
    """Mark the side's Dirichlet vertices, and note a doubt where u_h leaves them open."""
    shape = side.trace.shape
    has_flux = side.flowing.any()
    if np.ptp(side.trace) <= side.precision:
        # A conductor along a closed side levels the trace too, but hardly at a round number.
        is_floating = not has_flux and not _is_round(side.trace.flat[0], side.precision)
        whole_side = tuple(slice(0, n) for n in shape)
        return np.full(shape, not is_floating and _is_dirichlet(side, whole_side))
    affine = is_affine(side.trace, side.precision)
    fixed = np.zeros(shape, bool)
    if not has_flux:
        if affine and not side.is_layered:
            _note_guess(side, "as having no flux")
        return fixed
    if affine:
        return ~fixed
    if _is_robin(side):
        return fixed

    # Each connected patch of vertices with a flux is judged by itself. A patch that ends just
    # short of a corner is extended to the corner.
    labels, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter(side.flowing, _CHANCE_ZEROS + 1))
    for runs in scipy.ndimage.find_objects(labels * side.flowing):
        starts = [run.start * (run.start > _CHANCE_ZEROS) for run in runs]
        stops = np.array([run.stop for run in runs])
        patch = tuple(map(slice, starts, np.where(stops + _CHANCE_ZEROS < shape, stops, shape)))
        fixed[patch] = _is_dirichlet(side, patch)
    # The flux through an insulator is too small to see. But a trace that is smooth along the whole
    # side was prescribed on all of it.
    is_smooth = differences(side.trace, 4).max(initial=0) < 1e-2 * np.ptp(side.trace)
    return fixed | (is_smooth and fixed.any())


def recovered_inflow(side: SideEvidence, fixed: Mask) -> list[Piecewise]:
    """Recover the flux into the vertices that are not `fixed`, as a list of one term or none."""
    if not (side.flowing & ~fixed).any():
        return []
    flux = interior(np.where(fixed, 0, side.flux))
    if _is_constant(flux):
        return [Piecewise.constant(flux.mean(), flux.ndim)]
    if _is_robin(side):
        doubt = "side seems to have a Robin condition, and keeps the coarse solution's flux"
        side.doubts.append(f"the {side.name} {doubt}")
    else:
        doubt = "side varies, and is taken for a prescribed inflow"
        side.doubts.append(f"the flux through the {side.name} {doubt}")
    return [recover(flux)]


def _is_robin(side: SideEvidence) -> bool:
    """Tell whether the inflow has the form q - h u with h > 0."""
    return not side.is_uniform and looks_like_reaction(interior(side.flux), side.trace)


def _is_dirichlet(side: SideEvidence, patch: tuple[slice, ...]) -> bool:
    """Tell whether a patch of vertices had its values prescribed, and not its inflow."""
    trace = side.trace[patch]
    flux = interior(side.flux)[tuple(slice(max(run.start - 1, 0), run.stop - 1) for run in patch)]
    has_constant_trace = trace.size > 1 and np.ptp(trace) <= side.precision
    has_constant_flux = flux.size > 1 and _is_constant(flux)
    if has_constant_trace != has_constant_flux:
        return bool(has_constant_trace)
    if has_constant_trace:
        # Both are constant where layers lie along the side. People prescribe round numbers.
        if _is_round(trace.flat[0], side.precision):
            return True
        if _is_round(flux.mean() * side.flux_unit):
            return False
    elif max(flux.shape) > 4:
        of_trace = _roughness(trace)
        of_flux = _roughness(flux)
        if max(of_trace, of_flux) > max(10 * min(of_trace, of_flux), 1e-6):
            return of_trace < of_flux
    elif trace.size < side.trace.size:
        _note_guess(side, "as having a narrow inflow")
        return False
    _note_guess(side, "as a Dirichlet side")
    return True


def _is_constant(flux: Array) -> bool:
    return bool(np.ptp(flux) < 1e-3 * np.abs(flux).max())


def _roughness(values: Array) -> float:
    """Divide the median fourth difference by the mean deviation. A few jumps do not count."""
    deviation = np.abs(values - values.mean()).mean()
    return float(np.median(differences(values, 4)) / deviation) if deviation else 0.0


def _is_round(value: float, zero: float = 0) -> bool:
    """Tell whether a value has at most four significant digits, or is no larger than `zero`."""
    return abs(value) <= zero or abs(value - float(f"{value:.3e}")) <= 1e-7 * abs(value)


def _note_guess(side: SideEvidence, guess: str) -> None:
    if not side.is_uniform:
        side.doubts.append(
            f"u_h does not show what was prescribed on the {side.name} side, which is taken {guess}"
        )
