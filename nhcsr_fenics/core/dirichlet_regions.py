"""How much a grid changes a rate, by what it does to the ends of Dirichlet regions.

A *region* is a Dirichlet patch on a side, or a Dirichlet condition inside the domain. Nothing here
communicates.
"""

from collections.abc import Iterator

import numpy as np

from ..runtime.arrays import Array, Mask
from .problem import Problem

_WIDTH_WEIGHT = 1 / 3
"""A rate follows the gap between two regions in proportion, and a region's width by this much."""
_ONE_CELL_ERROR = 0.3
"""The relative error of the rate across a gap of one cell between two patches, as measured."""

Region = tuple[list[int], Mask]
"""The axes that a lattice of nodes lies along, and which of its nodes are Dirichlet nodes."""


def distortion(problem: Problem, cells: tuple[int, ...]) -> float:
    """Estimate the relative change of a rate when the regions' ends move to these cells' nodes."""
    inside = [(list(range(len(cells))), condition.nodes) for condition in problem.inside]
    errors = [
        max(_length_change(gaps, count), _WIDTH_WEIGHT * _length_change(widths, count))
        for count, gaps, widths in _intervals([*inside, *_patches(problem)], cells)
    ]
    return max(errors, default=0.0)


def end_error(problem: Problem, cells: tuple[int, ...]) -> float:
    """Estimate the relative error of a rate from the singular ends of the patches on the sides."""
    worst = 0.0
    for count, gaps, widths in _intervals(_patches(problem), cells):
        between_patches = gaps[(gaps[:, 0] > 0) & (gaps[:, 1] < 1)]
        for intervals, weight in ((between_patches, 1), (widths, _WIDTH_WEIGHT)):
            lengths = np.diff(intervals)
            shortest = lengths.min(initial=np.inf, where=lengths < 1)
            worst = max(worst, weight * _ONE_CELL_ERROR / (shortest * count))
    return worst


def _patches(problem: Problem) -> list[Region]:
    axes = range(problem.A.ndim)
    return [
        ([axis for axis in axes if axis != number // 2], side.trace.fixed)
        for number, side in enumerate(problem.sides)
        if side.trace.patchy
    ]


def _intervals(regions: list[Region], cells: tuple[int, ...]) -> Iterator[tuple[int, Array, Array]]:
    """Project the regions onto each axis of the unit box.

    Yields:
        The axis's cells, the gaps between the regions, and the regions' own extents. The last two
        are arrays `[interval, end]`.
    """
    if not regions:
        return
    for axis, count in enumerate(cells):
        parts = [np.array([[0.0, 0], [1, 1]])]
        for axes, nodes in regions:
            if axis in axes:
                layers = np.moveaxis(nodes, axes.index(axis), 0)
                parts.append(_extents(layers.reshape(len(layers), -1).any(1)))
        extents = np.concatenate(parts)
        extents = extents[np.argsort(extents[:, 0])]
        reached = np.maximum.accumulate(extents[:, 1])
        gaps = np.column_stack([reached[:-1], extents[1:, 0]])
        yield count, gaps[gaps[:, 1] > gaps[:, 0] + 1e-9], extents[extents[:, 1] > extents[:, 0]]


def _extents(is_fixed: Mask) -> Array:
    """Find the first and the last node of each run of fixed nodes, in the unit interval."""
    changes = np.flatnonzero(np.diff(is_fixed, prepend=False, append=False))
    return (changes.reshape(-1, 2) - [0, 1]) / (len(is_fixed) - 1)


def _length_change(intervals: Array, count: int) -> float:
    """Measure the largest relative change of a length when its ends go to the nearest nodes."""
    lengths = np.diff(intervals).ravel()
    snapped = np.diff(np.rint(intervals * count)).ravel() / count
    return float(np.abs(snapped / lengths - 1).max(initial=0))
