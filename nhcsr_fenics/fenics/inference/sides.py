"""Infer the condition on every side from the load that the source leaves on the boundary."""

import math
from collections.abc import Sequence

import numpy as np

from ...grid.boundary import Side, Trace
from ...grid.box import edge, named_sides, on_side
from ...media.image import Image
from ...runtime.arrays import Array, Mask
from ..functions.nodal_values import NodalValues
from .assembly_search import SOLVER_NOISE, Fit
from .coarse_loads import interior
from .side_evidence import SideEvidence, dirichlet_vertices, recovered_inflow

_UNRESOLVED_RTOL = 3e-3
"""How far Dirichlet values may bend between the coarse nodes, relative to u_h's energy norm."""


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
        flowing = np.pad(interior(np.abs(inflows[layer]) > threshold[layer]), 1)
        if load.size(inflows[layer] * flowing, layer) < 10 * SOLVER_NOISE:
            flowing[:] = False
        evidence = SideEvidence(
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
            fixed_dofs = Trace(values, dirichlet_vertices(evidence)).fixed_on(between_dofs)
            trace = Trace(values, Trace.spanned([fixed_dofs]), nodal.degree)
        else:
            trace = Trace(values, dirichlet[number], nodal.degree)
        # `Trace.fixed` has an entry for each dof, and one for each gap between two dofs.
        fixed = trace.fixed[(slice(None, None, 2),) * values.ndim][vertices]
        inflow = recovered_inflow(evidence, fixed)
        sides[number] = Side(trace, inflow=inflow)
        is_free[layer] &= ~fixed
        for term in inflow:
            unexplained[layer] -= term.load(side_cells)
        bending_load = _interpolation_error(trace)[vertices] * load.stiffness[layer]
        if np.ptp(values) and load.size(bending_load, layer) > _UNRESOLVED_RTOL:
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
