"""The inputs of `lifted`: the contrasts around each node and pixel, and the Dirichlet sides."""

import math

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit, jit_inner

OF_NODE = 20
"""The number of features at a node: the 4 x 4 pixels around it, and a mark for each side."""
OF_PIXEL = 8
"""The number of features at a pixel: its eight neighbours."""


def features(A: Array, lines: NDArray[np.int64]) -> tuple[Single, Single]:
    """Compute the network's inputs for a block of y times x pixels.

    Args:
        A: `[y + 4, x + 4]`: the block with a halo of two pixels, mirrored at the image's boundary.
        lines: The block's columns of nodes that lie on the left and the right side of the domain,
            and its rows that lie on the bottom and the top. For a side without a Dirichlet
            condition, pass any index outside the block.

    Returns:
        The features at the nodes, `[20, y + 1, x + 1]`, and those at the pixels, `[8, y, x]`.
    """
    # The exponent of a corner singularity depends on the square root of the contrast.
    root = np.sqrt(np.maximum(A, 1e-30, dtype=np.float32))
    ny, nx = np.subtract(A.shape, 4)
    nodes = np.zeros((OF_NODE, ny + 1, nx + 1), np.float32)
    pixels = np.empty((OF_PIXEL, ny, nx), np.float32)
    _at_nodes(root, lines, nodes)
    _at_pixels(root, pixels)
    return nodes, pixels


@jit_inner
def _contrasts(root: Single, reference: Single, out: Single) -> None:
    """Write each value's difference from its reference, divided by the mean of the two."""
    for i in range(len(out)):
        out[i] = (root[i] - reference[i]) / (root[i] + reference[i]) * np.float32(2)


@jit
def _at_nodes(root: Single, lines: NDArray[np.int64], out: Single) -> None:
    """Compare the 4 x 4 pixels around a node with the best inner one, and mark the sides."""
    _, ny, nx = out.shape
    largest = np.empty(nx, np.float32)
    for j in range(ny):
        below, above = root[j + 1], root[j + 2]
        for i in range(nx):
            largest[i] = max(below[i + 1], below[i + 2], above[i + 1], above[i + 2])
        for k in range(16):
            _contrasts(root[j + k // 4, k % 4 :], largest, out[k, j])
        for side, line in enumerate(lines):
            # The left and right sides have one node in this row. The others have all or none.
            first, last = (line, line + 1) if side < 2 else (0, nx * (j == line))
            for i in range(max(first, 0), min(last, nx)):
                # The mark fades where the medium is uniform, since that needs no correction.
                total = 0.0
                for k in range(16):
                    total += abs(out[k, j, i])
                out[16 + side, j, i] = math.tanh(total / 4)


@jit
def _at_pixels(root: Single, out: Single) -> None:
    """Compare each pixel's eight neighbours with the pixel."""
    for j in range(out.shape[1]):
        for k in range(OF_PIXEL):
            place = k + (k > 3)
            _contrasts(root[j + 1 + place // 3, 1 + place % 3 :], root[j + 2, 2:], out[k, j])
