"""One axis of a file's grid, worked out from the widths, faces or centres that the file gives."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.arrays import Array, Mask

_ROUNDING_RTOL = 1e-4
"""Widths that differ by less than this fraction are equal ones that were written in few digits."""
REGULAR_RTOL = 0.02
"""Widths that differ by more than this fraction do not make a regular grid."""
_METRES = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}
_METRES |= {"km": 1e3, "in": 0.0254, "ft": 0.3048}
"""The length of each unit, by its symbol."""
_SYMBOLS = {
    **dict.fromkeys(("um", "μm", "\\u00b5m", "micron", "microm"), "µm"),
    **{"å": "Å", "nanom": "nm", "millim": "mm", "centim": "cm", "kilom": "km", "inch": "in"},
    **{"inche": "in", "foot": "ft", "feet": "ft", "undefined": "", "unknown": ""},
}
"""The symbols of the units' other names, as `unit_name` shortens those."""


@dataclass(frozen=True)
class Axis:
    """One axis of an array, as the file stores it.

    Attributes:
        along: The physical axis that it runs along: 0 for x, 1 for y and 2 for z.
        widths: The widths of its pixels in stored order, or one width for all. None if the file
            does not state them.
        low: The lowest coordinate of any pixel's face. None if the file does not state it.
        falling: Whether the coordinate falls as the index rises.
        bent: Whether the pixels differ in width or position from one grid line to the next, so
            that the grid is not a tensor product of its axes.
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
        """Describe pixels that follow one another without gaps.

        Args:
            along: The physical axis.
            widths: The width of each pixel. They are negative if the coordinate falls.
            start: The coordinate of the first pixel's outer face, if it is known.
            noise: Widths count as equal if they differ by at most this, or only by rounding.
        """
        steps = np.asarray(widths, float)
        if not ((steps > 0).all() or (steps < 0).all()) or not np.isfinite(steps).all():
            return cls(along, bent=True)
        low = None if start is None else float(start + min(steps.sum(), 0))
        sizes = np.abs(steps)
        if np.ptp(sizes) > max(_ROUNDING_RTOL * sizes.mean(), noise):
            return cls(along, sizes, low, bool(steps[0] < 0))
        # Keeping fourteen digits undoes the round-off in the differences and in their mean.
        return cls(along, float(f"{sizes.mean():.14g}"), low, bool(steps[0] < 0))

    @classmethod
    def of_faces(cls, along: int, faces: ArrayLike) -> "Axis":
        """Describe pixels by the coordinates of their faces."""
        faces = np.asarray(faces, float)
        widths = np.diff(faces)
        # Files often round coordinates to six digits, or to float32.
        noise = 2e-5 * np.ptp(faces) + 2.5e-7 * np.abs(faces).max()
        return cls.of_widths(along, widths, faces[0], min(noise, REGULAR_RTOL * abs(widths.mean())))

    @classmethod
    def of_centres(cls, along: int, centres: ArrayLike) -> "Axis":
        """Describe equal pixels by their centres.

        The centres of unequal pixels do not determine their widths, so such an axis counts as bent.
        """
        centres = np.asarray(centres, float)
        steps = np.diff(centres)
        if not len(steps):
            return cls(along)
        step = steps.mean()
        if np.ptp(steps) > 0.05 * abs(step):
            return cls(along, falling=bool(steps[0] < 0), bent=True)
        return cls.of_widths(along, np.full(len(centres), step), centres[0] - step / 2)

    @classmethod
    def of_points(cls, along: int, points: ArrayLike, are_centres: bool) -> "Axis":
        """Describe an axis by the coordinates of either its cells' centres or their faces."""
        return cls.of_centres(along, points) if are_centres else cls.of_faces(along, points)

    @classmethod
    def of_cells(cls, along: int, widths: Array, active: Mask) -> "Axis":
        """Describe a rising axis of a grid in which every cell has its own width.

        Args:
            along: The physical axis.
            widths: The width of each cell along that axis, `[z, y, x]`.
            active: The cells whose widths must agree within each plane, `[z, y, x]`.
        """
        plane_widths, spread = _midrange_by_plane(widths, active, 2 - along)
        if (spread <= REGULAR_RTOL * plane_widths).all():
            return cls.of_widths(along, plane_widths)
        return cls(along, bent=True)

    @classmethod
    def of_layers(cls, tops: Array, bottoms: Array, active: Mask) -> "Axis":
        """Describe the z axis of layers that are stored from the top down.

        Args:
            tops, bottoms: The heights of each cell's top and bottom, `[layer, y, x]`.
            active: The cells that must lie in flat layers without gaps, `[layer, y, x]`.
        """
        top, top_spread = _midrange_by_plane(tops, active, 0)
        bottom, bottom_spread = _midrange_by_plane(bottoms, active, 0)
        tolerance = REGULAR_RTOL * np.abs(top - bottom)
        is_flat = (np.maximum(top_spread, bottom_spread) <= tolerance).all()
        if not is_flat or not (np.abs(top[1:] - bottom[:-1]) <= tolerance[1:]).all():
            return cls(2, falling=True, bent=True)
        axis = cls.of_faces(2, np.append(top, bottom[-1]))
        return replace(axis, falling=axis.falling or axis.bent)

    def rising(self) -> "Axis":
        """Describe this axis after the array has been flipped along it, if it was falling."""
        if self.falling and isinstance(self.widths, np.ndarray):
            return replace(self, widths=self.widths[::-1], falling=False)
        return replace(self, falling=False)


def unit_name(text: str | None) -> str:
    """Return the symbol of a unit of length, such as "µm" for "microns", or "" for no unit."""
    # "Kilometres" becomes "kilom", and both "degrees_north" and "degrees_east" become "degree".
    name = re.sub(r"(et(er|re))?s?$|(?<=degree).*", "", (text or "").strip().lower())
    return _SYMBOLS.get(name, name)


def unit_ratio(unit: str | None, base: str | None) -> float:
    """Return the factor that converts a length from `unit` to `base`, or 0 if it is not known.

    A unit that the file leaves out is taken to equal the other.
    """
    name = unit_name(unit)
    base_name = unit_name(base)
    if name == base_name or not name or not base_name:
        return 1.0
    return _METRES.get(name, 0.0) / _METRES.get(base_name, np.inf)


def _midrange_by_plane(values: Array, active: Mask, axis: int) -> tuple[Array, Array]:
    """Return the midrange and the range of `values[z, y, x]` in each plane normal to an array axis.

    Inactive cells may have any shape, so they count only in a plane that has no active cell.
    """
    other_axes = tuple(other for other in range(3) if other != axis)
    counted = active | ~active.any(other_axes, keepdims=True)
    low = values.min(other_axes, where=counted, initial=np.inf)
    high = values.max(other_axes, where=counted, initial=-np.inf)
    return (low + high) / 2, high - low
