"""The derivative for Q1 elements, which is the integral of grad u . grad p over each pixel."""

from collections.abc import Sequence

import numpy as np

from ...grid.cell_flows import cell_flows, registers
from ...linalg.cell_matrices import CellMatrices
from ...runtime.arrays import Array
from ...runtime.compilation import jit
from ...runtime.libraries import to_numpy
from ..base import Layout
from ..q1_tensors import unit_links
from .residual import ResidualForm, on_pixels


def q1_vjp(
    layout: Layout, matrices: CellMatrices, forms: Sequence[ResidualForm], by_entries: bool
) -> Array:
    """Differentiate some forms, as `Vjp` describes.

    Args:
        layout: What the elements were made from.
        matrices: Their matrices, which are proportional to each pixel's A.
        forms, by_entries: As for `Vjp`.
    """
    grid = matrices.grid
    # The kernel sums along x at once, which spares an array over all cells.
    by_columns = grid.merged_to((*grid.cells[:-1], layout.A.shape[-1]))

    def integrals(of_cells: CellMatrices) -> Array:
        """Return `[*pixels]`: the sum of the forms for some element matrices."""
        total = np.zeros(by_columns.local_cells)
        for form in forms:
            active = of_cells
            if form.active is not None:
                active = of_cells._replace(classes=of_cells.classes * to_numpy(form.active))
            u, p = (to_numpy(argument.field).ravel() for argument in (form.u, form.p))
            active.each_run(_add_forms, u, p, form.weight, total.reshape(-1, total.shape[-1]))
        return on_pixels(total, by_columns, layout.A.shape)

    channels = [integrals(matrices) / layout.A[...].clip(min=1e-300)]
    if by_entries:
        conducts = np.minimum(matrices.classes, 1)
        for i, j in np.ndindex(grid.dim, grid.dim):
            if i > j:  # The entry above the diagonal holds both.
                channels.append(np.zeros(layout.A.shape))
                continue
            table = np.outer([0, 1], unit_links(layout.sizes, (i, j)).sum(0))
            channels.append(integrals(CellMatrices(grid, conducts, table)))
    return np.array(channels)


@jit
def _add_forms(cells: tuple, u: Array, p: Array, weight: float, out: Array) -> None:
    """Add each cell's p . K u, times a weight, to `out[line, x of its pixel]`."""
    span, lines, conductance, starts, offsets = cells
    values = registers(np.float64)
    flows = registers(np.float64)
    split = lines.shape[1] // out.shape[1]
    for line in range(*span):
        for pixel in range(out.shape[1]):
            total = 0.0
            for i in range(pixel * split, (pixel + 1) * split):
                if not lines[line, i]:
                    continue
                first = np.uint64(starts[line] + i)
                for a in range(len(offsets)):
                    values[a] = u[first + offsets[a]]
                cell_flows(conductance, lines[line, i], offsets, values, flows)
                for a in range(len(offsets)):
                    total += flows[a] * (p[first + offsets[a]] - p[first])
            out[line, pixel] += weight * total
