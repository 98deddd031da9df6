"""What a sample of a grey scan's pixels says of it: whether it is sharp, and of two phases."""

import numpy as np

from ..networks.window import Window
from ..runtime.arrays import Single

__all__ = ["Greys"]

_SAMPLES = 20_000
_FAINT = 0.3
"""A pixel whose neighbours differ by less has no interface beside it, and is grey only by blur."""
_STRAY = {2: 0.1, 3: 0.03}
"""In a sharp scan, up to this part of the grey pixels are such."""
_PURE = 0.002
"""In a blurred scan that has been clipped at its phases, more than this part lies near either."""
_FILLED = 0.05
"""In a sharp one, the worse phase fills at least so many pixels for each that is grey."""


class Greys:
    """The windows around some pixels of the better phase's shares, the same on every rank."""

    def __init__(self, shares: Single) -> None:
        shape = np.reshape(shares.shape, (-1, 1))
        at = np.random.default_rng(0).integers(shape, size=(shares.ndim, _SAMPLES))
        steps = Window(shares.ndim, 1).steps[..., None]
        self._near = np.array([shares[tuple((at + step).clip(0, shape - 1))] for step in steps])
        self._own = self._near[len(steps) // 2]
        self._is_grey = (self._own > 0) & (self._own < 1)
        self._dim = shares.ndim

    def is_sharp(self) -> bool:
        """Tell whether nearly all grey pixels lie at an interface, and beside a pure phase."""
        near = self._near[:, self._is_grey]
        count = near.shape[1]
        stray = np.count_nonzero(np.ptp(near, axis=0) < _FAINT)
        blurred = np.count_nonzero((near.min(0) > 0) & (near.max(0) < 1))
        return bool(stray <= _STRAY[self._dim] * count and blurred <= 0.1 * count)

    def doubt(self) -> str:
        """Say why these may not be the means of the least and the largest value."""
        own = self._own
        is_middling = np.abs(self._near.mean(0) - 0.5) < 0.42
        if np.mean(is_middling & (np.ptp(self._near, axis=0) < _FAINT / 2)) > 0.1:
            return (
                "pixels='means' is for two phases, but wide regions lie between the least and the "
                "largest value: clip a noisy scan at its pure phases, as read_scan's phases= does, "
                "or segment one of more phases and pass pixels='samples'"
            )
        if not self._is_grey.any() and self._has_corners():
            return "no pixel is grey, so this is a segmented scan: pass pixels='samples'"
        if self.is_sharp():
            is_clipped = np.mean(own == 0) >= _FILLED * np.mean(self._is_grey)
        else:
            is_clipped = min(np.mean(own < 0.02), np.mean(own > 0.98)) >= _PURE
        if is_clipped:
            return ""
        return (
            "pixels='means' takes the least and the largest value for the two phases, but hardly "
            "any pixel has them, so thin walls may conduct far too well: take a finer scan, or "
            "clip a noisy scan at its pure phases, as read_scan's phases= does"
        )

    def _has_corners(self) -> bool:
        windows = self._near.reshape(*(3,) * self._dim, -1)
        varying = [np.diff(windows, axis=axis).any() for axis in range(self._dim)]
        return bool(sum(varying) > 1)
