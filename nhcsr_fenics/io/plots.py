"""Pictures of fields, under MPI and with no display."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..adapter.cells import locate
from ..adapter.requirements import check_dimension
from ..grid.parallel import own_comm, shared_image, summed, together
from ..image import Image
from ..pixel import Array
from .fields import mesh_of, sample
from .files import staged

__all__ = ["draw", "plot"]

_RESOLUTION = 1024
"""Finer meshes are averaged down to this many cells a side, so that no fine field is gathered."""


def plot(
    u: fem.Function,
    *more_functions: fem.Function,
    A: ArrayLike | None = None,
    path: str | os.PathLike[str] | None = None,
    titles: Sequence[str] | None = None,
    banded: bool = False,
) -> Figure | None:
    """Draw Functions side by side, each with a colour bar, and vectors by their length. Collective.

    Args:
        u: A Lagrange Function on equal cells. Of a volume, the three middle slices are drawn.
        more_functions: Others, on any such meshes of the same ranks.
        A: Drawn first, on a logarithmic scale unless it has zeros.
        path: Where to save the picture. Missing folders are made.
        titles: One for each Function. By default their names.
        banded: Repeat the colours eight times over the range, as the paper does.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.
    """
    functions = [u, *more_functions]
    comm = own_comm(mesh_of(u).comm)
    with together(comm):
        if any(MPI.Comm.Compare(mesh_of(v).comm, comm) == MPI.UNEQUAL for v in functions):
            raise ValueError("all Functions must live on the same ranks")
        titles = [v.name for v in functions] if titles is None else titles
        if len(titles) != len(functions):
            raise ValueError(f"{len(functions)} Functions need as many titles, not {len(titles)}")
    panels = [_raster(comm, v) for v in functions]
    medium = None if A is None else shared_image(comm, A)
    dim = medium.ndim if medium else u.function_space.mesh.topology.dim
    with together(comm):
        for v in functions:
            check_dimension(v.function_space.mesh, dim)
        figure = None if comm.rank else _figure(panels, titles, medium, banded)
    if path is not None:
        with staged(comm, Path(path)) as (partial,), together(comm):
            if figure is not None:
                figure.savefig(partial, format=partial.suffix[1:] or "png")
    return figure


def _figure(
    panels: list[list["_Slice"]], titles: Sequence[str], A: Image | None, banded: bool
) -> Figure:
    left, right, bottom, top = panels[0][0].extent
    columns = len(panels) + (A is not None)
    rows = len(panels[0])
    tall = np.clip((top - bottom) / (right - left), 0.3, 2)
    figure = Figure((3.6 * columns, (2.6 * tall + 0.7) * rows), dpi=130, layout="constrained")
    for row, axes in enumerate(map(list, figure.subplots(rows, columns, squeeze=False))):
        if A is not None:
            _, extent, across, label = panels[0][row]
            middle = ... if across is None else (*[slice(None)] * across, A.shape[across] // 2)
            scale = LogNorm() if A.porosity == 1 else Normalize(0, A.largest)
            image = axes[0].imshow(A[middle], "gray", scale, origin="lower", extent=extent)
            figure.colorbar(image, ax=axes[0], shrink=0.9)
            axes.pop(0).set_title("A" + label)
        for ax, slices, title in zip(axes, panels, titles, strict=True):
            values, extent, _, label = slices[row]
            draw(ax, values, title + label, extent, banded)
    return figure


def draw(
    ax: Axes, values: Array, title: str, extent: tuple[float, float, float, float], banded: bool
) -> None:
    """Draw `values[y, x]` with a colour bar."""
    colours: Any = "viridis"
    if banded:
        colours = ListedColormap(np.tile(colormaps["jet"](np.arange(256)), (8, 1)))
    smooth: dict[str, Any] = {"interpolation": "antialiased", "interpolation_stage": "data"}
    image = ax.imshow(values, colours, origin="lower", extent=extent, **smooth)
    ax.figure.colorbar(image, ax=ax, shrink=0.9)
    ax.set_title(title.replace("$", r"\$"))


class _Slice(NamedTuple):
    values: Array
    extent: tuple[float, float, float, float]
    across: int | None
    """The array axis that a volume is cut across."""
    label: str


def _raster(comm: MPI.Comm, u: fem.Function) -> list[_Slice]:
    """Sample u at the cells' midpoints as an image, or as a volume's three middle slices."""
    cells = locate(u.function_space.mesh)
    values = sample(u, at_cells=True).values
    if values.ndim > 1:
        values = np.linalg.norm(values, axis=1)
    low, high, counts = cells.box
    bricks = cells.bricks[: cells.owned]
    slices = []
    for across in (None,) if len(counts) == 2 else range(3):
        y, x = (axis for axis in range(len(counts)) if axis != across)
        chosen = slice(None) if across is None else bricks[:, across] == counts[across] // 2
        plane = np.take(counts, [y, x])
        ny, nx = shown = np.minimum(plane, _RESOLUTION)
        index = (bricks[chosen][:, [y, x]] * shown // plane) @ [nx, 1]
        sums = [np.bincount(index, weights, ny * nx) for weights in (values[chosen], None)]
        total, number = summed(comm, np.array(sums))
        label = "" if across is None else f", middle {'zyx'[across]}"
        extent = low[x], high[x], low[y], high[y]
        slices.append(_Slice((total / number).reshape(ny, nx), extent, across, label))
    return slices
