"""The pixel image A on a mesh, integrated exactly also where pixels straddle cells."""

import functools

import basix
import dolfinx
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..jit import jit
from ..pixel import Array
from ..solver.parallel import shared_image
from .cells import Cells, locate
from .piecewise import Piecewise, gauss
from .spaces import new_function, space_on

__all__ = ["coefficient", "project", "quadrature"]


def coefficient(mesh: dolfinx.mesh.Mesh, A: ArrayLike, *, degree: int = 1) -> fem.Function:
    """A as a Function for UFL forms, such that the stiffness matrix is integrated exactly.

    The Function is A itself where each cell lies in one pixel. Otherwise it is the cellwise L2
    projection of A, whose point values can overshoot: plot A, not this. Collective.

    Args:
        mesh: A rectangle in equal quadrilaterals or triangles. The image covers it.
        A: Positive pixels `[y, x]`, row 0 at the bottom.
        degree: The degree of your elements, 1 or 2.
    """
    cells = locate(mesh)
    A = shared_image(cells.comm, A)
    if degree not in (1, 2):
        raise ValueError(f"degree must be 1 or 2, not {degree!r}")
    (nx, ny), (i, j) = cells.grid.cells, cells.box.T
    if nx % A.shape[1] == 0 and ny % A.shape[0] == 0:
        order, values = 0, A[j * A.shape[0] // ny, i * A.shape[1] // nx][:, None]
    else:
        order = 2 * degree if cells.per_box == 1 else 2
        values = project(cells, A, order)
    a = new_function(space_on(mesh, "DG", order), "A")
    element = a.function_space.element.basix_element
    at_points = element.tabulate(
        0, quadrature(mesh.basix_cell(), 2 * order)[0].astype(element.dtype)
    )
    a.x.array[a.function_space.dofmap.list] = values @ np.linalg.inv(at_points[0, :, :, 0]).T
    return a


@functools.cache
def quadrature(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Basix's default points `[point, 2]` and weights."""
    points, weights = basix.make_quadrature(cell, degree)
    return np.asarray(points), np.asarray(weights)


def project(cells: Cells, A: Array, order: int) -> Array:
    """The L2 projection of A onto polynomials of `order` on each cell, as `[cell, point]`.

    The points are those of `quadrature(cell, 2 * order)`, which fix such a polynomial. On
    triangles the order is 0 or 2.
    """
    points, weights = quadrature(cells.mesh.basix_cell(), 2 * order)
    if cells.per_box == 1:
        k, (i, j) = order + 1, cells.box.T
        rows = range(j.min(initial=cells.grid.cells[1]), j.max(initial=-1) + 1)
        values = Piecewise(A).projected(cells.grid.cells, k, rows)
        nearest = np.abs(cells.in_box(points)[..., None] - gauss(k)[0]).argmin(-1)
        offsets = nearest[..., 1] * values.shape[1] + nearest[..., 0]
        first = k * ((j - rows.start) * values.shape[1] + i)
        return values.ravel()[first[:, None] + offsets[cells.shape]]
    pixels_a_box = np.divide(A.shape[::-1], cells.grid.cells)
    triangles = (cells.box[:, None] + cells.shapes[cells.shape]) * pixels_a_box
    moments = _moments(A, triangles, *quadrature(basix.CellType.triangle, 2))
    s, t = points.T
    monomials = np.array([s**0, s, t, s * s, s * t, t * t])[: len(points)]
    return np.linalg.solve(monomials * weights, moments.T[: len(points)]).T


@jit
def _moments(A: Array, triangles: Array, points: Array, weights: Array) -> Array:
    """Integrals of A times 1, s, t, ss, st and tt over each triangle's reference cell.

    Each pixel clips the reference cell to a polygon, which is integrated as a fan of triangles.
    """
    moments = np.zeros((len(triangles), 6))
    polygon, spare = np.empty((12, 2)), np.empty((12, 2))
    for cell in range(len(triangles)):
        x, y = triangles[cell, :, 0], triangles[cell, :, 1]
        for j in range(int(y.min()), min(int(y.max()) + 1, A.shape[0])):
            for i in range(int(x.min()), min(int(x.max()) + 1, A.shape[1])):
                polygon[:3] = 0
                polygon[1, 0] = polygon[2, 1] = 1
                count = 3
                for z, low in ((x, i), (y, j)):
                    count = _clip(polygon, count, z[0] - low, z[1] - z[0], z[2] - z[0], spare)
                    count = _clip(spare, count, low + 1 - z[0], z[0] - z[1], z[0] - z[2], polygon)
                s0, t0 = polygon[0]
                for k in range(2, count):
                    s1, t1 = polygon[k - 1, 0] - s0, polygon[k - 1, 1] - t0
                    s2, t2 = polygon[k, 0] - s0, polygon[k, 1] - t0
                    for q in range(len(weights)):
                        s = s0 + points[q, 0] * s1 + points[q, 1] * s2
                        t = t0 + points[q, 0] * t1 + points[q, 1] * t2
                        weight = A[j, i] * weights[q] * (s1 * t2 - s2 * t1)
                        for m, monomial in enumerate((1.0, s, t, s * s, s * t, t * t)):
                            moments[cell, m] += weight * monomial
    return moments


@jit
def _clip(polygon: Array, count: int, c: float, cs: float, ct: float, out: Array) -> int:
    """Keep the part of a convex polygon where c + cs s + ct t >= 0."""
    kept = 0
    for k in range(count):
        p, q = polygon[k], polygon[(k + 1) % count]
        at_p, at_q = c + cs * p[0] + ct * p[1], c + cs * q[0] + ct * q[1]
        if at_p >= 0:
            out[kept, 0], out[kept, 1] = p[0], p[1]
            kept += 1
        if at_p * at_q < 0:
            for axis in range(2):
                out[kept, axis] = p[axis] + (q[axis] - p[axis]) * at_p / (at_p - at_q)
            kept += 1
    return kept
