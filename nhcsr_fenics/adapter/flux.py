"""The flux of a field."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..solver.parallel import shared_image
from .cells import check_scalar, locate, owned_values
from .coefficient import project, quadrature
from .spaces import new_function, space_on, up_to_date

__all__ = ["flux"]


def flux(u: fem.Function, A: ArrayLike) -> fem.Function:
    """-A grad u, averaged over each cell, as a vector DG0 Function. Collective.

    The averages are exact also where pixels straddle cells, and so is any integral of the flux
    over whole cells. The flux is not conservative cell by cell; see docs/use.md.

    Args:
        u: A scalar Function of degree 1 or 2, on a rectangle in equal cells.
        A: Positive pixels `[y, x]`, row 0 at the bottom.
    """
    owned_values(u, "u")
    V = u.function_space
    check_scalar(V, "u's space")
    element, cells = V.element.basix_element, locate(V.mesh)
    if element.degree not in (1, 2):
        raise ValueError(f"u must have degree 1 or 2, not {element.degree}")
    order = element.degree if cells.per_box == 1 else 2
    a = project(cells, shared_image(cells.comm, A), order)
    points, weights = quadrature(V.mesh.basix_cell(), 2 * order)
    gradients = cells.gradients(element, points) * (weights / weights.sum())[:, None, None]

    current = up_to_date(u)
    q = new_function(space_on(V.mesh, "DG", 0, (2,)), "flux")
    for shape, chosen in cells.by_shape():
        local = current[V.dofmap.list[chosen]]
        at_points = np.tensordot(local - local[:, :1], gradients[shape], (1, 1))
        dofs = q.function_space.dofmap.list[chosen, 0]
        q.x.array.reshape(-1, 2)[dofs] = -np.einsum("cq,cqx->cx", a[chosen], at_points)
    q.x.scatter_forward()
    return q
