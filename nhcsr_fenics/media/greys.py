"""Statistical tests of a grey scan: whether it is sharp, and whether it shows two phases.

A pixel's *share* is the fraction of it that the better conductor fills. A pixel is *grey* if its
share lies strictly between 0 and 1, and *pure* otherwise.
"""

import numpy as np

from ..runtime.arrays import Single

_SAMPLES = 20_000
"""The number of pixels that are examined."""
_INTERFACE_RANGE = 0.3
"""If the shares around a pixel span less than this, no interface is near, and grey means blur."""
_STRAY_FRACTION = {2: 0.1, 3: 0.03}
"""In a sharp scan, at most this fraction of the grey pixels has no interface near, by dimension."""
_PURE_FRACTION = 0.002
"""A blurred scan that was clipped at its phases has at least this fraction near each of them."""
_WORSE_PER_GREY = 0.05
"""A sharp scan has at least this many pixels of the pure worse phase for each grey pixel."""


class Greys:
    """A random sample of a scan's pixels, each with its 3 x 3 (x 3) neighbourhood.

    The seed is fixed, so every rank comes to the same verdict.

    Args:
        shares: The share in every pixel, `[y, x]` or `[z, y, x]`.
    """

    def __init__(self, shares: Single) -> None:
        shape = np.reshape(shares.shape, (-1, 1))
        at = np.random.default_rng(0).integers(shape, size=(shares.ndim, _SAMPLES))
        steps = np.array(list(np.ndindex((3,) * shares.ndim)))[..., None] - 1
        # The neighbourhoods are `[place, sample]`, with the pixel itself in the middle place.
        self._near = np.array([shares[tuple((at + step).clip(0, shape - 1))] for step in steps])
        self._shares = self._near[len(steps) // 2]
        self._is_grey = (self._shares > 0) & (self._shares < 1)
        self._dim = shares.ndim

    def is_sharp(self) -> bool:
        """Tell whether nearly all grey pixels lie at an interface, and beside a pure pixel."""
        near = self._near[:, self._is_grey]
        count = near.shape[1]
        stray = np.count_nonzero(np.ptp(near, axis=0) < _INTERFACE_RANGE)
        blurred = np.count_nonzero((near.min(0) > 0) & (near.max(0) < 1))
        return bool(stray <= _STRAY_FRACTION[self._dim] * count and blurred <= 0.1 * count)

    def doubt(self) -> str:
        """Check that the scan can be the pixel means of its least and its largest value.

        Returns:
            A warning's text that says why it may not be, or "" if nothing speaks against it.
        """
        is_middling = np.abs(self._near.mean(0) - 0.5) < 0.42
        if np.mean(is_middling & (np.ptp(self._near, axis=0) < _INTERFACE_RANGE / 2)) > 0.1:
            return (
                "pixels='means' is for two phases, but wide regions lie between the least and the "
                "largest value: clip a noisy scan at its pure phases, as read_scan's phases= does, "
                "or segment one of more phases and pass pixels='samples'"
            )
        if not self._is_grey.any() and self._has_corners():
            return "no pixel is grey, so this is a segmented scan: pass pixels='samples'"
        shares = self._shares
        if self.is_sharp():
            is_clipped = np.mean(shares == 0) >= _WORSE_PER_GREY * np.mean(self._is_grey)
        else:
            is_clipped = min(np.mean(shares < 0.02), np.mean(shares > 0.98)) >= _PURE_FRACTION
        if is_clipped:
            return ""
        return (
            "pixels='means' takes the least and the largest value for the two phases, but hardly "
            "any pixel has them, so thin walls may conduct far too well: take a finer scan, or "
            "clip a noisy scan at its pure phases, as read_scan's phases= does"
        )

    def _has_corners(self) -> bool:
        """Tell whether the scan varies along more than one axis, and so is not just layers."""
        windows = self._near.reshape(*(3,) * self._dim, -1)
        return bool(sum(np.diff(windows, axis=axis).any() for axis in range(self._dim)) > 1)
