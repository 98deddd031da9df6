"""The user's Dirichlet conditions, each with any finer data for its values."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy
from dolfinx import fem

from ...grid.boundary import InnerCondition, Side, Trace
from ...grid.fields import CellField, Field
from ...runtime.arrays import Array, Mask
from ...runtime.diagnostics import AmbiguousInputWarning, warn
from ..functions.nodal_values import NodalValues
from .regions import Regions
from .snapshot import Snapshot

__all__ = ["BoxBoundary", "doubt_jumps", "finer_data", "identity", "inner_conditions", "spans"]


class BoxBoundary:
    """The conditions on a box in equal cells, from u_h and `NodalValues.conditions`. Collective."""

    outline = None

    def __init__(self, nodal: NodalValues, u: Array, conditions: Array, finer: list[Field | None]):
        doubt_jumps(nodal, conditions, finer)
        self.facets = Regions(nodal).facets
        self._sides = _sides(nodal, u, conditions, finer)
        self._rest = {
            "inside": inner_conditions(nodal, conditions, finer),
            "mean": nodal.mean(u),
            "coarse": nodal.at_vertices(u),
        }

    def fields(self, terms_on: Callable[[int], tuple[list, list]]) -> dict[str, Any]:
        """Return a `Problem`'s, given a way to each side's terms of h and of q."""
        sides = [Side(side.trace, side.conditions) for side in self._sides]
        for number, side in enumerate(sides):
            if not side.trace.whole:
                side.transfer, side.inflow = terms_on(number)
        return self._rest | {"sides": sides}


def identity(function: object) -> int:
    """Identify a Function. A condition knows only the C++ object of its own."""
    return id(getattr(function, "_cpp_object", function))


def finer_data(
    bcs: Sequence[fem.DirichletBC], replaced: Iterable[fem.Function], snapshot: Snapshot
) -> list[Field | None]:
    """Read, for each condition, what replaces its Function, if anything does."""
    functions = {identity(function): function for function in replaced}
    found = (functions.get(identity(bc.g)) for bc in bcs)
    return [None if g is None else snapshot.field(g) for g in found]


def spans(nodal: NodalValues, conditions: Array) -> list[Mask]:
    """Return each side's `Trace.fixed`, for the lattices of `NodalValues.conditions`."""
    masks = [nodal.on_sides(mask) for mask in (np.zeros(nodal.shape, bool), *~np.isnan(conditions))]
    return [Trace.spanned(of_side) for of_side in zip(*masks, strict=True)]


def _sides(
    nodal: NodalValues, u: Array, conditions: Array, finer: list[Field | None]
) -> list[Side]:
    """Cut the lattices of `NodalValues.conditions` down to each side."""
    fixed, values = nodal.prescribed(conditions)
    sides = []
    traces = nodal.on_sides(np.where(fixed, values, u))
    for k, mask in enumerate(spans(nodal, conditions)):
        reaching = []
        for lattice, data in zip(conditions, finer, strict=True):
            own = nodal.on_sides(lattice)[k]
            held = ~np.isnan(own)
            if held.any():
                filled = np.where(held, own, own[held][0])
                reaching.append((Trace(filled, held, nodal.degree), data))
        sides.append(Side(Trace(traces[k], mask, nodal.degree), reaching))
    return sides


def inner_conditions(
    nodal: NodalValues, conditions: Array, finer: list[Field | None]
) -> list[InnerCondition]:
    """Take the conditions that reach inside the domain. Collective."""

    def field(lattice: Array) -> CellField:
        return nodal.cells.field(nodal.element, lattice.ravel()[nodal.cell_nodes])

    def support(nodes: Mask) -> CellField:
        generic = np.random.default_rng(0).uniform(1, 2, nodal.shape)
        return field(generic * nodes)

    found = []
    for values, data in zip(conditions, finer, strict=True):
        own = ~np.isnan(values)
        inside = own & ~_on_whole_facets(nodal, own)
        if inside.any():
            fields = support(~own), support(inside), field(np.nan_to_num(values))
            found.append(InnerCondition(own, *fields, data))
    return found


def doubt_jumps(nodal: NodalValues, conditions: Array, finer: list[Field | None]) -> None:
    """Warn where one condition steps from one level to another within a cell."""
    for values, data in zip(conditions, finer, strict=True):
        levels = np.unique(values[~np.isnan(values)])
        if data is not None or not 1 < len(levels) <= 4:
            continue
        vertices = nodal.at_vertices(values)
        for axis in range(values.ndim):
            rises = np.abs(
                np.diff(np.moveaxis(vertices, axis, 0), axis=0, prepend=np.nan, append=np.nan)
            )
            steps = np.nan_to_num(rises) > 1e-9 * np.ptp(levels)
            if (steps[1:-1] & ~steps[:-2] & ~steps[2:]).any():
                warn(
                    AmbiguousInputWarning,
                    "a condition in bcs= steps from one value to another between two neighbouring "
                    "nodes, and is taken to hold between them too. If there is a gap, pass a "
                    "condition for each part. If there is none, give its Function in replace=",
                )
                return


def _on_whole_facets(nodal: NodalValues, fixed: Mask) -> Mask:
    """Mark the nodes of the sides' cells that are fixed as a whole."""
    found = np.zeros(fixed.shape, bool)
    cell = np.ones((2,) * (fixed.ndim - 1), bool)
    for side, view in enumerate(nodal.on_sides(found)):
        view |= scipy.ndimage.binary_opening(nodal.on_sides(fixed)[side], cell)
    return found
