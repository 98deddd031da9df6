"""Infer the condition on every side from the load that the source leaves on the boundary.

In a heterogeneous medium, the prescribed quantity is smooth and the resulting one is rough.
So a Dirichlet side has a smooth trace and a rough flux, and a side with an inflow has the reverse.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...grid.boundary import Side, Trace
from ...grid.box import edge, named_sides, on_side
from ...grid.piecewise import Piecewise
from ...media.image import Image
from ...runtime.arrays import Array, Mask, quotient
from ..functions.nodal_values import NodalValues
from .assembly_search import SOLVER_NOISE, Fit
from .coarse_loads import interior
from .source_recovery import differences, looks_like_reaction, recover

_UNRESOLVED_RTOL = 3e-3
"""How far Dirichlet values may bend between the coarse nodes, relative to u_h's energy norm."""
_CHANCE_ZEROS = 2
"""On a Dirichlet side, up to this many vertices in a row may have no flux by chance."""


class _SideEvidence(NamedTuple):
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


def inferred_sides(
    nodal: NodalValues,
    A: Image,
    is_layered: list[bool],
    u: Array,
    dirichlet: Sequence[Mask] | None,
    fit: Fit,
    source_load: Array,
    doubts: list[str],
) -> tuple[list[Side], float]:
    """Find the Dirichlet nodes and the inflow on each side.

    Args:
        nodal: The coarse space.
        A: The medium.
        is_layered: For each axis, whether A is constant along it.
        u: u_h on the lattice of nodes.
        dirichlet: The `dirichlet_masks` of the user's `bcs=`, or None if they are to be inferred.
        fit: K u_h, under the assembly that explains it.
        source_load: The load of the source, over the vertices.
        doubts: A list, to which each guess adds a clause for the warning.

    Returns:
        The sides, and the size of the load on their free vertices that their inflows leave.
    """
    box = nodal.box
    load = fit.load
    inflows = load.net - source_load
    # An inflow counts only where it exceeds what the solver's noise could leave at a vertex.
    noise = min(load.size(interior(inflows)), fit.noise())
    noise_a_vertex = (5 * noise + SOLVER_NOISE) / np.sqrt(load.averages.size)
    threshold = 1e-3 * load.gross + noise_a_vertex * load.norm * np.sqrt(load.stiffness)
    # On the boundary, a varying source is known only by extrapolation or by another quadrature.
    if A.porosity == 1:
        threshold += 0.05 * np.ptp(source_load / load.area) * load.area
    spread = np.ptp(nodal.at_vertices(u))
    precision = spread * (1e-7 + min(30 * noise, 1e-3)) + 1e-12 * np.abs(u).max()
    if dirichlet is None and spread <= precision:  # u_h is constant, so any conditions will do.
        dirichlet = [Trace.spanned([mask]) for mask in nodal.on_sides(np.ones(u.shape, bool))]

    sides = {}
    unresolved = []
    unexplained = inflows.copy()
    interior(unexplained)[...] = 0
    is_free = np.ones(inflows.shape, bool)
    vertices = (slice(None, None, nodal.degree),) * (u.ndim - 1)
    for name, number in named_sides(box.dim).items():
        layer = edge(number)
        axis = number // 2
        side_cells = on_side(box.cells, number)
        values = nodal.on_sides(u)[number]
        flowing = np.zeros(inflows[layer].shape, bool)
        interior(flowing)[...] = interior(np.abs(inflows[layer]) > threshold[layer])
        if load.size(inflows[layer] * flowing, layer) < 10 * SOLVER_NOISE:
            flowing[:] = False
        evidence = _SideEvidence(
            name=name,
            trace=values[vertices],
            flux=inflows[layer] * math.prod(side_cells),
            flowing=flowing,
            flux_unit=A.largest * box.size[axis] / box.length**2,
            precision=precision,
            is_layered=all(is_layered[:axis] + is_layered[axis + 1 :]),
            is_uniform=A.is_uniform,
            doubts=doubts,
        )
        if dirichlet is None:
            between_dofs = tuple(n - 1 for n in values.shape)
            fixed_dofs = Trace(values, _dirichlet_vertices(evidence)).fixed_on(between_dofs)
            trace = Trace(values, Trace.spanned([fixed_dofs]), nodal.degree)
        else:
            trace = Trace(values, dirichlet[number], nodal.degree)
        # `Trace.fixed` has an entry for each dof, and one for each gap between two dofs.
        fixed = trace.fixed[(slice(None, None, 2),) * values.ndim][vertices]
        inflow = _recovered_inflow(evidence, fixed)
        sides[number] = Side(trace, inflow=inflow)
        is_free[layer] &= ~fixed
        for term in inflow:
            unexplained[layer] -= term.load(side_cells)
        if np.ptp(values):
            bending_load = _interpolation_error(trace)[vertices] * load.stiffness[layer]
            if load.size(bending_load, layer) > _UNRESOLVED_RTOL:
                unresolved.append(name)
    if unresolved:
        where = " and ".join(unresolved)
        doubts.append(f"the coarse mesh may not resolve the boundary values on the {where}")
    return [sides[number] for number in sorted(sides)], load.size(unexplained * is_free, (...,))


