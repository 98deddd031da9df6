"""Boundary conditions as the user's mesh has them, and their transfer to any other grid.

u_h is the user's coarse solution. Its Dirichlet nodes and values are kept on its own lattice of
nodes. Where u is not prescribed, the condition is A grad(u) . n = q - h u, with the inflow q and
the transfer coefficient h.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.arrays import Array, Mask
from ..runtime.parallel import raise_collectively
from .box import edge, on_side
from .fields import CellField, Field, Product
from .interpolation import between
from .outline import Outline
from .piecewise import Piecewise, interpolation, transformed
from .sampling import Sampler


@dataclass
class Trace:
    """The values of u on one side of a box. Arrays have the axes that run along the side.

    Attributes:
        values: u at equally spaced nodes. Away from the Dirichlet nodes it is only a guess.
        fixed: Marks the Dirichlet nodes among equally spaced nodes, which need not be those of
            `values`. Everything between neighbouring Dirichlet nodes is prescribed too.
        degree: The degree of the Lagrange elements that `values` belong to.
    """

    values: Array
    fixed: Mask
    degree: int = 1

    @staticmethod
    def spanned(masks: Sequence[Mask]) -> Mask:
        """Merge the node masks of several conditions into one mask for `fixed`.

        The result has a node between each two of the given ones. That node is fixed only if one
        and the same condition holds all around it, so the gap between two conditions stays free.
        """
        shape = [2 * n - 1 for n in masks[0].shape]
        spanned = np.zeros(shape, bool)
        for mask in masks:
            spanned |= _spanned(mask.tobytes(), mask.shape)
        return spanned

    @functools.cached_property
    def whole(self) -> bool:
        """Whether u is prescribed on the whole side."""
        return bool(self.fixed.all())

    @property
    def patchy(self) -> bool:
        """Whether a Dirichlet patch ends within the side, and not only on its rim."""
        return not self.whole and bool(self.fixed[(slice(1, -1),) * self.fixed.ndim].any())

    def fixed_on(self, cells: tuple[int, ...]) -> Mask:
        """Mark the Dirichlet nodes of a grid that has these numbers of cells along the side.

        The result is shared, and cannot be changed.
        """
        return _fixed_nodes(self.fixed.tobytes(), self.fixed.shape, tuple(cells))

    def values_on(self, cells: tuple[int, ...]) -> Array:
        """Interpolate u to the nodes of a grid that has these numbers of cells along the side."""
        first = self.values.flat[0]
        if (self.values == first).all():
            return np.full([n + 1 for n in cells], first)
        counts = [(m - 1) // self.degree for m in self.values.shape]
        if self.degree == 1 and counts == list(cells):
            return self.values.copy()
        at = [np.arange(n + 1) * count / n for n, count in zip(cells, counts, strict=True)]
        if self.degree == 1:
            return between(self.values, at)
        matrices = [interpolation(n, x, self.degree) for n, x in zip(counts, at, strict=True)]
        return first + transformed(matrices, self.values - first)


@functools.lru_cache(maxsize=64)
def _spanned(marks: bytes, shape: tuple[int, ...]) -> Mask:
    """Compute `Trace.spanned` from the bytes and the shape of one mask, once for a time loop."""
    halves = [np.arange(2 * n - 1) / 2 for n in shape]
    return between(np.frombuffer(marks, bool).reshape(shape).astype(float), halves) == 1


@functools.lru_cache(maxsize=64)
def _fixed_nodes(marks: bytes, shape: tuple[int, ...], cells: tuple[int, ...]) -> Mask:
    """Compute `Trace.fixed_on` from the bytes and the shape of `fixed`, once for a time loop."""
    given = np.frombuffer(marks, bool).reshape(shape)
    ratios = np.subtract(shape, 1) / cells
    at = [np.round(np.arange(n + 1) * ratio, 9) for n, ratio in zip(cells, ratios, strict=True)]
    fixed = between(given.astype(float), at) == 1
    rest = given.copy()
    for rim in map(edge, range(2 * rest.ndim)):
        rest[rim] &= not given[rim].all()
    # Every grid has the whole edges of the side. But a corner, a single node or a narrow patch
    # could be lost between the new nodes, so every patch also fixes the node nearest to its middle.
    if rest.any() and not given.all():
        patches, count = scipy.ndimage.label(given)
        for patch in range(1, count + 1):
            nodes = np.argwhere(patches == patch)
            fixed[tuple(np.rint(nodes[len(nodes) // 2] / ratios).astype(int))] = True
    fixed.flags.writeable = False
    return fixed


@dataclass
class Side:
    """All conditions on one side of a box.

    Attributes:
        trace: The values of u_h on the side, and all its Dirichlet nodes.
        conditions: The user's Dirichlet conditions that reach the side. Each comes with the finer
            data that replaces its values, or None. Where they overlap, the last one counts.
        inflow: The terms whose sum is q.
        transfer: The terms whose sum is h.
        numbers: The place of each of the `conditions` in the user's list.
    """

    trace: Trace
    conditions: Sequence[tuple[Trace, Field | None]] = ()
    inflow: Sequence[Product | Piecewise] = ()
    transfer: Sequence[Product | Piecewise] = ()
    numbers: Sequence[int] = ()

    def sampled(self, number: int, sampler: Sampler, potential: Field | None) -> Trace:
        """Return the trace of u minus a potential, as finely as a grid resolves it. Collective.

        Args:
            number: The number of this side.
            sampler: Samples fields on the grid.
            potential: A part of u that is known in advance, or None.
        """
        if not self.conditions and potential is None:
            return self.trace
        cells = on_side(sampler.grid.cells, number)
        values = self.trace.values_on(cells)
        for condition, finer in self.conditions:
            if finer is None:
                prescribed = condition.values_on(cells)
            else:
                prescribed = sampler.trace(number, finer, "replace")
            values = np.where(condition.fixed_on(cells), prescribed, values)
        if potential is not None:
            values = values - sampler.trace(number, potential, "L")
        return Trace(values, self.trace.fixed)


@dataclass
class OutlineConditions:
    """The boundary of a domain that does not fill its box, with all its conditions.

    Attributes:
        shape: The boundary's facets, and which of them have a Dirichlet condition.
        inflow: The terms whose sum is q, on the facets without a Dirichlet condition.
        transfer: The terms whose sum is h, on the same facets.
        values: u on the Dirichlet facets.
        at_pins: u at the single Dirichlet points, `[pin]`.
        is_open: Marks the facets that a term of q or h lies on, `[facet]`.
        numbers, pin_numbers: For each facet and for each pin, the place in the user's list of the
            Dirichlet condition that holds there, or -1.
    """

    shape: Outline
    inflow: Sequence[Product]
    transfer: Sequence[Product]
    values: Field
    at_pins: Array
    is_open: Mask
    numbers: Sequence[int] | NDArray = ()
    pin_numbers: Sequence[int] | NDArray = ()


@dataclass
class InnerCondition:
    """A Dirichlet condition that reaches into the domain.

    It holds on every vertex, edge and cell of the user's mesh whose nodes it all fixes.

    Attributes:
        nodes: Marks the fixed nodes on the lattice of u_h.
        free: A field that is zero exactly where the condition holds.
        inside: A field that is zero where the condition holds only on the box's sides.
        values: The prescribed values.
        finer: Finer data that replaces `values`, or None.
        number: The condition's place in the user's list.
    """

    nodes: Mask
    free: CellField
    inside: CellField
    values: CellField
    finer: Field | None
    number: int

    def lay_over(self, sampler: Sampler, u: Array) -> None:
        """Write the values into u, which is over the owned nodes of a grid. Collective."""
        grid = sampler.grid
        axes = [np.arange(n + 1) / n for n in grid.cells]
        snapped = []
        for n, count in zip(grid.cells, self.nodes.shape, strict=True):
            # The two grids need not nest, so each line of u_h's lattice is moved onto the nearest
            # line of the grid's nodes.
            lines = np.linspace(0, 1, count)
            snapped.append(np.interp(np.arange(n + 1), np.rint(lines * n), lines))
        axes[0] = axes[0][grid.strips.nodes]
        snapped[0] = snapped[0][grid.strips.nodes]
        fixed = (np.abs(self.free.at(snapped)) < 1e-5) & (np.abs(self.inside.at(snapped)) > 1e-5)
        finer = None if self.finer is None else sampler.bind(self.finer)
        with raise_collectively(grid.comm):
            if fixed.any():
                values = self.values.at(snapped) if finer is None else finer.at(axes)
                u[fixed] = checks.real_array(np.broadcast_to(values, u.shape)[fixed], "replace")
