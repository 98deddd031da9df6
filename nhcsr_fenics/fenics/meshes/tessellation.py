"""Basix's reference cells: quadrature rules, bases, and their division into equal parts."""

import functools
import itertools
import math

import basix
import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners
from ...grid.simplices import area_vectors
from ...runtime.arrays import Array


def is_simplex(cell: basix.CellType) -> bool:
    """Tell whether a reference cell is an interval, a triangle or a tetrahedron."""
    return cell.name in ("interval", "triangle", "tetrahedron")


def cells_per_brick(cell: basix.CellType) -> int:
    """Return how many cells of a type fill a square or a cube: d! simplices, or else one."""
    if is_simplex(cell):
        return math.factorial(basix.geometry(cell).shape[1])
    return 1


@functools.cache
def quadrature(cell: basix.CellType, degree: int) -> tuple[Array, Array]:
    """Return Basix's default rule of a degree: points `[point, reference axis]`, and weights."""
    points, weights = basix.make_quadrature(cell, degree)
    return np.asarray(points), np.asarray(weights)


def basis_at(element: basix.finite_element.FiniteElement, points: Array) -> Array:
    """Evaluate a scalar element's basis at reference points `[..., axis]`, as `[..., dof]`."""
    shape = *points.shape[:-1], element.dim
    if not points.size:  # Basix cannot tabulate at no points, which a rank may have.
        return np.zeros(shape)
    flat = points.reshape(-1, points.shape[-1]).astype(element.dtype)
    return element.tabulate(0, flat).reshape(shape)


@functools.cache
def sub_simplices(cell: basix.CellType, n: int) -> NDArray[np.int64]:
    """Cut a reference cell into simplices, with n to an edge, by Kuhn's triangulation.

    Returns:
        `[simplex, vertex, reference axis]`, in units of 1 / n.
    """
    dim = basix.geometry(cell).shape[1]
    # Each simplex of a small cube is a path from its lowest to its highest corner along the axes.
    steps = np.eye(dim, dtype=np.int64)
    paths = [np.cumsum([0 * steps[0], *order], 0) for order in itertools.permutations(steps)]
    origins = np.indices((n,) * dim).reshape(dim, -1).T
    simplices = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if not is_simplex(cell):
        return simplices
    # The part of the cube with x >= y >= z is a simplex, which a shear maps onto the reference one.
    sheared = -np.diff(simplices, append=0)
    return sheared[(sheared >= 0).all((1, 2))]


@functools.cache
def sub_cells(cell: basix.CellType, n: int) -> NDArray[np.int64]:
    """Cut a reference cell into cells of its own type, with n to an edge.

    Returns:
        `[cell, vertex, reference axis]`, in units of 1 / n, with the vertices in Basix's order.
    """
    if is_simplex(cell):
        return sub_simplices(cell, n)
    dim = basix.geometry(cell).shape[1]
    return np.indices((n,) * dim).reshape(dim, -1).T[:, None] + corners(dim)[:, ::-1]


@functools.cache
def facet_simplices(cell: basix.CellType, n: int) -> Array:
    """Cut a reference cell's facets into simplices, with n to an edge.

    Returns:
        `[facet, simplex, vertex, reference axis]`, ordered so that `area_vectors` point outwards.
    """
    geometry = np.asarray(basix.geometry(cell))
    dim = geometry.shape[1]
    by_facet = []
    for number, vertices in enumerate(basix.topology(cell)[-2]):
        origin, *ends = geometry[vertices[:dim]]
        kind = basix.cell.sub_entity_type(cell, dim - 1, number)
        simplices = origin + sub_simplices(kind, n) / n @ (ends - origin)
        is_inward = area_vectors(simplices) @ (origin - geometry.mean(0)) < 0
        simplices[is_inward] = simplices[is_inward, ::-1]
        by_facet.append(simplices)
    return np.array(by_facet)


def hats_at(cell: basix.CellType, points: Array) -> Array:
    """Evaluate the weights of a cell's vertices at reference points, as `[point, vertex]`."""
    if is_simplex(cell):
        return np.column_stack([1 - points.sum(1), points])
    return np.where(basix.geometry(cell), points[:, None], 1 - points[:, None]).prod(-1)
