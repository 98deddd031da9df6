"""What `lifted` sees of a medium: ratios of A around each node and pixel, and Dirichlet sides."""

import math

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit

__all__ = ["OF_NODE", "OF_PIXEL", "features"]

OF_NODE = 20
OF_PIXEL = 8


def features(A: Array, lines: NDArray[np.int64]) -> tuple[Single, Single]:
    """Return the inputs at a block's nodes, `[20, y + 1, x + 1]`, and at its pixels, `[8, y, x]`.

    Args:
        A: `[y + 4, x + 4]`: the block and two pixels around it, mirrored at the image's boundary.
        lines: The block's columns of nodes on the left and right sides, and its rows on the bottom
            and top. For a side that is not a Dirichlet side, any that is outside the block.
    """
    # A corner's singular exponent goes with the square root of the contrast.
    root = np.sqrt(np.maximum(A, 1e-30, dtype=np.float32))
    ny, nx = len(A) - 4, A.shape[1] - 4
    nodes = np.zeros((OF_NODE, ny + 1, nx + 1), np.float32)
    pixels = np.empty((OF_PIXEL, ny, nx), np.float32)
    _at_nodes(root, lines, nodes)
    _at_pixels(root, pixels)
    return nodes, pixels


@jit
def _ratios(root: Single, reference: Single, out: Single) -> None:
    for i in range(len(out)):
        out[i] = (root[i] - reference[i]) / (root[i] + reference[i]) * np.float32(2)


@jit
def _at_nodes(root: Single, lines: NDArray[np.int64], out: Single) -> None:
    """Compare the 4x4 pixels around a node with the largest inner one, and mark the sides."""
    _, ny, nx = out.shape
    largest = np.empty(nx, np.float32)
    for j in range(ny):
        below, above = root[j + 1], root[j + 2]
        for i in range(nx):
            largest[i] = max(below[i + 1], below[i + 2], above[i + 1], above[i + 2])
        for k in range(16):
            _ratios(root[j + k // 4, k % 4 :], largest, out[k, j])
        for side in range(4):
            line = lines[side]
            first, last = (line, line + 1) if side < 2 else (0, nx * (j == line))
            for i in range(max(first, 0), min(last, nx)):
                # The mark fades where the medium is uniform, which needs no correction.
                total = 0.0
                for k in range(16):
                    total += abs(out[k, j, i])
                out[16 + side, j, i] = math.tanh(total / 4)


@jit
def _at_pixels(root: Single, out: Single) -> None:
    """Compare a pixel's eight neighbours with itself."""
    for j in range(out.shape[1]):
        for k in range(OF_PIXEL):
            place = k + (k > 3)
            _ratios(root[j + 1 + place // 3, 1 + place % 3 :], root[j + 2, 2:], out[k, j])
