"""From what each element takes in at its corners, to flows through the cells' faces.

Around a free node the inflows add up to zero. They are sent through the faces that meet there, as
through a small network of resistors, so every cell balances as well as the solve does.
"""

from typing import NamedTuple

import numpy as np

from ...elements.corner_flows import Inflows, layer, with_margins
from ...grid.cell import corners
from ...runtime.arrays import Array, Mask, lines, strides
from ...runtime.compilation import jit
from .ground import add_flows_within, beside_thin_nodes, dirichlet_cells, tilt

__all__ = ["Faces", "face_flows"]


class Faces(NamedTuple):
    """Flows towards the higher cell, and the conductances of the faces.

    Attributes:
        ground: The cells, also beyond the sides, that take in or give out whatever they must.
    """

    flow: Array
    conductance: Array
    ground: Mask


def face_flows(inflows: Inflows) -> Faces:
    """Solve the network at each node. Collective."""
    grid = inflows.grid
    A = with_margins(grid, inflows.A)
    ground = dirichlet_cells(inflows)
    conductance = _conductances(inflows, A, ground)
    flow = np.zeros(conductance.shape)
    steps = strides(A.shape)
    starts = (steps @ lines(grid.shape)).reshape(grid.shape[:-1])
    offsets = tuple((corners(grid.dim) @ steps).astype(np.uint64))
    at_corners = with_margins(grid, inflows.at_corners)
    tilt(inflows, ground, at_corners)
    grid.exchange_cells(at_corners)
    cells = A.ravel(), ground.ravel(), at_corners.reshape(A.size, -1)

    def solve(rows: range) -> None:
        nodes = starts[rows.start : rows.stop].ravel(), grid.shape[-1], offsets
        _networks(nodes, cells, conductance.reshape(grid.dim, -1), flow.reshape(grid.dim, -1))

    grid.each_run(solve, of_nodes=True)
    for part in flow:
        from_above = np.zeros(part.shape[1:])
        grid.pass_down(part[0], from_above)
        part[-2] += from_above
    add_flows_within(ground, A, at_corners, flow)
    for part in flow:
        grid.exchange_cells(part)

    for side, (inflow, transfer) in inflows.on_sides.items():
        axis, end = divmod(side, 2)
        face = layer(grid, axis, -1 if end else 1)
        flow[axis][face] += -inflow if end else inflow
        # A Robin side can take up what the cells beside it lack.
        beyond = layer(grid, axis, -end)
        conductance[axis][face] += transfer * ~ground[beyond]
        ground[beyond] |= transfer > 0
    ground[grid.inner] |= beside_thin_nodes(inflows, ground)
    grid.exchange_cells(ground)
    return Faces(flow, conductance, ground)


def _conductances(inflows: Inflows, A: Array, ground: Mask) -> Array:
    """Join the halves of two cells in series. The ground's half has no resistance."""
    out = np.zeros((A.ndim, *A.shape))
    with np.errstate(divide="ignore"):
        resistance = 1 / A.ravel()
    resistance[ground.ravel()] = 0
    for part, step, stiffness in zip(out, strides(A.shape), inflows.stiffness, strict=True):
        if np.ndim(stiffness):
            on_cells = np.broadcast_to(stiffness, inflows.A.shape)
            stiffness = with_margins(inflows.grid, on_cells).ravel().clip(min=1e-30)
        halves = resistance / (2 * stiffness)
        total = halves[step:] + halves[:-step]
        np.divide(1, total, out=part.ravel()[step:], where=total > 0)
    # In the flat arrays, the cells beyond one side came after those beyond the opposite one.
    for axis, part in enumerate(out):
        part.swapaxes(0, axis)[0] = 0
    return out


@jit
def _networks(nodes: tuple, cells: tuple, conductance: Array, flow: Array) -> None:
    starts, count, offsets = nodes
    A, ground, at_corners = cells
    n = len(offsets)  # As a tuple's length it is known when compiling, so the loops unroll.
    dim = 2 if n == 4 else 3
    links = np.empty((n, n))
    sink = np.empty(n)
    level = np.empty(n)
    for start in starts:
        for first in range(np.uint64(start), np.uint64(start + count)):
            net = around = 0.0
            grounded = False
            for k in range(n):
                cell = first + offsets[k]
                level[k] = -at_corners[cell, n - 1 - k]
                net += level[k]
                around += A[cell]
                grounded |= ground[cell]
            if not around:
                continue
            for k in range(n):
                sink[k] = 0
                for other in range(k + 1, n):
                    links[k, other] = 0
                if not grounded:  # The solver's residual, or a Dirichlet line's rate, stays here.
                    level[k] -= net / around * A[first + offsets[k]]
            for axis in range(dim):
                bit = n >> axis + 1
                for low in range(n):
                    if not low & bit:
                        high = first + offsets[low + bit]
                        if ground[high]:
                            sink[low] += conductance[axis, high]
                        elif ground[first + offsets[low]]:
                            sink[low + bit] += conductance[axis, high]
                        else:
                            links[low, low + bit] = conductance[axis, high]
            _eliminate(offsets, links, sink, level)
            for axis in range(dim):
                bit = n >> axis + 1
                for low in range(n):
                    if not low & bit:
                        high = first + offsets[low + bit]
                        flow[axis, high] += conductance[axis, high] * (
                            level[low] - level[low + bit]
                        )


@jit
def _eliminate(offsets: tuple, links: Array, sink: Array, level: Array) -> None:
    """Turn loads into levels, with no subtraction. An unknown that nothing holds gets 0."""
    n = len(offsets)
    for i in range(n):
        pivot = sink[i]
        for j in range(i + 1, n):
            pivot += links[i, j]
        inverse = 1 / pivot if pivot > 0 else 0.0
        for j in range(i + 1, n):
            part = links[i, j] * inverse
            if part:
                sink[j] += part * sink[i]
                level[j] += part * level[i]
                for k in range(j + 1, n):
                    links[j, k] += part * links[i, k]
            links[i, j] = part
        level[i] *= inverse
    for i in range(n - 2, -1, -1):
        for j in range(i + 1, n):
            level[i] += links[i, j] * level[j]
