"""The derivative for graded elements, which passes through the narrowing of their links.

The narrowing at a singular corner depends on all cells around it. So the conductances of
`graded_links` are written here once more in torch, where they can be differentiated.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...grid.cell import corners, pairs
from ...networks import device
from ...runtime.arrays import Array, strides
from ...runtime.libraries import Tensor, batch, constant, library
from ..base import Layout
from ..graded_cells import GradedCells
from ..graded_links import quadrature_of
from ..singular_corners import with_narrowings
from .blocks import summed_over_blocks
from .residual import CellTerms, ResidualForm

_SOLID = 1e-60
"""The conductivity that stands for 0, so that the narrowings have finite derivatives."""


def graded_vjp(
    layout: Layout, graded: GradedCells, forms: Sequence[ResidualForm], by_entries: bool
) -> Any:
    """Differentiate some forms on the CPU, as `Vjp` describes.

    Args:
        layout, graded: What the elements were made from, and the parts of their cells.
        forms, by_entries: As for `Vjp`.
    """
    on_block = functools.partial(_on_block, layout, graded, by_entries)
    return summed_over_blocks(layout, graded.equal_grid, "cpu", forms, on_block)


def _on_block(
    layout: Layout, graded: GradedCells, by_entries: bool, forms: list[ResidualForm], rows: range
) -> Tensor:
    """Return `[channel, *cells with a margin]`: the derivatives for some rows of equal cells."""
    torch = device.torch()
    grid = graded.equal_grid
    dim = grid.dim
    block = layout.split, rows, 1, grid.periodic
    A = layout.A.around(*block)
    tensors = np.zeros((dim, dim, *A.shape))
    for i, j in itertools.combinations_with_replacement(range(dim), 2):
        tensors[i, j] = np.where(A > 0, layout.A.along(i, j).around(*block), _SOLID * (i == j))
    K = torch.from_numpy(tensors).requires_grad_()
    size = K.diagonal().prod(-1) ** (1 / dim)
    narrowed, at_points = with_narrowings(K, size, layout.A.has_tensors)
    flat = torch.cat([narrowed.flatten(), at_points.flatten(), 0 * at_points.flatten()])

    parts = np.array(list(np.ndindex(*graded.counts)))
    quadratures = [quadrature_of(graded, part, A.shape) for part in parts]
    weights, slopes, offsets = (
        torch.from_numpy(np.stack(table, -1)[..., None]) for table in zip(*quadratures, strict=True)
    )
    indices = np.array(np.nonzero(A[grid.inner] > 0))
    places = torch.from_numpy(strides(A.shape) @ (indices + 1))
    indices[0] += rows.start - grid.rows.start
    part_strides = strides(graded.grid.local_cells)
    first_parts = torch.from_numpy((part_strides * graded.counts) @ indices)
    of_entries = A.size * np.sort(np.indices((dim, dim)), 0).T @ [dim, 1]

    by_flat = torch.zeros_like(flat)
    step = max(batch(K) // len(parts), 1)
    for start in range(0, len(places), step):
        at = places[start : start + step]
        cells = (
            first_parts[start : start + step] + constant(K, parts @ part_strides)[:, None]
        ).ravel()
        by_links = sum(CellTerms.of(form, graded.grid, cells).by_links() for form in forms)
        sources = at + constant(K, of_entries[..., None, None]), at + offsets
        inputs = [flat.detach().take(source).requires_grad_() for source in sources]
        links = _links(inputs[0], inputs[1], weights, slopes)
        by_inputs = torch.autograd.grad(links, inputs, by_links)
        for source, by_input in zip(sources, by_inputs, strict=True):
            by_flat.index_add_(0, source.flatten(), by_input.flatten())
    (by_tensors,) = torch.autograd.grad(flat, K, by_flat)
    by_A = (by_tensors * K.detach()).sum((0, 1)) / size.detach()
    return torch.cat([by_A[None], by_tensors.flatten(0, 1)[: by_entries * dim**2]])


def _links(K: Tensor, narrowings: Tensor, weights: Tensor, slopes: Tensor) -> Tensor:
    """Return `[pair, part times cell]`: the conductances that `graded_links.tabulate` gives.

    Args:
        K: `[axis, axis, 1, cell]`: the conductivity tensors.
        narrowings: `[corner, axis, axis, part, cell]`.
        weights, slopes: `[corner, part, 1]` and `[corner, axis, part, 1]`, from `quadrature_of`.
    """
    dim = len(K)
    torch = library(K)
    axes = torch.arange(dim)
    # An edge is narrowed by the larger amount at its two ends.
    other_ends = np.arange(2**dim)[:, None] ^ strides((2,) * dim)
    totals = 1 + narrowings.maximum(narrowings[constant(K, other_ends), axes]).sum(2)
    factors = slopes * totals.rsqrt()
    first, second = np.triu_indices(dim, 1)
    skews = K[first, second] * (K[first, first] * K[second, second]).rsqrt()
    signs = (slopes[:, first] * slopes[:, second]).sign()
    shifts = -(skews * signs).sum(1) * weights.amin(0) / skews.abs().sum(0).clamp(min=0.1)
    products = ((weights + shifts)[:, None] * factors)[:, :, None] * factors[:, None] * K
    return constant(K, _to_links(dim)) @ products.reshape(2**dim * dim**2, -1)


@functools.cache
def _to_links(dim: int) -> Array:
    """Return `[pair, corner times axis times axis]`: the conductances of a product of differences.

    The two differences of u are those along two edges that meet at the corner.
    """
    identity = np.eye(len(corners(dim)))
    differences = identity[np.arange(2**dim)[:, None] ^ strides((2,) * dim)] - identity[:, None]
    first, second = differences.T[pairs(dim).T]
    return -np.einsum("pic,pjc->pcij", first, second).reshape(len(first), -1)
