"""Draw Functions with Matplotlib. All ranks cut the slices, and rank 0 draws with no display."""

import os
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...formats.colour_scales import PlottedField, medium_scale, shared_scales
from ...formats.panels import Panel, Slice, draw_panel, lay_out, save
from ...runtime.arrays import Array
from ...runtime.parallel import check_same_on_ranks, package_comm, raise_collectively
from .fields import mesh_of
from .slices import Slicer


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
            colours = _colours(banded)
            columns = [
                [Panel(shown, title, colours, scale) for shown in slices]
                for title, slices, scale in zip(titles, sliced, scales, strict=True)
            ]
            if A is not None and medium is not None:
                title = "A" if np.ndim(A) == medium.ndim else "mean of A's diagonal"
                style = title, colormaps["YlOrBr"], medium_scale(medium)
                columns.insert(0, [Panel(shown, *style) for shown in slicers[mesh].medium()])
            figure = lay_out(list(map(list, zip(*columns, strict=True))))
    save(comm, figure, path)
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
    draw_panel(ax, Panel(shown, title, _colours(banded), Normalize()))


def _plotted(u: fem.Function, title: str, slices: list[Slice]) -> PlottedField:
    """Collect what is needed to choose a Function's colour scale."""
    values = np.concatenate([panel.values.compressed() for panel in slices])
    return PlottedField(title, len(u.ufl_shape) == 1, values[np.isfinite(values)])


def _colours(banded: bool) -> Colormap:
    if banded:
        return ListedColormap(np.tile(colormaps["jet"](np.arange(256)), (8, 1)))
    return colormaps["viridis"]
