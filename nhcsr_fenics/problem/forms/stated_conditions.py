"""The user's Dirichlet conditions, each with any finer data for its values."""

from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem

from ...adapter.nodal_values import NodalValues
from ...adapter.snapshot import Snapshot
from ...grid.fields import CellField, Field
from ...pixel import Array, Mask
from ..boundary import InnerConditions, Side, Trace

__all__ = ["finer_data", "identity", "inner_conditions", "stated_sides"]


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


def stated_sides(
    nodal: NodalValues, u: Array, conditions: Array, finer: list[Field | None]
) -> list[Side]:
    """Cut the lattices of `NodalValues.conditions` down to each side."""
    fixed, values = nodal.prescribed(conditions)
    sides = []
    traces = nodal.on_sides(np.where(fixed, values, u))
    for k, mask in enumerate(nodal.on_sides(fixed)):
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
) -> InnerConditions | None:
    """Take the conditions inside the domain, if there are any. Collective."""
    fixed, values = nodal.prescribed(conditions)
    inside = np.pad(fixed[(slice(1, -1),) * fixed.ndim], 1)
    if not inside.any():
        return None
    generic = np.random.default_rng(0).uniform(1, 2, fixed.shape)

    def field(lattice: Array) -> CellField:
        return nodal.cells.field(nodal.element, lattice.ravel()[nodal.cell_nodes])

    def support(nodes: Mask) -> CellField:
        return field(generic * nodes)

    each = zip(conditions, finer, strict=True)
    replaced = [(support(np.isnan(own)), data) for own, data in each if data is not None]
    return InnerConditions(nodal.shape, support(~fixed), support(inside), field(values), replaced)
