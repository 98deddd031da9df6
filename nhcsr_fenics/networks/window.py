"""The window of pixels that a network sees around one pixel, brought into a standard orientation.

A *turn* is a symmetry of the square or the cube: it mirrors axes and permutes them. Each window is
turned so that its better conductors lie to one fixed side. A network then has to learn only one
case in every 8, or in every 48 in 3D. Its outputs are turned back afterwards.

A *place* is a position within the window. Arrays run over many pixels along their last axis.
They may be torch tensors, whose indices and turns are then int64.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grid.cell import corners, pairs
from ..runtime.arrays import Array, Index, Single, strides
from ..runtime.compilation import jit
from ..runtime.libraries import constant, is_tensor, library, zeros

_TIE_WIDTH = 0.1
"""Two turns are blended where their moments differ by less than this part of a typical moment."""


class Window:
    """The places around a pixel, in C order. The pixel itself is the middle one.

    Args:
        dim: The dimension.
        reach: The most steps from the pixel along each axis.
        radius: The largest Euclidean distance from the pixel.

    Attributes:
        steps: The offset of each place from the pixel, `[place, axis]`.
        faces: The places that share a face with the pixel.
    """

    def __init__(self, dim: int, reach: int, radius: float = math.inf) -> None:
        steps = np.array(list(np.ndindex((2 * reach + 1,) * dim))) - reach
        self.reach = reach
        self.steps = steps[np.linalg.norm(steps, axis=1) <= radius]
        self.faces = np.flatnonzero(np.abs(self.steps).sum(1) == 1)
        # `[place, turn]`: the place in the image that each place of a turned window shows.
        flat = strides((2 * reach + 1,) * dim)
        turned = (self.steps @ _turn_matrices(dim)).swapaxes(0, 1)
        self._sources = np.searchsorted(self.steps @ flat, turned @ flat)
        # `[axis, place]`: the weights of a first moment, in which near places count most.
        levers = self.steps.T * np.square(self.steps).sum(1).clip(min=1) ** -2.3
        self._levers = levers.astype(np.float32)

    def gather(self, image: Single, at: NDArray[np.int64]) -> Single:
        """Return the windows `[place, pixel]` around some flat indices of an image, not turned.

        The pixels must be at least `reach` away from the image's ends.
        """
        offsets = self.steps @ strides(image.shape)
        return _gathered(image, at, offsets[:, None], None)

    def turned(self, near: Single, lengths: tuple[float, ...]) -> tuple[Index, Single]:
        """Choose each window's turn, and return the turns `[pixel]` and the turned windows.

        Args:
            near: The windows `[place, pixel]`, of positive values that rise with A.
            lengths: A pixel's size along each array axis, with the product 1.
        """
        count = near.shape[1]
        turn = self._chosen_turns(near, lengths)
        if is_tensor(near):
            xp = library(near)
            sources = xp.gather(constant(near, self._sources), 1, turn[None].expand(len(near), -1))
            return turn, xp.gather(near, 0, sources)
        return turn, _gathered(near, np.arange(count), self._sources * count, turn)

    def turns(
        self, image: Single, at: NDArray[np.int64], lengths: tuple[float, ...]
    ) -> tuple[Index, Single]:
        """Do both `gather` and `turned`, in a way that is faster for a wide window.

        Args:
            image: Positive values that rise with A.
            at: The pixels, as flat indices that are at least `reach` away from the image's ends.
            lengths: A pixel's size along each array axis, with the product 1.
        """
        near = self.gather(image, at)
        turn = self._chosen_turns(near, lengths)
        offsets = self.steps @ strides(image.shape)
        return turn, _gathered(image, at, offsets[self._sources], turn)

    def blends(
        self, near: NDArray, lengths: tuple[float, ...]
    ) -> Iterator[tuple[int, NDArray[np.int64], Array, NDArray]]:
        """Share each window among all turns that nearly tie for it, by weights that are smooth.

        A network is not exactly symmetric, so its answer jumps where the chosen turn changes. The
        weighted mean of its answers for these turns does not.

        Args:
            near, lengths: As for `turned`.

        Yields:
            A turn, the pixels that have a share in it, their shares, and their turned windows.
        """
        matrices = _turn_matrices(len(lengths))
        turns = np.arange(2 ** len(lengths))
        if _is_cubic(lengths):
            turns = np.unique(matrices, axis=0, return_index=True)[1]
        centre = near[len(near) // 2]
        contrast = (near - centre) / (near + centre)
        levers = constant(near, self._levers)
        # The small term keeps the shares' derivatives bounded in a uniform window.
        width = _TIE_WIDTH * ((levers**2).sum(0) @ contrast**2 + 1e-12) ** 0.5
        # `[turn, axis, pixel]`. In the standard orientation, no margin is negative.
        to_margins = matrices[turns].astype(float)
        if _is_cubic(lengths):
            to_margins[:, :-1] -= to_margins[:, 1:].copy()
        t = (constant(near, to_margins) @ (levers @ contrast) / width).clip(-1, 1)
        shares = (2 + t * (3 - t * t)).prod(1)
        shares = shares / shares.sum(0)
        for turn, share in zip(turns, shares, strict=True):
            (pixels,) = library(near).where(share > 0)
            if len(pixels):
                sources = constant(near, self._sources[:, turn, None])
                yield turn, pixels, share[pixels], near[sources, pixels]

    def _chosen_turns(self, near: Any, lengths: tuple[float, ...]) -> Any:
        """Return each window's turn, as `_choose_turns` describes it."""
        if not is_tensor(near):
            turn = np.zeros(near.shape[1], np.uint32)
            _choose_turns(self._levers, near, _is_cubic(lengths), turn)
            return turn
        values = library(near).detach(near)
        centre = values[len(near) // 2]
        contrasts = ((values - centre) / (values + centre)).float().double()
        # In a segmented image many moments tie, and rounding decides. So these sums are rounded as
        # those of the compiled loop are, once after each term.
        moments = zeros(values, (len(lengths), near.shape[1])).float()
        levers = constant(contrasts, self._levers.T[..., None])
        for lever, contrast in zip(levers, contrasts, strict=True):
            moments.addcmul_(lever, contrast)
        bits = moments < 0
        if _is_cubic(lengths):
            first, second = constant(near, [*itertools.combinations(range(len(lengths)), 2)]).T
            bits = library(near).cat([bits, moments[first].abs() < moments[second].abs()])
        return (bits * constant(near, 2 ** np.arange(len(bits))[:, None])).sum(0)


def _gathered(image: Any, at: Any, offsets: NDArray[np.int64], turn: Any) -> Any:
    """Return `[place, i]`: the flat image at `at[i] + offsets[place, turn[i]]`. None is turn 0."""
    if is_tensor(image):
        by_pixel = constant(image, offsets)
        if turn is not None:
            by_pixel = by_pixel[:, turn]
        return image.take(at + by_pixel)
    near = np.empty((len(offsets), len(at)), image.dtype)
    if turn is None:
        turn = np.zeros(len(at), np.uint32)
    _gather(image.ravel(), at, offsets, turn, near)
    return near


def _is_cubic(lengths: tuple[float, ...]) -> bool:
    return max(lengths) < 1.000001 * min(lengths)


@functools.cache
def real_corners(dim: int) -> NDArray[np.int64]:
    """Return `[turn, corner]`: the corner in the image that each corner of a turned pixel is."""
    return ((2 * corners(dim) - 1) @ _turn_matrices(dim) > 0) @ strides((2,) * dim)


@functools.cache
def turned_pairs(dim: int) -> NDArray[np.int64]:
    """Return `[turn, pair]`: the pair of turned corners that each pair in the image is."""
    first, second = pairs(dim).T
    turned = real_corners(dim).argsort(1)
    pair_of = np.zeros((2**dim, 2**dim), int)
    pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
    return pair_of[turned[:, first], turned[:, second]]


def _turn_matrices(dim: int) -> NDArray[np.int64]:
    """Return the signed permutation matrix of each turn, `[turn, axis, axis]`.

    The low `dim` bits of a turn's number mirror the axes. Each higher bit belongs to a pair of
    axes, and says that the second has the larger moment. The axes are sorted by those contests.
    """
    contests = list(itertools.combinations(range(dim), 2))
    matrices = []
    for turn in range(2 ** (dim + len(contests))):
        losers = [a if turn >> dim + k & 1 else b for k, (a, b) in enumerate(contests)]
        order = np.argsort(np.bincount(losers, minlength=dim), stable=True)
        matrices.append(np.diag(1 - 2 * (turn >> np.arange(dim) & 1))[order])
    return np.array(matrices)


@jit
def _gather(values: Single, at: NDArray, offsets: NDArray, turn: Index, near: Single) -> None:
    """Set `near[place, i] = values[at[i] + offsets[place, turn[i]]]`."""
    for k in range(len(near)):
        offset, target = offsets[k], near[k]
        for i in range(len(at)):
            target[i] = values[np.uint64(at[i] + offset[turn[i]])]


@jit
def _choose_turns(levers: Single, near: Single, cubic: bool, turn: Index) -> None:
    """Add to `turn` the bits that make each window's first moments positive, and sort them.

    The moments are those of the contrast with the middle pixel. They are sorted, the largest
    first, only if the pixels are `cubic`, since the axes cannot be swapped otherwise.
    """
    dim = len(levers)
    centre = near[len(near) // 2]
    contrast = np.empty(len(turn), np.float32)
    moments = np.zeros((dim, len(turn)), np.float32)
    bit = dim
    for k in range(len(near)):
        other = near[k]
        for i in range(len(turn)):
            contrast[i] = (other[i] - centre[i]) / (other[i] + centre[i])
        for axis in range(dim):
            moment, lever = moments[axis], levers[axis, k]
            for i in range(len(turn)):
                moment[i] += lever * contrast[i]
    for axis in range(dim):
        moment = moments[axis]
        for i in range(len(turn)):
            turn[i] += (moment[i] < 0) << axis
    if cubic:
        for a in range(dim):
            for b in range(a + 1, dim):
                for i in range(len(turn)):
                    turn[i] += (abs(moments[a, i]) < abs(moments[b, i])) << bit
                bit += 1
