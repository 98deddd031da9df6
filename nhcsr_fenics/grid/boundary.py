"""Dirichlet conditions as u_h's lattice has them, and their nodes and values on any grid."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..runtime import checks
from ..runtime.arrays import Array, Mask
from ..runtime.parallel import raise_collectively
from .box import on_side
from .fields import CellField, Field, Product
from .interpolation import between
from .outline import Outline
from .piecewise import Piecewise, interpolation, transformed
from .sampling import Sampler

__all__ = ["InnerCondition", "OutlineConditions", "Side", "Trace"]


@dataclass
class Trace:
    """u on one side.

    Attributes:
        values: At equally spaced nodes of elements of `degree`. Elsewhere than at Dirichlet nodes
            they are only a guess.
        fixed: Which of some equally spaced nodes are Dirichlet nodes. So is all between them.
    """

    values: Array
    fixed: Mask
    degree: int = 1

    @staticmethod
    def spanned(masks: Sequence[Mask]) -> Mask:
        """Join some conditions' nodes into a `fixed`, in which only each one's own span a gap."""
        if any(mask.all() for mask in masks):
            return np.ones([2 * n - 1 for n in masks[0].shape], bool)
        halves = [np.arange(2 * n - 1) / 2 for n in masks[0].shape]
        return np.logical_or.reduce([between(mask.astype(float), halves) == 1 for mask in masks])

    @functools.cached_property
    def whole(self) -> bool:
        """Whether all its nodes are Dirichlet nodes."""
        return bool(self.fixed.all())

    @property
    def patchy(self) -> bool:
        """Whether a Dirichlet patch ends on this side."""
        return not self.whole and bool(self.fixed[(slice(1, -1),) * self.fixed.ndim].any())

    def fixed_on(self, cells: tuple[int, ...]) -> Mask:
        """Mark the Dirichlet nodes of these cells."""
        shape = [n + 1 for n in cells]
        if self.whole or not self.fixed.any():
            return np.full(shape, self.whole)
        ratios = np.subtract(self.fixed.shape, 1) / cells
        at = [np.round(np.arange(n) * ratio, 9) for n, ratio in zip(shape, ratios, strict=True)]
        fixed = between(self.fixed.astype(float), at) == 1
        # A corner, a single node or a narrow patch must not fall between the nodes.
        patches, count = scipy.ndimage.label(self.fixed)
        for patch in range(1, count + 1):
            nodes = np.argwhere(patches == patch)
            fixed[tuple(np.rint(nodes[len(nodes) // 2] / ratios).astype(int))] = True
        return fixed

    def values_on(self, cells: tuple[int, ...]) -> Array:
        """Interpolate to the nodes of these cells."""
        first = self.values.flat[0]
        if (self.values == first).all():
            return np.full([n + 1 for n in cells], first)
        counts = [(m - 1) // self.degree for m in self.values.shape]
        at = [np.arange(n + 1) * count / n for n, count in zip(cells, counts, strict=True)]
        if self.degree == 1:
            return between(self.values, at)
        matrices = [interpolation(n, x, self.degree) for n, x in zip(counts, at, strict=True)]
        return first + transformed(matrices, self.values - first)


@dataclass
class Side:
    """The condition on one side.

    Attributes:
        conditions: The user's that reach it, each with any finer data. The last one counts.
        inflow, transfer: The terms of q and of h, away from the Dirichlet nodes.
    """

    trace: Trace
    conditions: Sequence[tuple[Trace, Field | None]] = ()
    inflow: Sequence[Product | Piecewise] = ()
    transfer: Sequence[Product | Piecewise] = ()

    def sampled(self, number: int, sampler: Sampler, potential: Field | None) -> Trace:
        """Return the trace of u less the potential, as fine as the sampler's grid resolves it."""
        if not self.conditions and potential is None:
            return self.trace
        cells = on_side(sampler.grid.cells, number)
        values = self.trace.values_on(cells)
        for own, finer in self.conditions:
            given = (
                own.values_on(cells) if finer is None else sampler.trace(number, finer, "replace")
            )
            values = np.where(own.fixed_on(cells), given, values)
        if potential is not None:
            values = values - sampler.trace(number, potential, "L")
        return Trace(values, self.trace.fixed)


@dataclass
class OutlineConditions:
    """The boundary of a domain that does not fill its box, with all its conditions.

    Attributes:
        inflow, transfer: The terms of q and of h, on the facets that are not held.
        values, at_pins: u on those that are, and at the single Dirichlet points.
        is_open: The facets that any of the terms lie on.
    """

    shape: Outline
    inflow: Sequence[Product]
    transfer: Sequence[Product]
    values: Field
    at_pins: Array
    is_open: Mask


@dataclass
class InnerCondition:
    """One condition's values on each coarse vertex, edge and cell whose nodes it fixes.

    Attributes:
        nodes: Which of u_h's nodes those are.
        free: A field that is zero just there.
        inside: One that is zero where the condition only holds on the sides.
        finer: Data to take in place of its `values`.
    """

    nodes: Mask
    free: CellField
    inside: CellField
    values: CellField
    finer: Field | None

    def lay_over(self, sampler: Sampler, u: Array) -> None:
        """Write the values into an array over the nodes that this rank owns. Collective."""
        grid = sampler.grid
        axes = [np.arange(n + 1) / n for n in grid.cells]
        snapped = []
        for n, count in zip(grid.cells, self.nodes.shape, strict=True):
            # Each line of the coarse lattice counts as lying on the nearest line of nodes.
            lines = np.linspace(0, 1, count)
            snapped.append(np.interp(np.arange(n + 1), np.rint(lines * n), lines))
        axes[0] = axes[0][grid.strips.nodes]
        snapped[0] = snapped[0][grid.strips.nodes]
        chosen = (np.abs(self.free.at(snapped)) < 1e-5) & (np.abs(self.inside.at(snapped)) > 1e-5)
        finer = None if self.finer is None else sampler.bind(self.finer)
        with raise_collectively(grid.comm):
            if chosen.any():
                values = self.values.at(snapped) if finer is None else finer.at(axes)
                u[chosen] = checks.real_array(np.broadcast_to(values, u.shape)[chosen], "replace")
