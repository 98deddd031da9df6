"""Statistical tests of a grey scan: whether it is sharp, and whether it shows two phases.

A pixel's *share* is the fraction of it that the better conductor fills. A pixel is *grey* if its
share lies strictly between 0 and 1, and *pure* otherwise.
"""

import numpy as np

from ..runtime.arrays import Single
from .plateaus import is_level

_SAMPLES = 20_000
"""The number of pixels that are examined."""
_INTERFACE_RANGE = 0.3
"""If the shares around a pixel span less than this, no interface is near, and grey means blur."""
_STRAY_FRACTION = {2: 0.1, 3: 0.03}
"""In a sharp scan, at most this fraction of the grey pixels has no interface near, by dimension."""
_PURE_FRACTION = 0.002
"""A blurred scan that was clipped at its phases has at least this fraction near each of them."""
_PEAK_FRACTION = 5e-4
"""In a noisy scan, more than this fraction of pixels lie above or below all their neighbours."""
_WORSE_PER_GREY = 0.05
"""A sharp scan has at least this many pixels of the pure worse phase for each grey pixel."""
_PLATEAU_FRACTION = 0.005
"""Plateaus on a smaller fraction of a restored scan than this may be left over from its noise."""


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

    def plateau_doubt(self) -> str:
        """Return a warning's text if a sharp or restored scan has plateaus, and else ""."""
        on_plateau = is_level(self._near.min(0), self._near.max(0))
        if on_plateau.mean() <= _PLATEAU_FRACTION:
            return ""
        return (
            "pixels='means' is for two phases, but wide regions have a grey between them, about "
            f"{np.median(self._shares[on_plateau]):.0%} of the way from the worse conductor to the "
            "better one. They are taken to conduct in proportion to that grey, which is a guess. "
            "If they are one of the phases, name the two pure phases in phases=. If they are a "
            "third material, segment the scan and pass pixels='samples'"
        )

    def doubt(self, are_phases_named: bool) -> str:
        """Check that the scan can be the pixel means of its two phases.

        Args:
            are_phases_named: Whether the user gave them. Else they are the least and largest value.

        Returns:
            A warning's text that says why it may not be, or "" if nothing speaks against it.
        """
        if not self._is_grey.any() and self._has_corners():
            return (
                "pixels='means' is for a grey scan, but no pixel is grey, so this is a segmented "
                "scan: pass pixels='samples'"
            )
        if self.is_sharp():
            if np.mean(self._shares == 0) >= _WORSE_PER_GREY * np.mean(self._is_grey):
                return ""
            return (
                "hardly any pixel of this grey scan is filled by the worse conductor, so its thin "
                "walls may conduct far too well: take a finer scan"
            )
        if are_phases_named or (
            self._shows_phase(self._near) and self._shows_phase(1 - self._near)
        ):
            return ""
        return (
            "pixels='means' takes the least and the largest value for the two phases, but hardly "
            "any pixel has those values, so blur or noise may have shifted them: name the two "
            "pure phases in phases="
        )

    def _shows_phase(self, near: Single) -> bool:
        """Tell whether the share 0 of a blurred scan is a phase, and not just its deepest dip.

        It is if there is a plateau at 0, or noise that was clipped there, which leaves small peaks.
        """
        ordered = np.sort(near, 0)
        middle = near[len(near) // 2]
        is_peak = (middle > ordered[-2]) | ((middle > 0) & (middle < ordered[1]))
        if is_peak.mean() > _PEAK_FRACTION:
            return bool(np.mean(middle < 0.02) >= _PURE_FRACTION)
        return bool(np.mean(ordered[-1] < 0.01) >= _PURE_FRACTION)

    def _has_corners(self) -> bool:
        """Tell whether the scan varies along more than one axis, and so is not just layers."""
        windows = self._near.reshape(*(3,) * self._dim, -1)
        return bool(sum(np.diff(windows, axis=axis).any() for axis in range(self._dim)) > 1)
