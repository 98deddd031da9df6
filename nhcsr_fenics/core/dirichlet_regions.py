"""Where Dirichlet regions end, and how far a grid moves those ends onto its own nodes."""

import numpy as np

from ..runtime.arrays import Array, Mask
from .problem import Problem

__all__ = ["distortion", "end_error"]

_WIDTH = 1 / 3
"""A rate follows the gap between two regions in proportion, and a region's width far less."""
_END = 0.3
"""The relative error of the rate across a gap of one cell between two patches, as measured."""

Region = tuple[list[int], Mask]
"""Dirichlet nodes of a lattice, and the axes that it lies along."""


def distortion(problem: Problem, cells: tuple[int, ...]) -> float:
    """Estimate the relative change of a rate when the regions end on the nodes of these cells."""
    inside = [(list(range(len(cells))), condition.nodes) for condition in problem.inside]
    regions = [*inside, *_patches(problem)]
    if not regions:
        return 0.0
    worst = 0.0
    for axis, count in enumerate(cells):
        gaps, widths = _intervals(regions, axis)
        worst = max(worst, _stretch(gaps, count), _WIDTH * _stretch(widths, count))
    return worst


def end_error(problem: Problem, cells: tuple[int, ...]) -> float:
    """Estimate the relative error of a rate from the singular ends of patches on the sides."""
    patches = _patches(problem)
    if not patches:
        return 0.0
    worst = 0.0
    for axis, count in enumerate(cells):
        gaps, widths = _intervals(patches, axis)
        between = gaps[(gaps[:, 0] > 0) & (gaps[:, 1] < 1)]
        for intervals, weight in ((between, 1), (widths, _WIDTH)):
            shortest = np.diff(intervals).min(initial=np.inf, where=np.diff(intervals) < 1)
            worst = max(worst, weight * _END / (shortest * count))
    return worst


def _patches(problem: Problem) -> list[Region]:
    axes = range(problem.A.ndim)
    return [
        ([axis for axis in axes if axis != number // 2], side.trace.fixed)
        for number, side in enumerate(problem.sides)
        if side.trace.patchy
    ]


def _intervals(regions: list[Region], axis: int) -> tuple[Array, Array]:
    """Project regions onto an axis. Return the gaps and the extents, as `[interval, end]`."""
    found = [np.array([[0.0, 0], [1, 1]])]
    for along, nodes in regions:
        if axis in along:
            layers = np.moveaxis(nodes, along.index(axis), 0)
            found.append(_extents(layers.reshape(len(layers), -1).any(1)))
    extents = np.concatenate(found)
    extents = extents[np.argsort(extents[:, 0])]
    reached = np.maximum.accumulate(extents[:, 1])
    gaps = np.column_stack([reached[:-1], extents[1:, 0]])
    return gaps[gaps[:, 1] > gaps[:, 0] + 1e-9], extents[extents[:, 1] > extents[:, 0]]


def _extents(shadow: Mask) -> Array:
    """Find the first and the last point of each run of nodes, in the unit interval."""
    changes = np.flatnonzero(np.diff(shadow, prepend=False, append=False))
    return (changes.reshape(-1, 2) - [0, 1]) / (len(shadow) - 1)


def _stretch(intervals: Array, count: int) -> float:
    """Measure the largest relative change of a length when its ends go to the nearest nodes."""
    lengths = np.diff(intervals).ravel()
    snapped = np.diff(np.rint(intervals * count)).ravel() / count
    return float(np.abs(snapped / lengths - 1).max(initial=0))
