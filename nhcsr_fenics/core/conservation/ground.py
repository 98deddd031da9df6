"""The *ground* of the resistor networks: the cells in which u is prescribed.

A Dirichlet condition absorbs or supplies whatever flow it must, so these cells need not balance.
The ground can include the padding beyond a side of the box.
"""

from collections.abc import Iterator

import numpy as np

from ...elements.corner_flows import Inflows, layer, shifted, with_margins
from ...grid.box import edge
from ...grid.cell import corners, face_corners
from ...runtime.arrays import Array, Mask


def dirichlet_cells(inflows: Inflows) -> Mask:
    """Mark the ground in a padded mask. Collective.

    It has the conducting cells whose nodes are all Dirichlet nodes, the padding beyond each
    boundary face of that kind, and the cells in which a stiff reaction holds u.
    """
    grid = inflows.grid
    conducting = inflows.A > 0
    fixed = [inflows.fixed[grid.at(corner)] for corner in corners(grid.dim)]
    values = [inflows.whole[grid.at(corner)] for corner in corners(grid.dim)]
    ground = np.pad(np.logical_and.reduce([conducting, *fixed]), 1)
    varying = np.zeros_like(ground)
    inside = ground[grid.inner]
    if inside.any():
        varying[grid.inner][inside] = _varies([at_corner[inside] for at_corner in values])
    for side in filter(grid.touches, range(2 * grid.dim)):
        axis, end = divmod(side, 2)
        beyond = layer(grid, axis, -end)
        on_face = face_corners(grid.dim, side)
        masks = [conducting, *(fixed[k] for k in on_face)]
        ground[beyond] = np.logical_and.reduce([mask[edge(side)] for mask in masks])
        varying[beyond] = ground[beyond] & _varies([values[k][edge(side)] for k in on_face])
    # If u varies over a cell, and each of its nodes also touches ground on which u is constant,
    # then the cell is only the gap between two conditions. It is no part of the ground.
    if grid.comm.allreduce(varying.any()):
        ground &= ~varying
        grid.exchange_cells(ground)
        ground |= varying & _cells_at_ungrounded_nodes(inflows, ground)
    ground[grid.inner] |= inflows.stiff
    grid.exchange_cells(ground)
    return ground


def _varies(at_corners: list[Array]) -> Mask:
    """Mark the cells whose corner values differ by more than rounding."""
    return np.ptp(at_corners, axis=0) > 1e-6 * np.abs(at_corners).max(0)


def _any_around(mask: Mask) -> Mask:
    """Reduce each block of 2 x 2 (x 2) entries by `any`, which leads from cells to their nodes."""
    shape = np.subtract(mask.shape, 1)
    windows = [tuple(map(slice, corner, corner + shape)) for corner in corners(mask.ndim)]
    return np.logical_or.reduce([mask[window] for window in windows])


def _cells_at_ungrounded_nodes(inflows: Inflows, ground: Mask) -> Mask:
    """Mark, in a padded mask, the cells around the Dirichlet nodes that touch no ground."""
    nodes = inflows.fixed[inflows.grid.covered] & ~_any_around(ground)
    return _any_around(np.pad(nodes, 1))


def beside_thin_nodes(inflows: Inflows, ground: Mask) -> Mask:
    """Mark the conducting cells at Dirichlet lines and points, whose rates are sources in them."""
    return _cells_at_ungrounded_nodes(inflows, ground)[inflows.grid.inner] & (inflows.A > 0)


def outlets_of_lines(inflows: Inflows, is_thin: Mask) -> Iterator[tuple[int, Mask]]:
    """Find where solid has left only a line or a point of a Dirichlet patch. Collective.

    The rate of such a line is no source. It passes through the side, in the cells beside the line.

    Args:
        inflows: The solution and its inflows.
        is_thin: The result of `beside_thin_nodes`.

    Yields:
        A side, and a mask of this rank's faces on it that take such a rate.
    """
    grid = inflows.grid
    if not grid.comm.allreduce(is_thin.any()):
        return
    fixed = [inflows.fixed[grid.at(corner)] for corner in corners(grid.dim)]
    for side in range(2 * grid.dim):
        in_patch = np.zeros(grid.local_cells, bool)
        if grid.touches(side):
            on_face = [fixed[k][edge(side)] for k in face_corners(grid.dim, side)]
            in_patch[edge(side)] = np.logical_and.reduce(on_face) & (inflows.A[edge(side)] == 0)
        is_near = _any_around(_any_around(with_margins(grid, in_patch)))
        if grid.touches(side):
            yield side, (is_near & is_thin)[edge(side)]


def add_tilt_loads(inflows: Inflows, ground: Mask, at_corners: Array) -> None:
    """Load the networks with the variation of the prescribed u along each face of the ground.

    The networks put all ground at the potential 0. Without these loads, a flow that runs along the
    ground would take a short cut through it. The loads on a face add up to zero.

    Args:
        inflows: The solution and its inflows.
        ground: The padded mask of the ground.
        at_corners: The inflows `[*padded cells, corner]`, which are changed in place.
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
    """Give each face between two ground cells the mean of what their elements send through it.

    Args:
        ground: The padded mask of the ground.
        A: The padded conductivity, which is 0 beyond the sides of the box.
        at_corners: The inflows, `[*padded cells, corner]`.
        flow: The array of faces that the flows are added to.
    """
    inside = ground & (A > 0)
    if not inside.any():
        return
    for axis, upper in enumerate(corners(A.ndim).T.astype(bool)):
        through_lower = inside * at_corners[..., ~upper].sum(-1)
        through_upper = inside * -at_corners[..., upper].sum(-1)
        elements = 1 * inside + np.roll(inside, 1, axis)
        mean = (through_lower + np.roll(through_upper, 1, axis)) / elements.clip(1)
        flow[axis] += mean * (ground & np.roll(ground, 1, axis))
