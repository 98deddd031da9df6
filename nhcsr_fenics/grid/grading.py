"""Graded cells, which are cut into *parts* that grow from each face towards the middle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..runtime.arrays import Array
from .piecewise import gauss, transformed


class Grading(NamedTuple):
    """How every cell is cut along one axis.

    Attributes:
        widths: The widths of the parts, `[part]`. They add up to 1.
        upper: The fraction of each part that a lumped mass matrix gives to its upper node.
    """

    widths: Array
    upper: Array

    @classmethod
    def geometric(cls, count: int, first: float, lean: float) -> "Grading":
        """Make parts whose widths grow by a constant ratio from both faces.

        Args:
            count: The number of parts.
            first: The width of the two outermost parts. The parts stay equal if there are fewer
                than three, or if equal parts are already no wider than this.
            lean: How the mass is lumped. With 0, a node gets half of each part beside it. With
                1/2 it gets the geometric mean of their widths, which suits a boundary layer of any
                thickness.
        """
        steps = np.minimum(np.arange(count), np.arange(count)[::-1])
        ratio = 1.0
        if count > 2 and first * count < 1:
            ratio = scipy.optimize.brentq(lambda q: first * (q**steps).sum() - 1, 1, 1 / first)
        widths = ratio**steps
        towards_middle = np.sign((count - 1) / 2 - np.arange(count))
        return cls(widths / widths.sum(), 1 / (1 + ratio ** (-lean * towards_middle)))

    @property
    def parts(self) -> int:
        """The number of parts in a cell."""
        return len(self.widths)

    def nodes(self, cells: int) -> Array:
        """Return the positions of all nodes in a row of that many cells, in cell widths."""
        lower = np.cumsum(self.widths) - self.widths
        return np.append(np.arange(cells)[:, None] + lower, cells)

    def densities(self, r: int) -> Array:
        """Return the matrix `[part, 2 r]` that integrates a function over each part of a cell.

        The function is linear on each of r equal intervals, and is given at two Gauss points in
        each. The integrals are multiplied by `parts`, so equal parts get the function's means.
        """
        ends = (r * self.nodes(1)[:, None] - np.arange(r)).clip(0, 1)
        low, high = gauss(2)[0]
        # The antiderivative of the second Gauss point's Lagrange polynomial. The two add up to 1.
        of_second = (ends**2 / 2 - low * ends) / (high - low)
        integrals = np.stack([ends - of_second, of_second], -1).reshape(self.parts + 1, 2 * r)
        return np.diff(integrals, axis=0) * self.parts / r


def cellwise(matrices: Sequence[Array], values: Array) -> Array:
    """Apply one small matrix along each axis of an array, separately within every cell.

    Along an axis, a cell holds as many consecutive values as that axis's matrix has columns.
    """
    cells = [n // matrix.shape[1] for n, matrix in zip(values.shape, matrices, strict=True)]
    by_axis = list(zip(cells, matrices, strict=True))
    if not values.size:
        return np.zeros([n * len(matrix) for n, matrix in by_axis])
    repeated = [scipy.sparse.kron(scipy.sparse.eye_array(n), block, "csr") for n, block in by_axis]
    return transformed(repeated, values)
