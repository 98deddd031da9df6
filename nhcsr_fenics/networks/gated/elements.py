"""From the network's outputs to each pixel's element, with a resistor before each corner.

    K = (I + K0 D)^-1 K0,    K0 = (modes L) (modes L)^T,    D = diag((1 / gate - 1) exp(theta))

`training/gated/task.py` does the same with gradients. Arrays run over pixels along their last axis.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit
from ..window import real_corners, turned_pairs
from .features import Seen

__all__ = ["BUBBLE", "elements", "extruded", "modes", "outputs", "real_columns"]

BUBBLE = 1 / 12
"""In a uniform medium, a pixel's mean exceeds its corners' by this times f / A."""


def outputs(dim: int) -> list[int]:
    """Count the outputs: log diag L, theta, log weights, log bubble, and L's lower part."""
    n = 2**dim
    return [n - 1, n, n, 1, (n - 1) * (n - 2) // 2]


@functools.lru_cache(maxsize=16)
def modes(lengths: tuple[float, ...]) -> Array:
    """Return `[corner, mode]`: a root of the element that has links along its edges only."""
    bits = corners(len(lengths))
    energies = bits[1:] @ (4 / np.square(lengths))
    return (-1.0) ** (bits @ bits[1:].T) * np.sqrt(energies) / len(bits)


def elements(y: Single, seen: Seen, lengths: tuple[float, ...]) -> Single:
    """Compute `[pixel, ...]` for A = 1: conductances, load weights, bubble and resistors."""
    n = len(seen.gates)
    ends = pairs(len(lengths))
    y *= seen.fade
    np.exp(y[: 3 * n], out=y[: 3 * n])
    out = np.empty((y.shape[1], len(ends) + 2 * n + 1), y.dtype)
    _elements(y, seen.gates, modes(lengths), ends, out)
    return out


def extruded(rows: Single, axis: int, length: float) -> Single:
    """Make 3D elements exact along an axis, of that length, on which the medium is constant.

    Each becomes two copies of its section's, joined by links that share A as the load weights do.
    """
    first, second = pairs(3).T
    bit = 4 >> axis
    links, weights, bubble, resistors = np.split(rows, np.cumsum([len(first), 8, 1]), axis=1)
    opposite = np.arange(8) ^ bit
    weights = (weights + weights[:, opposite]).clip(min=0)
    weights /= weights.sum(1, keepdims=True).clip(min=1e-30)
    columns = np.sort([first & ~bit, second & ~bit], 0)
    same_columns = (columns[:, :, None] == columns[:, None]).all(0)
    in_a_layer = (first ^ second) & bit == 0
    links = links @ (same_columns * in_a_layer / 2)
    along = first ^ second == bit
    links[:, along] = 2 * weights[:, first[along]] / length**2
    resistors = (resistors + resistors[:, opposite]) / 2
    return np.concatenate([links, weights, bubble, resistors], axis=1, dtype=rows.dtype)


@functools.cache
def real_columns(dim: int) -> NDArray[np.uint8]:
    """Return `[turn, column]`: where each of a pixel's numbers stands in its turned element."""
    n = 2**dim
    links = len(pairs(dim))
    turned = real_corners(dim).argsort(1)
    bubble = np.full((len(turned), 1), links + n)
    parts = [turned_pairs(dim), links + turned, bubble, links + n + 1 + turned]
    return np.concatenate(parts, 1).astype(np.uint8)


@jit
def _add_product(target: Array, factor: float, a: NDArray, b: NDArray) -> None:
    for i in range(len(target)):
        target[i] += factor * a[i] * b[i]


@jit
def _elements(y: Single, gates: Array, modes: Array, ends: NDArray, out: Single) -> None:
    n, m = modes.shape
    size = y.shape[1]
    first = len(ends)
    root = np.zeros((n, m, size))
    held = np.zeros((n, size))
    lower = np.zeros((m, m, size))
    resistor = np.empty((n, size))
    weight = np.empty((n, size))
    link = np.zeros(size)
    for a in range(n):
        for i in range(size):
            resistor[a, i] = (1 / gates[a, i] - 1) * y[m + a, i]
            link[i] += y[m + n + a, i]
        for p in range(m):
            for q in range(p + 1):
                entry = y[p if p == q else 3 * n + p * (p - 1) // 2 + q]
                target = root[a, q]
                for i in range(size):
                    target[i] += modes[a, p] * entry[i]
    for a in range(n):
        for i in range(size):
            weight[a, i] = y[m + n + a, i] / link[i]

    # With C C^T = I + root^T D root, K is the Gram matrix of the rows of root C^-T.
    for p in range(m):
        lower[p, p] = 1
        for a in range(n):
            for i in range(size):
                link[i] = resistor[a, i] * root[a, p, i]
            for q in range(p + 1):
                _add_product(lower[p, q], 1.0, link, root[a, q])
    for p in range(m):
        for q in range(p + 1):
            target, pivot = lower[p, q], lower[q, q]
            for k in range(q):
                _add_product(target, -1.0, lower[p, k], lower[q, k])
            if p == q:
                for i in range(size):
                    target[i] = 1 / np.sqrt(target[i])
            else:
                for i in range(size):
                    target[i] *= pivot[i]
        for a in range(n):
            target, pivot = root[a, p], lower[p, p]
            for q in range(p):
                _add_product(target, -1.0, lower[p, q], root[a, q])
            for i in range(size):
                target[i] *= pivot[i]

    for pair, (a, b) in enumerate(ends):
        link[:] = 0
        for p in range(m):
            _add_product(link, -1.0, root[a, p], root[b, p])
        for i in range(size):
            moved = link[i] * (resistor[a, i] * weight[a, i] - resistor[b, i] * weight[b, i])
            held[a, i] += moved
            held[b, i] -= moved
        for i in range(size):
            # Rounding must not fill in the links that a plain element lacks.
            out[i, pair] = link[i] if abs(link[i]) > 1e-15 else 0
    for i in range(size):
        extra = BUBBLE * y[3 * n - 1, i]
        for a in range(n):
            load_weight = weight[a, i] - held[a, i]
            out[i, first + a] = load_weight
            out[i, first + n + 1 + a] = resistor[a, i]
            extra += load_weight * resistor[a, i] * weight[a, i]
        out[i, first + n] = extra
