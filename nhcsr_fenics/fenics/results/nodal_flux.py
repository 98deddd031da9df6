"""The flux -A grad u of a Function's own nodal values."""

import numpy as np
from dolfinx import fem

from ...media.image import Image
from ...runtime.arrays import Array
from ..functions.coefficient import project
from ..meshes.any_cells import AnyCells
from ..meshes.cells import Cells, quadrature
from ..meshes.spaces import up_to_date

__all__ = ["nodal_flux"]


def nodal_flux(cells: Cells | AnyCells, u: fem.Function, A: Image) -> Array:
    """Average it as `[axis, cell]`: exactly on a box, and else as mean A times mean slope."""
    V = u.function_space
    if isinstance(cells, AnyCells):
        slopes = cells.mean_slopes(V.element.basix_element, up_to_date(u)[V.dofmap.list])
        fluxes = np.zeros(slopes.shape)
        for entry, places in A.entries():
            (a,) = cells.means(entry)
            for i, j in places:
                fluxes[i] -= a * slopes[j]
        return fluxes

    element = V.element.basix_element
    order = max(element.degree, 1) if cells.per_brick == 1 else 2
    entries = [(project(cells, entry, order), places) for entry, places in A.entries()]
    values = up_to_date(u)
    points, weights = quadrature(V.mesh.basix_cell(), 2 * order)
    gradients = cells.gradients(element, points) * (weights / weights.sum())[:, None, None]
    fluxes = np.zeros((A.ndim, len(cells.bricks)))
    for shape, chosen in cells.by_shape():
        local = values[V.dofmap.list[chosen]]
        at_points = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
        for a, places in entries:
            products = np.einsum("cq,cqx->xc", a[chosen], at_points)
            for i, j in places:
                fluxes[i, chosen] -= products[j]
    return fluxes
