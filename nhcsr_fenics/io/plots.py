"""Pictures of fields, under MPI and with no display."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..adapter.cells import check_dimension, locate
from ..grid.parallel import own_comm, shared_image, summed, together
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
    functions, comm = [u, *more_functions], own_comm(mesh_of(u).comm)
    with together(comm):
        if any(MPI.Comm.Compare(mesh_of(v).comm, comm) == MPI.UNEQUAL for v in functions):
            raise ValueError("all Functions must live on the same ranks")
        titles = [v.name for v in functions] if titles is None else titles
        if len(titles) != len(functions):
            raise ValueError(f"{len(functions)} Functions need as many titles, not {len(titles)}")
    panels = [_raster(comm, v) for v in functions]
    medium = None if A is None else shared_image(comm, A)
    with together(comm):
        for v in functions:
            check_dimension(
                v.function_space.mesh, medium.ndim if medium else u.function_space.mesh.topology.dim
            )

    figure = None
    with together(comm):
        if comm.rank == 0:
            left, right, bottom, top = panels[0][0].extent
            count, rows = len(panels) + (A is not None), len(panels[0])
            tall = np.clip((top - bottom) / (right - left), 0.3, 2)
            figure = Figure((3.6 * count, (2.6 * tall + 0.7) * rows), dpi=130, layout="constrained")
            for row, axes in enumerate(map(list, figure.subplots(rows, count, squeeze=False))):
                if medium is not None:
                    _, extent, across, label = panels[0][row]
                    values = (
                        medium[(slice(None),) * across + (medium.shape[across] // 2,)]
                        if label
                        else medium[...]
                    )
                    scale = LogNorm() if medium.porosity == 1 else Normalize(0, medium.largest)
                    image = axes[0].imshow(values, "gray", scale, origin="lower", extent=extent)
                    figure.colorbar(image, ax=axes[0], shrink=0.9)
                    axes.pop(0).set_title("A" + label)
                for ax, slices, title in zip(axes, panels, titles, strict=True):
                    draw(
                        ax,
                        slices[row].values,
                        title + slices[row].label,
                        slices[row].extent,
                        banded,
                    )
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


class _Slice(NamedTuple):
    values: Array
    extent: tuple[float, float, float, float]
    across: int
    """The array axis that a volume is cut across."""
    label: str


def _raster(comm: MPI.Comm, u: fem.Function) -> list[_Slice]:
    """u at the cells' midpoints as an image, or as a volume's three middle slices."""
    cells, values = locate(u.function_space.mesh), sample(u, at_cells=True).values
    values = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    (low, high, counts), bricks, slices = cells.box, cells.bricks[: cells.owned], []
    for x, y in itertools.combinations(range(len(counts)), 2):
        z, plane = 3 - x - y, np.take(counts, [x, y])
        chosen = bricks[:, z] == counts[z] // 2 if len(counts) == 3 else np.s_[:]
        nx, ny = shown = np.minimum(plane, _RESOLUTION)
        index = (bricks[chosen][:, [x, y]] * shown // plane) @ [1, nx]
        sums = [np.bincount(index, weights, nx * ny) for weights in (values[chosen], None)]
        total, number = summed(comm, np.array(sums))
        label = f", middle {'xyz'[z]}" * (len(counts) == 3)
        slices.append(
            _Slice(
                (total / number).reshape(ny, nx), (low[x], high[x], low[y], high[y]), 2 - z, label
            )
        )
    return slices
