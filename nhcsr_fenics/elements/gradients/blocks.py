"""Runs a derivative in torch over blocks of rows, for elements that depend on their neighbours."""

import math
from collections.abc import Callable, Sequence

from ...grid.grid import Grid
from ...media.image import blocks
from ...networks import device
from ...runtime.libraries import Tensor, constant
from ..base import Layout
from .residual import ResidualForm

OnBlock = Callable[[list[ResidualForm], range], Tensor]
"""From forms that hold tensors and some rows of cells, to `[channel, *cells with a margin]`."""


def summed_over_blocks(
    layout: Layout, grid: Grid, device_name: str, forms: Sequence[ResidualForm], on_block: OnBlock
) -> Tensor | float:
    """Differentiate each block of this rank's rows, and sum the results on the image's pixels.

    Args:
        layout, grid: What the elements were made from, and the grid of the equal cells.
        device_name: Where to compute.
        forms: The forms.
        on_block: Differentiates them by the values that `Image.around` gives for a block.

    Returns:
        `[channel, *pixels]`, or 0 on a rank that has no rows.
    """
    torch = device.torch()
    total: Tensor = None
    with device.differentiation(device_name):
        forms = [form.converted(lambda x: torch.as_tensor(x, device=device_name)) for form in forms]
        for rows in blocks(grid.rows, math.prod(grid.cells[1:])):
            values = on_block(forms, rows)
            if total is None:
                total = values.new_zeros(len(values), *layout.A.shape)
            # This is the transpose of `Image.around`.
            reach = (values.shape[1] - len(rows)) // 2
            first, *others = layout.A.indices_around(layout.split, rows, reach, grid.periodic)
            for axis, indices in enumerate(others, 2):
                shape = (*values.shape[:axis], total.shape[axis], *values.shape[axis + 1 :])
                values = values.new_zeros(shape).index_add_(axis, constant(values, indices), values)
            total.index_add_(1, constant(values, first), values)
    return 0.0 if total is None else total
