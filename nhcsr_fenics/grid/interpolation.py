"""Multilinear interpolation from one grid's nodes to another's."""

from collections.abc import Sequence

import numpy as np

from ..runtime.arrays import Array, along
from .grid import Grid

__all__ = ["between", "resampled"]


def between(values: Array, positions: Sequence[Array]) -> Array:
    """Interpolate to a lattice whose positions count in cells. A constant stays exact."""
    for axis, at in enumerate(positions):
        last = values.shape[axis] - 1
        before = at.astype(int).clip(0, last)
        after = np.minimum(before + 1, last)
        # `take` is faster within rows, but would first copy the whole of a view.
        rise, values = (values.take(k, axis) if axis else values[k] for k in (after, before))
        rise -= values
        rise *= along(at - before, axis, values.ndim)
        values += rise
    return values


def resampled(u: Array, grid: Grid, target: Grid) -> Array:
    """Interpolate a field to the nodes that this rank owns of another grid. Collective."""
    same_nodes = grid.cells == target.cells
    if same_nodes and (grid.strips.counts == target.strips.counts).all():
        return u[grid.inner]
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
