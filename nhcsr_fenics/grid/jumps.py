"""Exact cell means of a function that is constant on each simplex of a mesh, such as a tag."""

import numpy as np

from ..runtime.arrays import Array, Mask
from .grid import Grid
from .outline import Outline
from .simplices import area_vectors


def means_at_jumps(simplices: Array, values: Array, grid: Grid) -> tuple[Mask, Array]:
    """Average such a function over the cells of a grid in which it jumps.

    Args:
        simplices: `[simplex, vertex, axis]`, in the unit box.
        values: `[simplex]`: the function's values.
        grid: The grid.

    Returns:
        A mask of those cells among this rank's, and the mean over the mesh's part of each.
    """
    dim = grid.dim
    facets = np.stack([np.delete(simplices, k, 1) for k in range(dim + 1)], 1).reshape(-1, dim, dim)
    outwards = facets[:, 0] - simplices.reshape(-1, dim)
    signs = np.sign((area_vectors(facets) * outwards).sum(1))
    # The two simplices at a facet give it the same centre. Their values cancel unless they differ.
    _, first, numbers = np.unique(facets.mean(1).round(11), True, True, axis=0)
    along_first = signs * np.sign(
        (area_vectors(facets) * area_vectors(facets[first])[numbers]).sum(1)
    )
    jumps = np.bincount(numbers, along_first * values.repeat(dim + 1))
    borders = np.bincount(numbers, along_first)
    is_kept = (jumps != 0) | (borders != 0)
    nowhere = np.zeros(is_kept.sum(), bool)
    outline = Outline(facets[first[is_kept]], nowhere, nowhere, np.zeros((0, dim)))

    lines = [np.linspace(0, 1, n + 1) for n in grid.cells]
    lines[0] = lines[0][grid.rows.start : grid.rows.stop + 1]
    cut, cells = outline.cut_by(lines)
    integrals, volumes = (outline.enclosed(lines, cut, cells, x[is_kept]) for x in (jumps, borders))
    is_cut = np.zeros(grid.local_cells, bool)
    is_cut[cells] = True
    is_cut &= volumes > 1e-6
    return is_cut, (integrals[is_cut] / volumes[is_cut]).clip(values.min(), values.max())
