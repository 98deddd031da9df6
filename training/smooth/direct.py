"""Direct solves on many small boxes at once, on any device and with gradients.

u is fixed on a box's two ends along one axis. The layers of nodes between them give a block
tridiagonal matrix, which is solved by cyclic reduction (Buzbee, Golub and Nielson 1970).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from nhcsr_fenics.grid.cell import corners, pairs
from nhcsr_fenics.runtime.arrays import Array, strides
from nhcsr_fenics.runtime.libraries import constant

Solve = Callable[[Tensor], Tensor]


def incidence(dim: int) -> Array:
    """Return `[pair, corner]`, which gives the rise of u along each link from a cell's corners."""
    return np.diff(np.eye(2**dim)[pairs(dim)], axis=1)[:, 0]


def at_corners(links: Tensor, loads: Tensor, shape: tuple[int, ...], axis: int) -> Tensor:
    """Solve for a flow along an axis, and for a source.

    Args:
        links: `[box, pair, cell]`: the conductances, which are positive along the cells' edges.
        loads: `[box, corner, cell]`: the source's loads.
        shape: A box's numbers of cells.
        axis: For the flow, u is 1 at the low end of this axis. All other fixed values are 0.

    Returns:
        u in float64, as `[problem, box, corner, cell]`. The flow is the first problem.
    """
    boxes = len(links)
    layers = shape[axis] + 1
    nodes, entries = _numbering(shape, axis, links.device)
    per_layer = int(np.prod(np.add(shape, 1))) // layers
    links = links.double()
    differences = constant(links, incidence(len(shape)))

    def to_nodes(values: Tensor) -> Tensor:
        sums = values.new_zeros(*values.shape[:-2], layers * per_layer)
        return sums.index_add(-1, nodes.ravel(), values.flatten(-2))

    def to_corners(u: Tensor) -> Tensor:
        return u.flatten(-2).index_select(-1, nodes.ravel()).unflatten(-1, nodes.shape)

    def correction(u: Tensor, solve: Solve) -> Tensor:
        """Solve for the change that takes away the residual of `u[problem, box, layer, node]`."""
        outflows = differences.T @ (links * (differences @ to_corners(u)))
        residual = to_nodes(torch.stack([-outflows[0], loads - outflows[1]])).view(u.shape)
        change = solve(residual[:, :, 1:-1].movedim(0, -1)).movedim(-1, 0)
        return functional.pad(change, (0, 0, 1, 1))

    with torch.no_grad():
        blocks = links.new_zeros(boxes, 2 * layers * per_layer**2)
        blocks.index_add_(1, entries, links.flatten(1), alpha=-1)
        within, between = blocks.view(boxes, 2, layers, per_layer, per_layer).unbind(1)
        diagonal = to_nodes(differences.T.abs() @ links).view(boxes, layers, per_layer)
        within.diagonal(dim1=-2, dim2=-1).copy_(diagonal * (1 + 1e-13))
        solve = _factorised(within[:, 1:-1], between[:, 1:-2])
        u = links.new_zeros(2, boxes, layers, per_layer)
        u[0, :, 0] = 1
        u += correction(u, solve)
    # A second correction hardly changes u. But its derivative is that of the solution.
    return to_corners(u + correction(u, functools.partial(_SymmetricSolve.apply, solve)))


@functools.cache
def _numbering(shape: tuple[int, ...], axis: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Number a box's nodes by layers along an axis.

    Returns:
        The node at `[corner, cell]`, and each link's flat index into `[2, layer, node, node]`. The
        first of those two holds the lower triangles within the layers, and the second the blocks
        between each layer and the next.
    """
    dim = len(shape)
    order = [axis, *np.delete(range(dim), axis)]
    counts = np.add(shape, 1)[order]
    positions = np.indices(shape).reshape(dim, 1, -1) + corners(dim).T[..., None]
    nodes: NDArray = np.tensordot(strides(tuple(counts)), positions[order], 1)
    per_layer = counts[1:].prod()
    low, high = np.sort(nodes[pairs(dim).T], 0)
    within = high * per_layer + low % per_layer
    between = (counts.prod() + low) * per_layer + high % per_layer
    entries = np.where(low // per_layer == high // per_layer, within, between)
    return torch.tensor(nodes, device=device), torch.tensor(entries.ravel(), device=device)


def _factorised(within: Tensor, between: Tensor) -> Solve:
    """Eliminate the even layers of a block tridiagonal matrix, and then do so with the odd ones.

    Args:
        within: `[box, layer, node, node]`: the diagonal blocks. Their lower triangles are read.
        between: The blocks that join each layer to the next.

    Returns:
        A function that solves for `[box, layer, node, problem]`.
    """
    factors, _ = torch.linalg.cholesky_ex(within[:, ::2])
    identity = torch.eye(within.shape[-1], dtype=within.dtype, device=within.device)
    roots = torch.linalg.solve_triangular(factors, identity.expand_as(factors), upper=False)
    if within.shape[1] == 1:
        return lambda b: roots.mT @ (roots @ b)
    # These join an odd layer to the even one below it, and to the one above it, if there is one.
    odd = within.shape[1] // 2
    below = roots[:, :odd] @ between[:, ::2]
    above = roots[:, 1:] @ between[:, 1::2].mT
    inner = above.shape[1]
    reduced = within[:, 1::2] - below.mT @ below
    reduced[:, :inner] -= above.mT @ above
    solve_odd = _factorised(reduced, -above[:, : odd - 1].mT @ below[:, 1:])

    def solve(b: Tensor) -> Tensor:
        even = roots @ b[:, ::2]
        remainder = b[:, 1::2] - below.mT @ even[:, :odd]
        remainder[:, :inner] -= above.mT @ even[:, 1:]
        u = torch.empty_like(b)
        u[:, 1::2] = solve_odd(remainder)
        even[:, :odd] -= below @ u[:, 1::2]
        even[:, 1:] -= above @ u[:, 1::2][:, :inner]
        u[:, ::2] = roots.mT @ even
        return u

    return solve


class _SymmetricSolve(torch.autograd.Function):
    """Applies the inverse of a fixed symmetric matrix, which is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, solve: Solve, b: Tensor) -> Tensor:
        ctx.solve = solve
        return solve(b)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, ctx.solve(gradient)
