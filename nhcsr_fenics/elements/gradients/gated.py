"""The derivative for gated elements, which passes through the network.

An element depends on its neighbours too, since they decide how singular its corners are. Each
element's own energy alone would be a third off on a rough medium. The windows' turns are held
fixed, and so is the `strength` that the whole image's contrast sets.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...grid.cell import corners, pairs
from ...grid.grid import Grid
from ...networks import device
from ...networks.checkpoint import Stored
from ...networks.fallback import Fallback
from ...networks.gated import features
from ...networks.gated.elements import constant_axis, extruded, plain_element
from ...runtime.arrays import strides
from ...runtime.libraries import Tensor, batch, constant, counting, library
from ..base import Layout
from .blocks import summed_over_blocks
from .residual import CellTerms, ResidualForm


class GatedVjp:
    """A `Vjp` that computes the elements again in torch, on the device of the network.

    Args:
        network: The weights.
        layout, grid: What the elements were made from, and the grid of their cells.
    """

    def __init__(self, network: Stored, layout: Layout, grid: Grid) -> None:
        self._network = network
        self._layout = layout
        self._grid = grid
        self._constant_axis = constant_axis(layout.A)
        self._window = features.WINDOW[grid.dim]

    def __call__(self, forms: Sequence[ResidualForm], by_entries: bool) -> Any:
        fallback = Fallback()

        def attempt() -> Any:
            name = self._network.device if fallback.may_use(self._network) else "cpu"
            as_tensor = functools.partial(device.torch().as_tensor, device=name)
            self._weights = {key: as_tensor(x) for key, x in self._network.weights.items()}
            on_block = functools.partial(self._on_block, by_entries)
            return summed_over_blocks(self._layout, self._grid, name, forms, on_block)

        return fallback.run(attempt)

    def _on_block(self, by_entries: bool, forms: list[ResidualForm], rows: range) -> Tensor:
        """Return `[channel, *cells with a margin]`: the derivatives for some rows of cells."""
        torch = device.torch()
        grid = self._grid
        layout = self._layout
        reach = self._window.reach
        like = self._weights["layers.0.bias"]
        A = layout.A.of(layout.A.stored_around(layout.split, rows, reach, grid.periodic, like))
        roots = features.roots(A, like.dtype)
        inner = (slice(reach, -reach),) * grid.dim
        places = counting(A, A.numel()).view(A.shape)[inner].flatten()
        first_row = rows.start - grid.rows.start
        first_cell = first_row * math.prod(grid.cells[1:])
        takes_part = A[inner] > 0
        if all(form.active is not None for form in forms):
            masks: list[Tensor] = [form.active for form in forms]
            takes_part &= functools.reduce(torch.logical_or, masks)[first_row:][: len(rows)]

        # A uniform window has the plain element, whose first derivative needs no network.
        is_uniform = _is_uniform(roots, reach)
        result = A.new_zeros(1 + by_entries * grid.dim**2, A.numel())
        by_root = roots.new_zeros(A.numel())
        offsets = constant(A, self._window.steps @ strides(A.shape))[:, None]
        for is_chosen, is_learned in ((is_uniform, False), (~is_uniform, True)):
            (chosen,) = (takes_part & is_chosen).flatten().nonzero(as_tuple=True)
            for start in range(0, len(chosen), batch(A)):
                cells = chosen[start : start + batch(A)]
                at = places[cells]
                if is_learned:
                    in_windows = at + offsets
                    near = roots.take(in_windows).requires_grad_()
                    table = self._unit_elements(near)
                else:
                    table = constant(A, plain_element(layout.lengths))[:, None]
                on_cells = first_cell + cells, A.take(at), table.detach().to(A.dtype)
                result[:, at], by_table = self._on_cells(forms, by_entries, *on_cells)
                if is_learned:
                    (by_near,) = torch.autograd.grad(table[: len(by_table)], near, by_table)
                    by_root.index_add_(0, in_windows.flatten(), by_near.flatten())
        result[0] += by_root / (2 * roots.flatten())
        return result.view(-1, *A.shape)

    def _unit_elements(self, near: Tensor) -> Tensor:
        """Return `[column, cell]`: the elements of windows of roots that are not turned."""
        from ...networks.gated import in_torch  # It imports torch, which takes seconds.

        lengths = self._layout.lengths
        strength = features.strength(self._layout.A.contrast)
        table = in_torch.unturned_elements(self._weights, near, lengths, strength)
        if (axis := self._constant_axis) is not None:
            table = extruded(table, axis, lengths[axis])
        return table.T

    def _on_cells(
        self, forms: list[ResidualForm], by_entries: bool, cells: Tensor, A: Tensor, table: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Differentiate the forms on some cells, whose elements for A = 1 are `[column, cell]`.

        Returns:
            `[channel, cell]`: the derivatives for a fixed table. `[column, cell]`: those by the
            table's conductances and, if there is a source, by its load weights and its bubble.
        """
        dim = self._grid.dim
        links = table[: len(pairs(dim))]
        by_links: Tensor = 0.0
        by_load: Tensor = None
        products: Tensor = 0.0
        for form in forms:
            terms = CellTerms.of(form, self._grid, cells)
            by_links = by_links + terms.by_links()
            if terms.by_load is not None:
                by_load = terms.by_load if by_load is None else by_load + terms.by_load
            if by_entries:
                u, p = (constant(A, self._to_gradients) @ (links * falls) for falls in terms.falls)
                products = products + (terms.weight * u[:, None] * p).flatten(0, 1)
        # The conductances are the table's times A, and the bubble is the table's over A.
        by_A = (links * by_links).sum(0, keepdim=True)
        by_table = A * by_links
        if by_load is not None:
            by_load[-1] /= A
            by_table = library(A).cat([by_table, by_load])
            by_A -= by_load[-1] * table[len(by_table) - 1] / A
        if by_entries:
            return library(A).cat([by_A, products]), by_table
        return by_A, by_table

    @functools.cached_property
    def _to_gradients(self) -> Any:
        """`[axis, pair]`: maps the flows along a cell's links, for A = 1, to its mean gradient."""
        first, second = corners(self._grid.dim)[pairs(self._grid.dim).T]
        return ((first - second) * np.square(self._layout.lengths) / self._layout.sizes).T


def _is_uniform(values: Tensor, reach: int) -> Tensor:
    """Tell, for each cell inside a margin of `reach`, whether its whole window has one value."""
    torch = library(values)
    highest = lowest = values
    for axis in range(values.ndim):
        highest = functools.reduce(torch.maximum, highest.unfold(axis, 2 * reach + 1, 1).unbind(-1))
        lowest = functools.reduce(torch.minimum, lowest.unfold(axis, 2 * reach + 1, 1).unbind(-1))
    return highest == lowest
