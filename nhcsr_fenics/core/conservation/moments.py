"""Keeps the flux that runs along a Dirichlet side within one cell.

Under gravity, or under boundary values that vary, a flow can enter a cell through one half of its
Dirichlet face and leave through the other half. One value for each face cannot hold such a loop, so
the volume integral of the flux loses it. Where that matters, the cells are halved along each axis,
and each cell gets its loop back. A loop has no divergence, and no net flow through any whole face.
"""

from collections.abc import Iterator

import numpy as np

from ...elements.corner_flows import Inflows, repeated, shifted
from ...grid.box import edge
from ...grid.cell import corners
from ...grid.grid import Grid
from ...runtime.arrays import Array
from ...runtime.budget import CELL_BUDGET
from ...runtime.parallel import sum_over_ranks
from .ground import dirichlet_cells

_NEGLIGIBLE_LOSS = 0.02
"""The volume integral of a flux may lose this fraction of the integral of its magnitude."""


def with_loops(inflows: Inflows, flows: list[Array]) -> tuple[Grid, list[Array]]:
    """Return the grid and the flows as they are, or on halved cells with the loops. Collective.

    Args:
        inflows: What the elements take in.
        flows: For each axis, the flows through all faces of this rank's cells across that axis.
    """
    grid = inflows.grid
    losses = list(_losses(inflows, flows))
    sums = np.zeros((2, grid.dim))
    # A face between two ranks counts once, so that the decision is the same for any number of them.
    sums[1] = [np.abs(flow[: grid.shape[0]]).sum() for flow in flows]
    for _, axis, loss in losses:
        sums[0, axis] += loss.sum()
    lost, magnitudes = sum_over_ranks(grid.comm, sums)
    noise = 1e-9 * sum_over_ranks(grid.comm, [np.abs(inflows.u).sum()])[0]
    is_negligible = np.abs(lost).max() <= _NEGLIGIBLE_LOSS * np.linalg.norm(magnitudes) + noise
    if is_negligible or np.prod(grid.cells) * 2**grid.dim > CELL_BUDGET:
        return grid, flows
    halved = [_halved(flow, axis) for axis, flow in enumerate(flows)]
    for side, axis, loss in losses:
        _add_loops(halved, side, axis, loss)
    return grid.divided((2,) * grid.dim), halved


def _losses(inflows: Inflows, flows: list[Array]) -> Iterator[tuple[int, int, Array]]:
    """Yield a side, an axis along it, and what the cells on the side lack of their mean flow.

    An element's mean flow along an axis is the first moment of its inflows. The last array has all
    axes of the cells, and is 0 where the face on the side is no Dirichlet face.
    """
    grid = inflows.grid
    bits = corners(grid.dim)
    ground = dirichlet_cells(inflows)
    is_done = np.zeros((grid.dim, *grid.local_cells), bool)
    for side in filter(grid.touches, range(2 * grid.dim)):
        normal, end = divmod(side, 2)
        layer = _layers(side, 1)
        is_held = ground[shifted(grid, normal, 2 * end - 1)][layer]
        for axis in sorted(set(range(grid.dim)) - {normal}):
            loss = inflows.at_corners[layer] @ (0.5 - bits[:, axis])
            for other, (entering, _) in inflows.on_sides.items():
                if other // 2 == axis:
                    entering = np.expand_dims(entering, axis)[layer].squeeze(axis)
                    loss[edge(other)] += (0.5 - other % 2) * entering
            loss -= _midpoints(flows[axis][layer], axis)
            yield side, axis, loss * (is_held & ~is_done[axis][layer])
            is_done[axis][layer] |= is_held


def _layers(side: int, count: int) -> tuple[slice, ...]:
    """Index the layers of an array that are nearest to a side."""
    axis, end = divmod(side, 2)
    return (slice(None),) * axis + (slice(-count, None) if end else slice(count),)


def _midpoints(values: Array, axis: int) -> Array:
    return (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2


def _halved(flow: Array, axis: int) -> Array:
    """Give the same Raviart-Thomas function by its flows through the faces of the halved cells."""
    flow = np.insert(flow, np.arange(1, flow.shape[axis]), _midpoints(flow, axis), axis)
    return repeated(flow, 2 - np.eye(flow.ndim, dtype=int)[axis]) / 2 ** (flow.ndim - 1)


def _add_loops(flows: list[Array], side: int, axis: int, loss: Array) -> None:
    """Add the curl of a stream function that has one peak, in the middle of each face on a side.

    Args:
        flows: Those on the halved cells, which are changed in place.
        side, axis, loss: An item of `_losses`.
    """
    normal, end = divmod(side, 2)
    counts = [2] * loss.ndim
    counts[normal] = counts[axis] = 1
    peaks = repeated(loss, counts) * 2 / np.prod(counts)
    peaks = np.insert(peaks, np.arange(peaks.shape[axis] + 1), 0, axis)
    profile = np.array([1, 0.5, 0]) - end
    stream = np.concatenate([share * peaks for share in profile], normal)
    flows[axis][_layers(side, 2)] -= np.diff(stream, axis=normal)
    flows[normal][_layers(side, 3)] += np.diff(stream, axis=axis)
