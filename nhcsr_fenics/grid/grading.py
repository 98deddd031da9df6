"""Cells that are cut into unequal parts, which grow from each face towards the middle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..runtime.arrays import Array
from .piecewise import gauss, transformed

__all__ = ["Grading", "cellwise"]


class Grading(NamedTuple):
    """How each cell is cut along one axis.

    Attributes:
        widths: The parts', which add up to 1.
        upper: How much of each part belongs to its upper node, as in a lumped mass.
    """

    widths: Array
    upper: Array

    @classmethod
    def geometric(cls, count: int, first: float, lean: float) -> "Grading":
        """Grow `count` parts by one ratio from the width `first`, or keep them equal.

        Args:
            lean: With 0, each node owns half of the parts beside it. With 1/2 it owns the geometric
                mean of their widths, which suits a boundary layer of any thickness.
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
        return len(self.widths)

    def nodes(self, cells: int) -> Array:
        """Place the nodes of that many cells, counted in cells."""
        lower = np.cumsum(self.widths) - self.widths
        return np.append(np.arange(cells)[:, None] + lower, cells)

    def densities(self, r: int) -> Array:
        """Map Gauss values, two in each of r equal parts, to `parts` times our parts' integrals."""
        ends = (r * self.nodes(1)[:, None] - np.arange(r)).clip(0, 1)
        low, high = gauss(2)[0]
        of_second = (ends**2 / 2 - low * ends) / (high - low)
        integrals = np.stack([ends - of_second, of_second], -1).reshape(self.parts + 1, 2 * r)
        return np.diff(integrals, axis=0) * self.parts / r


def cellwise(matrices: Sequence[Array], values: Array) -> Array:
    """Apply one matrix along each axis, to each run of as many values as it has columns."""
    runs = [n // matrix.shape[1] for n, matrix in zip(values.shape, matrices, strict=True)]
    if not values.size:
        return np.zeros([n * len(matrix) for n, matrix in zip(runs, matrices, strict=True)])
    each = zip(runs, matrices, strict=True)
    whole = [scipy.sparse.kron(scipy.sparse.eye_array(n), matrix, "csr") for n, matrix in each]
    return transformed(whole, values)
