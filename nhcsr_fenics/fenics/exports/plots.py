"""Pictures of fields, under MPI and with no display."""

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

from ...formats.colour_scales import Shown, medium_scale, shared_scales
from ...formats.files import staged
from ...runtime.arrays import Array
from ...runtime.parallel import check_same_on_ranks, package_comm, raise_collectively
from .fields import mesh_of
from .slices import Slice, Slicer

__all__ = ["draw", "plot"]

_SOLID = "0.82"
_MOST_OBLONG = 5
"""A longer domain is stretched to this ratio of its sides."""


class _Picture(Figure):
    """A figure that a notebook shows. Plain ones appear only once pyplot has drawn something."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


class _Column(NamedTuple):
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
    """Draw Functions side by side, each with a colour bar, and vectors by their length. Collective.

    Functions of one title or of like ranges share a colour scale. That of a vector is logarithmic
    if its length spans decades. A result is grey where it has no solution, and what lies outside
    a mesh is blank. A tensor is drawn by the mean of its diagonal.

    Args:
        u: A Lagrange Function or a flux. Of a volume, the three middle slices are drawn.
        more_functions: Others, on any meshes of the same ranks.
        A: Drawn first, where u's mesh lies. Its zeros are grey in all panels.
        path: Where to save the picture. Missing folders are made.
        titles: One for each Function. By default their names.
        banded: Repeat the colours eight times over the range, as the paper does.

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
        titles = [v.name for v in functions] if titles is None else titles
        if len(titles) != len(functions):
            raise ValueError(f"{len(functions)} Functions need as many titles, not {len(titles)}")
    check_same_on_ranks(comm, **{"the number of fields": (len(functions), A is None, path is None)})
    meshes = dict.fromkeys(map(mesh_of, functions))
    slicers = {each: Slicer(each, A) for each in meshes}
    sliced = [slicers[mesh_of(v)].function(v) for v in functions]
    first = slicers[mesh]

    figure = None
    with raise_collectively(comm):
        if comm.rank == 0:
            scales = shared_scales(list(map(_shown, functions, titles, sliced)))
            colours = [_colours(banded)] * len(functions)
            columns = list(map(_Column, titles, sliced, colours, scales))
            if A is not None and first.A is not None:
                title = "A" if np.ndim(A) == first.A.ndim else "mean of A's diagonal"
                scale = medium_scale(first.A)
                columns.insert(0, _Column(title, first.medium(), colormaps["YlOrBr"], scale))
            figure = _figure(columns)
    if path is not None:
        with staged(comm, Path(path)) as (partial,), raise_collectively(comm):
            if figure is not None:
                figure.savefig(partial, format=partial.suffix[1:] or "png")
    return figure


def draw(
    ax: Axes, values: Array, title: str, extent: tuple[float, float, float, float], banded: bool
) -> None:
    """Draw `values[y, x]` with a colour bar of its own."""
    _panel(ax, Slice(np.ma.asarray(values), extent, "xy"), title, _colours(banded), Normalize())


def _shown(u: fem.Function, title: str, slices: list[Slice]) -> Shown:
    values = np.concatenate([each.values.compressed() for each in slices])
    return Shown(title, len(u.ufl_shape) == 1, values[np.isfinite(values)])


def _colours(banded: bool) -> Colormap:
    if banded:
        return ListedColormap(np.tile(colormaps["jet"](np.arange(256)), (8, 1)))
    return colormaps["viridis"]


def _figure(columns: list[_Column]) -> Figure:
    rows = columns[0].slices
    heights = [2.5 * min(_height(each), 2) + 0.2 for each in rows]
    is_masked = any(each.has_solid for column in columns for each in column.slices)
    size = 3.9 * len(columns), sum(heights) + 0.75 * len(rows) + 0.4 * is_masked
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.08, compress=True)
    figure = _Picture(size, dpi=130, layout=layout)
    grid = figure.subplots(len(rows), len(columns), squeeze=False, height_ratios=heights)
    for row, axes in enumerate(grid):
        for ax, column in zip(axes, columns, strict=True):
            _panel(ax, column.slices[row], column.title, column.colours, column.scale)
    if is_masked:
        solid = Patch(color=_SOLID, label="solid, or a sealed pore")
        figure.legend(handles=[solid], loc="outside lower center", frameon=False)
    return figure


def _height(shown: Slice) -> float:
    """Return a panel's height over its width."""
    left, right, bottom, top = shown.extent
    return float(np.clip((top - bottom) / (right - left), 1 / _MOST_OBLONG, _MOST_OBLONG))


def _panel(ax: Axes, shown: Slice, title: str, colours: Colormap, scale: Normalize) -> None:
    left, right, bottom, top = shown.extent
    aspect = _height(shown) * (right - left) / (top - bottom)
    smooth: dict[str, Any] = {"interpolation": "antialiased", "interpolation_stage": "rgba"}
    image = ax.imshow(
        shown.values, colours, scale, aspect=aspect, origin="lower", extent=shown.extent, **smooth
    )
    ax.set_facecolor(_SOLID)
    if shown.outside.any():
        blank = np.ma.masked_array(shown.outside, ~shown.outside)
        white = ListedColormap(["white"])
        ax.imshow(blank, white, aspect=aspect, origin="lower", extent=shown.extent, **smooth)
        ax.contour(shown.outside, [0.5], colors="0.3", linewidths=0.5, extent=shown.extent)
    is_clipped = isinstance(scale, LogNorm) and scale.clip
    ax.figure.colorbar(image, ax=ax, extend="min" if is_clipped else "neither")

    cut = shown.axes[2:]
    title = title.replace("$", r"\$")
    ax.set_title(f"{title}, middle {cut}" if cut else title)
    _label(ax.xaxis, shown.axes[0], left, right)
    _label(ax.yaxis, shown.axes[1], bottom, top)


def _label(axis: Axis, name: str, low: float, high: float) -> None:
    """Name an axis, and keep its ticks short by a power of 1000 in the label."""
    length = high - low
    power = 0
    if not 0.1 <= length < 1e4:
        power = 3 * math.floor(math.log10(length) / 3 + 1e-9)
    unit = 10.0**power
    axis.set_label_text(rf"{name} ($\times 10^{{{power}}}$)" if power else name)
    axis.set_major_formatter(lambda x, _: f"{round(x / unit, 9) + 0.0:.12g}")
    is_far = max(abs(low), abs(high)) >= 1e4 * unit
    axis.set_major_locator(MaxNLocator(3 if is_far else "auto", steps=[1, 2, 5, 10]))
