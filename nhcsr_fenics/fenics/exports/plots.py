"""Draw Functions with Matplotlib. All ranks cut the slices, and rank 0 draws with no display."""

import os
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...formats.colour_scales import BANDED, PlottedField, medium_scale, shared_scales
from ...formats.panels import Panel, Slice, lay_out, save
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
    """Draw the image A and some Functions side by side, each with a colour bar.

    A vector is drawn by its length, a tensor by the mean of its diagonal, and a volume by its three
    middle slices. A panel is blank outside the mesh, and grey where A is zero. A result of
    `correct` is grey there even if you pass no A, and also in sealed pores.

    The call works on any mesh and needs no display. It is collective: under MPI, all ranks must
    make it.

    Args:
        u: A Lagrange Function or a flux.
        *more_functions: Further Functions. They may be on other meshes of the same dimension, which
            must live on the same ranks.
        A: An image or a `Scan`, which is drawn first, in the region that the mesh of u covers. By
            default no image is drawn.
        path: The file to save the picture in, such as `"out/u.png"`. Missing folders are made. By
            default the picture is not saved.
        titles: A title for each Function, as plain text in which `$` starts no formula. The default
            is the Functions' names.
        banded: With True, the colours repeat eight times over the range, which shows the contours.
            The default is False.

    Returns:
        The Matplotlib figure on rank 0, and None on the other ranks. A notebook shows the figure if
        it is the last value of a cell.

    Raises:
        TypeError: If an argument has the wrong type.
        ValueError: If the Functions differ in their dimension or their ranks, or if the number of
            titles is wrong.

    Note:
        - Functions with the same title share a colour scale, unless that title is DOLFINx's default
          name `f`. Two scalars or two vectors also share one if each spans at least a tenth of
          their joint range. So a solution shares a scale with its coarse solution, but not with its
          error.
        - The scale is logarithmic for an A with a contrast of 100 or more, and for a vector whose
          largest length is 100 times its 5th percentile. The vector's scale then ends at that
          percentile, or after six decades.
        - The axes are in the mesh's units, and are labelled with the `unit` of a `Scan` that you
          pass as A. A domain that is more oblong than 5 to 1 is stretched to that ratio.
        - The values are those at the midpoints of the cells. A box in equal cells is sampled at up
          to 1,024 points a side, and any other mesh at 512.
    """
    functions = [u, *more_functions]
    mesh = mesh_of(u)
    comm = package_comm(mesh.comm)
    with raise_collectively(comm):
        for v in functions:
            if MPI.Comm.Compare(mesh_of(v).comm, comm) == MPI.UNEQUAL:
                raise ValueError("all Functions must live on the same ranks")
            if mesh_of(v).topology.dim != mesh.topology.dim:
                raise ValueError("2D and 3D Functions need a picture each: call plot twice")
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
            colours = BANDED if banded else colormaps["viridis"]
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


def _plotted(u: fem.Function, title: str, slices: list[Slice]) -> PlottedField:
    """Collect what is needed to choose a Function's colour scale."""
    values = np.concatenate([panel.values.compressed() for panel in slices])
    return PlottedField(title, len(u.ufl_shape) == 1, values[np.isfinite(values)])
