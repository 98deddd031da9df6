"""The outline of a coarse mesh, and data on its facets."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...grid.box import Axes, Scattered
from ...grid.fields import Analytic
from ...grid.outline import Outline
from ...runtime.arrays import Array, Mask
from ..functions.dof_values import DofValues
from ..meshes.any_cells import GeneralView, exterior, facet_numbers
from ..meshes.cells import basis_at
from ..meshes.tessellation import facet_simplices, is_simplex

__all__ = ["MeshOutline", "on_facets"]


class MeshOutline:
    """The boundary, with the facets inside that Dirichlet conditions hold. Collective.

    Args:
        fixed: `[condition, node]`: the nodes of each.

    Attributes:
        condition, pin_condition: The last that holds each facet or -1, and each pin.
        pin_nodes: The Dirichlet nodes that lie on no such facet.
    """

    def __init__(self, dofs: DofValues, fixed: Mask) -> None:
        cells = dofs.cells
        assert isinstance(cells, GeneralView)
        self._dofs = dofs
        closures = np.array(dofs.element.entity_closure_dofs[-2])
        nodes = dofs.cell_nodes[:, closures]
        is_outer = exterior(cells.mesh)
        spans = fixed[:, nodes].all(-1)
        # A condition on the boundary also spans the facets that cut its corners off.
        on_boundary = self._nodes_of(spans & is_outer, nodes)
        spans &= is_outer | (fixed & ~on_boundary)[:, nodes].any(-1)
        is_pin = fixed & ~self._nodes_of(spans, nodes)
        self.pin_nodes = np.flatnonzero(is_pin.any(0) & ~on_boundary.any(0))
        self.pin_condition = _last(is_pin[:, self.pin_nodes])
        condition = _last(spans)
        self._cell, self._facet = own = np.nonzero(is_outer | (condition >= 0))

        is_flat = not cells.is_curved and (dofs.box.dim == 2 or is_simplex(cells.kind))
        n = 1 if is_flat and dofs.degree == 1 else 16 // 2 ** (dofs.box.dim - 1)
        reference = facet_simplices(cells.kind, n)
        is_mirrored = cells.is_mirrored(self._cell)[:, None, None, None]
        points = np.where(is_mirrored, reference[self._facet, :, ::-1], reference[self._facet])
        self._parts = reference.shape[1]
        self._basis = self._everywhere(_basis(dofs, points))
        self._nodes = self._of_facets(dofs.cell_nodes[self._cell])
        self.condition = self._of_facets(condition[own])

        # A pin lies a hair inside its cell, so that it falls into a pixel of the domain.
        pins = cells.inside(dofs.places()[self.pin_nodes])
        facets = self._everywhere(cells.mapped(points, self._cell)).clip(0, 1)
        self.outline = Outline(facets, self.condition >= 0, ~self._of_facets(is_outer[own]), pins)

    def marked(self, facets: NDArray) -> Mask:
        """Mark the outline's facets that lie on some of each rank's facets of the mesh."""
        numbers = facet_numbers(self._dofs.cells.mesh.topology)[self._cell, self._facet]
        return self._of_facets(np.isin(numbers, facets))

    def values(self, conditions: Array) -> Analytic:
        """Return the field of each facet's own condition, from `[condition, node]`."""
        given = np.nan_to_num(np.vstack([conditions, np.zeros(self._dofs.shape)]))
        at_vertices = np.einsum(
            "fvd,fd->fv", self._basis, given[self.condition[:, None], self._nodes]
        )
        facets = self.outline.facets
        inverses = np.linalg.pinv(facets[:, 1:] - facets[:, :1])
        slopes = np.einsum("fxv,fv->fx", inverses, at_vertices[:, 1:] - at_vertices[:, :1])
        low, high = at_vertices.min(1), at_vertices.max(1)

        def at(points: Axes) -> Array:
            which = _facets(points)
            rises = ((np.transpose(points) - facets[which, 0]) * slopes[which]).sum(1)
            # Beyond its facet, a value goes on only for as far as the facet is long.
            spread = (high - low)[which]
            return (at_vertices[which, 0] + rises).clip(low[which] - spread, high[which] + spread)

        return Analytic(at)

    def _nodes_of(self, chosen: Mask, nodes: NDArray) -> Mask:
        """Mark `[condition, node]` on each one's chosen `[cell, facet]`, over all ranks."""
        own = np.zeros((len(chosen), *self._dofs.shape), bool)
        for row, facets in zip(own, chosen, strict=True):
            row[nodes[facets]] = True
        return np.any(self._dofs.comm.allgather(own), 0)

    def _everywhere(self, values: NDArray) -> NDArray:
        """Gather `[facet of the mesh, simplex, ...]` as an array over the outline's facets."""
        whole = np.concatenate(self._dofs.comm.allgather(values))
        return whole.reshape(-1, *whole.shape[2:])

    def _of_facets(self, values: NDArray) -> NDArray:
        return self._everywhere(np.repeat(values[:, None], self._parts, 1))


def on_facets(is_chosen: Mask) -> Analytic:
    """Return the field that is 1 on some of an outline's facets."""
    return Analytic(lambda points: 1.0 * is_chosen[_facets(points)])


def _last(holds: Mask) -> NDArray[np.int64]:
    """Find the last condition, along the first axis, that holds. -1 for none."""
    numbers = np.arange(len(holds)).reshape(-1, *[1] * (holds.ndim - 1))
    return np.where(holds, numbers, -1).max(0, initial=-1)


def _basis(dofs: DofValues, points: Array) -> Array:
    flat = np.vstack([points.reshape(-1, dofs.box.dim), np.zeros(dofs.box.dim)])
    return basis_at(dofs.element, flat)[:-1].reshape(*points.shape[:-1], dofs.element.dim)


def _facets(points: Sequence) -> NDArray[np.int64]:
    assert isinstance(points, Scattered) and points.facets is not None
    return points.facets
