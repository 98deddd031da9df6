"""The sides' conditions, from what the source leaves of u_h's load on the boundary."""

import math
from collections.abc import Sequence

import numpy as np

from ...grid.boundary import Side, Trace
from ...grid.box import edge, named_sides, on_side
from ...media.image import Image
from ...runtime.arrays import Array, Mask
from ..functions.nodal_values import NodalValues
from .assembly_search import NOISE, Fit
from .boundary_conditions import Evidence, dirichlet_vertices, inflow
from .coarse_loads import inner

__all__ = ["inferred_sides"]

_UNSEEN = 3e-3
"""Boundary values may bend between the coarse nodes by this much of u_h's energy norm."""


def inferred_sides(
    nodal: NodalValues,
    A: Image,
    layered: list[bool],
    u: Array,
    known: Sequence[Mask] | None,
    fit: Fit,
    of_source: Array,
    doubts: list[str],
) -> tuple[list[Side], float]:
    """Return the sides, and the size of the load that they leave. `known` are `spans` of bcs."""
    box = nodal.box
    load = fit.load
    balance = load.net - of_source
    noise = min(load.size(inner(balance)), fit.noise())
    per_vertex = (5 * noise + NOISE) / np.sqrt(load.averages.size)
    floor = 1e-3 * load.gross + per_vertex * load.norm * np.sqrt(load.stiffness)
    # A varying source is known on the boundary only by extrapolation or another quadrature.
    if A.porosity == 1:
        floor += 0.05 * np.ptp(of_source / load.area) * load.area
    spread = np.ptp(nodal.at_vertices(u))
    precision = spread * (1e-7 + min(30 * noise, 1e-3)) + 1e-12 * np.abs(u).max()
    if known is None and spread <= precision:  # Any sides give this constant.
        known = [Trace.spanned([mask]) for mask in nodal.on_sides(np.ones(u.shape, bool))]

    sides = {}
    bent = []
    rest = balance.copy()
    free = np.pad(np.zeros(inner(rest).shape, bool), 1, constant_values=True)
    vertices = (slice(None, None, nodal.degree),) * (u.ndim - 1)
    for name, k in named_sides(box.dim).items():
        at = edge(k)
        axis = k // 2
        values = nodal.on_sides(u)[k]
        flowing = np.zeros(floor[at].shape, bool)
        inner(flowing)[...] = inner(np.abs(balance[at]) > floor[at])
        if load.size(balance[at] * flowing, at) < 10 * NOISE:
            flowing[:] = False
        evidence = Evidence(
            name=name,
            trace=values[vertices],
            flux=balance[at] * math.prod(on_side(box.cells, k)),
            flowing=flowing,
            flux_unit=A.largest * box.size[axis] / box.length**2,
            precision=precision,
            layered=all(layered[:axis] + layered[axis + 1 :]),
            uniform=A.is_uniform,
            doubts=doubts,
        )
        if known is None:
            between_dofs = tuple(n - 1 for n in values.shape)
            fixed = Trace(values, dirichlet_vertices(evidence)).fixed_on(between_dofs)
            trace = Trace(values, Trace.spanned([fixed]), nodal.degree)
        else:
            trace = Trace(values, known[k], nodal.degree)
        fixed = trace.fixed[(slice(None, None, 2),) * values.ndim]
        terms = inflow(evidence, fixed[vertices])
        sides[k] = Side(trace, inflow=terms)
        free[at] &= ~fixed[vertices]
        for term in terms:
            rest[at] -= term.load(on_side(box.cells, k))
        if np.ptp(values) and load.size(_bends(trace)[vertices] * load.stiffness[at], at) > _UNSEEN:
            bent.append(name)
    if bent:
        where = " and ".join(bent)
        doubts.append(f"the coarse mesh may not resolve the boundary values on the {where}")
    return [sides[k] for k in sorted(sides)], load.size(rest * free, (...,))


def _bends(trace: Trace) -> Array:
    """Estimate how far the Dirichlet values depart from their interpolant, beside each node."""
    found = np.zeros(trace.values.shape)
    order = trace.degree + 1
    for axis in range(found.ndim):
        values = trace.values.swapaxes(0, axis)
        if len(values) > order:
            fixed = np.moveaxis(trace.fixed, axis, -1)[(slice(None, None, 2),) * (found.ndim - 1)]
            windows = np.lib.stride_tricks.sliding_window_view(fixed, 2 * order + 1, -1)
            held = np.moveaxis(windows.all(-1)[..., ::2], -1, 0)
            bends = np.abs(np.diff(values, order, 0)) * held / 8
            found.swapaxes(0, axis)[1 : 1 + len(held)] += bends
    return found
