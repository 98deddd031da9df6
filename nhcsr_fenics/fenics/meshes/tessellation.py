"""A reference cell and its facets, cut into equal parts."""

import functools
import itertools

import basix
import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners
from ...grid.simplices import area_vectors
from ...runtime.arrays import Array

__all__ = ["facet_simplices", "is_simplex", "sub_cells", "sub_simplices"]


def is_simplex(cell: basix.CellType) -> bool:
    return cell.name in ("interval", "triangle", "tetrahedron")


@functools.cache
def sub_simplices(cell: basix.CellType, n: int) -> NDArray[np.int64]:
    """Return `[simplex, vertex, reference axis]`, counted in n-ths, by Kuhn's triangulation."""
    dim = basix.geometry(cell).shape[1]
    steps = np.eye(dim, dtype=np.int64)
    paths = [np.cumsum([0 * steps[0], *order], 0) for order in itertools.permutations(steps)]
    origins = np.indices((n,) * dim).reshape(dim, -1).T
    simplices = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if not is_simplex(cell):
        return simplices
    # The part of the cube with x >= y >= z is a simplex, which a shear makes the reference one.
    sheared = -np.diff(simplices, append=0)
    return sheared[(sheared >= 0).all((1, 2))]


@functools.cache
def sub_cells(cell: basix.CellType, n: int) -> NDArray[np.int64]:
    """Do the same with cells of the same type, whose vertices are in Basix's order."""
    if is_simplex(cell):
        return sub_simplices(cell, n)
    dim = basix.geometry(cell).shape[1]
    return np.indices((n,) * dim).reshape(dim, -1).T[:, None] + corners(dim)[:, ::-1]


@functools.cache
def facet_simplices(cell: basix.CellType, n: int) -> Array:
    """Return `[facet, simplex, vertex, reference axis]`, with `area_vectors` pointing outwards."""
    geometry = np.asarray(basix.geometry(cell))
    dim = geometry.shape[1]
    found = []
    for number, vertices in enumerate(basix.topology(cell)[-2]):
        first, *others = geometry[vertices[:dim]]
        kind = basix.cell.sub_entity_type(cell, dim - 1, number)
        simplices = first + sub_simplices(kind, n) / n @ (others - first)
        is_inward = area_vectors(simplices) @ (first - geometry.mean(0)) < 0
        simplices[is_inward] = simplices[is_inward, ::-1]
        found.append(simplices)
    return np.array(found)
