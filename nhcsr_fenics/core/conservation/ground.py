"""Where Dirichlet conditions take in or give out whatever they must: the networks' ground."""

import numpy as np

from ...elements.corner_flows import Inflows, layer, shifted
from ...grid.box import edge
from ...grid.cell import corners, face_corners
from ...runtime.arrays import Array, Mask

__all__ = ["add_flows_within", "beside_thin_nodes", "dirichlet_cells", "tilt"]


def dirichlet_cells(inflows: Inflows) -> Mask:
    """Mark the cells that have only Dirichlet nodes, those beyond such a face, and stiff ones."""
    grid = inflows.grid
    conducting = inflows.A > 0
    offsets = corners(grid.dim)
    fixed = [inflows.fixed[grid.at(corner)] for corner in offsets]
    values = [inflows.u[grid.at(corner)] for corner in offsets]
    ground = np.pad(np.logical_and.reduce([conducting, *fixed]), 1)
    varying = np.zeros_like(ground)
    inside = ground[grid.inner]
    if inside.any():
        varying[grid.inner][inside] = _varies([each[inside] for each in values])
    for side in filter(grid.touches, range(2 * grid.dim)):
        axis, end = divmod(side, 2)
        beyond = layer(grid, axis, -end)
        on_face = face_corners(grid.dim, side)
        layers = [each[edge(side)] for each in (conducting, *(fixed[k] for k in on_face))]
        ground[beyond] = np.logical_and.reduce(layers)
        varying[beyond] = ground[beyond] & _varies([values[k][edge(side)] for k in on_face])
    # Where u varies between Dirichlet nodes that all touch level ground, there is a gap.
    if grid.comm.allreduce(varying.any()):
        ground &= ~varying
        grid.exchange_cells(ground)
        apart = inflows.fixed[grid.covered] & ~_nodes_of(ground)
        ground |= varying & _cells_at(apart)
    ground[grid.inner] |= inflows.stiff
    grid.exchange_cells(ground)
    return ground


def _varies(at_corners: list[Array]) -> Mask:
    return np.ptp(at_corners, axis=0) > 1e-6 * np.abs(at_corners).max(0)


def _nodes_of(cells: Mask) -> Mask:
    """Mark the nodes of this rank's cells that touch one of these, which have a margin."""
    shape = np.subtract(cells.shape, 1)
    windows = [tuple(map(slice, corner, corner + shape)) for corner in corners(cells.ndim)]
    return np.logical_or.reduce([cells[window] for window in windows])


def _cells_at(nodes: Mask) -> Mask:
    """Mark the cells, with their margin, that have one of these nodes of this rank's cells."""
    return _nodes_of(np.pad(nodes, 1))


def beside_thin_nodes(inflows: Inflows, ground: Mask) -> Mask:
    """Mark the cells at Dirichlet lines and points, whose rates are sources in those cells."""
    grid = inflows.grid
    thin = inflows.fixed[grid.covered] & ~_nodes_of(ground)
    return _cells_at(thin)[grid.inner] & (inflows.A > 0)


def tilt(inflows: Inflows, ground: Mask, at_corners: Array) -> None:
    """Load the networks, in place, with how the ground's level differs along a face.

    Without that, a flow along the ground would take a short cut through it.
    """
    grid = inflows.grid
    offsets = corners(grid.dim)
    free = (inflows.A > 0) & ~ground[grid.inner]
    for side in range(2 * grid.dim):
        axis, end = divmod(side, 2)
        beside = free & ground[shifted(grid, axis, 2 * end - 1)]
        cells = np.unravel_index(np.flatnonzero(beside), beside.shape)
        on_face = face_corners(grid.dim, side)
        values = np.array([inflows.u[grid.at(offsets[k])][cells] for k in on_face])
        heads = inflows.A[cells] * (values - values[0])
        for along, G in inflows.drive.items():
            heads -= offsets[on_face, along, None] * G[cells]
        stiffness = np.broadcast_to(inflows.stiffness[axis], beside.shape)[cells]
        loads = (heads - heads.mean(0)) * (2 * stiffness / len(on_face))
        for k, load in zip(on_face, loads, strict=True):
            at_corners[grid.inner][..., k][cells] += load


def add_flows_within(ground: Mask, A: Array, at_corners: Array, flow: Array) -> None:
    """Give a face with the ground on both sides the mean of what its elements send through it."""
    inside = ground & (A > 0)
    if not inside.any():
        return
    for axis, upper in enumerate(corners(A.ndim).T.astype(bool)):
        through_lower = inside * at_corners[..., ~upper].sum(-1)
        through_upper = inside * -at_corners[..., upper].sum(-1)
        elements = 1 * inside + np.roll(inside, 1, axis)
        mean = (through_lower + np.roll(through_upper, 1, axis)) / elements.clip(1)
        flow[axis] += mean * (ground & np.roll(ground, 1, axis))
