"""The flux of a field."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..grid.parallel import shared_image
from .cells import locate, quadrature
from .coefficient import project
from .pixel_means import mean_fluxes, recall
from .requirements import check_dimension, check_scalar, owned_values
from .spaces import new_function, space_on, up_to_date

__all__ = ["flux"]


def flux(u: fem.Function, A: ArrayLike) -> fem.Function:
    """Return -A grad u, averaged over each cell, as a vector DG0 Function. Collective.

    The averages are exact also where pixels straddle cells, and so is any integral of the flux
    over whole cells. The flux is not conservative cell by cell; see docs/use.md. For a result of
    `r=math.inf` it is that of the exact solution in the mean over each pixel, which the gradient of
    the nodal values is not.

    Args:
        u: A scalar Function of degree 1 or 2, on a rectangle or a box in equal cells.
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom.
    """
    owned_values(u, "u")
    V = u.function_space
    check_scalar(V, "u's space")
    element = V.element.basix_element
    cells = locate(V.mesh)
    if element.degree not in (1, 2):
        raise ValueError(f"u must have degree 1 or 2, not {element.degree}")
    image = shared_image(cells.comm, A)
    check_dimension(V.mesh, image.ndim)
    q = new_function(space_on(V.mesh, "DG", 0, (image.ndim,)), "flux")
    by_axis = q.x.array.reshape(-1, image.ndim)[:, ::-1]
    dofs = q.function_space.dofmap.list[:, 0]
    if (means := recall(u)) is not None:
        for axis, part in enumerate(mean_fluxes(means, cells, image)):
            by_axis[dofs, axis] = project(cells, part, 0)[:, 0] / cells.box.size[axis]
        return q

    order = element.degree if cells.per_brick == 1 else 2
    a = project(cells, image, order)
    values = up_to_date(u)
    points, weights = quadrature(V.mesh.basix_cell(), 2 * order)
    gradients = cells.gradients(element, points) * (weights / weights.sum())[:, None, None]
    for shape, chosen in cells.by_shape():
        local = values[V.dofmap.list[chosen]]
        at_points = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
        by_axis[dofs[chosen]] = -np.einsum("cq,cqx->cx", a[chosen], at_points)
    q.x.scatter_forward()
    return q
