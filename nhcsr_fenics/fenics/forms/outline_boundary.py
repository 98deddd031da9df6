"""The boundary conditions on a mesh that is not a box in equal cells.

The mesh's boundary becomes an `Outline` of flat simplices, which every rank holds whole. A facet
of the mesh that is curved, or a quadrilateral, or carries quadratic values, is cut into several
facets of the outline.
"""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...grid.boundary import OutlineConditions, Side, Trace
from ...grid.box import OUTLINE, Axes, Scattered
from ...grid.fields import Analytic, Field, formula
from ...grid.outline import Outline
from ...runtime.arrays import Array, Mask, quotient
from ..functions.dof_values import DofValues
from ..meshes.any_cells import GeneralView, exterior, facet_numbers
from ..meshes.tessellation import basis_at, facet_simplices, is_simplex
from .regions import Region


class OutlineBoundary:
    """The boundary of a `Problem` on any mesh, with the interface of `BoxBoundary`. Collective.

    All conditions lie on the mesh's outline, which is one side with the number `OUTLINE`. The
    sides of the bounding box are closed.

    Args:
        dofs: The coarse space.
        u: u_h, as `[node]`.
        conditions: `[condition, node]`: the values of each DirichletBC, and NaN at free nodes.
        finer: For each condition, the field that `replace=` gives for its values, or None.
    """

    open_sides = (OUTLINE,)

    def __init__(self, dofs: DofValues, u: Array, conditions: Array, finer: list[Field | None]):
        self._mesh = mesh = _cached_outline(dofs, conditions)
        self.outline = mesh.outline
        self._has_terms = np.zeros_like(mesh.outline.is_held)
        self._values: Field = mesh.dirichlet_values(conditions)
        for number, data in enumerate(finer):
            if data is not None:
                where = _facet_indicator(mesh.condition == number)
                self._values = formula(np.where, [where, data, self._values])
        self._at_pins = conditions[mesh.pin_condition, mesh.pin_nodes]
        fixed, prescribed = dofs.prescribed(conditions)
        self._mean = quotient(float(prescribed[fixed].sum()), int(fixed.sum()), dofs.mean(u))
        corners = (2,) * (dofs.box.dim - 1)
        closed = Side(Trace(np.full(corners, self._mean), np.zeros(corners, bool)))
        self._box_sides = [closed] * (2 * dofs.box.dim)

    def indicator(self, region: Region | None, side: int) -> list[Field] | None:
        """Return the factors that restrict the outline to a region, and note that it has a term."""
        if region is None:
            self._has_terms[:] = True
            return []
        in_region = self._mesh.marked(region.entities)
        self._has_terms |= in_region
        return [_facet_indicator(in_region)]

    def problem_fields(self, terms_on: Callable[[int], tuple[list, list]]) -> dict[str, Any]:
        """Return the keyword arguments of `Problem` that describe the boundary.

        Args:
            terms_on: Gives the terms of h and of q in (A grad u) . n + h u = q, for a side.
        """
        transfer, inflow = terms_on(OUTLINE)
        numbers = self._mesh.condition, self._mesh.pin_condition
        conditions = OutlineConditions(
            self.outline, inflow, transfer, self._values, self._at_pins, self._has_terms, *numbers
        )
        return {"sides": self._box_sides, "outline": conditions, "mean": self._mean}


