"""Direct solves on many small boxes, with gradients by the adjoint method.

u is fixed on a box's two ends along one axis. The other nodes are numbered by layers along that
axis, so the matrix is banded. It is factorised on the CPU, whichever device trains.
"""

import functools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import linalg
from torch import Tensor

from nhcsr_fenics.grid.cell import corners, pairs
from nhcsr_fenics.runtime.arrays import Array, strides
from nhcsr_fenics.runtime.compilation import jit

_SINK = 1e-13
"""The diagonal is raised by this fraction, which holds the clusters that touch neither end."""


def incidence(dim: int) -> Array:
    """Return `[pair, corner]`, which gives the rise of u along each link from a cell's corners."""
    return np.diff(np.eye(2**dim)[pairs(dim)], axis=1)[:, 0]


def at_corners(links: Tensor, loads: Tensor, shape: tuple[int, ...], axis: int) -> Tensor:
    """Solve for a flow along an axis, and for a source.

    Args:
        links: `[box, pair, cell]`: the conductances, which are not negative.
        loads: `[box, corner, cell]`: the source's loads.
        shape: A box's numbers of cells.
        axis: For the flow, u is 1 at the low end of this axis. All other fixed values are 0.

    Returns:
        u in float64, as `[problem, box, corner, cell]`. The flow is the first problem.
    """
    nodes = _numbering(shape, axis)
    count = int(nodes.max()) + 1
    per_layer = count // (shape[axis] + 1)
    index = torch.as_tensor(nodes.ravel(), device=links.device)
    at_nodes = loads.new_zeros(len(loads), count).index_add(1, index, loads.flatten(1))
    ends = nodes[pairs(len(shape)).T].reshape(2, -1)
    u = _Solve.apply(links.flatten(1).cpu(), at_nodes.cpu(), ends, per_layer).to(links.device)
    return u.index_select(2, index).unflatten(2, nodes.shape)


@functools.cache
def _numbering(shape: tuple[int, ...], axis: int) -> NDArray[np.int64]:
    """Number a box's nodes by layers along an axis, and return the node at `[corner, cell]`."""
    dim = len(shape)
    order = [axis, *np.delete(range(dim), axis)]
    positions = np.indices(shape).reshape(dim, 1, -1) + corners(dim).T[..., None]
    return np.tensordot(strides(tuple(np.add(shape, 1)[order])), positions[order], 1)


class _Solve(torch.autograd.Function):
    """Maps `links[box, link]` and `loads[box, node]` to `u[problem, box, node]`."""

    @staticmethod
    def forward(ctx: Any, links: Tensor, loads: Tensor, ends: NDArray, per_layer: int) -> Tensor:
        """Solve. The nodes `ends[2, link]` are joined, and the first and last layer are fixed."""
        u = np.zeros((2, *loads.shape))
        u[0, :, :per_layer] = 1
        ctx.factors = []
        for box, conductances in enumerate(links.numpy()):
            band, inflows, free = _assembled(conductances, ends, loads.shape[1], per_layer)
            factor = linalg.cholesky_banded(band.T, True, lower=True, check_finite=False)
            u[:, box, free] = _solved(factor, np.stack([inflows, loads[box].numpy()[free]]))
            ctx.factors.append((factor, free))
        ctx.u, ctx.ends, ctx.dtype = u, ends, links.numpy().dtype
        return torch.tensor(u)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        adjoint = np.zeros(gradient.shape)
        by_links = np.empty((len(ctx.factors), ctx.ends.shape[1]), ctx.dtype)
        for box, (factor, free) in enumerate(ctx.factors):
            adjoint[:, box, free] = _solved(factor, gradient.numpy()[:, box, free])
            _link_gradients(ctx.u[:, box], adjoint[:, box], ctx.ends, by_links[box])
        return torch.from_numpy(by_links), torch.from_numpy(adjoint[1]), None, None


def _solved(factor: Array, right: Array) -> Array:
    """Solve for `right[problem, unknown]`. A problem whose right-hand side is 0 costs nothing."""
    solution = np.zeros(right.shape)
    for problem in np.flatnonzero(right.any(1)):
        solution[problem] = linalg.cho_solve_banded(
            (factor, True), right[problem], check_finite=False
        )
    return solution


@jit
def _assembled(
    links: NDArray, ends: NDArray, nodes: int, per_layer: int
) -> tuple[Array, Array, NDArray]:
    """Assemble one box's matrix on the nodes that are neither fixed nor in the solid.

    Returns:
        The lower band `[unknown, offset]`, the inflows from the first layer `[unknown]` for u = 1
        there, and the node of each unknown.
    """
    diagonal = np.zeros(nodes)
    for k in range(len(links)):
        diagonal[ends[0, k]] += links[k]
        diagonal[ends[1, k]] += links[k]
    free = per_layer + np.flatnonzero(diagonal[per_layer:-per_layer])
    unknown = np.full(nodes, -1)
    unknown[free] = np.arange(len(free))
    width = 0
    for k in range(len(links)):
        first, second = unknown[ends[0, k]], unknown[ends[1, k]]
        if links[k] > 0 and min(first, second) >= 0:
            width = max(width, abs(second - first))
    band = np.zeros((len(free), width + 1))
    band[:, 0] = diagonal[free] * (1 + _SINK)
    inflows = np.zeros(len(free))
    for k in range(len(links)):
        low, high = min(ends[0, k], ends[1, k]), max(ends[0, k], ends[1, k])
        if links[k] > 0 and unknown[high] >= 0:
            if unknown[low] >= 0:
                band[unknown[low], unknown[high] - unknown[low]] -= links[k]
            elif low < per_layer:
                inflows[unknown[high]] += links[k]
    return band, inflows, free


@jit
def _link_gradients(u: Array, adjoint: Array, ends: NDArray, gradients: NDArray) -> None:
    """Write minus the product of the two fields' rises along each link, summed over problems."""
    for k in range(len(gradients)):
        first, second = ends[0, k], ends[1, k]
        total = 0.0
        for problem in range(len(u)):
            rise = u[problem, second] - u[problem, first]
            total -= rise * (adjoint[problem, second] - adjoint[problem, first])
        gradients[k] = total
