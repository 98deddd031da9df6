"""The form p . (K u - b) of two solutions, as a sum over the cells.

In the terms of `condensed`, a cell's part of the form changes with its element by

    p . dK u - S_u dw . p - S_p dw . u - S_u S_p dbeta,

where S_u and S_p are the net sources of the two solutions. This includes what the element changes
in a functional of the cells' means, if that functional is the source of p.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...grid.cell import corners, pairs
from ...grid.grid import Grid
from ...runtime.arrays import Array, strides
from ...runtime.libraries import Tensor, constant, library


class Argument(NamedTuple):
    """The arrays or tensors that the form needs of u or of p. A part that is zero may be None.

    Attributes:
        field: The unknowns, as a current field.
        source: `[*cells]`: the net source S.
        slopes: `Load.slopes`. The elements act on the field less these linear functions.
        offsets: `[kind of cut, pair]`: what a Dirichlet outline adds to the fall along each link.
    """

    field: Any
    source: Any = None
    slopes: Any = None
    offsets: Any = None


class ResidualForm(NamedTuple):
    """The form of one u and one p on this rank's cells. It holds no table of the elements.

    Attributes:
        u, p: The two solutions.
        active: `[*cells]`: the cells that take part, or None if all conductors do.
        weight: A factor on the whole form.
        cuts: `[*cells]`: the kind of each cell's cut, or None if there is no outline.
        factors: `[kind of cut, pair]`: what the outline multiplies the conductances by.
    """

    u: Argument
    p: Argument
    active: Any = None
    weight: float = 1.0
    cuts: Any = None
    factors: Any = None

    def converted(self, convert: Callable[[Any], Tensor]) -> "ResidualForm":
        """Return the form with tensors in place of its arrays."""

        def tensor(values: Any) -> Tensor:
            return None if values is None else convert(values)

        u = Argument(*map(tensor, self.u))
        p = u if self.p is self.u else Argument(*map(tensor, self.p))
        on_cells = tensor(self.active), self.weight, tensor(self.cuts), tensor(self.factors)
        return ResidualForm(u, p, *on_cells)


Vjp = Callable[[Sequence[ResidualForm], bool], Any]
"""Differentiates a sum of forms on this rank's cells, and returns `[channel, *pixels]`.

The pixels are those of the whole image. Channel 0 is the derivative by A. If the second argument is
true, the integrals of du/dx_i dp/dx_j follow in C order, which need not be symmetric.
"""


class CellTerms(NamedTuple):
    """One form on some cells, as tensors.

    Attributes:
        falls: For u and for p, `[pair, cell]`. Their product multiplies the uncut conductances.
        weight: `[cell]` or a number: a factor on that product.
        by_load: `[corner + 1, cell]`: the form's derivatives by the load weights and by the bubble,
            or None if there is no source.
    """

    falls: tuple[Tensor, Tensor]
    weight: Tensor | float
    by_load: Tensor | None

    @classmethod
    def of(cls, form: ResidualForm, grid: Grid, cells: Tensor) -> "CellTerms":
        """Evaluate a form that holds tensors on some flat indices of a grid's local cells."""
        indices = cells // constant(cells, strides(grid.local_cells)[:, None])
        indices = indices % constant(cells, np.array(grid.local_cells)[:, None])
        first_nodes = ((indices + 1) * constant(cells, strides(grid.padded)[:, None])).sum(0)
        nodes = first_nodes + constant(cells, grid.corner_offsets[:, None])
        first, second = constant(cells, pairs(grid.dim).T)

        def evaluated(argument: Argument) -> tuple[Tensor, Tensor, Tensor]:
            """Return the values at the corners, the falls along the links, and the source."""
            values = argument.field.take(nodes)
            if argument.slopes is not None:
                slopes = argument.slopes.flatten(1)[:, cells]
                values = values - constant(values, corners(grid.dim) - 0.5) @ slopes
            falls = values.index_select(0, first) - values.index_select(0, second)
            if form.cuts is not None:
                kinds = form.cuts.take(cells)
                falls = (falls + argument.offsets[kinds].T) * form.factors[kinds].T ** 0.5
            source = 0.0 if argument.source is None else argument.source.take(cells)
            return values - values[0], falls, source

        u, u_falls, u_source = at_u = evaluated(form.u)
        p, p_falls, p_source = at_u if form.p is form.u else evaluated(form.p)
        weight = form.weight
        if form.active is not None:
            weight = weight * form.active.take(cells).to(u.dtype)
        by_load = None
        if form.u.source is not None or form.p.source is not None:
            by_bubble = (u_source * p_source)[None]
            by_load = -weight * library(u).cat([u_source * p + p_source * u, by_bubble])
        return cls((u_falls, p_falls), weight, by_load)

    def by_links(self) -> Tensor:
        """Return `[pair, cell]`: the form's derivatives by the uncut conductances."""
        return self.weight * self.falls[0] * self.falls[1]


def on_pixels(values: Array, grid: Grid, shape: tuple[int, ...]) -> Array:
    """Sum values on this rank's cells over each pixel.

    Args:
        values: `[*cells]`.
        grid: The cells, which divide the pixels.
        shape: The shape of the image and of the result, which is 0 on the other ranks' pixels.
    """
    pixels = grid.merged_to(shape)
    for axis, count in enumerate(pixels.local_cells):
        split = grid.cells[axis] // shape[axis]
        values = values.reshape(*values.shape[:axis], count, split, *values.shape[axis + 1 :])
        values = values.sum(axis + 1)
    total = np.zeros(shape)
    total[pixels.rows.start : pixels.rows.stop] = values
    return total
