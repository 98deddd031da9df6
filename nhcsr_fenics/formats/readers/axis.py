"""One axis of a file's grid, from the widths, faces or centres that the file gives."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.arrays import Array, Mask

__all__ = ["UNEVEN", "Axis"]

_ROUNDING = 1e-4
"""Widths that differ by less than this part are taken for equal ones, written with few digits."""
UNEVEN = 0.02
"""Widths that differ by more than this part do not make a regular grid."""


@dataclass(frozen=True)
class Axis:
    """One axis of an array as it is stored.

    Attributes:
        along: The physical axis that it runs along: 0 for x, 1 for y and 2 for z.
        widths: Of its pixels, in stored order; or one for all. None if the file does not say.
        low: The lowest coordinate of any pixel's face. None if the file does not say.
        falling: The coordinate falls as the index rises.
        bent: Its pixels change in width or place from one line to the next.
    """

    along: int
    widths: float | Array | None = None
    low: float | None = None
    falling: bool = False
    bent: bool = False

    @classmethod
    def of_widths(
        cls, along: int, widths: ArrayLike, start: float | None = None, noise: float = 0.0
    ) -> "Axis":
        """Describe pixels that follow one another from `start`, downwards if they are negative.

        Widths that differ by no more than `noise`, or in their last digits, count as equal.
        """
        steps = np.asarray(widths, float)
        if not ((steps > 0).all() or (steps < 0).all()) or not np.isfinite(steps).all():
            return cls(along, bent=True)
        low = None if start is None else float(start + min(steps.sum(), 0))
        sizes = np.abs(steps)
        mean = sizes.mean()
        if np.ptp(sizes) > max(_ROUNDING * mean, noise):
            return cls(along, sizes, low, bool(steps[0] < 0))
        # Fourteen digits undo the rounding of the differences and their mean.
        return cls(along, float(f"{mean:.14g}"), low, bool(steps[0] < 0))

    @classmethod
    def of_faces(cls, along: int, faces: ArrayLike) -> "Axis":
        """Describe pixels by their faces, which files often round to six digits or to float32."""
        faces = np.asarray(faces, float)
        widths = np.diff(faces)
        noise = 2e-5 * np.ptp(faces) + 2.5e-7 * np.abs(faces).max()
        return cls.of_widths(along, widths, faces[0], min(noise, UNEVEN * abs(widths.mean())))

    @classmethod
    def of_centres(cls, along: int, centres: ArrayLike) -> "Axis":
        """Describe equal pixels. The centres of unequal ones do not give their widths."""
        centres = np.asarray(centres, float)
        steps = np.diff(centres)
        if not len(steps):
            return cls(along)
        if np.ptp(steps) > 0.05 * abs(steps.mean()):
            return cls(along, falling=bool(steps[0] < 0), bent=True)
        step = steps.mean()
        return cls.of_widths(along, np.full(len(centres), step), centres[0] - step / 2)

    @classmethod
    def of_cells(cls, along: int, widths: Array, active: Mask) -> "Axis":
        """Describe a rising axis by the widths of all cells, `[z, y, x]`."""
        line, spread = _profile(widths, active, 2 - along)
        return (
            cls.of_widths(along, line) if (spread <= UNEVEN * line).all() else cls(along, bent=True)
        )

    @classmethod
    def of_layers(cls, tops: Array, bottoms: Array, active: Mask) -> "Axis":
        """Describe z by the heights of all cells' tops and bottoms, `[layer, y, x]`."""
        top, top_spread = _profile(tops, active, 0)
        bottom, bottom_spread = _profile(bottoms, active, 0)
        slack = UNEVEN * np.abs(top - bottom)
        is_flat = (np.maximum(top_spread, bottom_spread) <= slack).all()
        if not is_flat or not (np.abs(top[1:] - bottom[:-1]) <= slack[1:]).all():
            return cls(2, falling=True, bent=True)
        axis = cls.of_faces(2, np.append(top, bottom[-1]))
        return replace(axis, falling=True) if axis.bent else axis

    def reversed(self) -> "Axis":
        widths = self.widths[::-1] if isinstance(self.widths, np.ndarray) else self.widths
        return replace(self, widths=widths, falling=not self.falling)


def _profile(values: Array, active: Mask, axis: int) -> tuple[Array, Array]:
    """Return the middle and the range of the values in each plane across an array axis.

    Inactive cells may have any shape, and count only in a plane that has no others.
    """
    others = tuple(k for k in range(3) if k != axis)
    counted = active | ~active.any(others, keepdims=True)
    low = values.min(others, where=counted, initial=np.inf)
    high = values.max(others, where=counted, initial=-np.inf)
    return (low + high) / 2, high - low
