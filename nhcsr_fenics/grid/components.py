"""Connected components, by hooking and pointer jumping (Shiloach and Vishkin, 1982)."""

import numpy as np
import scipy
from numpy.typing import NDArray

from ..runtime.libraries import Tensor, counting, indices, library

_FEW_CELLS = 100_000
"""NumPy labels so many cells in a millisecond, and importing `scipy.ndimage` takes a hundred."""


def label(conducting: NDArray) -> tuple[NDArray, int]:
    """Do as `ndimage.label` does. In a small 2D mask, each run of cells along x is one vertex."""
    if conducting.ndim != 2 or conducting.size > _FEW_CELLS:
        return scipy.ndimage.label(conducting)
    is_start = conducting.copy()
    is_start[:, 1:] &= ~conducting[:, :-1]
    run = np.cumsum(is_start, dtype=np.int32).reshape(conducting.shape) * conducting
    meet = (is_start[:-1] | is_start[1:]) & conducting[:-1] & conducting[1:]
    count, of_run = connected_components(run.max() + 1, run[:-1][meet], run[1:][meet])
    return of_run.astype(np.int32).take(run), count - 1


def connected_components(size: int, first: NDArray, second: NDArray) -> tuple[int, NDArray]:
    """Label a small graph on the CPU. `scipy.sparse.csgraph` would take longer to import.

    Args:
        size: The number of vertices.
        first, second: The two vertices of each edge.

    Returns:
        The number of components, and each vertex's. They are in the order of their lowest vertices.
    """
    parent = np.arange(size)
    while (parent[first] != parent[second]).any():
        ends = parent[first], parent[second]
        np.minimum.at(parent, np.maximum(*ends), np.minimum(*ends))
        while (parent != parent[parent]).any():
            parent = parent[parent]
    is_root = parent == np.arange(size)
    return int(is_root.sum()), (np.cumsum(is_root) - 1)[parent]


def roots(edges: Tensor, count: int) -> Tensor:
    """Return `[vertex]`: the lowest vertex of the component that each vertex of a graph is in.

    Args:
        edges: `[end, edge]`: the two vertices of each edge, as int64.
        count: The number of vertices.
    """
    torch = library(edges)
    first, second = edges
    del edges
    parent = counting(first, count)
    while len(first):
        low = torch.minimum(first, second)
        high = torch.maximum(first, second)
        # Only a root is hooked under another vertex, so that no tree is torn apart.
        parent.scatter_reduce_(0, high, low.where(parent[high] == high, high), "amin")
        del low, high
        for _ in range(4):
            parent = parent[parent]
        first = parent[first]
        second = parent[second]
        apart = indices(first != second)
        first = first[apart]
        second = second[apart]
    while not torch.equal(parent, grandparent := parent[parent]):
        parent = grandparent[grandparent]
    return parent


def labelled(conducting: Tensor) -> tuple[Tensor, int]:
    """Label the sets of cells that are joined through faces from 1 on, as `ndimage.label` does.

    Each unbroken run of cells along x is one vertex, which keeps the graph small.

    Returns:
        The labels `[*cells]` as int32, with 0 where the mask is false, and their number.
    """
    torch = library(conducting)
    is_start = conducting.clone()
    is_start[..., 1:] &= ~conducting[..., :-1]
    run = is_start.ravel().cumsum(0, dtype=torch.int32)
    run_count = int(run[-1])
    run *= conducting.ravel()
    ends = []
    for axis in range(conducting.ndim - 1):
        # Two runs that lie side by side are joined at the first cell that they have in common.
        before, after = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        meet = torch.zeros_like(conducting)
        meet[before] = conducting[before] & conducting[after] & (is_start[before] | is_start[after])
        cells = indices(meet)
        ends.append(torch.stack([run[cells], run[cells + meet.stride(axis)]]))
    root = roots(torch.cat(ends, 1).long(), run_count + 1)
    label_of_root = (root == counting(root, run_count + 1)).cumsum(0, dtype=torch.int32) - 1
    labels = label_of_root[root].index_select(0, run)
    return labels.view(conducting.shape), int(label_of_root[-1])
