"""Kernels that fill a mesh's tables. They need no DOLFINx, so `compile_ahead` can import them."""

import numpy as np
from numpy.typing import NDArray

from ..runtime.compilation import jit


@jit
def fill_rows(out: NDArray, of_rows: NDArray, within: NDArray) -> None:
    """Set `out[row, i, k] = of_rows[row, k] + within[i, k]`. NumPy is slow for so short a k."""
    for row in range(len(out)):
        for i in range(len(within)):
            for k in range(within.shape[1]):
                out[row, i, k] = of_rows[row, k] + within[i, k]


@jit
def scatter_dofs(out: NDArray, nodes: NDArray, dofs: NDArray) -> None:
    """Set `out[nodes[cell, k]] = dofs[cell, k]`. An element's first dofs are at its vertices."""
    for cell in range(len(nodes)):
        for k in range(nodes.shape[1]):
            out[np.uint32(nodes[cell, k])] = dofs[cell, k]
