"""The boundary conditions on a box in equal cells, whose nodes form a regular lattice.

Throughout, `conditions` is the array `[condition, *lattice]` of `NodalValues.conditions`: the
values that each DirichletBC prescribes, with NaN at the nodes that it leaves free. `finer` has one
entry for each condition: the field that `replace=` gives for its values, or None.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...grid.boundary import InnerCondition, Side, Trace
from ...grid.fields import CellField, Field
from ...runtime.arrays import Array, Mask
from ...runtime.diagnostics import AmbiguousInputWarning
from ..functions.nodal_values import NodalValues
from .regions import side_indicator
from .snapshot import Warn


class BoxBoundary:
    """The boundary of a `Problem` on a box. `OutlineBoundary` serves any other mesh. Collective.

    Args:
        nodal: The coarse space.
        u: u_h on the lattice.
        conditions, finer: The Dirichlet conditions.

    Attributes:
        indicator: Given a region and a side, returns their `side_indicator`.
        open_sides: The sides on which u is not prescribed everywhere.
    """

    outline = None

    def __init__(self, nodal: NodalValues, u: Array, conditions: Array, finer: list[Field | None]):
        self.indicator = functools.partial(side_indicator, nodal)
        self._sides = dirichlet_sides(nodal, u, conditions, finer)
        self.open_sides = [k for k, side in enumerate(self._sides) if not side.trace.whole]
        self._other_fields = {
            "inside": inner_conditions(nodal, conditions, finer),
            "mean": nodal.mean(u),
            "coarse": nodal.at_vertices(u),
        }

    def problem_fields(self, terms_on: Callable[[int], tuple[list, list]]) -> dict[str, Any]:
        """Return the keyword arguments of `Problem` that describe the boundary.

        Args:
            terms_on: Gives the terms of h and of q in (A grad u) . n + h u = q, for a side.
        """
        sides = list(self._sides)
        for number in self.open_sides:
            transfer, inflow = terms_on(number)
            sides[number] = dataclasses.replace(sides[number], inflow=inflow, transfer=transfer)
        return self._other_fields | {"sides": sides}


def dirichlet_masks(nodal: NodalValues, conditions: Array) -> list[Mask]:
    """Return `Trace.fixed` for each side: the Dirichlet nodes, and the gaps that they span."""
    nowhere = np.zeros(nodal.shape, bool)
    masks = [nodal.on_sides(fixed) for fixed in (nowhere, *~np.isnan(conditions))]
    return [Trace.spanned(of_side) for of_side in zip(*masks, strict=True)]


def inner_conditions(
    nodal: NodalValues, conditions: Array, finer: Sequence[Field | None]
) -> list[InnerCondition]:
    """Collect the conditions that fix any node other than those of whole facets on the sides.

    Collective.

    Args:
        nodal: The coarse space.
        conditions, finer: The Dirichlet conditions.
    """

    def as_field(lattice: Array) -> CellField:
        return nodal.cells.field(nodal.element, lattice.ravel()[nodal.cell_nodes])

    def supported_on(nodes: Mask) -> CellField:
        # With random weights, the basis functions of these nodes cancel only by chance.
        return as_field(np.random.default_rng(0).uniform(1, 2, nodal.shape) * nodes)

    inner = []
    for number, (values, data) in enumerate(zip(conditions, finer, strict=True)):
        fixed = ~np.isnan(values)
        inside = fixed & ~_on_whole_facets(nodal, fixed)
        if inside.any():
            fields = supported_on(~fixed), supported_on(inside), as_field(np.nan_to_num(values))
            inner.append(InnerCondition(fixed, *fields, data, number))
    return inner


def warn_of_jumps(nodal: NodalValues, conditions: Sequence[Array] | Array, warn: Warn) -> None:
    """Warn if a condition with a few distinct values steps from one to another within a cell.

    The user may have meant two electrodes with a free gap between them.

    Args:
        nodal: The coarse space.
        conditions: Those for which `replace=` gives no finer data.
        warn: Takes the warning.
    """
    for values in conditions:
        levels = np.unique(values[~np.isnan(values)])
        if not 1 < len(levels) <= 4:
            continue
        for axis in range(values.ndim):
            along_axis = np.moveaxis(nodal.at_vertices(values), axis, 0)
            rises = np.abs(np.diff(along_axis, axis=0, prepend=np.nan, append=np.nan))
            steps = np.nan_to_num(rises) > 1e-9 * np.ptp(levels)
            if (steps[1:-1] & ~steps[:-2] & ~steps[2:]).any():
                return warn(
                    AmbiguousInputWarning,
                    "a condition in bcs= steps from one value to another between two neighbouring "
                    "nodes, and u is fixed between those nodes too. If you mean a gap there, pass "
                    "a condition for each part. If not, give the condition's Function its exact "
                    "values in replace=",
                )


def dirichlet_sides(
    nodal: NodalValues, u: Array, conditions: Array, finer: list[Field | None]
) -> list[Side]:
    """Restrict the conditions to each side. At free nodes, u_h gives the trace a first guess."""
    fixed, prescribed = nodal.prescribed(conditions)
    traces = nodal.on_sides(np.where(fixed, prescribed, u))
    sides = []
    for number, mask in enumerate(dirichlet_masks(nodal, conditions)):
        reaching = {}
        for k, (lattice, data) in enumerate(zip(conditions, finer, strict=True)):
            values = nodal.on_sides(lattice)[number]
            is_fixed = ~np.isnan(values)
            if is_fixed.any():
                without_nan = np.where(is_fixed, values, values[is_fixed][0])
                reaching[k] = Trace(without_nan, is_fixed, nodal.degree), data
        trace = Trace(traces[number], mask, nodal.degree)
        sides.append(Side(trace, list(reaching.values()), numbers=list(reaching)))
    return sides


def _on_whole_facets(nodal: NodalValues, fixed: Mask) -> Mask:
    """Mark the nodes of those lattice cells on the sides whose corners are all fixed."""
    marked = np.zeros(fixed.shape, bool)
    corners = list(itertools.product([np.s_[:-1], np.s_[1:]], repeat=fixed.ndim - 1))
    for view, on_side in zip(nodal.on_sides(marked), nodal.on_sides(fixed), strict=True):
        is_whole = np.all([on_side[corner] for corner in corners], 0)
        for corner in corners:
            view[corner] |= is_whole
    return marked
