"""A pixel's surroundings, mirrored and turned so that its better neighbours lie to one side.

A network then has one case to learn for every 8, or 48 in 3D. Arrays run over many pixels along
their last axis.
"""

import functools
import itertools
import math

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..runtime.arrays import Index, Single, strides
from ..runtime.compilation import jit

__all__ = ["Window", "real_corners", "turned_pairs"]


class Window:
    """The places within `reach` of a pixel along each axis, and within `radius`, in C order.

    Attributes:
        steps: `[place, axis]`. The pixel itself is in the middle.
        faces: The places that share a face with it.
    """

    def __init__(self, dim: int, reach: int, radius: float = math.inf) -> None:
        steps = np.array(list(np.ndindex((2 * reach + 1,) * dim))) - reach
        self.reach = reach
        self.steps = steps[np.linalg.norm(steps, axis=1) <= radius]
        self.faces = np.flatnonzero(np.abs(self.steps).sum(1) == 1)
        apart = strides((2 * reach + 1,) * dim)
        turned = (self.steps @ _matrices(dim)).swapaxes(0, 1)
        self._places = np.searchsorted(self.steps @ apart, turned @ apart)
        # These weigh a window's ratios to the side where its conductors lie.
        levers = self.steps.T * np.square(self.steps).sum(1).clip(min=1) ** -2.3
        self._levers = levers.astype(np.float32)

    def gather(self, image: Single, at: NDArray[np.int64]) -> Single:
        """Return `[place, pixel]` around flat indices, at least `reach` from the image's ends."""
        near = np.empty((len(self.steps), len(at)), image.dtype)
        offsets = self.steps @ strides(image.shape)
        _gather(image.ravel(), at, offsets[:, None], np.zeros(len(at), np.uint32), near)
        return near

    def turned(self, near: Single, lengths: tuple[float, ...]) -> tuple[Index, Single]:
        """Return each pixel's turn, and its turned window.

        Args:
            near: `[place, pixel]`: positive values that rise with A.
            lengths: A pixel's size along each array axis, with product 1.
        """
        count = near.shape[1]
        turn = self._chosen(near, lengths)
        turned = np.empty_like(near)
        _gather(near.ravel(), np.arange(count), self._places * count, turn, turned)
        return turn, turned

    def turns(
        self, image: Single, at: NDArray[np.int64], lengths: tuple[float, ...]
    ) -> tuple[Index, Single]:
        """Do both `gather` and `turned`, which is faster for a wide window."""
        near = self.gather(image, at)
        turn = self._chosen(near, lengths)
        offsets = self.steps @ strides(image.shape)
        _gather(image.ravel(), at, offsets[self._places], turn, near)
        return turn, near

    def _chosen(self, near: Single, lengths: tuple[float, ...]) -> Index:
        turn = np.zeros(near.shape[1], np.uint32)
        # In float64, rounding must not decide between two turns: the answer is to be smooth in A.
        tie = 1e-4 * (near.dtype == np.float64)
        _choose_turns(self._levers, near, max(lengths) < 1.000001 * min(lengths), tie, turn)
        return turn


@functools.cache
def real_corners(dim: int) -> NDArray[np.int64]:
    """Return `[turn, corner]`: which corner in the image each one of the turned pixel is."""
    return ((2 * corners(dim) - 1) @ _matrices(dim) > 0) @ strides((2,) * dim)


@functools.cache
def turned_pairs(dim: int) -> NDArray[np.int64]:
    """Return `[turn, pair]`: which pair of the turned pixel each one in the image is."""
    first, second = pairs(dim).T
    turned = real_corners(dim).argsort(1)
    number = np.zeros((2**dim, 2**dim), int)
    number[first, second] = number[second, first] = np.arange(len(first))
    return number[turned[:, first], turned[:, second]]


def _matrices(dim: int) -> NDArray[np.int64]:
    """Return each turn's. Its low bits mirror the axes, and the high ones swap pairs of them."""
    axes = list(itertools.combinations(range(dim), 2))
    matrices = []
    for turn in range(2 ** (dim + len(axes))):
        losses = [a if turn >> dim + k & 1 else b for k, (a, b) in enumerate(axes)]
        order = np.argsort(np.bincount(losses, minlength=dim), stable=True)
        matrices.append(np.diag(1 - 2 * (turn >> np.arange(dim) & 1))[order])
    return np.array(matrices)


@jit
def _gather(root: Single, at: NDArray, offsets: NDArray, turn: Index, near: Single) -> None:
    for k in range(len(near)):
        offset, target = offsets[k], near[k]
        for i in range(len(at)):
            target[i] = root[np.uint64(at[i] + offset[turn[i]])]


@jit
def _choose_turns(levers: Single, near: Single, cubic: bool, tie: float, turn: Index) -> None:
    """Mirror the moments to be positive, and put the larger first if the axes are alike."""
    dim = len(levers)
    own = near[len(near) // 2]
    ratio = np.empty(len(turn), np.float32)
    moments = np.zeros((dim, len(turn)), np.float32)
    bit = dim
    for k in range(len(near)):
        other = near[k]
        for i in range(len(turn)):
            ratio[i] = (other[i] - own[i]) / (other[i] + own[i])
        for axis in range(dim):
            moment, lever = moments[axis], levers[axis, k]
            for i in range(len(turn)):
                moment[i] += lever * ratio[i]
    for axis in range(dim):
        moment = moments[axis]
        for i in range(len(turn)):
            turn[i] += (moment[i] < -tie) << axis
    for a in range(dim if cubic else 0):
        for b in range(a + 1, dim):
            for i in range(len(turn)):
                turn[i] += (abs(moments[a, i]) < abs(moments[b, i]) - tie) << bit
            bit += 1
