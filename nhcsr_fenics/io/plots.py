"""Pictures of fields, under MPI and with no display."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..adapter.cells import locate
from ..pixel import Array
from ..solver.parallel import own_comm, shared_image, summed, together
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
        u: A Lagrange Function on a rectangle in equal cells.
        more_functions: Others, on any such meshes of the same ranks.
        A: Drawn first, on a logarithmic scale.
        path: Where to save the picture. Missing folders are made.
        titles: One for each Function. By default their names.
        banded: Repeat the colours eight times over the range, as the paper does.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.
    """
    functions, comm = [u, *more_functions], own_comm(mesh_of(u).comm)
    with together(comm):
        if any(MPI.Comm.Compare(mesh_of(v).comm, comm) == MPI.UNEQUAL for v in functions):
            raise ValueError("all Functions must live on the same ranks")
        titles = [v.name for v in functions] if titles is None else titles
        if len(titles) != len(functions):
            raise ValueError(f"{len(functions)} Functions need as many titles, not {len(titles)}")
    panels = [_raster(comm, v) for v in functions]
    medium = None if A is None else shared_image(comm, A)

    figure = None
    with together(comm):
        if comm.rank == 0:
            left, right, bottom, top = extent = panels[0][1]
            count = len(panels) + (A is not None)
            tall = np.clip((top - bottom) / (right - left), 0.3, 2)
            figure = Figure((3.6 * count, 2.6 * tall + 0.7), dpi=130, layout="constrained")
            axes = list(figure.subplots(1, count, squeeze=False)[0])
            if medium is not None:
                image = axes[0].imshow(medium, "gray", LogNorm(), origin="lower", extent=extent)
                figure.colorbar(image, ax=axes[0], shrink=0.9)
                axes.pop(0).set_title("A")
            for ax, (values, extent), title in zip(axes, panels, titles, strict=True):
                draw(ax, values, title, extent, banded)
    if path is not None:
        with staged(comm, Path(path)) as (partial,), together(comm):
            if figure is not None:
                figure.savefig(partial, format=partial.suffix[1:] or "png")
    return figure


def draw(
    ax: Axes, values: Array, title: str, extent: tuple[float, float, float, float], banded: bool
) -> None:
    """Draw `values[y, x]` with a colour bar."""
    colours = (
        ListedColormap(np.tile(colormaps["jet"](np.arange(256)), (8, 1))) if banded else "viridis"
    )
    image = ax.imshow(
        values,
        colours,
        origin="lower",
        extent=extent,
        interpolation="antialiased",
        interpolation_stage="data",
    )
    ax.figure.colorbar(image, ax=ax, shrink=0.9)
    ax.set_title(title.replace("$", r"\$"))


def _raster(comm: MPI.Comm, u: fem.Function) -> tuple[Array, tuple[float, float, float, float]]:
    """u at the cells' midpoints as an image `[y, x]`, and its extent."""
    mesh = u.function_space.mesh
    cells, values = locate(mesh), sample(u, at_cells=True).values
    values = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    (left, bottom), (right, top), counts = cells.grid
    nx, ny = shown = np.minimum(counts, _RESOLUTION)
    index = (cells.box[: cells.owned] * shown // counts) @ [1, nx]
    total, number = summed(comm, np.array([np.bincount(index, w, nx * ny) for w in (values, None)]))
    return (total / number).reshape(ny, nx), (left, right, bottom, top)
