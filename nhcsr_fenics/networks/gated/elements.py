"""From the network's outputs to each pixel's element, which has a resistor before each corner.

The network gives a lower triangular matrix L and a number theta for each corner. They make the
inner element K0, the resistances D, and the element K of both in series:

    K0 = (modes L) (modes L)^T,    D = diag((1 / gate - 1) exp(theta)),    K = (I + K0 D)^-1 K0

So K is symmetric and positive semidefinite, and its rows add up to zero, whatever the outputs are.
The network also gives the *load weights*, which share a pixel's source between its corners, and the
*bubble*, by which a unit source raises the pixel's mean while the corners are held.

Arrays run over pixels along their last axis, except for the finished elements.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...grid.cell import corners, pairs
from ...media.image import Image
from ...runtime.arrays import Array, Single
from ...runtime.compilation import jit, jit_inner
from ...runtime.libraries import constant, library
from ..window import real_corners, turned_pairs
from .features import GatedInputs

BUBBLE = 1 / 12
"""In a uniform medium, a pixel's mean of u exceeds that of its corners by this times f / A."""


def outputs(dim: int) -> list[int]:
    """Count the network's outputs of each kind.

    They are, in this order: the logarithms of L's diagonal, theta, the logarithms of the load
    weights, the logarithm of the bubble, and the entries below L's diagonal.
    """
    n = 2**dim
    return [n - 1, n, n, 1, (n - 1) * (n - 2) // 2]


@functools.lru_cache(maxsize=16)
def modes(lengths: tuple[float, ...]) -> Array:
    """Return `[corner, mode]`, such that modes modes^T is the element of a uniform medium.

    That *plain* element has links along its edges only. The modes are its eigenvectors but the
    constant one, which are Walsh functions, times the square roots of their eigenvalues.
    """
    bits = corners(len(lengths))
    energies = bits[1:] @ (4 / np.square(lengths))
    return (-1.0) ** (bits @ bits[1:].T) * np.sqrt(energies) / len(bits)


@functools.lru_cache(maxsize=16)
def plain_element(lengths: tuple[float, ...]) -> Array:
    """Return `[column]`: the element of a uniform medium, as a row of `elements`."""
    n = 2 ** len(lengths)
    first, second = modes(lengths)[pairs(len(lengths)).T]
    links = -(first * second).sum(1).round(14)
    return np.concatenate([links, np.full(n, 1 / n), [BUBBLE], np.zeros(n)])


def elements(y: Single, seen: GatedInputs, lengths: tuple[float, ...]) -> Single:
    """Build the elements of turned pixels, for A = 1.

    Args:
        y: The network's outputs, `[output, pixel]`. They are overwritten.
        seen: The inputs that they came from, with their gates.
        lengths: A pixel's size along each axis, with the product 1.

    Returns:
        `[pixel, column]`: the conductances, the load weights, the bubble and the resistances.
    """
    n = len(seen.gates)
    ends = pairs(len(lengths))
    y *= seen.fade
    np.exp(y[: 3 * n], out=y[: 3 * n])
    out = np.empty((y.shape[1], len(ends) + 2 * n + 1), y.dtype)
    _elements(y, seen.gates, modes(lengths), ends, out)
    return out


def constant_axis(A: Image) -> int | None:
    """Return the axis of a volume to be `extruded` along: the only one on which it is constant."""
    axes = [axis for axis in range(3) if A.ndim == 3 and A.layered(axis)]
    return axes[0] if len(axes) == 1 else None


def extruded(rows: Any, axis: int, length: float) -> Any:
    """Make 3D elements exact along an axis on which the medium is constant.

    Each becomes two copies of the element of its cross-section. The links that join the copies
    share the pixel's conductance along the axis as the load weights share its source.

    Args:
        rows: The elements, `[pixel, column]` as from `elements`. They may be a tensor.
        axis: The array axis.
        length: A pixel's size along that axis, if its volume is 1.
    """
    first, second = pairs(3).T
    bit = 4 >> axis
    links, weights, bubble, resistors = rows[:, :28], rows[:, 28:36], rows[:, 36:37], rows[:, 37:]
    opposite = constant(rows, np.arange(8) ^ bit)
    weights = (weights + weights[:, opposite]).clip(min=0)
    weights = weights / weights.sum(1)[:, None].clip(min=1e-30)
    columns = np.sort([first & ~bit, second & ~bit], 0)
    same_columns = (columns[:, :, None] == columns[:, None]).all(0)
    in_a_layer = (first ^ second) & bit == 0
    starts_along = (np.arange(8)[:, None] == first) & (first ^ second == bit)
    links = links @ constant(rows, same_columns * in_a_layer / 2)
    links = links + weights @ constant(rows, starts_along * 2 / length**2)
    resistors = (resistors + resistors[:, opposite]) / 2
    return library(rows).concatenate([links, weights, bubble, resistors], 1)


@functools.cache
def real_columns(dim: int) -> NDArray[np.uint8]:
    """Return `[turn, column]`: the column of a turned element for each column in the image."""
    n = 2**dim
    links = len(pairs(dim))
    turned = real_corners(dim).argsort(1)
    bubble = np.full((len(turned), 1), links + n)
    parts = [turned_pairs(dim), links + turned, bubble, links + n + 1 + turned]
    return np.concatenate(parts, 1).astype(np.uint8)


@jit_inner
def _add_product(target: Array, factor: float, a: NDArray, b: NDArray) -> None:
    """Compute target += factor * a * b, without a temporary array."""
    for i in range(len(target)):
        target[i] += factor * a[i] * b[i]


@jit
def _elements(y: Single, gates: Array, modes: Array, ends: NDArray, out: Single) -> None:
    """Do the work of `elements`. All innermost loops run over the pixels, so that they vectorise.

    The first 3 n rows of y, for n corners, have been exponentiated. `ends` are the corners' pairs.
    """
    n, m = modes.shape
    size = y.shape[1]
    links = len(ends)
    root = np.zeros((n, m, size))  # It starts as modes L, so that K0 = root root^T.
    shift = np.zeros((n, size))
    lower = np.zeros((m, m, size))
    resistor = np.empty((n, size))
    weight = np.empty((n, size))
    work = np.zeros(size)
    for a in range(n):
        for i in range(size):
            resistor[a, i] = (1 / gates[a, i] - 1) * y[m + a, i]
            work[i] += y[m + n + a, i]
        for p in range(m):
            for q in range(p + 1):
                entry = y[p if p == q else 3 * n + p * (p - 1) // 2 + q]
                target = root[a, q]
                for i in range(size):
                    target[i] += modes[a, p] * entry[i]
    for a in range(n):
        for i in range(size):
            weight[a, i] = y[m + n + a, i] / work[i]

    # By the push-through identity, K = root (I + root^T D root)^-1 root^T. `lower` gets the matrix
    # in brackets, and then its Cholesky factor C with the diagonal inverted. `root` becomes
    # root C^-T, so that K is the Gram matrix of its rows.
    for p in range(m):
        lower[p, p] = 1
        for a in range(n):
            for i in range(size):
                work[i] = resistor[a, i] * root[a, p, i]
            for q in range(p + 1):
                _add_product(lower[p, q], 1.0, work, root[a, q])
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

    # The resistors also move the load between the corners: the weights w become w - K D w.
    for pair, (a, b) in enumerate(ends):
        work[:] = 0
        for p in range(m):
            _add_product(work, -1.0, root[a, p], root[b, p])
        for i in range(size):
            moved = work[i] * (resistor[a, i] * weight[a, i] - resistor[b, i] * weight[b, i])
            shift[a, i] += moved
            shift[b, i] -= moved
        for i in range(size):
            # Rounding must not fill in the links that the plain element lacks.
            out[i, pair] = work[i] if abs(work[i]) > 1e-15 else 0
    for i in range(size):
        bubble = BUBBLE * y[3 * n - 1, i]
        for a in range(n):
            load_weight = weight[a, i] - shift[a, i]
            out[i, links + a] = load_weight
            out[i, links + n + 1 + a] = resistor[a, i]
            bubble += load_weight * resistor[a, i] * weight[a, i]
        out[i, links + n] = bubble
