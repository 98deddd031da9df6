"""The user's conditions on a mesh that is no box in equal cells."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...grid.boundary import OutlineConditions, Side, Trace
from ...grid.box import OUTLINE
from ...grid.fields import Field, formula
from ...runtime.arrays import Array
from ..functions.dof_values import DofValues
from .mesh_outline import MeshOutline, on_facets
from .regions import Region, entities

__all__ = ["OutlineBoundary"]


def _outline_of(dofs: DofValues, conditions: Array) -> MeshOutline:
    """Read the outline, once for as long as the same nodes are held. Collective."""
    fixed = ~np.isnan(conditions)
    key = fixed.shape, fixed.tobytes()
    if dofs.known.get("outline", [None])[0] != key:
        dofs.known["outline"] = key, MeshOutline(dofs, fixed)
    return dofs.known["outline"][1]


class OutlineBoundary:
    """Serves where `BoxBoundary` does. The box's own sides are closed, and hold nothing."""

    def __init__(self, dofs: DofValues, u: Array, conditions: Array, finer: list[Field | None]):
        self._mesh = mesh = _outline_of(dofs, conditions)
        self.outline = mesh.outline
        self._is_open = np.zeros_like(mesh.outline.is_held)
        self._values: Field = mesh.values(conditions)
        for number, data in enumerate(finer):
            if data is not None:
                where = on_facets(mesh.condition == number)
                self._values = formula(np.where, [where, data, self._values])
        self._at_pins = conditions[mesh.pin_condition, mesh.pin_nodes]
        fixed, values = dofs.prescribed(conditions)
        self._mean = float(values[fixed].mean()) if fixed.any() else dofs.mean(u)
        corners = (2,) * (dofs.box.dim - 1)
        self._closed = [Side(Trace(np.full(corners, self._mean), np.zeros(corners, bool)))]
        self._closed *= 2 * dofs.box.dim

    def facets(self, region: Region, side: int) -> list[Field] | None:
        """Return the factors that cut an integral over the boundary down to a region."""
        if region is None:
            self._is_open[:] = True
            return []
        is_chosen = self._mesh.marked(entities(region))
        self._is_open |= is_chosen
        return [on_facets(is_chosen)]

    def fields(self, terms_on: Callable[[int], tuple[list, list]]) -> dict[str, Any]:
        """Return a `Problem`'s, given a way to each side's terms of h and of q."""
        transfer, inflow = terms_on(OUTLINE)
        stated = OutlineConditions(
            self.outline, inflow, transfer, self._values, self._at_pins, self._is_open
        )
        return {"sides": self._closed, "outline": stated, "mean": self._mean}
