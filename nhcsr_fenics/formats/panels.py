"""Pictures made of panels, each an image with a colour bar. They are drawn with no display."""

import io
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..runtime.arrays import Mask
from ..runtime.mpi import MPI
from ..runtime.parallel import raise_collectively
from .files import staged
from .lock import sole_writer

_SOLID_GREY = "0.82"
_MAX_ASPECT = 5
"""A domain whose sides are in a larger ratio is drawn stretched to this ratio."""


class _Picture(Figure):
    """A figure that a notebook always shows. A plain one shows only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


class Slice(NamedTuple):
    """One panel's image.

    Attributes:
        values: `[up, right]`, masked where there is no mesh or no solution.
        extent: The coordinates of the left, right, bottom and top edges.
        axes: The names of the axes to the right and up, and of any axis that the slice cuts across.
        outside: `[up, right]`: where there is no mesh.
        unit: The name of the unit of length, if it is known.
    """

    values: np.ma.MaskedArray
    extent: tuple[float, float, float, float]
    axes: str
    outside: Mask = np.zeros((1, 1), bool)
    unit: str = ""

    @property
    def has_solid(self) -> bool:
        """Whether any point inside the mesh is masked."""
        return bool((np.ma.getmaskarray(self.values) & ~self.outside).any())


class Panel(NamedTuple):
    """A slice with its title, its colours, their scale, and the label of its colour bar."""

    shown: Slice
    title: str
    colours: Colormap
    scale: Normalize
    label: str = ""


def lay_out(rows: list[list[Panel]], title: str = "") -> Figure:
    """Draw rows of panels, with a legend for the grey if any panel has some."""
    # All sizes are in inches.
    ratios = [max(_height_ratio(panel.shown) for panel in row) for row in rows]
    heights = [2.5 * min(ratio, 2) + 0.2 for ratio in ratios]
    is_masked = any(panel.shown.has_solid for row in rows for panel in row)
    size = 3.9 * len(rows[0]), sum(heights) + 0.75 * len(rows) + 0.4 * (is_masked + bool(title))
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08, compress=True)
    figure = _Picture(size, dpi=130, layout=layout)
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False, height_ratios=heights)
    for axes, row in zip(grid, rows, strict=True):
        for ax, panel in zip(axes, row, strict=True):
            draw_panel(ax, panel)
    if title:
        figure.suptitle(title)
    if is_masked:
        solid = Patch(color=_SOLID_GREY, label="solid, or a sealed pore")
        figure.legend(handles=[solid], loc="outside lower center", frameon=False)
    return figure


def save(comm: MPI.Comm, figure: Figure | None, path: str | os.PathLike[str] | None) -> None:
    """Save a picture in the format that the path's ending names. The call is collective.

    Args:
        comm: The ranks.
        figure: The picture on rank 0, and None elsewhere.
        path: The file, or None to save nothing.
    """
    if path is not None:
        path = Path(path).absolute()
        with sole_writer(comm, path), staged(comm, path) as (temporary,), raise_collectively(comm):
            if figure is not None:
                figure.savefig(temporary, format=path.suffix[1:] or "png")


def _height_ratio(shown: Slice) -> float:
    """Return the ratio of a panel's height to its width."""
    left, right, bottom, top = shown.extent
    return float(np.clip((top - bottom) / (right - left), 1 / _MAX_ASPECT, _MAX_ASPECT))


def draw_panel(ax: Axes, panel: Panel) -> None:
    """Draw one slice with its colour bar. Masked points let the grey background show through."""
    shown, title, colours, scale, label = panel
    left, right, bottom, top = shown.extent
    aspect = _height_ratio(shown) * (right - left) / (top - bottom)
    style: dict[str, Any] = {"aspect": aspect, "origin": "lower", "extent": shown.extent}
    style |= {"interpolation": "antialiased", "interpolation_stage": "rgba"}
    image = ax.imshow(shown.values, colours, scale, **style)
    ax.set_facecolor(_SOLID_GREY)
    if shown.outside.any():
        blank = np.ma.masked_array(shown.outside, ~shown.outside)
        ax.imshow(blank, ListedColormap(["white"]), **style)
        ax.contour(shown.outside, [0.5], colors="0.3", linewidths=0.5, extent=shown.extent)
    extend = "neither"
    if scale.clip:  # A logarithmic scale leaves out the faintest values, a linear one the peaks.
        extend = "min" if isinstance(scale, LogNorm) else "max"
    ax.figure.colorbar(image, ax=ax, extend=extend, label=label)

    if cut := shown.axes[2:]:
        title = f"{title}, middle {cut}"
    ax.set_title(title, parse_math=False, usetex=False)
    unit = shown.unit and f" / {shown.unit}"
    _label_axis(ax.xaxis, f"{shown.axes[0]}{unit}", left, right)
    _label_axis(ax.yaxis, f"{shown.axes[1]}{unit}", bottom, top)


def _label_axis(axis: Axis, name: str, low: float, high: float) -> None:
    """Label an axis. Its ticks stay short, since the label takes any large power of 1000."""
    length = high - low
    power = 0
    if not 0.1 <= length < 1e4:
        power = 3 * math.floor(math.log10(length) / 3 + 1e-9)
        name = rf"{name} ($\times 10^{{{power}}}$)"
    unit = 10.0**power
    axis.set_label_text(name)
    axis.set_major_formatter(lambda x, _: f"{round(x / unit, 9) + 0.0:.12g}")
    # Far from the origin the ticks have many digits, so fewer of them fit.
    is_far = max(abs(low), abs(high)) >= 1e4 * unit
    axis.set_major_locator(MaxNLocator(3 if is_far else "auto", steps=[1, 2, 5, 10]))
