"""From what each element takes in at its corners to flows through the cells' faces.

Around a free node, the inflows of the 4 or 8 cells add up to zero. They are sent through the faces
that meet at the node, as currents through a small network of resistors with one unknown potential
for each cell. A face's flow is the sum over its nodes. Every cell then balances as well as the
finite element equations are solved. This is a flux equilibration on vertex patches.
"""

from typing import NamedTuple

import numpy as np

from ...elements.corner_flows import Inflows, layer, with_margins
from ...grid.cell import corners
from ...runtime.arrays import Array, Mask, lines, strides
from ...runtime.compilation import jit, jit_inner
from .ground import add_flows_within, add_tilt_loads, beside_thin_nodes, dirichlet_cells


class Faces(NamedTuple):
    """The faces of this rank's cells, as a network of resistors.

    Attributes:
        flow: An array of faces: the flows towards the higher cell.
        conductance: An array of faces: the two-point conductances between the cells' centres.
        ground: A padded mask of the cells that absorb or supply any flow, also beyond the sides.
        thin: `[*cells]`: the cells that are ground because they touch a Dirichlet line or point.
    """

    flow: Array
    conductance: Array
    ground: Mask
    thin: Mask


def face_flows(inflows: Inflows) -> Faces:
    """Solve the network around each node, and sum the flows through the faces. Collective."""
    grid = inflows.grid
    A = with_margins(grid, inflows.A)
    ground = dirichlet_cells(inflows)
    conductance = _conductances(inflows, A, ground)
    flow = np.zeros(conductance.shape)
    steps = strides(A.shape)
    starts = (steps @ lines(grid.shape)).reshape(grid.shape[:-1])
    offsets = tuple((corners(grid.dim) @ steps).astype(np.uint64))
    at_corners = with_margins(grid, inflows.at_corners)
    add_tilt_loads(inflows, ground, at_corners)
    grid.exchange_cells(at_corners)
    cells = A.ravel(), ground.ravel(), at_corners.reshape(A.size, -1)

    def solve(rows: range) -> None:
        nodes = starts[rows.start : rows.stop].ravel(), grid.shape[-1], offsets
        _solve_patches(nodes, cells, conductance.reshape(grid.dim, -1), flow.reshape(grid.dim, -1))

    grid.each_run(solve, of_nodes=True)
    # A rank's first row of nodes has also added to faces of the rank below.
    for part in flow:
        from_above = np.zeros(part.shape[1:])
        grid.pass_down(part[0], from_above)
        part[-2] += from_above
    add_flows_within(ground, A, at_corners, flow)
    for part in flow:
        grid.exchange_cells(part)

    for side, (inflow, transfer) in inflows.on_sides.items():
        axis, end = divmod(side, 2)
        inward = 1 - 2 * end
        face = layer(grid, axis, inward)
        flow[axis][face] += inward * inflow
        # A Robin side can absorb the imbalance of the cells beside it, so it joins the ground.
        beyond = layer(grid, axis, -end)
        conductance[axis][face] += transfer * ~ground[beyond]
        ground[beyond] |= transfer > 0
    thin = beside_thin_nodes(inflows, ground)
    ground[grid.inner] |= thin
    grid.exchange_cells(ground)
    return Faces(flow, conductance, ground, thin)


def _conductances(inflows: Inflows, A: Array, ground: Mask) -> Array:
    """Return an array of faces that joins the halves of two cells in series. Collective.

    `A` is padded. A half that belongs to the ground has no resistance.
    """
    out = np.zeros((A.ndim, *A.shape))
    with np.errstate(divide="ignore"):
        resistance = 1 / A.ravel()
    resistance[ground.ravel()] = 0
    for axis, (step, stiffness) in enumerate(zip(strides(A.shape), inflows.stiffness, strict=True)):
        if np.ndim(stiffness):
            on_cells = np.broadcast_to(stiffness, inflows.A.shape)
            stiffness = with_margins(inflows.grid, on_cells).ravel().clip(min=1e-30)
        halves = resistance / (2 * stiffness)
        total = halves[step:] + halves[:-step]
        np.divide(1, total, out=out[axis].ravel()[step:], where=total > 0)
        # In a flat array, the padding on one side follows that on the opposite side. No face
        # lies between them.
        out[axis].swapaxes(0, axis)[0] = 0
    return out


@jit
def _solve_patches(nodes: tuple, cells: tuple, conductance: Array, flow: Array) -> None:
    """Solve the networks around some lines of nodes, and add their currents to `flow`.

    Args:
        nodes: The first cell around the first node of each line; the number of nodes in a line;
            and the offsets from the first cell around a node to all of them.
        cells: The flattened padded arrays of A, of the ground, and of the inflows `[cell, corner]`.
        conductance: `[axis, cell]`.
        flow: `[axis, cell]`.
    """
    starts, count, offsets = nodes
    A, ground, at_corners = cells
    n = len(offsets)  # A tuple's length is known when compiling, so the loops over it unroll.
    dim = 2 if n == 4 else 3
    links = np.empty((n, n))
    sink = np.empty(n)
    level = np.empty(n)  # It holds the loads first, and then the potentials.
    for start in starts:
        for first in range(np.uint64(start), np.uint64(start + count)):
            net = total_A = 0.0
            grounded = False
            for k in range(n):
                cell = first + offsets[k]
                level[k] = -at_corners[cell, n - 1 - k]
                net += level[k]
                total_A += A[cell]
                grounded |= ground[cell]
            if not total_A:
                continue
            for k in range(n):
                sink[k] = 0
                for other in range(k + 1, n):
                    links[k, other] = 0
                # The net load is the solver's residual, or the rate of a Dirichlet line. Without a
                # ground it has no way out, so it stays in the cells, in proportion to their A.
                if not grounded:
                    level[k] -= net / total_A * A[first + offsets[k]]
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
                        drop = level[low] - level[low + bit]
                        flow[axis, high] += conductance[axis, high] * drop


@jit_inner
def _eliminate(offsets: tuple, links: Array, sink: Array, level: Array) -> None:
    """Solve a network of resistors in place, by Gaussian elimination without subtractions.

    Each pivot is formed as a sum of conductances, as in the algorithm of Grassmann, Taksar and
    Heyman (1985), so no digits cancel at any contrast. An unknown that nothing holds gets 0.

    Args:
        offsets: A tuple with one item for each unknown.
        links: The conductances between the unknowns, in the upper triangle.
        sink: The conductance from each unknown to the ground.
        level: The loads, which are replaced by the potentials.
    """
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
