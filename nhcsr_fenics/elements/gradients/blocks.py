"""Runs a derivative in torch over blocks of rows, for elements that depend on their neighbours."""

import functools
import math
from collections.abc import Callable, Sequence

from numpy.typing import NDArray

from ...grid.grid import Grid
from ...media.image import blocks
from ...networks import device
from ...runtime import threads
from ...runtime.libraries import Tensor, constant
from ..base import Layout
from .residual import ResidualForm

_WORK_PER_CELL = 10
"""A cell's derivative takes far longer than a pass over so many values."""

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
    row_size = math.prod(grid.cells[1:])
    thread_count = threads.count() if device_name == "cpu" else 1
    total: Tensor = 0.0
    # A batch is too small for torch's own threads. So each of ours takes a run of rows.
    with threads.using(1), device.differentiation(device_name), threads.using(thread_count):
        forms = [form.converted(lambda x: torch.as_tensor(x, device=device_name)) for form in forms]
        for rows in blocks(grid.rows, row_size // thread_count):
            runs = threads.split_rows(rows, _WORK_PER_CELL * row_size)
            by_run = threads.map_tasks(functools.partial(on_block, forms), runs)
            if rows.start == grid.rows.start:
                total = by_run[0].new_zeros(len(by_run[0]), *layout.A.shape)
            for run, values in zip(runs, by_run, strict=True):
                reach = (values.shape[1] - len(run)) // 2
                _add(
                    values, layout.A.indices_around(layout.split, run, reach, grid.periodic), total
                )
    return total


def _add(values: Tensor, indices: list[NDArray], total: Tensor) -> None:
    """Add `values[channel, *cells]` to the pixels that `Image.indices_around` gives the cells."""
    first, *others = indices
    for axis, pixels in enumerate(others, 2):
        shape = (*values.shape[:axis], total.shape[axis], *values.shape[axis + 1 :])
        values = values.new_zeros(shape).index_add_(axis, constant(values, pixels), values)
    total.index_add_(1, constant(values, first), values)
