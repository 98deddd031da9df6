"""The flux of a field."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..grid.parallel import shared_image
from .cells import check_dimension, check_scalar, locate, owned_values
from .coefficient import project, quadrature
from .pixel_means import recall
from .spaces import new_function, space_on, up_to_date

__all__ = ["flux"]


def flux(u: fem.Function, A: ArrayLike) -> fem.Function:
    """-A grad u, averaged over each cell, as a vector DG0 Function. Collective.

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
    element, cells = V.element.basix_element, locate(V.mesh)
    if element.degree not in (1, 2):
        raise ValueError(f"u must have degree 1 or 2, not {element.degree}")
    image, dim = shared_image(cells.comm, A), cells.box.dim
    check_dimension(V.mesh, image.ndim)
    q = new_function(space_on(V.mesh, "DG", 0, (dim,)), "flux")
    values, dofs = q.x.array.reshape(-1, dim), q.function_space.dofmap.list[:, 0]
    if (known := recall(u)) is not None:
        for axis, part in enumerate(known.flux(cells, image)):
            values[dofs, axis] = project(cells, part, 0)[:, 0] / cells.box.size[axis]
        return q

    order = element.degree if cells.per_brick == 1 else 2
    a, current = project(cells, image, order), up_to_date(u)
    points, weights = quadrature(V.mesh.basix_cell(), 2 * order)
    gradients = cells.gradients(element, points) * (weights / weights.sum())[:, None, None]
    for shape, chosen in cells.by_shape():
        local = current[V.dofmap.list[chosen]]
        at_points = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
        values[dofs[chosen]] = -np.einsum("cq,cqx->cx", a[chosen], at_points)
    q.x.scatter_forward()
    return q
