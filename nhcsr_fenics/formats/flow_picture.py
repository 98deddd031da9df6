"""The picture of a flow through a sample: a section, and in 3D projections of the flux."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..grid.box import Box
from ..media.image import Image
from ..runtime.arrays import Array, Mask
from .colour_scales import medium_scale
from .panels import Panel, Slice, lay_out

_FLUX_LABEL = "|flux| / mean flux"
_BRIGHTEST = 0.999
"""The projections' scale ends at this quantile, so that a few pixels do not darken all others."""
_FAINTEST = 1e-2
"""A section's logarithmic scale starts at this fraction of the mean flux."""


class View(NamedTuple):
    """How a sample's pixels are shown.

    Attributes:
        box: The sample's box, in equal cells.
        cells: For each array axis, the pixel that each of those cells shows.
        unit: The name of the unit of length, or "".
        inside: The pixels of the sample, or None for all.
    """

    box: Box
    cells: list[NDArray]
    unit: str
    inside: Mask | None

    def plane(self, values: NDArray, across: int | None, inside: NDArray | None) -> Slice:
        """Place a plane of pixels that lies across an array axis, or the whole of a 2D image.

        Args:
            values: `[up, right]`, with NaN where there is nothing to show.
            across: The axis that the plane lacks, or None in 2D.
            inside: The plane's pixels that belong to the sample, or None for all.
        """
        up, right = (axis for axis in range(self.box.dim) if axis != across)
        index = np.ix_(self.cells[up], self.cells[right])
        extent = self.box.low[right], self.box.high[right], self.box.low[up], self.box.high[up]
        names = "xyz"[self.box.dim - 1 - right] + "xyz"[self.box.dim - 1 - up]
        shown = Slice(np.ma.masked_invalid(values[index]), extent, names, unit=self.unit)
        return shown if inside is None else shown._replace(outside=~inside[index])


def checked_section(section: Any, flow_axis: str, shape: tuple[int, ...]) -> tuple[int, int] | None:
    """Check `section=`, and return its array axis and its index along that. In 2D it is None.

    Args:
        section: See `Flow.plot`.
        flow_axis: "x", "y" or "z".
        shape: The shape of the pixels.
    """
    if len(shape) == 2:
        if section is not None:
            raise ValueError("section= is for a volume, but the image is 2D")
        return None
    match section or ("y" if flow_axis == "z" else "z"):
        case "x" | "y" | "z" as name:
            return "zyx".index(name), shape["zyx".index(name)] // 2
        case ("x" | "y" | "z" as name, int() | np.integer() as index):
            count = shape["zyx".index(name)]
            if not -count <= index < count:
                raise ValueError(f"section= {index} is none of the {count} layers along {name}")
            return "zyx".index(name), int(index) % count
    raise ValueError(f"section= must be an axis, or one with an index as in ('z', 40): {section!r}")


def figure(
    view: View, A: Image, u: Array, speed: Array, flow_axis: str, section: tuple[int, int] | None
) -> Figure:
    """Draw a flow. The arrays are `[y, x]` or `[z, y, x]`.

    Args:
        view: How the pixels are shown.
        A: The conductivity.
        u: The potential, which is NaN where it is not defined.
        speed: The length of the flux, divided by the sample's mean flux.
        flow_axis: "x", "y" or "z".
        section: The result of `checked_section`.
    """
    across = None
    index: Any = ...
    place = ""
    if section is not None:
        across, layer = section
        index = (slice(None),) * across + (layer,)
        # This is the middle of the equal cells that show the layer.
        middle = np.searchsorted(view.cells[across], [layer, layer + 1]).mean()
        position = view.box.low[across] + middle * view.box.spacing[across]
        place = f" at {'zyx'[across]} = {position:.5g} {view.unit}".rstrip()
    inside = None if view.inside is None else view.inside[index]
    medium = np.where(A[index] > 0, A[index], np.nan)
    flux = np.where(np.isnan(u[index]), np.nan, speed[index])
    flux_scale: Normalize = LogNorm(_FAINTEST, np.nanmax(flux, initial=10), clip=True)
    if np.nanmin(flux, initial=1) > 10 * _FAINTEST:
        flux_scale = Normalize(0, np.nanmax(flux, initial=1))
    potential_scale = Normalize(np.nanmin(u[index], initial=0), np.nanmax(u[index], initial=1))
    quantities = [
        (medium, "Conductivity", "YlOrBr", medium_scale(A), "A"),
        (u[index], "Potential", "viridis", potential_scale, "u"),
        (flux, "Flux", "inferno", flux_scale, _FLUX_LABEL),
    ]
    rows: list[list[Panel]] = [[]]
    for values, title, colours, scale, label in quantities:
        shown = view.plane(values, across, inside)
        rows[0].append(Panel(shown, title + place, colormaps[colours], scale, label))
    if section is not None:
        rows.append(_projections(view, speed))
    return lay_out(rows, f"Flow along {flow_axis}")


def _projections(view: View, speed: Array) -> list[Panel]:
    """Show the largest speed on each line along z, y and x, on one scale."""
    peaks = [speed.max(axis) for axis in range(3)]
    scale = Normalize(0, max(1, *(np.quantile(peak, _BRIGHTEST) for peak in peaks)), clip=True)
    panels = []
    for axis, peak in enumerate(peaks):
        inside = None if view.inside is None else view.inside.any(axis)
        title = f"Largest flux, seen along {'zyx'[axis]}"
        shown = view.plane(peak, axis, inside)
        panels.append(Panel(shown, title, colormaps["inferno"], scale, _FLUX_LABEL))
    return panels
