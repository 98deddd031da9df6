"""Arrange the cell data of an unstructured mesh into an image, by the cells' coordinates."""

import contextlib
import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Array
from .axis import Axis
from .file_grid import FileGrid
from .request import CUT_OFF, Request, check_bytes

_NO_GRID = "its field must be one number a cell on a regular grid that fills a rectangle or a box"


def read(path: Path, request: Request) -> NDArray:
    """Read a mesh in any format that meshio knows. Only cells of the highest dimension count."""
    import meshio

    if path.suffix.lower() not in meshio.extension_to_filetypes:
        raise ValueError(
            "its format is not known from its content or its name. For raw bytes, pass shape= and "
            "dtype="
        )
    check_bytes(path)
    # meshio prints and exits if it cannot parse a file. It also reserves what a header claims.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        try:
            mesh = meshio.read(path)
        except (SystemExit, MemoryError):
            raise ValueError(f"{CUT_OFF} or too large, or meshio cannot parse it") from None
    field = mesh.cell_data[request.choose(mesh.cell_data)]
    dim = max(block.dim for block in mesh.cells)
    blocks = [k for k, block in enumerate(mesh.cells) if block.dim == dim]
    cells = np.concatenate([mesh.cells[k].data for k in blocks])
    return to_slices(mesh.points, cells, np.concatenate([field[k] for k in blocks]), request)


def to_slices(points: NDArray, cells: NDArray, values: NDArray, request: Request) -> NDArray:
    """Return the needed slices of a field on boxes, or on the simplices into which they are cut.

    Args:
        points: The vertices, `[point, coordinate]`. A flat mesh loses its constant coordinate.
        cells: The numbers of each cell's vertices, `[cell, corner]`.
        values: One value for each cell.
        request: Decides which slices are needed, and receives the grid.
    """
    extent = np.ptp(points, axis=0)
    coordinates = points.T[extent > 1e-6 * extent.max()][::-1]
    values = values.reshape(len(cells), -1)
    dim = len(coordinates)
    if dim < 2 or cells.shape[1] not in (dim + 1, 2**dim):
        raise ValueError("it must hold a grid of rectangles, boxes or simplices along the axes")
    faces, indices = zip(*(_intervals(line, cells) for line in coordinates), strict=True)
    shape = tuple(len(line) - 1 for line in faces)
    cells_per_pixel = math.factorial(dim) if cells.shape[1] == dim + 1 else 1
    if values.shape[1] != 1 or len(cells) != cells_per_pixel * math.prod(shape):
        raise ValueError(_NO_GRID)
    pixel = np.ravel_multi_index(indices, shape)
    if (np.bincount(pixel) != cells_per_pixel).any():
        raise ValueError(_NO_GRID)
    image = np.empty(math.prod(shape), values.dtype)
    image[pixel] = values[:, 0]
    if not np.array_equal(image[pixel], values[:, 0], equal_nan=True):
        raise ValueError("its field differs between the triangles or tetrahedra of a pixel")
    request.grid = FileGrid.of([Axis.of_faces(dim - 1 - k, faces[k]) for k in range(dim)])
    return request.part(image.reshape(shape))


def constant_in_time(steps: Sequence[NDArray]) -> NDArray:
    """Return a field's values at the first time step, and refuse it if they change later."""
    if not all(np.array_equal(steps[0], steps[k], equal_nan=True) for k in range(1, len(steps))):
        raise ValueError(f"its field changes over {len(steps)} time steps: save one of them alone")
    return steps[0]


def _intervals(coordinate: NDArray, cells: NDArray) -> tuple[Array, NDArray]:
    """Return the grid's faces along one coordinate, and the interval in which each cell lies."""
    corners = coordinate[cells]
    lows = corners.min(1)
    highs = corners.max(1)
    # Rounding scatters the vertices of one face, so nearby coordinates are grouped into clusters.
    tolerance = 0.04 * (highs - lows).min()
    levels = np.unique(corners).astype(float)
    cluster_lows = levels[np.diff(levels, prepend=-np.inf) > tolerance]
    spread = levels[np.diff(levels, append=np.inf) > tolerance] - cluster_lows
    low_face = np.searchsorted(cluster_lows, lows, "right") - 1
    high_face = np.searchsorted(cluster_lows, highs, "right") - 1
    if (spread > tolerance).any() or (high_face != low_face + 1).any():
        raise ValueError(_NO_GRID)
    return cluster_lows + spread / 2, low_face
