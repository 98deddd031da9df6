"""Multilinear interpolation from the nodes of one grid to those of another."""

from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import Array, along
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
