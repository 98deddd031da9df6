"""Meshes with explicit cells, whose data are placed by their coordinates."""

import contextlib
import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .axis import Axis
from .layout import Layout
from .request import CUT_OFF, Request, check_bytes

__all__ = ["IN_HDF5", "other", "placed", "steady"]

IN_HDF5 = (".med", ".h5m", ".hmf", ".cgns")
_NO_GRID = "its field must be one number a cell on a regular grid that fills a rectangle or a box"


def other(path: Path, request: Request) -> NDArray:
    import meshio

    if path.suffix.lower() not in meshio.extension_to_filetypes:
        raise ValueError(
            "it is of no kind that is known by its start or its ending. For raw bytes, pass shape= "
            "and dtype="
        )
    check_bytes(path)
    # meshio prints and exits on a file that it cannot parse.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            mesh = meshio.read(path)
        except SystemExit:
            raise ValueError(f"{CUT_OFF}, or meshio cannot parse it") from None
    name = request.choose(mesh.cell_data)
    top = max(block.dim for block in mesh.cells)
    blocks = [k for k, block in enumerate(mesh.cells) if block.dim == top]
    cells = np.concatenate([mesh.cells[k].data for k in blocks])
    return placed(
        mesh.points, cells, np.concatenate([mesh.cell_data[name][k] for k in blocks]), request
    )


def placed(points: NDArray, cells: NDArray, values: NDArray, request: Request) -> NDArray:
    """Place one value a cell, of boxes or their simplices. A flat mesh loses its third axis."""
    extent = np.ptp(points, axis=0)
    coordinates = points.T[extent > 1e-6 * extent.max()][::-1]
    values = values.reshape(len(cells), -1)
    dim = len(coordinates)
    if dim < 2 or cells.shape[1] not in (dim + 1, 2**dim):
        raise ValueError("it must hold a grid of rectangles, boxes or simplices along the axes")
    faces, at = zip(*(_intervals(along, cells) for along in coordinates), strict=True)
    shape = tuple(len(each) - 1 for each in faces)
    each = math.factorial(dim) if cells.shape[1] == dim + 1 else 1
    if values.shape[1] != 1 or len(cells) != each * math.prod(shape):
        raise ValueError(_NO_GRID)
    index = np.ravel_multi_index(at, shape)
    if (np.bincount(index) != each).any():
        raise ValueError(_NO_GRID)
    image = np.empty(math.prod(shape), values.dtype)
    image[index] = values[:, 0]
    if not np.array_equal(image[index], values[:, 0], equal_nan=True):
        raise ValueError("its field differs between the triangles or tetrahedra of a pixel")
    request.layout = Layout.of([Axis.of_faces(dim - 1 - k, faces[k]) for k in range(dim)])
    return request.part(image.reshape(shape))


def steady(steps: Sequence[NDArray]) -> NDArray:
    """Return a field's values, if they are the same at every time step."""
    if not all(np.array_equal(steps[0], steps[k], equal_nan=True) for k in range(1, len(steps))):
        raise ValueError(f"its field changes over {len(steps)} time steps: save one of them alone")
    return steps[0]


def _intervals(along: NDArray, cells: NDArray) -> tuple[Array, NDArray]:
    """Return the grid's faces along one coordinate, and between which of them each cell lies."""
    corners = along[cells]
    lows = corners.min(1)
    highs = corners.max(1)
    slack = 0.04 * (highs - lows).min()
    levels = np.unique(corners).astype(float)
    starts = np.flatnonzero(np.diff(levels, prepend=-np.inf) > slack)
    counts = np.diff(starts, append=len(levels))
    spread = levels[starts + counts - 1] - levels[starts]
    at = np.searchsorted(levels[starts], lows, "right") - 1
    beyond = np.searchsorted(levels[starts], highs, "right") - 1
    if (spread > slack).any() or (beyond != at + 1).any():
        raise ValueError(_NO_GRID)
    faces = levels[starts] + spread / 2
    return faces, at
