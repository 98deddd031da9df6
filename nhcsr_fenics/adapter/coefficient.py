"""The pixel image A on a mesh, integrated exactly also where pixels straddle cells."""

import functools

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..grid.parallel import shared_image
from ..grid.piecewise import Piecewise, Readable, gauss
from ..image import FLOOR, Image
from ..pixel import Array, strides
from .cells import Cells, check_dimension, locate
from .simplices import monomials, simplex_moments
from .spaces import new_function, space_on

__all__ = ["as_function", "coefficient", "project", "quadrature"]


def coefficient(mesh: dolfinx.mesh.Mesh, A: ArrayLike, *, degree: int = 1) -> fem.Function:
    """A as a Function for UFL forms, such that the stiffness matrix is integrated exactly.

    The Function is A itself where each cell lies in one pixel. Otherwise it is the cellwise L2
    projection of A, whose point values can overshoot: plot A, not this. A zero counts as 1e-10 of
    the largest value, so that the matrix is not singular. Collective.

    Args:
        mesh: A rectangle or a box in equal cells. The image covers it.
        A: Pixels `[y, x]` or `[z, y, x]`, row 0 at the bottom.
        degree: The degree of your elements, 1 or 2.
    """
    cells = locate(mesh)
    image = shared_image(cells.comm, A)
    check_dimension(mesh, image.ndim)
    if degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2, not {degree!r}")
    floor = FLOOR * image.largest
    return as_function(cells, image.mapped(lambda a: np.where(a > 0, a, floor)), degree)


def as_function(cells: Cells, A: Image, degree: int) -> fem.Function:
    """`coefficient`, of a checked image."""
    mesh, counts, pixels = cells.mesh, np.array(cells.box.cells), np.array(A.shape[::-1])
    if not (counts % pixels).any():
        order, values = 0, A[tuple((cells.bricks * pixels // counts).T[::-1])][:, None]
    else:
        order = 2 * degree if cells.per_brick == 1 else 2
        values = project(cells, A, order)
    a = new_function(space_on(mesh, "DG", order), "A")
    element = a.function_space.element.basix_element
    points = quadrature(mesh.basix_cell(), 2 * order)[0].astype(element.dtype)
    at_points = element.tabulate(0, points)[0, :, :, 0]
    a.x.array[a.function_space.dofmap.list] = values @ np.linalg.pinv(at_points).T
    return a


@functools.cache
def quadrature(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Basix's default points `[point, axis]` and weights."""
    points, weights = basix.make_quadrature(cell, degree)
    return np.asarray(points), np.asarray(weights)


def project(cells: Cells, A: Readable, order: int) -> Array:
    """The L2 projection of an image onto polynomials of `order` on each cell, as `[cell, point]`.

    The points are those of `quadrature(cell, 2 * order)`, which fix such a polynomial. On
    simplices the order is 0 or 2.
    """
    (points, weights), rows = quadrature(cells.mesh.basix_cell(), 2 * order), cells.rows
    if cells.per_brick == 1:
        k = order + 1
        values = Piecewise(A).projected(cells.box.cells, k, rows)
        steps = strides(values.shape)[::-1]
        nearest = np.abs(cells.in_brick(points)[..., None] - gauss(k)[0]).argmin(-1)
        first = k * (cells.bricks @ steps - rows.start * steps[-1])
        return values.ravel()[first[:, None] + (nearest @ steps)[cells.shape]]
    at_points = monomials(points)[: None if order else 1]
    moments = simplex_moments(cells, A)[:, : len(at_points)]
    return np.linalg.solve((at_points * weights) @ at_points.T, moments.T).T @ at_points
