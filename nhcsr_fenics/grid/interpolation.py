"""Multilinear interpolation from the nodes of one grid to those of another."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from ..runtime.arrays import Array, along
from .cell import corners
from .grid import Grid


def between(values: Array, positions: Sequence[Array]) -> Array:
    """Interpolate nodal values multilinearly to a lattice. A constant is reproduced exactly.

    Args:
        values: The values on the nodes of a regular grid.
        positions: For each axis, the lattice's positions as fractional indices into `values`.
    """
    for axis, at in enumerate(positions):
        last = values.shape[axis] - 1
        before = at.astype(int).clip(0, last)
        after = np.minimum(before + 1, last)
        # `take` is faster within rows. But it would first copy the whole of a view, so the first
        # axis is indexed instead.
        rise, values = (values.take(k, axis) if axis else values[k] for k in (after, before))
        rise -= values
        rise *= along(at - before, axis, values.ndim)
        values += rise
    return values


def spread(
    weights: Array, positions: Sequence[Array], shape: Sequence[int], is_scattered: bool = False
) -> Array:
    """Do the transpose of `between`: share the weights of some points among the nodes around them.

    Args:
        weights: One for each point.
        positions: For each axis, the points' positions as fractional indices of nodes.
        shape: The numbers of nodes.
        is_scattered: Whether the positions are those of single points, and not of a lattice.
    """
    nodes = []
    shares = []
    for at, count in zip(positions, shape, strict=True):
        before = at.astype(int).clip(0, count - 1)
        nodes.append(np.array([before, np.minimum(before + 1, count - 1)]))
        shares.append(np.array([1 - (at - before), at - before], float))
    if is_scattered:
        total = np.zeros(shape)
        for corner in corners(len(shape)):
            index = tuple(by_end[end] for by_end, end in zip(nodes, corner, strict=True))
            factors = (by_end[end] for by_end, end in zip(shares, corner, strict=True))
            np.add.at(total, index, math.prod(factors, start=weights))
        return total
    matrices = []
    for rows, entries, count in zip(nodes, shares, shape, strict=True):
        places = rows.ravel(), np.tile(np.arange(rows.shape[1]), 2)
        matrices.append(scipy.sparse.csr_array((entries.ravel(), places), (count, rows.shape[1])))
    return along_axes(matrices, np.broadcast_to(weights, [len(at) for at in positions]))


def along_axes(matrices: Sequence[scipy.sparse.csr_array], values: Array) -> Array:
    """Apply one matrix along each axis of an array. Any of them may be empty."""
    for axis, matrix in enumerate(matrices):
        lines = np.moveaxis(values, axis, 0)
        product = matrix @ lines.reshape(len(lines), math.prod(lines.shape[1:]))
        values = np.moveaxis(product.reshape(len(product), *lines.shape[1:]), 0, axis)
    return values


def resampled(u: Array, grid: Grid, target: Grid) -> Array:
    """Interpolate a field to another grid, which may be partitioned differently. Collective.

    Args:
        u: The field. Its ghost rows are not read.
        grid: The grid of u.
        target: The other grid.

    Returns:
        The values on the nodes that this rank owns of `target`, without padding.
    """
    same_nodes = grid.cells == target.cells
    if same_nodes and grid.has_same_partition(target):
        return u[grid.inner]
    # Each rank fetches the rows of u that enclose its rows of the target.
    offsets = target.strips.node_offsets
    rows = grid.cells[0]
    first = offsets[:-1] * rows // target.cells[0]
    last = -((1 - offsets[1:]) * rows // target.cells[0])
    wanted = np.stack([first, last + 1], 1).clip(0, rows + 1)
    wanted[offsets[:-1] == offsets[1:]] = rows + 1
    values = grid.strips.fetch(u[grid.inner], wanted)
    if same_nodes or not len(values):
        return values.reshape(target.shape)
    at = [np.arange(n + 1) * m / n for n, m in zip(target.cells, grid.cells, strict=True)]
    at[0] = at[0][target.strips.nodes] - wanted[grid.comm.rank, 0]
    return between(values, at)