def _interpolation_error(trace: Trace) -> Array:
    """Estimate how far the true Dirichlet values are from their interpolant, beside each node.

    The estimate is an eighth of the differences of order `degree + 1`, as in the bound
    h^2 |g''| / 8 for linear elements. Only differences within a Dirichlet patch count.
    """
    errors = np.zeros(trace.values.shape)
    order = trace.degree + 1
    for axis in range(errors.ndim):
        values = trace.values.swapaxes(0, axis)
        if len(values) > order:
            fixed = np.moveaxis(trace.fixed, axis, -1)[(slice(None, None, 2),) * (errors.ndim - 1)]
            windows = np.lib.stride_tricks.sliding_window_view(fixed, 2 * order + 1, -1)
            in_patch = np.moveaxis(windows.all(-1)[..., ::2], -1, 0)
            along_axis = np.abs(np.diff(values, order, 0)) * in_patch / 8
            errors.swapaxes(0, axis)[1 : 1 + len(in_patch)] += along_axis
    return errors


def is_affine(trace: Array, precision: float) -> bool:
    """Tell whether the values on a side are linear along each of its axes."""
    return bool(differences(trace, 2).max(initial=0) <= precision)


def _dirichlet_vertices(side: _SideEvidence) -> Mask:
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


def _recovered_inflow(side: _SideEvidence, fixed: Mask) -> list[Piecewise]:
    """Recover the flux into the vertices that are not `fixed`, as a list of one term or none."""
    if not (side.flowing & ~fixed).any():
        return []
    flux = interior(np.where(fixed, 0, side.flux))
    if _is_constant(flux):
        return [Piecewise.constant(flux.mean(), flux.ndim)]
    if _is_robin(side):
        doubt = "side seems to have a Robin condition, for which the coarse solution's flux is used"
        side.doubts.append(f"the {side.name} {doubt}")
    else:
        doubt = "side varies, and is taken for a prescribed inflow"
        side.doubts.append(f"the flux through the {side.name} {doubt}")
    return [recover(flux)]


def _is_robin(side: _SideEvidence) -> bool:
    """Tell whether the inflow has the form q - h u with h > 0."""
    return not side.is_uniform and looks_like_reaction(interior(side.flux), side.trace)


def _is_dirichlet(side: _SideEvidence, patch: tuple[slice, ...]) -> bool:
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
    return quotient(float(np.median(differences(values, 4))), deviation, at_zero=0.0)


def _is_round(value: float, zero: float = 0) -> bool:
    """Tell whether a value has at most four significant digits, or is no larger than `zero`."""
    return abs(value) <= zero or abs(value - float(f"{value:.3e}")) <= 1e-7 * abs(value)


def _note_guess(side: _SideEvidence, guess: str) -> None:
    if not side.is_uniform:
        side.doubts.append(
            f"u_h does not show what was prescribed on the {side.name} side, which is taken {guess}"
        )