class _MeshOutline:
    """The exterior facets of a mesh, and the interior ones that a Dirichlet condition fixes.

    A *pin* is a Dirichlet node that lies on no fixed facet. The constructor and `marked` are
    collective.

    Args:
        dofs: The coarse space.
        fixed: `[condition, node]`: the nodes of each Dirichlet condition.

    Attributes:
        outline: The facets and the pins, in the unit box.
        condition: `[facet of the outline]`: the last condition that fixes the facet, or -1.
        pin_nodes, pin_condition: `[pin]`: its node, and the last condition that fixes it.
    """

    def __init__(self, dofs: DofValues, fixed: Mask) -> None:
        cells = dofs.cells
        assert isinstance(cells, GeneralView)
        # `dofs` caches this object, so a strong reference would keep a dropped mesh alive.
        self._dofs = weakref.proxy(dofs)
        # `nodes` is [cell, facet, dof of the facet], and `spans` is [condition, cell, facet].
        nodes = dofs.cell_nodes[:, np.array(dofs.element.entity_closure_dofs[-2])]
        is_exterior = exterior(cells.mesh)
        spans = fixed[:, nodes].all(-1)
        # Near a corner of the domain, an interior facet can have all its nodes on the boundary.
        # It counts as fixed only if the condition has one of them for another reason.
        on_boundary = self._nodes_of(spans & is_exterior, nodes)
        spans &= is_exterior | (fixed & ~on_boundary)[:, nodes].any(-1)
        is_pin = fixed & ~self._nodes_of(spans, nodes)
        self.pin_nodes = np.flatnonzero(is_pin.any(0) & ~on_boundary.any(0))
        self.pin_condition = _last_condition(is_pin[:, self.pin_nodes])
        condition = _last_condition(spans)
        self._cell, self._facet = chosen = np.nonzero(is_exterior | (condition >= 0))

        is_flat = not cells.is_curved and (dofs.box.dim == 2 or is_simplex(cells.kind))
        divisions = 1 if is_flat and dofs.degree == 1 else 16 // 2 ** (dofs.box.dim - 1)
        # `points` is [facet of the mesh, simplex, vertex, axis], in the reference cell. The
        # vertices of a mirrored cell's simplices are reversed, so that all normals point outwards.
        reference = facet_simplices(cells.kind, divisions)
        is_mirrored = cells.is_mirrored(self._cell)[:, None, None, None]
        points = np.where(is_mirrored, reference[self._facet, :, ::-1], reference[self._facet])
        self._simplices_a_facet = reference.shape[1]
        self._basis = self._gathered(basis_at(dofs.element, points))
        self._nodes = self._by_simplex(dofs.cell_nodes[self._cell])
        self.condition = self._by_simplex(condition[chosen])

        # A pin is moved slightly into its cell, so that it falls into a pixel of the domain.
        pins = cells.inside(dofs.places()[self.pin_nodes])
        facets = self._gathered(cells.mapped(points, self._cell)).clip(0, 1)
        is_interior = ~self._by_simplex(is_exterior[chosen])
        self.outline = Outline(facets, self.condition >= 0, is_interior, pins)

    def marked(self, facets: NDArray) -> Mask:
        """Mark the facets of the outline that lie on any rank's `facets` of the mesh."""
        numbers = facet_numbers(self._dofs.cells.mesh.topology)[self._cell, self._facet]
        return self._by_simplex(np.isin(numbers, facets))

    def dirichlet_values(self, conditions: Array) -> Analytic:
        """Return the field that is linear on each facet, with the values of the facet's condition.

        Args:
            conditions: `[condition, node]`: the prescribed values, and NaN at free nodes.
        """
        # The row of zeros serves the facets whose condition is -1.
        prescribed = np.nan_to_num(np.vstack([conditions, np.zeros(self._dofs.shape)]))
        at_dofs = prescribed[self.condition[:, None], self._nodes]
        at_vertices = np.einsum("fvd,fd->fv", self._basis, at_dofs)
        facets = self.outline.facets
        inverses = np.linalg.pinv(facets[:, 1:] - facets[:, :1])
        gradients = np.einsum("fxv,fv->fx", inverses, at_vertices[:, 1:] - at_vertices[:, :1])
        # Beyond its facet, a value is extrapolated by no more than it varies on the facet.
        low = at_vertices.min(1) - np.ptp(at_vertices, axis=1)
        high = at_vertices.max(1) + np.ptp(at_vertices, axis=1)

        def evaluate(points: Axes) -> Array:
            facet = _facets_of(points)
            rises = ((np.transpose(points) - facets[facet, 0]) * gradients[facet]).sum(1)
            return (at_vertices[facet, 0] + rises).clip(low[facet], high[facet])

        return Analytic(evaluate)

    def _nodes_of(self, chosen: Mask, nodes: NDArray) -> Mask:
        """Mark `[condition, node]` on any rank's `chosen[condition, cell, facet]`."""
        marked = np.zeros((len(chosen), *self._dofs.shape), bool)
        for row, facets in zip(marked, chosen, strict=True):
            row[nodes[facets]] = True
        return np.any(self._dofs.comm.allgather(marked), 0)

    def _gathered(self, values: NDArray) -> NDArray:
        """Gather `[facet of the mesh, simplex, ...]` as `[facet of the outline, ...]`."""
        whole = np.concatenate(self._dofs.comm.allgather(values))
        return whole.reshape(-1, *whole.shape[2:])

    def _by_simplex(self, values: NDArray) -> NDArray:
        """Gather all ranks' `[facet of the mesh, ...]` as `[facet of the outline, ...]`."""
        return self._gathered(np.repeat(values[:, None], self._simplices_a_facet, 1))


def _cached_outline(dofs: DofValues, conditions: Array) -> _MeshOutline:
    """Read the mesh's outline, unless the last one had the same Dirichlet nodes. Collective."""
    fixed = ~np.isnan(conditions)
    key = fixed.shape, fixed.tobytes()
    if dofs.known.get("outline", [None])[0] != key:
        dofs.known["outline"] = key, _MeshOutline(dofs, fixed)
    return dofs.known["outline"][1]


def _facet_indicator(is_chosen: Mask) -> Analytic:
    """Return the field that is 1 on the chosen facets of an outline, and 0 on its others."""
    return Analytic(lambda points: 1.0 * is_chosen[_facets_of(points)])


def _last_condition(holds: Mask) -> NDArray[np.int64]:
    """Find the last condition that is true in `holds[condition, ...]`, or -1 where none is."""
    numbers = np.arange(len(holds)).reshape(-1, *[1] * (holds.ndim - 1))
    return np.where(holds, numbers, -1).max(0, initial=-1)


def _facets_of(points: Axes) -> NDArray[np.int64]:
    """Return the facet of the outline that each point belongs to."""
    assert isinstance(points, Scattered) and points.facets is not None
    return points.facets
