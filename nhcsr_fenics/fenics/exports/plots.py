"""Draw Functions with Matplotlib. All ranks cut the slices, and rank 0 draws with no display."""

import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ...formats.colour_scales import PlottedField, medium_scale, shared_scales
from ...formats.files import staged
from ...runtime.arrays import Array
from ...runtime.parallel import check_same_on_ranks, package_comm, raise_collectively
from .fields import mesh_of
from .lock import sole_writer
from .slices import Slice, Slicer

_SOLID_GREY = "0.82"
_MAX_ASPECT = 5
"""A domain whose sides are in a larger ratio is drawn stretched to this ratio."""


class _Picture(Figure):
    """A figure that a notebook always shows. A plain one shows only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


class _Column(NamedTuple):
    """The panels of A or of one Function: one in 2D, and three above each other in 3D."""

    title: str
    slices: list[Slice]
    colours: Colormap
    scale: Normalize


def plot(
    u: fem.Function,
    *more_functions: fem.Function,
    A: ArrayLike | None = None,
    path: str | os.PathLike[str] | None = None,
    titles: Sequence[str] | None = None,
    banded: bool = False,
) -> Figure | None:
    """Draw Functions side by side, each with a colour bar. The call is collective.

    A vector is drawn by its length, on a logarithmic scale if that spans decades, and a tensor by
    the mean of its diagonal. Functions with the same title or with similar ranges share a colour
    scale. A result of `correct` is grey where it has no solution. Outside a mesh a panel is blank.

    Args:
        u: A Lagrange Function or a flux. Of a volume, the three middle slices are drawn.
        more_functions: Further Functions, on any meshes that live on the same ranks.
        A: An image, which is drawn first, where u's mesh lies. Its zeros are grey in all panels.
        path: Where to save the picture. Missing folders are made.
        titles: A title for each Function, as plain text. The default is the Functions' names.
        banded: Repeat the colours eight times over the range, which shows the contours.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.
    """
    functions = [u, *more_functions]
    mesh = mesh_of(u)
    comm = package_comm(mesh.comm)
    with raise_collectively(comm):
        for v in functions:
            if MPI.Comm.Compare(mesh_of(v).comm, comm) == MPI.UNEQUAL:
                raise ValueError("all Functions must live on the same ranks")
            if mesh_of(v).topology.dim != mesh.topology.dim:
                raise ValueError("2D and 3D Functions need a picture each")
        if titles is None:
            titles = [v.name for v in functions]
        if len(titles) != len(functions):
            raise ValueError(f"{len(functions)} Functions need as many titles, not {len(titles)}")
    check_same_on_ranks(comm, **{"the number of fields": (len(functions), A is None, path is None)})
    slicers = {domain: Slicer(domain, A) for domain in dict.fromkeys(map(mesh_of, functions))}
    sliced = [slicers[mesh_of(v)].function(v) for v in functions]
    medium = slicers[mesh].A

    figure = None
    with raise_collectively(comm):
        if comm.rank == 0:
            scales = shared_scales(list(map(_plotted, functions, titles, sliced)))
            colours = [_colours(banded)] * len(functions)
            columns = list(map(_Column, titles, sliced, colours, scales))
            if A is not None and medium is not None:
                title = "A" if np.ndim(A) == medium.ndim else "mean of A's diagonal"
                slices = slicers[mesh].medium()
                columns.insert(0, _Column(title, slices, colormaps["YlOrBr"], medium_scale(medium)))
            figure = _figure(columns)
    if path is not None:
        path = Path(path).absolute()
        with sole_writer(comm, path), staged(comm, path) as (temporary,), raise_collectively(comm):
            if figure is not None:
                figure.savefig(temporary, format=path.suffix[1:] or "png")
    return figure


def draw(
    ax: Axes, values: Array, title: str, extent: tuple[float, float, float, float], banded: bool
) -> None:
    """Draw an array in the style of `plot`, with a colour bar of its own.

    Args:
        ax: The axes to draw into.
        values: `[y, x]`, with row 0 at the bottom.
        title: The panel's title.
        extent: The coordinates of the left, right, bottom and top edges.
        banded: As for `plot`.
    """
    shown = Slice(np.ma.asarray(values), extent, "xy")
    _draw_panel(ax, shown, title, _colours(banded), Normalize())


def _plotted(u: fem.Function, title: str, slices: list[Slice]) -> PlottedField:
    """Collect what is needed to choose a Function's colour scale."""
    values = np.concatenate([panel.values.compressed() for panel in slices])
    return PlottedField(title, len(u.ufl_shape) == 1, values[np.isfinite(values)])


def _colours(banded: bool) -> Colormap:
    if banded:
        return ListedColormap(np.tile(colormaps["jet"](np.arange(256)), (8, 1)))
    return colormaps["viridis"]


def _figure(columns: list[_Column]) -> Figure:
    """Lay out the panels, with a legend for the grey if any panel has some. Sizes are in inches."""
    rows = columns[0].slices
    heights = [2.5 * min(_height_ratio(panel), 2) + 0.2 for panel in rows]
    is_masked = any(panel.has_solid for column in columns for panel in column.slices)
    size = 3.9 * len(columns), sum(heights) + 0.75 * len(rows) + 0.4 * is_masked
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08, compress=True)
    figure = _Picture(size, dpi=130, layout=layout)
    grid = figure.subplots(len(rows), len(columns), squeeze=False, height_ratios=heights)
    for row, axes in enumerate(grid):
        for ax, column in zip(axes, columns, strict=True):
            _draw_panel(ax, column.slices[row], column.title, column.colours, column.scale)
    if is_masked:
        solid = Patch(color=_SOLID_GREY, label="solid, or a sealed pore")
        figure.legend(handles=[solid], loc="outside lower center", frameon=False)
    return figure


def _height_ratio(shown: Slice) -> float:
    """Return the ratio of a panel's height to its width."""
    left, right, bottom, top = shown.extent
    return float(np.clip((top - bottom) / (right - left), 1 / _MAX_ASPECT, _MAX_ASPECT))


def _draw_panel(ax: Axes, shown: Slice, title: str, colours: Colormap, scale: Normalize) -> None:
    """Draw one slice with its colour bar. Masked points let the grey background show through."""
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
    is_clipped = isinstance(scale, LogNorm) and scale.clip
    ax.figure.colorbar(image, ax=ax, extend="min" if is_clipped else "neither")

    if cut := shown.axes[2:]:
        title = f"{title}, middle {cut}"
    ax.set_title(title, parse_math=False, usetex=False)
    _label_axis(ax.xaxis, shown.axes[0], left, right)
    _label_axis(ax.yaxis, shown.axes[1], bottom, top)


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
