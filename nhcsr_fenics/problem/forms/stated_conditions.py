"""The user's Dirichlet conditions on the reference grid, each with the truth behind its values."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ... import checks
from ...adapter.nodal_values import NodalValues
from ...adapter.sampling import Field, Sampler
from ...grid.fields import CellField, NodalField
from ...grid.parallel import together
from ...pixel import Array
from ..equation import Side

__all__ = ["inner_pins", "stated_sides", "truths_of"]


def truths_of(
    bcs: Sequence[fem.DirichletBC], replaced: Sequence[fem.Function], sampler: Sampler
) -> list[Field | None]:
    """For each condition, what replaces its Function, if anything does."""
    by_object = {id(function._cpp_object): function for function in replaced}
    found = (by_object.get(id(getattr(bc.g, "_cpp_object", bc.g))) for bc in bcs)
    return [None if g is None else sampler.field(g, interpolated=False) for g in found]


def stated_sides(
    nodal: NodalValues,
    u: Array,
    conditions: Array,
    truths: list[Field | None],
    sampler: Sampler,
    potential: NodalField | None,
) -> list[Side]:
    """The sides' Dirichlet nodes and values. Where two conditions meet, the later one counts."""
    fixed, values = nodal.prescribed(conditions)
    each, cells, sides = [nodal.on_sides(own) for own in conditions], sampler.frame.grid.cells, []
    for k, (mask, trace) in enumerate(
        zip(nodal.on_sides(fixed), nodal.on_sides(np.where(fixed, values, u)), strict=True)
    ):
        along = (cells[: k // 2] + cells[k // 2 + 1 :])[::-1]
        fine = Side(trace, mask, nodal.degree).on(along)
        for own, truth in zip(each, truths, strict=True):
            held = ~np.isnan(own[k])
            if held.any():
                side = Side(np.where(held, own[k], own[k][held][0]), held, nodal.degree)
                finer = side.on(along) if truth is None else sampler.trace(k, truth, "replace")
                fine = np.where(side.wall(along), finer, fine)
        if potential is not None:
            fine = fine - sampler.trace(k, potential, "L")
        sides.append(Side(fine, mask))
    return sides


def inner_pins(
    nodal: NodalValues,
    conditions: Array,
    truths: list[Field | None],
    sampler: Sampler,
    potential: NodalField | None,
) -> tuple[NDArray[np.int64], Array] | None:
    """The reference nodes on each coarse vertex, edge and cell whose nodes are all fixed.

    Those that lie on the boundary alone are the sides' matter.
    """
    fixed, values = nodal.prescribed(conditions)
    inside = np.pad(fixed[(slice(1, -1),) * fixed.ndim], 1)
    if not inside.any():
        return None
    grid, generic = sampler.frame.grid, np.random.default_rng(0).uniform(1, 2, fixed.shape)
    axes, snapped = [], []
    for n, coarse in zip(grid.cells[::-1], nodal.shape, strict=True):
        # Each line of the coarse lattice counts as lying on the nearest line of nodes.
        lines = np.linspace(0, 1, coarse)
        axes.append(np.arange(n + 1) / n)
        snapped.append(np.interp(np.arange(n + 1), np.rint(lines * n), lines))
    axes[0], snapped[0] = axes[0][grid.strips.nodes], snapped[0][grid.strips.nodes]

    def spread(lattice: Array) -> Array:
        return CellField(nodal.cells, nodal.element, lattice.ravel()[nodal.cell_nodes]).at(snapped)

    def covers(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.abs(spread(generic * ~mask)) < 1e-5

    chosen, fine = covers(fixed) & (np.abs(spread(generic * inside)) > 1e-5), spread(values)
    for own, truth in zip(conditions, truths, strict=True):
        if truth is not None:
            where = covers(~np.isnan(own)) & chosen
            with together(nodal.comm):
                if where.any():
                    fine[where] = checks.real_array(
                        np.broadcast_to(truth.at(axes), where.shape)[where], "replace"
                    )
    if potential is not None:
        fine -= potential.values[grid.inner]
    return np.flatnonzero(np.pad(chosen, 1)), fine[chosen]
